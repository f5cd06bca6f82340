"""Join the cells of S into runs, and say how far each stands out. No messages are sent here."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

_FRINGE = 0.3  # a cell at the end of a run needs this share of the run's typical size
_SOLID = 3.0  # deviations from which runs may be joined across a gap
_LONGEST_GAP = 12


def row_of_entries(S: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(S.shape[0]), np.diff(S.indptr))


@dataclass(frozen=True)
class Runs:
    """Stretches of one flow and one sign. Each is a range of the stored entries of a CSR matrix."""

    S: sparse.csr_array
    begin: np.ndarray
    end: np.ndarray
    significance: np.ndarray

    @cached_property
    def flow(self) -> np.ndarray:
        return np.searchsorted(self.S.indptr, self.begin, side="right") - 1

    @cached_property
    def first(self) -> np.ndarray:
        return self.S.indices[self.begin]

    @cached_property
    def last(self) -> np.ndarray:
        return self.S.indices[self.end - 1]

    @property
    def bins(self) -> np.ndarray:
        return self.last - self.first + 1

    def where(self, keep: np.ndarray) -> "Runs":
        return Runs(self.S, *(getattr(self, field.name)[keep] for field in fields(self)[1:]))

    def cells(self) -> np.ndarray:
        """Which stored entries of S lie in a run."""
        marks = np.zeros(self.S.nnz + 1, int)
        marks[self.begin] += 1
        marks[self.end] -= 1
        return np.cumsum(marks[:-1]) > 0

    def matrix(self) -> sparse.csr_array:
        """S without the entries that lie in no run."""
        S = self.S.copy()
        S.data *= self.cells()
        S.eliminate_zeros()
        return S


def find_runs(S: sparse.csr_array, z: np.ndarray, correlations: Iterable[float] = ()) -> Runs:
    """`z` has S's stored entries in noise deviations, and `correlations` are the noise's own
    at lags 1, 2 and so on.
    """
    if not S.nnz:
        return Runs(S, np.empty(0, int), np.empty(0, int), np.empty(0))
    kind = 2 * row_of_entries(S) + (z > 0)

    def scored(begin: np.ndarray, end: np.ndarray) -> Runs:
        bins = S.indices[end - 1] - S.indices[begin] + 1
        variance = bins.astype(float)
        for lag, correlation in enumerate(correlations, start=1):
            variance += 2 * correlation * np.maximum(bins - lag, 0)
        pooled = np.abs(reduce_runs(np.add, z, begin, end)) / np.sqrt(variance)
        return Runs(S, begin, end, np.maximum(pooled, reduce_runs(np.maximum, abs(z), begin, end)))

    begin = np.flatnonzero(np.r_[True, (np.diff(kind) != 0) | (np.diff(S.indices) != 1)])
    runs = scored(*_without_fringes(np.abs(z), begin))
    solid = runs.significance >= _SOLID
    joined = scored(*_joined(runs.where(solid), kind))
    faint = runs.where(~solid & ~joined.cells()[runs.begin])
    begin, end = (np.sort(np.r_[getattr(joined, n), getattr(faint, n)]) for n in ("begin", "end"))
    return scored(begin, end)


def reduce_runs(how: np.ufunc, cells: np.ndarray, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
    if not begin.size:
        return np.empty(0, cells.dtype)
    return how.reduceat(np.append(cells, 0), np.column_stack([begin, end]).ravel())[::2]


def _without_fringes(z: np.ndarray, begin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Noise next to an event is no part of it."""
    typical = np.add.reduceat(z * z, begin) / np.maximum(np.add.reduceat(z, begin), 1e-300)
    bar = np.minimum(_FRINGE * typical, 2 * _SOLID)
    counts = z >= np.repeat(bar, np.diff(begin, append=z.size))
    places = np.arange(z.size)
    first = np.minimum.reduceat(np.where(counts, places, z.size), begin)
    return first, np.maximum.reduceat(np.where(counts, places, 0), begin) + 1


def _joined(runs: Runs, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join runs of a kind across gaps that are short beside them."""
    while runs.begin.size:
        gaps = runs.first[1:] - runs.last[:-1] - 1
        allowed = np.minimum(_LONGEST_GAP, 1 + (runs.bins[1:] + runs.bins[:-1]) // 4)
        apart = (gaps > allowed) | (np.diff(kind[runs.begin]) != 0)
        if apart.all():
            break
        opens, closes = np.r_[True, apart], np.r_[apart, True]
        runs = Runs(runs.S, runs.begin[opens], runs.end[closes], runs.significance[opens])
    return runs.begin, runs.end
