"""Inexact BSCA: Algorithm 3 of the 2019 paper, with extrapolation. The default method."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distbsca.anomaly.arrays import entries, inner, unpack, with_entries
from distbsca.anomaly.lassos import sparse_step
from distbsca.anomaly.method import AnomalyMethod, Start
from distbsca.anomaly.options import Options
from distbsca.anomaly.problem import Problem
from distbsca.anomaly.responses import move_P, move_Q
from distbsca.anomaly.segment import advance, segment
from distbsca.engine.linesearch import shared_step

_REACH = 1.0  # the target lies this many times the last two sweeps' move ahead


class _Point(NamedTuple):
    P: np.ndarray
    Q: np.ndarray
    S: Any


class Inexact(AnomalyMethod):
    keeps_S_sparse = True

    def __init__(self, problem: Problem, options: Options, start: Start | str) -> None:
        super().__init__(problem, options, start)
        self.improve_S = sparse_step(problem)
        self.past: deque[_Point] = deque(maxlen=2)

    def sweep(self) -> float:
        """Extrapolate, then update S, then P and Q.

        In this order a sweep ends with a residual computed afresh, and with the errors on the
        side of μ, where the certificate scales them bin by bin.
        """
        problem, state = self.problem, self.state
        step = self._extrapolate(self.past[0]) if len(self.past) == 2 else 0.0
        self.past.append(_Point(state.P, state.Q, state.S))
        state.S = self.improve_S(state)
        Z = problem.without_anomalies(state.S)
        if problem.observed is not None:  # `refit` alone crawls on links with long gaps
            state.R = problem.residual(Z, state.P, state.Q)
            state.P = state.P + move_P(problem, state)
            state.R = problem.residual(Z, state.P, state.Q)
            state.Q = state.Q + move_Q(problem, state)
        self.refit(Z)
        return step

    def _extrapolate(self, old: _Point) -> float:
        """Take the exact step away from the iterate of two sweeps ago: parallel tangents."""
        problem, state, comm = self.problem, self.state, self.problem.comm
        # The basis and even the rank have changed since, so turn the old factors to face the new.
        (overlap,) = comm.sum(old.P.T @ state.P + problem.replicated(1) * old.Q @ state.Q.T)
        turn = comm.once(lambda: _nearest_rotation(overlap))
        dP = _REACH * (state.P - old.P @ turn)
        dQ = _REACH * (state.Q - turn.T @ old.Q)
        # Entries of S stop at zero, so that the ℓ1 norm is linear along the segment.
        values = entries(state.S)
        signs = np.sign(values)
        move = _REACH * (values - _entries_at(state.S, old.S))
        move = signs * np.maximum(signs * move, -np.abs(values))
        DdS = problem.exchange.route_all(with_entries(state.S, move))
        along = segment(problem, state, dP, dQ, DdS, growth=inner(signs, move))
        step = shared_step(comm, along.share)
        advance(state, along, step)
        state.S = with_entries(state.S, values + step * move)
        return step


def _nearest_rotation(overlap: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(overlap, full_matrices=False)
    return left @ right


def _entries_at(S: Any, old: Any) -> np.ndarray:
    if not sparse.issparse(S):
        return old
    from distbsca.anomaly.kernels.extrapolation import values_at

    return values_at(*unpack(S), *unpack(old))
