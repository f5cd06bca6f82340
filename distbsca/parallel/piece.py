"""One rank's part of a distributed matrix, in the coordinates of the whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.parallel.comm import Comm

Index = slice | np.ndarray
_TILE = 1 << 18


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


def digest(comm: Comm, piece: Piece) -> str:
    """A fingerprint of the whole matrix, whatever its partition and whether dense or sparse.

    It guards against mistakes, not forgery: each entry's scrambled bits are weighted by its row
    and column, and summed modulo 2⁶⁴. Collective.
    """
    by_row, by_column = (
        _scramble((2 * places + salt).astype(np.uint64)) | np.uint64(1)
        for salt, places in ((1, piece.rows), (2, piece.columns))
    )
    values, total = piece.values, 0
    if sparse.issparse(values):
        values = values if values.format in ("csr", "csc") else values.tocsr()
        major, minor = (by_row, by_column) if values.format == "csr" else (by_column, by_row)
        for start in range(0, values.nnz, _TILE):
            entries = np.arange(start, min(start + _TILE, values.nnz))
            lines = np.searchsorted(values.indptr, entries, side="right") - 1
            weights = major[lines] * minor[values.indices[entries]]
            total += int(_bits(values.data[entries]) @ weights)
    else:
        if values.flags.f_contiguous:
            values, by_row, by_column = values.T, by_column, by_row
        step = max(1, _TILE // max(1, values.shape[1]))
        for start in range(0, len(values), step):
            tile = slice(start, start + step)
            total += int(by_row[tile] @ (_bits(values[tile]) @ by_column))
    return f"{piece.shape[0]}x{piece.shape[1]}:{sum(comm.collect(total)) % 2**64:016x}"


def _bits(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        return _bits(values.real) + _scramble(_bits(values.imag))
    values = np.add(values, 0.0, dtype=float)  # a copy, in which −0 has become 0
    values[np.isnan(values)] = np.nan
    return _scramble(values.view(np.uint64))


def _scramble(bits: np.ndarray) -> np.ndarray:
    """Mix in place. Zero stays zero."""
    bits ^= bits >> np.uint64(31)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits
