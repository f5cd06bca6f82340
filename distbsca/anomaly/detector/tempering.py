"""Real noise has heavy tails, and grows with the load. Measure a run against what its flow does."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from distbsca.anomaly.detector.refit import Noise
from distbsca.anomaly.detector.runs import Runs

_BINS_PER_HABIT, _LEAST_HABIT = 144, 8
_REACH = 48  # bins on either side of a run
_NOTABLE = 3.0
_TILE_WORDS = 1 << 21


def by_habit(runs: Runs) -> Runs:
    return replace(runs, significance=runs.significance / _habit(runs))


def by_surroundings(runs: Runs, noise: Noise, E: np.ndarray) -> Runs:
    """As `by_habit`, or by the flow's unrest in the hours around a run where that is more.

    E is the local residual without the significant runs, and is overwritten. Collective.
    """
    comm, scale, times = noise.comm, _habit(runs), E.shape[1]
    (measured,) = comm.sum(np.count_nonzero(~np.isnan(E), axis=0))
    counts = np.r_[0, np.cumsum(measured > 0)]
    np.nan_to_num(E, copy=False)
    notable = np.flatnonzero(runs.significance >= _NOTABLE * scale)
    flows, step = np.unique(runs.flow[notable]), max(1, _TILE_WORDS // times)
    for start in range(0, flows.size, step):
        tile = flows[start : start + step]
        own = notable[np.isin(runs.flow[notable], tile)]
        sums = np.pad(np.cumsum(np.abs(noise.courses(tile, E)), axis=1), [(0, 0), (1, 0)])
        row, first, stop = (
            np.searchsorted(tile, runs.flow[own]),
            runs.first[own],
            runs.last[own] + 1,
        )
        left, right = np.maximum(first - _REACH, 0), np.minimum(stop + _REACH, times)
        total = sums[row, right] - sums[row, stop] + sums[row, first] - sums[row, left]
        bins = counts[right] - counts[stop] + counts[first] - counts[left]
        unrest = total / np.maximum(bins, 1) * np.sqrt(np.pi / 2 * noise.precision[runs.flow[own]])
        scale[own] = np.maximum(scale[own], unrest)
    return replace(runs, significance=runs.significance / scale)


def _habit(runs: Runs) -> np.ndarray:
    """For each run, how many times as high its flow's routine bursts are as Gaussian noise's.

    A burst of a height that a flow reaches twice a day is routine.
    """
    flows, times = runs.S.shape
    count = max(_LEAST_HABIT, times // _BINS_PER_HABIT)
    order = np.lexsort((-runs.significance, runs.flow))
    starts = np.searchsorted(runs.flow, np.arange(flows + 1))
    busy = np.flatnonzero(np.diff(starts) >= count)
    habit = np.ones(flows)
    gaussian = max(2.0, -ndtri(min(0.5, count / (2 * times))))
    habit[busy] = runs.significance[order[starts[busy] + count - 1]] / gaussian
    return np.maximum(habit, 1)[runs.flow]
