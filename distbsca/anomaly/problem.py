"""The problem and its iterate, as one rank holds them.

    minimise  ½‖Y − PQ − DS‖² + (λ/2)(‖P‖² + ‖Q‖²) + μ‖S‖₁

The residual is R = Y − PQ − DS, the papers' with its sign reversed. It is zero where Y is missing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distbsca.anomaly.arrays import entries, inner, product
from distbsca.anomaly.exchange import Exchange
from distbsca.parallel import Comm


@dataclass(frozen=True)
class Problem:
    comm: Comm
    Y: np.ndarray
    """Local links × time, with zeros where entries are missing."""
    observed: np.ndarray | None
    """The local mask. It is None on all ranks if none misses an entry."""
    exchange: Exchange
    lam: float
    mu: float

    @property
    def shape(self) -> tuple[int, int]:
        """Of the whole Y."""
        return self.exchange.rows[-1].stop, self.Y.shape[1]

    def mask(self, local: np.ndarray, times: slice = slice(None)) -> np.ndarray:
        """Zero the missing entries, in place."""
        if self.observed is not None:
            local *= self.observed[:, times]
        return local

    def replicated(self, term: float) -> float:
        """This rank's share of a term that every rank knows, so that a sum counts it once."""
        return term if self.comm.rank == 0 else 0.0

    def without_anomalies(self, S: Any) -> np.ndarray:
        """Y − DS on the local links. Collective."""
        loads = self.exchange.route_all(S)
        return self.mask(np.subtract(self.Y, loads, out=loads))

    def residual(self, Z: np.ndarray, P: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """Z − PQ on the local links."""
        fit = product(P, Q)
        return self.mask(np.subtract(Z, fit, out=fit))


@dataclass
class State:
    P: np.ndarray
    """Local links × rank."""
    Q: np.ndarray
    """Rank × time, replicated."""
    S: Any
    """This rank's share, laid out by the exchange: a Fortran-ordered array, or CSC."""
    R: np.ndarray
    """The local residual."""


def objective(problem: Problem, state: State) -> tuple[float, int]:
    """The objective, and the number of nonzeros in S. Collective."""
    P, Q, R, values = state.P, state.Q, state.R, entries(state.S)
    ridge = inner(P, P) + problem.replicated(inner(Q, Q))
    share = (inner(R, R) + problem.lam * ridge) / 2 + problem.mu * np.abs(values).sum()
    total, nonzeros = problem.comm.sum(share, np.count_nonzero(values))
    return total, int(nonzeros)
