"""Given P and Q, each time bin of S is a LASSO of its own. Improve them all, inexactly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.anomaly.arrays import by_time, pack, unpack
from distbsca.anomaly.exchange import Reduce, Transpose
from distbsca.anomaly.problem import Problem, State
from distbsca.anomaly.routing import SparseRouting, tiles
from distbsca.parallel.partition import split

_PASSES = 30
_ENOUGH = 0.01  # passes end once one gains this fraction of the best one
_NEWCOMERS = 64
_LARGEST_SET = 1024
_CACHE_WORDS = 1 << 16  # Gram matrices made and used at once, so that they stay in the cache
_MESSAGE_WORDS = 1 << 22

Step = Callable[[State], Any]


def sparse_step(problem: Problem) -> Step:
    """The function that returns the improved share of S. It is collective."""
    exchange = problem.exchange
    if isinstance(exchange, Transpose):
        return _on_own_bins(problem, exchange)
    if isinstance(exchange, Reduce):
        return _on_summed_grams(problem, exchange)

    def soft_threshold(state: State) -> np.ndarray:
        S = problem.mask(state.R + state.S)
        S -= np.clip(S, -problem.mu, problem.mu)
        return S

    return soft_threshold


class _WorkingSets:
    """The flows that a tile of bins will update."""

    def __init__(self, pulls: np.ndarray, norms: np.ndarray, S: Any, mu: float) -> None:
        from distbsca.anomaly.kernels import working_set

        self._descend, self.S, self.mu = working_set.descend, S, mu
        self.offsets, self.flows, self.before, self.pulls = working_set.choose(
            by_time(pulls), norms, *unpack(S), mu, _NEWCOMERS, _LARGEST_SET
        )
        self.values = self.before.copy()

    def descend(self, bins: slice, grams: np.ndarray) -> None:
        offsets = _of(self.offsets, bins)
        self._descend(grams, offsets, self.values, self.pulls, self.mu, _PASSES, _ENOUGH)

    def result(self) -> Any:
        return self.S + pack(self.offsets, self.flows, self.values - self.before, self.S.shape[0])


def _of(offsets: np.ndarray, bins: slice) -> np.ndarray:
    return offsets[bins.start : bins.stop + 1]


def _gram_words(offsets: np.ndarray) -> int:
    return int(np.sum(np.diff(offsets) ** 2))


def _join(pieces: list[Any], like: Any) -> Any:
    return sparse.hstack(pieces, format="csc") if pieces else like


def _on_own_bins(problem: Problem, exchange: Transpose) -> Step:
    """The owner of a bin has all of D and receives the bin's residual."""
    (block,), routing, mu = exchange.blocks, exchange.routing, problem.mu
    observed = None if problem.observed is None else exchange.columns(problem.observed, block) != 0

    if isinstance(routing, SparseRouting):

        def on_residuals(state: State) -> Any:
            R = by_time(exchange.columns(state.R, block))
            arrays = routing.descend(*unpack(state.S), R, by_time(observed), mu, _PASSES, _ENOUGH)
            return pack(*arrays, height=exchange.shape[0])

        return on_residuals

    norms = np.sqrt(routing.curvature()[:, 0])

    def on_grams(state: State) -> Any:
        R, pieces = exchange.columns(state.R, block), []
        for tile in tiles(R.shape[1], exchange.shape[0]):
            sets = _WorkingSets(routing.correlate(R[:, tile]), norms, state.S[:, tile], mu)
            seen = None if observed is None else observed[:, tile]
            batches = min(_gram_words(sets.offsets) // _CACHE_WORDS + 1, len(sets.offsets) - 1)
            for bins in split(len(sets.offsets) - 1, batches):
                offsets = _of(sets.offsets, bins)
                sets.descend(bins, routing.grams(offsets, sets.flows, by_time(seen, bins)))
            pieces.append(sets.result())
        return _join(pieces, state.S)

    return on_grams


def _on_summed_grams(problem: Problem, exchange: Reduce) -> Step:
    """The owner of a bin names a working set, and all ranks add their links to its Gram matrix."""
    (block,), routing, comm = exchange.blocks, exchange.routing, problem.comm
    norms = np.sqrt(exchange.curvature(None, block)[:, 0])

    def on_grams(state: State) -> Any:
        pieces = []
        for tile, own in exchange.tiles(block):
            pulls = exchange.correlate_tile(state.R, tile)
            sets = _WorkingSets(pulls, norms, state.S[:, own], problem.mu)
            offsets, flows = comm.allgather(sets.offsets), comm.allgather(sets.flows)
            seen = [None if problem.observed is None else problem.observed[:, t] for t in tile]
            batches = sum(map(_gram_words, offsets)) // _MESSAGE_WORDS + 1
            for bins in zip(*(split(len(o) - 1, batches) for o in offsets), strict=True):
                shares = [
                    routing.grams(_of(offsets[k], bins[k]), flows[k], by_time(seen[k], bins[k]))
                    for k in range(comm.size)
                ]
                sets.descend(bins[comm.rank], comm.reduce_scatter(shares))
            pieces.append(sets.result())
        return _join(pieces, state.S)

    return on_grams
