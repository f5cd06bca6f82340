"""A regression problem as one rank sees it, and the gradient at a point of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distbsca.framework.arrays import norm
from distbsca.framework.losses import SampleLoss
from distbsca.parallel import Comm
from distbsca.regression.design import Design

_FLAT = 1e-10  # stands in for the curvature, relative to its bound, where no sample has any


@dataclass(frozen=True)
class Slopes:
    """The loss's derivatives at a product z, which includes the intercept. Replicated."""

    u: np.ndarray
    """The gradient, less what a Newton step in the intercept would remove: Σu = 0 with one."""
    h: np.ndarray
    """The Hessian's diagonal."""
    drift: float
    """The derivative in the intercept, or 0."""


class Problem:
    """This rank owns the features `places`. The loss, with the target, is on every rank."""

    def __init__(
        self, comm: Comm, design: Design, places: np.ndarray, loss: SampleLoss, intercept: bool
    ) -> None:
        self.comm, self.design, self.places = comm, design, places
        self.loss, self.intercept = loss, intercept
        self.features = sum(comm.collect(design.width))
        self._ceiling = np.broadcast_to(loss.ceiling, design.samples).astype(float)
        self.metric = design.energy * self._ceiling.mean()
        """Roughly the curvature in each feature."""
        self.lengths = np.sqrt(self.metric)
        self._steepest = 0.0
        self._latest: tuple[np.ndarray, Slopes, np.ndarray] | None = None

    def with_loss(self, loss: SampleLoss) -> "Problem":
        return Problem(self.comm, self.design, self.places, loss, self.intercept)

    def slopes(self, z: np.ndarray) -> Slopes:
        u, h = self.loss.gradient(z), self._ceiling
        if not self.loss.quadratic:
            h = self.loss.curvature(z)
            h = h * (h > 1e-200) if h.max() > 1e-100 else _FLAT * self._ceiling
        drift = float(u.sum()) if self.intercept else 0.0
        return Slopes(u - drift / h.sum() * h if drift else u, h, drift)

    def gradient(self, z: np.ndarray) -> tuple[Slopes, np.ndarray]:
        """The slopes, and Aᵀu for this rank's features: the one pass over A of an iteration."""
        if self._latest is None or self._latest[0] is not z:
            slopes = self.slopes(z)
            self._latest = z, slopes, self.design.dots(slopes.u)
        return self._latest[1:]

    def drift_length(self, slopes: Slopes) -> float:
        return abs(slopes.drift) / math.sqrt(self._ceiling.sum())

    @cached_property
    def baseline(self) -> float:
        """The best intercept for x = 0."""
        if not self.intercept:
            return 0.0
        target = self.loss.target
        mean = float(np.average(target, weights=self._ceiling))
        if self.loss.quadratic:
            return mean + float(np.average(target - mean, weights=self._ceiling))
        return self.loss.constant_fit(mean)

    @cached_property
    def origin(self) -> np.ndarray:
        """The product at x = 0."""
        return np.full(self.design.samples, self.baseline)

    @cached_property
    def negligible(self) -> float:
        """An objective that rounding cannot tell from zero."""
        return 1e-28 * self.loss.value(np.zeros(self.design.samples))

    def steepest(self) -> float:
        """The largest slope along a normalised feature at x = 0: the unit of stationarity."""
        if not self._steepest:
            own = np.max(np.abs(self.gradient(self.origin)[1]) / self.lengths, initial=0)
            noise = 1e-8 * norm(self.loss.gradient(np.zeros(self.design.samples)))
            self._steepest = float(self.comm.max(own + noise / math.sqrt(self._ceiling.mean())))
        return self._steepest or 1.0

    def product(self, x: np.ndarray, intercept: float) -> np.ndarray:
        used = np.flatnonzero(x)
        return np.asarray(self.comm.sum(self.design.select(used).times(x[used]))[0] + intercept)
