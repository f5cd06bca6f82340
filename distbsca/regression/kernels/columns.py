"""Products with some columns of a dense or sparse matrix.

Dense columns go four at a time: one stream alone leaves a core waiting for its memory.
"""

import numpy as np
from numpy import ndarray as Array

from distbsca.engine.compiled import inline, kernel
from distbsca.regression.kernels import COLUMNS, INDICES, MATRIX, POINTERS, VALUES

_PICK = "int64[::1], int64, int64"


@inline
def _spread(k: int, count: int) -> tuple[int, int, int, int]:
    """Place k in each quarter of `count` places. The last place makes up the number."""
    step, last = (count + 3) // 4, count - 1
    return k, min(k + step, last), min(k + 2 * step, last), min(k + 3 * step, last)


@kernel(f"float64[::1]({COLUMNS}, {VALUES})")
def dots(dense: Array, ptr: Array, rows: Array, data: Array, at: Array, u: Array) -> Array:
    """a_jᵀu for each column."""
    out = np.empty(len(at))
    if len(ptr):
        for k in range(len(at)):
            total = 0.0
            for p in range(np.uint64(ptr[at[k]]), np.uint64(ptr[at[k] + 1])):
                total += data[p] * u[rows[p]]
            out[k] = total
        return out
    for k in range((len(at) + 3) // 4):
        a, b, c, d = _spread(k, len(at))
        ja, jb, jc, jd = at[a], at[b], at[c], at[d]
        ua = ub = uc = ud = 0.0
        for i in range(len(u)):
            ua += dense[ja, i] * u[i]
            ub += dense[jb, i] * u[i]
            uc += dense[jc, i] * u[i]
            ud += dense[jd, i] * u[i]
        out[a], out[b], out[c], out[d] = ua, ub, uc, ud
    return out


@kernel(f"float64[::1]({COLUMNS}, {VALUES}, int64)")
def combine(
    dense: Array, ptr: Array, rows: Array, data: Array, at: Array, x: Array, samples: int
) -> Array:
    """Σ x_j a_j."""
    out, used = np.zeros(samples), np.flatnonzero(x)
    if len(ptr):
        for k in used:
            amount = x[k]
            for p in range(np.uint64(ptr[at[k]]), np.uint64(ptr[at[k] + 1])):
                out[rows[p]] += amount * data[p]
        return out
    rest = len(used) % 4
    for k in used[:rest]:
        j, amount = at[k], x[k]
        for i in range(samples):
            out[i] += amount * dense[j, i]
    for n in range(rest, len(used), 4):
        a, b, c, d = used[n], used[n + 1], used[n + 2], used[n + 3]
        ja, jb, jc, jd, xa, xb, xc, xd = at[a], at[b], at[c], at[d], x[a], x[b], x[c], x[d]
        for i in range(samples):
            out[i] += xa * dense[ja, i] + xb * dense[jb, i] + xc * dense[jc, i] + xd * dense[jd, i]
    return out


@kernel(f"float64[:, ::1]({COLUMNS}, {VALUES}, {VALUES})")
def moments(
    dense: Array, ptr: Array, rows: Array, data: Array, at: Array, u: Array, h: Array
) -> Array:
    """Σ u_i a_ij and Σ h_i a_ij² for each column, as two rows."""
    out = np.empty((2, len(at)))
    if len(ptr):
        for k in range(len(at)):
            first = second = 0.0
            for p in range(np.uint64(ptr[at[k]]), np.uint64(ptr[at[k] + 1])):
                first += data[p] * u[rows[p]]
                second += data[p] * h[rows[p]] * data[p]
            out[0, k], out[1, k] = first, second
        return out
    for k in range((len(at) + 3) // 4):
        a, b, c, d = _spread(k, len(at))
        ja, jb, jc, jd = at[a], at[b], at[c], at[d]
        ua = ub = uc = ud = aa = bb = cc = dd = 0.0
        for i in range(len(h)):
            va, vb, vc, vd = dense[ja, i], dense[jb, i], dense[jc, i], dense[jd, i]
            ua, ub, uc, ud = ua + u[i] * va, ub + u[i] * vb, uc + u[i] * vc, ud + u[i] * vd
            aa, bb = aa + h[i] * va * va, bb + h[i] * vb * vb
            cc, dd = cc + h[i] * vc * vc, dd + h[i] * vd * vd
        out[0, a], out[0, b], out[0, c], out[0, d] = ua, ub, uc, ud
        out[1, a], out[1, b], out[1, c], out[1, d] = aa, bb, cc, dd
    return out


@inline
def _rank(rising: Array, value: int) -> int:
    """How many entries are below the value."""
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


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


@kernel(f"Tuple((int64[::1], uint32[::1], float64[::1]))({POINTERS}, {INDICES}, {VALUES}, {_PICK})")
def by_rows(
    ptr: Array, rows: Array, data: Array, at: Array, top: int, bottom: int
) -> tuple[Array, Array, Array]:
    """Rows `top` to `bottom` of the CSC columns `at`, as sorted CSR. The columns have no others."""
    starts = np.zeros(bottom - top + 2, np.int64)
    for j in at:
        for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
            starts[np.uint64(rows[p] - top + 2)] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    columns, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1])
    for k in range(len(at)):
        for p in range(np.uint64(ptr[at[k]]), np.uint64(ptr[at[k] + 1])):
            row = np.uint64(rows[p] - top + 1)
            place = np.uint64(starts[row])
            columns[place], values[place] = k, data[p]
            starts[row] += 1
    return starts[:-1], columns, values


@kernel(f"Tuple((int64[::1], uint32[::1], float64[::1]))({POINTERS}, {INDICES}, {VALUES}, {_PICK})")
def band(
    ptr: Array, rows: Array, data: Array, at: Array, top: int, bottom: int
) -> tuple[Array, Array, Array]:
    """The entries of the sorted CSC columns `at` in rows `top` to `bottom`, with their counts."""
    firsts, counts = np.empty(len(at), np.int64), np.empty(len(at), np.int64)
    for k in range(len(at)):
        own = rows[ptr[at[k]] : ptr[at[k] + 1]]
        above = _rank(own, top)
        firsts[k], counts[k] = ptr[at[k]] + above, _rank(own, bottom) - above
    found, values, place = np.empty(counts.sum(), np.uint32), np.empty(counts.sum()), np.uint64(0)
    for k in range(len(at)):
        for p in range(np.uint64(firsts[k]), np.uint64(firsts[k] + counts[k])):
            found[place], values[place] = rows[p], data[p]
            place += np.uint64(1)
    return counts, found, values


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
