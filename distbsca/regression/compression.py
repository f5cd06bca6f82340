"""Least squares on many samples of few features, restated on two more samples than features.

If RᵀR is the Gram matrix of the centred [A b], then ‖Ax − b‖ = ‖R(x, −1)‖. After one product of A
with itself, no iteration, on a whole path, needs A again. x, the intercept, the objective and the
duality gap keep their meaning.
"""

import numpy as np
from scipy.linalg import lapack

from distbsca.framework.losses import Squared
from distbsca.regression.design import Design
from distbsca.regression.gram import LARGEST_GRAM, Gram
from distbsca.regression.problem import Problem

_TALL, _LEAST_ENTRIES = 6, 1 << 18
_FEATURES, _PER_FIT = 120, 100  # the features up to which it pays, for one fit and each further one
_ROUNDING = 1e-15  # of the Gram matrix. Its condition number carries that into the objective


def compressed(problem: Problem, fits: int, tol: float) -> Problem | None:
    """None unless it saves time and changes the objective by far less than `tol`. Collective."""
    comm, design, features = problem.comm, problem.design, problem.features
    if not problem.loss.quadratic or design.is_sparse:
        return None
    widest = min(design.samples / _TALL, _FEATURES + _PER_FIT * (fits - 1), LARGEST_GRAM)
    if features > widest or design.samples * features < _LEAST_ENTRIES:
        return None
    (slopes, g), gram = problem.gradient(problem.origin), Gram(comm, problem.intercept, False)
    keys = comm.allgather(problem.places)
    gram.update(design.whole, keys, slopes.h)
    cross = -np.concatenate(comm.allgather(g))
    bordered = np.block([[gram.matrix, cross[:, None]], [cross, 2 * slopes.value]])
    R = comm.broadcast(_factor(bordered, tol) if comm.rank == 0 else None)
    if not R.size:
        return None
    first = sum(map(len, keys[: comm.rank]))
    own, samples = [*range(first, first + design.width), features], features + 2
    weight = slopes.h.sum() / samples
    rows = _centred_rows(R[:, own]) / np.sqrt(weight)
    if problem.intercept:
        rows += np.append(gram.means, problem.baseline)[own]
    loss = Squared(rows[:, -1], np.full(samples, weight))
    small = Design(np.asfortranarray(rows[:, :-1]), problem.intercept)
    return Problem(comm, small, problem.places, loss, problem.intercept)


def _factor(gram: np.ndarray, tol: float) -> np.ndarray:
    """The upper Cholesky factor, or an empty array if the columns are too near dependence."""
    if not (gram.diagonal() > 0).all():
        return np.empty(0)
    lengths = np.sqrt(gram.diagonal())
    unit = gram / lengths / lengths[:, None]
    R, failed = lapack.dpotrf(unit)
    inverse_condition = 0.0 if failed else lapack.dpocon(R, np.linalg.norm(unit, 1))[0]
    if inverse_condition * min(0.1 * tol, 1e-8) < _ROUNDING:
        return np.empty(0)
    return np.asarray(R * lengths)


def _centred_rows(R: np.ndarray) -> np.ndarray:
    """One more row, and the same Gram matrix, with columns that sum to zero: a reflection."""
    root, sums = np.sqrt(len(R) + 1), R.sum(axis=0)
    return np.vstack([sums / root, R - sums / (root * (root - 1))])
