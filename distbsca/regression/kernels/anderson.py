"""Anderson's extrapolation. On small working sets NumPy's calls would cost more than the passes."""

import numpy as np
from numpy import ndarray as Array

from distbsca.engine.compiled import kernel
from distbsca.regression.kernels import MATRIX, VALUES

_RIDGE = 1e-14


@kernel(f"float64[:, ::1]({MATRIX}, {VALUES})")
def overlaps(points: Array, diagonal: Array) -> Array:
    """The inner products of the moves from each point to the next, as a lower triangle."""
    out = np.zeros((len(points) - 1, len(points) - 1))
    for a in range(len(out)):
        for b in range(a + 1):
            total = 0.0
            for k in range(len(diagonal)):
                first, second = points[a + 1, k] - points[a, k], points[b + 1, k] - points[b, k]
                total += first * diagonal[k] * second
            out[a, b] = total
    return out


@kernel(f"float64[::1]({MATRIX})")
def weights(lower: Array) -> Array:
    """Those that sum to 1 and make the moves cancel best, by elimination without pivoting.

    Moves that are dependent to rounding may give NaN.
    """
    size, trace = len(lower), 0.0
    matrix, mix = np.empty((size, size)), np.empty(size)
    for a in range(size):
        trace += lower[a, a]
    for a in range(size):
        mix[a] = 1.0
        for b in range(size):
            matrix[a, b] = lower[max(a, b), min(a, b)] / trace + _RIDGE * (a == b)
    for a in range(size):
        for b in range(size):
            factor = matrix[b, a] / matrix[a, a] * (a != b)
            mix[b] -= factor * mix[a]
            for c in range(a, size):
                matrix[b, c] -= factor * matrix[a, c]
    total = 0.0
    for a in range(size):
        mix[a] /= matrix[a, a]
        total += mix[a]
    for a in range(size):
        mix[a] /= total
    return mix


@kernel(f"float64[::1]({VALUES}, {MATRIX})")
def blend(mix: Array, rows: Array) -> Array:
    """The weighted mean. It is taken about the last row, so that equal rows give no rounding."""
    last = len(rows) - 1
    out = np.zeros(rows.shape[1])
    for a in range(last):
        for k in range(len(out)):
            out[k] += mix[a] * (rows[a, k] - rows[last, k])
    for k in range(len(out)):
        out[k] += rows[last, k]
    return out
