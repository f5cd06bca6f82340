"""Events that last for hours, which a trend would follow. They are found by their edges.

Normal traffic drifts, but an event begins and ends. In the changes between hourly means, its two
edges are short anomalies of opposite signs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, combinations, groupby

import numpy as np
from scipy import sparse

from distbsca.anomaly.detector.baseline import DEVIATIONS_PER_MAD, coarsen, interpolate, medians
from distbsca.anomaly.detector.refit import Noise
from distbsca.anomaly.detector.runs import Runs
from distbsca.anomaly.detector.settings import WEEK
from distbsca.anomaly.detector.stage import Links, Solver, fit

COARSE = 12  # bins in a mean
LEAST_BINS = 24  # of an event that counts as lasting
_RAMP = 3  # coarse bins that an edge may take
_EACH_EDGE, _LONE_EDGE = 0.8, 2.0  # the significance that an edge needs, in thresholds
_TRUSTED = 8  # coarse bins up to which two edges are evidence enough
_OVERDRAWN = 0.4  # the share of an event's size by which it may be misjudged
_RESTLESS = 8  # edges a week
_UNEVEN = 2.5  # the most that the heights of a pair of edges may differ, as a factor


@dataclass(frozen=True)
class _Edge:
    flow: int
    time: int
    height: float
    significance: float


@dataclass(frozen=True)
class Stretch:
    flow: int
    start: int
    stop: int
    size: float
    paired: bool

    @property
    def shift(self) -> bool:
        """A level that has no second edge and lasts for long is normal traffic, but new."""
        return not self.paired and self.stop - self.start > _TRUSTED * COARSE


def find_lasting(
    links: Links, Y: np.ndarray, levels: np.ndarray, solver: Solver, threshold: float
) -> tuple[sparse.csr_array, list[Stretch]]:
    """The events, as flows × time with one size throughout each, and the shifts. Collective."""
    shape, means = (links.D.shape[1], Y.shape[1]), coarsen(Y, COARSE)
    changes = np.diff(means, axis=1)
    levels = levels * _coarse_noise(links, changes / levels[:, None])
    none = sparse.csr_array((shape[0], changes.shape[1]))
    found = fit(links, changes, levels, none, none, solver, threshold)
    runs = found.runs
    sharp = runs.where((runs.significance >= _EACH_EDGE * threshold) & (runs.bins <= _RAMP))
    stretches = []
    for _, group in groupby(chain(*links.comm.collect(_edges(sharp))), key=lambda edge: edge.flow):
        edges = list(group)
        # The edges of a flow that switches on and off all the time can be paired in any way.
        restless = len(edges) > _RESTLESS * max(1, shape[1] / WEEK)
        longest = _TRUSTED * COARSE if restless else shape[1]
        candidates = _stretches(edges, shape[1], threshold)
        stretches += [s for s in candidates if LEAST_BINS <= s.stop - s.start <= longest]
    if not stretches:
        return as_matrix(stretches, shape), []
    # What is left of each flow, hour by hour, once all stretches are taken out.
    left = interpolate(coarsen(Y - links.load(as_matrix(stretches, shape)), COARSE))
    impossible = links.comm.max([_overdrawn(s, links, means, left) for s in stretches])
    flows, unit = [stretch.flow for stretch in stretches], found.floor * levels[:, None]
    courses = found.noise.courses(flows, left / unit)
    plain = Noise(links.comm, found.noise.D, found.noise.F[:, :0])
    loads = plain.courses(flows, interpolate(means) / unit)
    held = [
        stretch
        for k, stretch in enumerate(stretches)
        if not impossible[k] and _holds(stretch, courses[k], loads[k])
    ]
    return as_matrix([s for s in held if not s.shift], shape), [s for s in held if s.shift]


def _coarse_noise(links: Links, changes: np.ndarray) -> float:
    """How much the median link changes between means, in units of its noise within a bin."""
    spreads = np.concatenate(links.comm.allgather(medians(np.abs(changes))))
    spread = DEVIATIONS_PER_MAD * np.median(spreads[spreads > 0]) if spreads.any() else 0.0
    return float(np.clip(spread, np.sqrt(2 / COARSE), np.sqrt(2)))


def _overdrawn(stretch: Stretch, links: Links, means: np.ndarray, left: np.ndarray) -> bool:
    """Whether the stretch is often more than a local link carries, though no load is negative."""
    route = links.D[:, [stretch.flow]]
    inside = left[route.indices, -(-stretch.start // COARSE) : stretch.stop // COARSE]
    below = inside < -_OVERDRAWN * abs(stretch.size * route.data[:, None])
    signed = (means[route.indices] < 0).any(axis=1)
    return bool(np.any((below.sum(axis=1) > 0.1 * below.shape[1]) & ~signed))


def _holds(stretch: Stretch, course: np.ndarray, loads: np.ndarray) -> bool:
    """Whether the flow stays at the level that its edges suggest, if it does so for long.

    `course` is the flow without the stretch and without what links share, and `loads` has both.
    """
    inside = np.zeros(course.size, bool)
    inside[stretch.start // COARSE : -(-stretch.stop // COARSE)] = True
    if stretch.paired and inside.sum() <= _TRUSTED:
        return True
    rise = (np.median(loads[inside]) - np.median(loads[~inside])) / stretch.size
    if rise < 0.25 and abs(stretch.size) > np.ptp(np.quantile(loads, [0.25, 0.75])):
        return False  # it would be plain to see, and is not
    miss = np.quantile(np.abs(course[inside] - np.median(course[~inside])), 0.75)
    return bool(miss < (0.5 if stretch.paired else 0.25) * abs(stretch.size))


def as_matrix(
    stretches: list[Stretch], shape: tuple[int, int], rows: Iterable[int] | None = None
) -> sparse.csr_array:
    """Each stretch in its flow's row, unless `rows` are given."""
    lengths = [s.stop - s.start for s in stretches]
    flows = np.repeat(np.fromiter(rows or (s.flow for s in stretches), int), lengths)
    bins = np.concatenate([np.empty(0, int), *(np.arange(s.start, s.stop) for s in stretches)])
    return sparse.csr_array((np.repeat([s.size for s in stretches], lengths), (flows, bins)), shape)


