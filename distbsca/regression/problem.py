"""A regression problem as one rank sees it, and the gradient at a point of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distbsca.framework.arrays import norm
from distbsca.framework.losses import SampleLoss
from distbsca.parallel import Comm
from distbsca.regression.design import Columns, Design

_FLAT = 1e-10  # stands in for the curvature, relative to its bound, where no sample has any


@dataclass(frozen=True)
class Slopes:
    """The loss and its derivatives at a product z, which includes the intercept. Replicated."""

    value: float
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
        self._slopes: tuple[np.ndarray, Slopes] | None = None
        self._gradient: tuple[np.ndarray, np.ndarray] | None = None
        self._moments = np.full((2, design.width), np.nan)

    def with_loss(self, loss: SampleLoss) -> "Problem":
        return Problem(self.comm, self.design, self.places, loss, self.intercept)

    def slopes(self, z: np.ndarray) -> Slopes:
        """The last answer is kept, so a product must never change in place."""
        if self._slopes is None or self._slopes[0] is not z:
            value, u, h = self.loss.expansion(z)
            if self.loss.quadratic:
                h = self._ceiling
            else:
                h = h * (h > 1e-200) if h.max() > 1e-100 else _FLAT * self._ceiling
            drift = float(u.sum()) if self.intercept else 0.0
            self._slopes = z, Slopes(value, u - drift / h.sum() * h if drift else u, h, drift)
        return self._slopes[1]

    def gradient(self, z: np.ndarray) -> tuple[Slopes, np.ndarray]:
        """The slopes, and Aᵀu for this rank's features: the one pass over A of an iteration."""
        slopes = self.slopes(z)
        if self._gradient is None or self._gradient[0] is not z:
            self._gradient = z, self.design.dots(slopes.u)
        return slopes, self._gradient[1]

    def moments(self, columns: Columns, h: np.ndarray) -> np.ndarray:
        """Each column's Σ h a, or 0 without an intercept, and its Σ h a²."""
        if not self.loss.quadratic:
            found = columns.moments(h, h)
        else:  # h is constant
            new = columns.some(np.isnan(self._moments[0, columns.index]))
            self._moments[:, new.index] = new.moments(h, h)
            found = self._moments.take(columns.index, axis=1)
        found[0] *= self.intercept
        return found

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
