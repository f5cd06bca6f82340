"""Products with some columns of a dense or sparse matrix."""

import numpy as np
from numpy import ndarray as Array

from distbsca.engine.compiled import inline, kernel
from distbsca.regression.kernels import COLUMNS, INDICES, MATRIX, POINTERS, VALUES


@kernel(f"float64[::1]({COLUMNS}, {VALUES})")
def dots(dense: Array, ptr: Array, rows: Array, data: Array, at: Array, u: Array) -> Array:
    """a_jᵀu for each column."""
    out = np.empty(len(at))
    for k in range(len(at)):
        j, total = at[k], 0.0
        if len(ptr):
            for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
                total += data[p] * u[rows[p]]
        else:
            for i in range(len(u)):
                total += dense[j, i] * u[i]
        out[k] = total
    return out


@kernel(f"void({COLUMNS}, {VALUES}, float64[::1])")
def combine(
    dense: Array, ptr: Array, rows: Array, data: Array, at: Array, d: Array, out: Array
) -> None:
    """Add Σ d_j a_j to `out`."""
    for k in range(len(at)):
        j, amount = at[k], d[k]
        if amount == 0:
            continue
        if len(ptr):
            for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
                out[rows[p]] += amount * data[p]
        else:
            for i in range(len(out)):
                out[i] += amount * dense[j, i]


@kernel(f"float64[:, ::1]({COLUMNS}, {VALUES})")
def moments(dense: Array, ptr: Array, rows: Array, data: Array, at: Array, h: Array) -> Array:
    """Σ h_i a_ij and Σ h_i a_ij² for each column, as two rows."""
    out = np.empty((2, len(at)))
    for k in range(len(at)):
        j, first, second = at[k], 0.0, 0.0
        if len(ptr):
            for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
                term = data[p] * h[rows[p]]
                first += term
                second += term * data[p]
        else:
            for i in range(len(h)):
                term = dense[j, i] * h[i]
                first += term
                second += term * dense[j, i]
        out[0, k], out[1, k] = first, second
    return out


@inline
def _end(start: int, step: int, length: int) -> int:
    return min(start + step, length)


@kernel("void(Array(float64, 2, 'A', readonly=True), int64[::1], int64[::1], float64[:, ::1])")
def copy_columns(A: Array, columns: Array, slots: Array, out: Array) -> None:
    """out[slots] = A[:, columns].T, for row-major A, in bands of rows that stay in the cache."""
    for top in range(0, A.shape[0], 16):
        bottom = _end(top, 16, A.shape[0])
        for k in range(len(columns)):
            j, slot = np.uint64(columns[k]), np.uint64(slots[k])
            for i in range(np.uint64(top), np.uint64(bottom)):
                out[slot, i] = A[i, j]


@kernel(f"void({POINTERS}, {INDICES}, {VALUES}, {VALUES}, int64, float64[:, ::1])")
def sparse_gram(ptr: Array, columns: Array, data: Array, h: Array, known: int, out: Array) -> None:
    """Add rows `known`… of the lower triangle of Bᵀ diag(h) B, for a sorted CSR matrix B."""
    for i in range(len(h)):
        if h[i] == 0:
            continue
        first = np.uint64(ptr[i])
        for p in range(first, np.uint64(ptr[i + 1])):
            if columns[p] >= known:
                row, amount = np.uint64(columns[p] - known), h[i] * data[p]
                for q in range(first, p + np.uint64(1)):
                    out[row, columns[q]] += amount * data[q]


@kernel(f"float64[:, ::1]({MATRIX}, int64[::1], {MATRIX})")
def bordered(old: Array, kept: Array, border: Array) -> Array:
    """The symmetric matrix with old[kept][:, kept] first, then the lower triangle `border`."""
    known, size = len(kept), len(kept) + len(border)
    out = np.empty((size, size))
    for i in range(known):
        source = old[kept[i]]
        for j in range(known):
            out[i, j] = source[np.uint64(kept[j])]
    for top in range(known, size, 16):
        bottom = _end(top, 16, size)
        for j in range(bottom):
            for i in range(max(top, j), bottom):
                out[i, j] = out[j, i] = border[i - known, j]
    return out
