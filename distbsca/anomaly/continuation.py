"""Continuation: λ and μ start raised by a common factor, the level, which then falls to 1.

The residual is of the size of the weights, and PQ moves by no more than it in a sweep. With weights
far below the data, as in robust PCA without noise, a solve would otherwise crawl.
"""

import numpy as np

from distbsca.anomaly.problem import Problem, State

_WORTH_RAISING = 4.0
_EASE = 0.5  # the level's fall in a sweep, while the iterate keeps up
_WAIT = 0.9  # and while it lags. Some fall is needed for the true objective to descend
_SETTLED = 0.5  # a move of PQ this small beside the raised λ shows that the level is solved
_CROWDED = 1.03  # S takes up what PQ lags behind, so its nonzeros then grow by more than this


class Continuation:
    def __init__(self, problem: Problem, level: float) -> None:
        """`level` is that at which the iterate is about right."""
        self.problem, self.nonzeros = problem, np.inf
        self.level = _EASE * level if level > _WORTH_RAISING else 1.0

    def give_way(self) -> None:
        """After a sweep at this level has raised the true objective."""
        self.level = max(1.0, _EASE * self.level)

    def follow(self, state: State, dP: np.ndarray, dQ: np.ndarray, nonzeros: int) -> None:
        """Choose the next level, after a sweep that moved P and Q by these. Collective."""
        if self.level == 1:
            return
        settled = self._size_of_move(state, dP, dQ) <= _SETTLED * self.level * self.problem.lam
        self.nonzeros = nonzeros if settled else min(nonzeros, self.nonzeros)
        self.level = max(
            1.0, self.level * (_WAIT if nonzeros > _CROWDED * self.nonzeros else _EASE)
        )

    def _size_of_move(self, state: State, dP: np.ndarray, dQ: np.ndarray) -> float:
        """About ‖dP·Q + P·dQ‖₂, for P and Q that are balanced and have orthogonal components."""
        comm, roots = self.problem.comm, np.linalg.norm(state.Q, axis=1)
        (gram,) = comm.sum(dP.T @ dP + self.problem.replicated(1) * (dQ @ dQ.T))
        gram *= np.outer(roots, roots)
        return comm.once(lambda: float(np.sqrt(np.linalg.eigvalsh(gram).max(initial=0))))
