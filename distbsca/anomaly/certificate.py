"""The duality gap. The problem is a factored convex one, so a small gap proves global optimality.

Any Θ that is zero at missing entries, with |DᵀΘ| ≤ μ and ‖Θ‖₂ ≤ λ, bounds the optimum from below
by ⟨Θ, Y⟩ − ½‖Θ‖². The residual becomes one when scaled: bin by bin for μ, then as a whole for λ.
"""

import numpy as np

from distbsca.anomaly.arrays import inner, product
from distbsca.anomaly.problem import Problem, State, objective
from distbsca.anomaly.spectrum import orthonormalise, smaller_gram
from distbsca.engine.driver import Certificate
from distbsca.engine.result import Status


def certify(problem: Problem, state: State, tol: float, at_limit: bool) -> Certificate:
    """`at_limit` says that the rank is fixed and used up, and so may be too small. Collective."""
    comm, lam = problem.comm, problem.lam
    primal, _ = objective(problem, state)
    if primal == 0:
        return Certificate(0.0)
    theta = state.R * (problem.mu / np.maximum(problem.mu, problem.exchange.peaks(state.R)))
    overlap, energy = comm.sum(inner(theta, problem.Y), inner(theta, theta))

    def gap(norm: float) -> float:
        scale = lam / max(lam, norm)
        return max(0.0, (primal - overlap * scale + energy * scale**2 / 2) / primal)

    result = gap(spectral_norm(problem, theta))
    if result <= tol or not at_limit:
        return Certificate(result)

    # With the norm taken only along the spaces of P and Q, the gap measures stationarity.
    U, V = orthonormalise(comm, state.P), np.linalg.qr(state.Q.T)[0]
    along_Q = theta @ V
    along_P, gram = comm.sum(U.T @ theta, along_Q.T @ along_Q)
    inside = comm.once(lambda: max(_root_of_largest(gram), _root_of_largest(along_P @ along_P.T)))
    if gap(inside) > tol:
        return Certificate(result)
    theta -= product(U, along_P)
    theta -= product(theta @ V, V.T)
    outside = spectral_norm(problem, theta)
    if outside <= lam or gap(outside) <= tol:
        return Certificate(result)
    message = (
        f"the rank {len(state.Q)} is too small: the point is stationary, but its residual has a "
        f"further singular value of {outside / lam:.6g} times lam, so the gap stays at "
        f"{result:.1e}. Raise the rank, or leave it unset and it adapts"
    )
    return Certificate(result, (Status.RANK_TOO_SMALL, message))


def spectral_norm(problem: Problem, local: np.ndarray) -> float:
    """The norm of a matrix in row layout, from the smaller of its two Gram matrices.

    All eigenvalues are computed. At the optimum the top ones coincide, which makes iterative and
    partial solvers fail or underestimate, and an underestimate would void the proof.
    """
    gram = smaller_gram(problem.comm, local, problem.exchange.rows)
    return problem.comm.once(lambda: _root_of_largest(gram))


def _root_of_largest(gram: np.ndarray) -> float:
    return float(np.sqrt(np.linalg.eigvalsh(gram).max(initial=0)))
