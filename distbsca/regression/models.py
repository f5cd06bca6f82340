"""The subproblem of the default method: a quadratic model of the loss on the working set, plus g⁺.

It is held either as a Gram matrix, which every rank solves alike, or as the ranks' own columns.
"""

import numpy as np

from distbsca.framework.arrays import inner
from distbsca.framework.penalties import Norms
from distbsca.parallel import Comm
from distbsca.regression.design import NOT_SPARSE, Columns
from distbsca.regression.kernels import descent
from distbsca.regression.newton import newton_point

_MEMORY = 5  # passes between two extrapolations
_NONE = np.empty(0)


def _full(value: np.ndarray | float, size: int) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.full(size, value)


class Model:
    """Minimise slopeᵀ(y − x) + (y − x)ᵀM(y − x)/2 + g⁺(y). A group's entries are neighbours."""

    comm = Comm()
    """The ranks that share the entries of y."""

    def __init__(
        self, matrix: tuple[object, ...], diagonal: np.ndarray, penalty: Norms, x: np.ndarray,
        slope: np.ndarray, state: np.ndarray,
    ) -> None:  # fmt: skip
        self.penalty, self.x, self.slope, self.diagonal = penalty, x, slope, diagonal
        self.y, self.state = x.copy(), state
        self.passes = 0.0
        """The work so far, in passes over the working set."""
        self._arguments = (*matrix, slope, diagonal, _full(penalty.l1, len(x)))
        if penalty.labels is None:
            self._kernel = descent.entries
            self._arguments += (_full(penalty.ridge, len(x)),)
        else:
            starts = np.flatnonzero(np.diff(penalty.labels, prepend=-1, append=-2))[: 2 * len(x)]
            radii = penalty.radii[penalty.labels[starts[:-1]]]
            self._kernel = descent.groups
            self._arguments += (starts, radii, np.ones(len(radii)))

    def solve(self, reduction: float, limit: float) -> np.ndarray:
        """Descend until the moves have shrunk by `reduction`, or for about `limit` passes."""
        points = np.empty((_MEMORY + 1, len(self.y)))
        states = np.empty((_MEMORY, len(self.state)))
        first = 0.0
        while True:
            points[0] = self.y
            for k in range(_MEMORY):
                longest = self.advance()
                self.passes += 1
                first = first or longest
                if longest <= reduction * first or self.passes >= limit:
                    return self.y
                points[k + 1], states[k] = self.y, self.state
            self._extrapolate(points, states)
            self.refine(reduction * first / longest)

    def advance(self) -> float:
        """One pass. Returns the longest move."""
        return float(self._kernel(*self._arguments, self.y, self.state))

    def refine(self, remaining: float) -> None:
        """A chance for a costlier step, while the moves must still shrink by `remaining`."""

    def rise(self, y: np.ndarray, state: np.ndarray) -> float:
        """The model's value at y, less that at the current point."""
        raise NotImplementedError

    def _extrapolate(self, points: np.ndarray, states: np.ndarray) -> None:
        """Anderson's method: the mix of the last points whose moves cancel best, if it is lower."""
        moves = np.diff(points, axis=0)
        (overlaps,) = self.comm.sum(moves * self.diagonal @ moves.T)
        overlaps = overlaps / (overlaps.trace() or 1.0) + 1e-14 * np.eye(_MEMORY)
        mix = self.comm.once(lambda: np.linalg.solve(overlaps, np.ones(_MEMORY)))
        mix /= mix.sum()
        y = self.y + mix @ (points[1:] - self.y)
        state = self.state + mix @ (states - self.state)
        if self.rise(y, state) < 0:
            self.y, self.state = y, state


