"""Array conventions: matrices over time are Fortran-ordered, and sparse ones are CSC."""

from typing import Any

import numpy as np
from scipy import sparse

NOTHING_MISSING = np.empty((0, 0), dtype=bool)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, Fortran-ordered."""
    return (right.T @ left.T).T


def inner(first: np.ndarray, second: np.ndarray) -> float:
    """The sum of the element-wise product, with no copy where both have the same order."""
    order: Any = "F" if first.flags.f_contiguous else "C"
    return float(first.ravel(order) @ second.ravel(order))


def entries(S: Any) -> np.ndarray:
    """The stored entries of a dense or sparse matrix."""
    return S.data if sparse.issparse(S) else S


def unpack(S: sparse.csc_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets, row indices and values, as the kernels take them."""
    return S.indptr.astype(np.int64, copy=False), S.indices.astype(np.int64, copy=False), S.data


def pack(offsets: np.ndarray, rows: np.ndarray, values: np.ndarray, height: int) -> Any:
    return sparse.csc_array((values, rows, offsets), shape=(height, offsets.size - 1))


def with_entries(S: Any, values: np.ndarray) -> Any:
    """A matrix with the pattern of S and the given stored entries."""
    return pack(S.indptr, S.indices, values, S.shape[0]) if sparse.issparse(S) else values


def by_time(matrix: np.ndarray | None, times: slice = slice(None)) -> np.ndarray:
    """Columns of a residual or of a mask as the kernels take them, one bin in each row."""
    return NOTHING_MISSING if matrix is None else np.ascontiguousarray(matrix[:, times].T)
