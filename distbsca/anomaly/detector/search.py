"""Search the loads at two time scales, until the noise levels settle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distbsca.anomaly.detector.baseline import Trend, link_levels
from distbsca.anomaly.detector.cells import pooled
from distbsca.anomaly.detector.lasting import COARSE, LEAST_BINS, Stretch, as_matrix, find_lasting
from distbsca.anomaly.detector.runs import Runs
from distbsca.anomaly.detector.settings import Settings, default_threshold
from distbsca.anomaly.detector.stage import Fit, Links, Solver, fit

EDGES, FINAL = "edges", "solve"  # names of solves
_LEAST_MEANS = 24
_MOST_PASSES = 4
_MISTAKEN = 0.1  # runs of noise a week that the search may take for anomalies
_SETTLED = 0.1  # the fall of the mean logarithm of the noise levels


@dataclass(frozen=True)
class Found:
    fit: Fit
    trend: np.ndarray
    """Local links × curves."""
    curves: sparse.csr_array
    """Curves × time: the splines, and a step for each shift."""
    levels: np.ndarray
    """The local links' noise."""
    shifts: list[Stretch]
    window: int
    passes: int


def search(
    links: Links, Y: np.ndarray, window: int, settings: Settings, solver: Callable[[str], Solver]
) -> Found:
    """The trend and the noise are best estimated without the anomalies, and those without the
    trend. So a first pass finds the plain ones, and the next starts from loads cleaned of them.
    """
    comm, times = links.comm, Y.shape[1]
    spline, threshold = Trend(times, window), default_threshold(links.flows, _MISTAKEN)
    shifts: list[Stretch] = []
    short = lasting = sparse.csr_array((links.flows, times))
    P, Q = np.zeros((len(Y), 0)), np.zeros((0, times))
    trend, curves, before = spline.fit(Y), spline.curves, np.inf
    number = 0
    while True:
        number += 1
        calm = Y - links.load(short)
        levels = link_levels(comm, calm - trend @ curves - links.load(lasting), Y, settings.noise)
        (logs,) = comm.sum(np.log(levels).sum() / links.count)
        last, before = number == _MOST_PASSES or before - logs < _SETTLED, logs
        if spline.window and times >= _LEAST_MEANS * COARSE:
            edges = solver(f"{EDGES}{number}")
            lasting, shifts = find_lasting(links, calm, levels, edges, threshold)
        calm -= links.load(lasting + as_matrix(shifts, lasting.shape)) + P @ Q
        trend, curves = _with_shifts(links, spline.fit(calm), spline.curves, shifts)
        del calm
        solve = solver(FINAL if last else f"pass{number}")
        found = fit(links, Y - trend @ curves, levels, lasting, short, solve, threshold)
        if last:
            return Found(found, trend, curves, levels, shifts, spline.window, number)
        runs = found.runs
        runs = pooled(comm, runs.where((runs.significance >= threshold) & (runs.bins < LEAST_BINS)))
        short = runs.where(~_cut_off(links, Y, runs, lasting)).matrix()
        P, Q = found.P, found.Q - spline.project(found.Q) @ spline.curves
        del found


def _cut_off(links: Links, Y: np.ndarray, runs: Runs, lasting: sparse.csr_array) -> np.ndarray:
    """Which runs are short only because a lasting event goes on into a gap. Collective.

    Loads cleaned of such a run would lose one of the event's edges.
    """
    cut = np.zeros(runs.begin.size, bool)
    if not (cut.size and lasting.nnz):
        return cut
    for beside in (np.maximum(runs.first - 1, 0), np.minimum(runs.last + 1, Y.shape[1] - 1)):
        inside = np.flatnonzero(lasting[runs.flow, beside])
        seen = abs(links.D[:, runs.flow[inside]]) * ~np.isnan(Y[:, beside[inside]])
        cut[inside] |= links.comm.sum(seen.sum(axis=0))[0] == 0
    return cut


def _with_shifts(
    links: Links, trend: np.ndarray, curves: sparse.csr_array, shifts: list[Stretch]
) -> tuple[np.ndarray, sparse.csr_array]:
    steps = as_matrix(shifts, (len(shifts), curves.shape[1]), rows=range(len(shifts)))
    routes = links.D[:, [shift.flow for shift in shifts]].toarray()
    return np.hstack([trend, routes]), sparse.csr_array(sparse.vstack([curves, steps]))