class GramModel(Model):
    def __init__(
        self, gram: np.ndarray, floor: np.ndarray, penalty: Norms, x: np.ndarray, slope: np.ndarray
    ) -> None:
        size = len(x)
        matrix = (True, gram, *NOT_SPARSE, np.arange(size), _NONE, np.zeros(size), 0.0)
        super().__init__(
            matrix, np.maximum(gram.diagonal(), floor), penalty, x, slope, np.zeros(size)
        )
        self.gram, self._refined = gram, 0.0

    def rise(self, y: np.ndarray, state: np.ndarray) -> float:
        mean = self.slope + (state + self.state) / 2
        return inner(mean, y - self.y) + self.penalty.growth(self.y, y)

    def refine(self, remaining: float) -> None:
        """Take Newton's step on the nonzeros, once the passes have cost as much as it will."""
        support = np.count_nonzero(self.y)
        price = 10 + support**2 / (15 * len(self.y))
        if self.passes - self._refined < price or not support:
            return
        target = newton_point(
            self.gram, self.diagonal, self.penalty, self.y, self.slope + self.state
        )
        self.passes = self._refined = self.passes + price
        change = self.gram @ (target - self.y)
        for step in (1.0, 0.5, 0.1, 0.01):
            y = target if step == 1 else self.y + step * (target - self.y)
            if self.rise(y, self.state + step * change) < 0:
                self.y, self.state = y, self.state + step * change
                return


class ColumnModel(Model):
    """On several ranks, each passes over its own columns, and all take one exact step: STELA."""

    def __init__(
        self, comm: Comm, columns: Columns, h: np.ndarray, centred: bool, floor: np.ndarray,
        penalty: Norms, x: np.ndarray, slope: np.ndarray,
    ) -> None:  # fmt: skip
        self.comm, self._columns, self._h = comm, columns, h
        sums, energy = columns.moments(h)
        self._mass = float(h.sum())
        self._sums = sums * centred
        means = self._sums / self._mass
        weights = _NONE if (h == 1).all() else h
        matrix = (False, *columns.arrays, columns.at, weights, means, self._mass)
        diagonal = np.maximum(energy - sums * means, np.maximum(1e-13 * energy, floor))
        super().__init__(matrix, diagonal, penalty, x, slope, np.zeros(len(h) + 1))
        # The quadratic term is Σ metric·state²/2.
        self._metric = np.append(np.divide(1, h, np.zeros(len(h)), where=h > 0), -1 / self._mass)
        self._zeros = np.zeros(len(x), bool)

    def _linear(self, before: np.ndarray, after: np.ndarray) -> float:
        return inner(self.slope, after - before) + self.penalty.growth(before, after)

    def rise(self, y: np.ndarray, state: np.ndarray) -> float:
        bend = inner(self._metric * (state - self.state), state + self.state) / 2
        return float(self.comm.sum(self._linear(self.y, y) + bend / self.comm.size)[0])

    def advance(self) -> float:
        if self.comm.size == 1:
            return super().advance()
        y, state, longest = self.y.copy(), self.state.copy(), np.zeros(self.comm.size)
        longest[self.comm.rank] = super().advance()
        change, linear, longest = self.comm.sum(
            self.state - state, self._linear(y, self.y), longest
        )
        pull = self._metric * change
        fall, bend = -linear - inner(pull, state), inner(pull, change)
        step = 1.0 if fall >= bend else max(fall, 0.0) / bend if bend > 0 else 0.0
        self._zeros = self.y == 0
        self.y, self.state = y + step * (self.y - y), state + step * change
        return float(longest.max())

    def solve(self, reduction: float, limit: float) -> np.ndarray:
        y = super().solve(reduction, limit)
        if self.comm.size == 1:
            return y
        cleared = np.where(self._zeros, 0.0, y)  # a step below 1 leaves remnants
        own = np.append(self._h * self._columns.times(cleared - y), self._sums @ (cleared - y))
        loss = self.rise(cleared, self.state + self.comm.sum(own)[0])
        return cleared if loss <= 0.5 * self.rise(self.x, np.zeros_like(own)) else y
