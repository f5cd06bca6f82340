"""One rank's part of a distributed matrix, in the coordinates of the whole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.parallel.comm import Comm

Index = slice | np.ndarray
_TILE = 1 << 15
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Piece:
    """`values` lie at `rows` × `columns`. Over all ranks, the pieces do not overlap.

    A vector is a matrix of one column. Sparse values stay sparse wherever a piece goes.
    """

    values: Any
    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def at(
        cls,
        values: Any,
        shape: tuple[int, int],
        rows: Index = slice(None),
        columns: Index = slice(None),
    ) -> "Piece":
        places = np.arange(shape[0])[rows], np.arange(shape[1])[columns]
        if values.ndim == 1:
            values = values[:, None]
        return cls(values, (int(shape[0]), int(shape[1])), *places)

    @classmethod
    def replicated(cls, values: Any, comm: Comm) -> "Piece":
        """Of an array that every rank has: rank 0's copy stands for all."""
        values = values if sparse.issparse(values) else np.asarray(values)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        rows = slice(None) if comm.rank == 0 else slice(0)
        return cls.at(values[rows], values.shape, rows)


def digest(comm: Comm, piece: Piece, kernel: Callable[..., Any] | None = None) -> str:
    """A fingerprint of the whole matrix, whatever its partition and whether dense or sparse.

    It guards against mistakes, not forgery: each entry's bits are weighted by its row and column,
    and summed modulo 2⁶⁴. Checkpoints store it, so it must never change. Collective.
    `kernel` is a faster way to that sum, for the bits of a contiguous float64 matrix.
    """
    by_row, by_column = _weights(2 * piece.rows + 1), _weights(2 * piece.columns + 2)
    if sparse.issparse(piece.values):
        total = _sparse_sum(piece.values, by_row, by_column)
    else:
        total = _dense_sum(piece.values, by_row, by_column, kernel)
    return f"{piece.shape[0]}x{piece.shape[1]}:{sum(comm.collect(total)) % 2**64:016x}"


def _dense_sum(
    values: np.ndarray, by_row: np.ndarray, by_column: np.ndarray, kernel: Callable[..., Any] | None
) -> int:
    if values.strides[0] < values.strides[1]:
        values, by_row, by_column = values.T, by_column, by_row
    if kernel and values.dtype == np.float64 and values.flags.c_contiguous and values.flags.aligned:
        return int(kernel(values.view(np.uint64), by_row, by_column))
    step, total = max(1, _TILE // max(1, values.shape[1])), 0
    scratch = np.empty((2, step * values.shape[1]), np.uint64)
    for start in range(0, len(values), step):
        tile = slice(start, start + step)
        total += int(by_row[tile] @ np.einsum("ij,j->i", _bits(values[tile], scratch), by_column))
    return total


def _sparse_sum(values: Any, by_row: np.ndarray, by_column: np.ndarray) -> int:
    values = values if values.format in ("csr", "csc") else values.tocsr()
    major, minor = (by_row, by_column) if values.format == "csr" else (by_column, by_row)
    offsets, total = values.indptr.astype(np.int64), 0
    scratch = np.empty((2, _TILE), np.uint64)
    for start in range(0, values.nnz, _TILE):
        stop = min(start + _TILE, values.nnz)
        first, last = np.searchsorted(offsets, [start, stop - 1], side="right") - 1
        counts = np.diff(offsets[first : last + 2].clip(start, stop))
        weights = np.repeat(major[first : last + 1], counts) * minor[values.indices[start:stop]]
        total += int(_bits(values.data[start:stop], scratch) @ weights)
    return total


def _bits(values: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """Zero stays zero. The high half is folded down, or two changed signs would cancel.

    The result lies in `scratch`, of two rows: fresh memory would cost more than the arithmetic.
    """
    if values.dtype.kind == "c":
        return _ODD * _bits(values.imag, scratch) + _bits(values.real, scratch)
    bits, high = (row[: values.size].reshape(values.shape) for row in scratch)
    numbers = np.add(values, 0.0, out=bits.view(float))  # −0 becomes 0
    if np.isnan(numbers.max(initial=0)):
        numbers[np.isnan(numbers)] = np.nan
    bits ^= np.right_shift(bits, np.uint64(32), out=high)
    return bits


def _weights(places: np.ndarray) -> np.ndarray:
    """An odd number for each place, with no pattern from one to the next."""
    bits = places.astype(np.uint64)
    for _ in range(3):
        bits *= _ODD
        bits ^= bits >> np.uint64(29)
    return bits | np.uint64(1)