def _edges(runs: Runs) -> list[_Edge]:
    """An edge inside a coarse bin is shared between two changes, in a ratio that says where."""
    edges, S = [], runs.S
    for k, flow in enumerate(runs.flow):
        near = slice(
            max(S.indptr[flow], runs.begin[k] - 1), min(S.indptr[flow + 1], runs.end[k] + 1)
        )
        bins, parts = S.indices[near], S.data[near]
        own = (abs(bins - bins.clip(runs.first[k], runs.last[k])) <= 1) & (
            parts * S.data[runs.begin[k]] > 0
        )
        time = round(COARSE * (1 + np.average(bins[own], weights=parts[own])))
        edges.append(_Edge(flow, time, parts[own].sum(), runs.significance[k]))
    return edges


def _stretches(edges: list[_Edge], times: int, threshold: float) -> Iterator[Stretch]:
    """Pair one flow's edges, the closest first.

    A plain edge that is left over makes a stretch of its shorter side.
    """
    unused, flow = set(edges), edges[0].flow
    for first, second in sorted(combinations(edges, 2), key=lambda two: two[1].time - two[0].time):
        even = 1 / _UNEVEN <= -first.height / second.height <= _UNEVEN
        if even and {first, second} <= unused and second.time - first.time <= times // 2:
            unused -= {first, second}
            size = (first.height - second.height) / 2
            yield Stretch(flow, first.time, min(second.time, times), size, paired=True)
    for edge in edges:
        if edge in unused and edge.significance >= _LONE_EDGE * threshold:
            if 2 * edge.time >= times:
                yield Stretch(flow, edge.time, times, edge.height, paired=False)
            else:
                yield Stretch(flow, 0, edge.time, -edge.height, paired=False)
