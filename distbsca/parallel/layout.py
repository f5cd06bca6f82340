"""Move a matrix between a row partition and a column partition, and stack sparse shares.

Dense matrices here are Fortran-ordered, so that a range of columns is one contiguous buffer.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.parallel.comm import Comm
from distbsca.parallel.partition import width


def to_columns(
    comm: Comm, local: np.ndarray, rows: Sequence[slice], columns: Sequence[slice]
) -> np.ndarray:
    """From this rank's rows of a matrix to all rows of `columns[rank]`."""
    own = width(columns[comm.rank])
    pieces = comm.alltoall(
        [local[:, part].T for part in columns], [(own, width(part)) for part in rows]
    )
    return _join(pieces, axis=1).T


def to_rows(
    comm: Comm, local: np.ndarray, rows: Sequence[slice], columns: Sequence[slice]
) -> np.ndarray:
    """From all rows of `columns[rank]` to this rank's rows of all the columns, side by side."""
    own = width(rows[comm.rank])
    pieces = comm.alltoall(
        [local[part].T for part in rows], [(width(part), own) for part in columns]
    )
    return _join(pieces, axis=0).T


def _join(pieces: list[np.ndarray], axis: int) -> np.ndarray:
    if len(pieces) == 1:
        return np.ascontiguousarray(pieces[0])
    shape = list(pieces[0].shape)
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    return np.concatenate(pieces, axis=axis, out=np.empty(shape))


def allgather_matrices(comm: Comm, matrix: Any) -> list[Any]:
    """Every rank's matrix. All must be dense, or all sparse; sparse ones arrive as CSC."""
    if comm.size == 1:
        return [matrix]
    if not sparse.issparse(matrix):
        return comm.allgather(matrix)
    matrix = matrix.tocsc()
    shapes = comm.collect(matrix.shape)
    parts = [comm.allgather(part) for part in (matrix.data, matrix.indices, matrix.indptr)]
    return [
        sparse.csc_array(tuple(three), shape) for *three, shape in zip(*parts, shapes, strict=True)
    ]


def scatter_rows(comm: Comm, matrix: Any, rows: Sequence[slice]) -> Any:
    """This rank's rows of a dense or sparse matrix that rank 0 holds. The others pass None."""
    if comm.size == 1:
        return matrix
    is_sparse, columns = comm.once(lambda: (sparse.issparse(matrix), matrix.shape[1]))
    if comm.rank == 0:
        matrix = sparse.csr_array(matrix) if is_sparse else matrix
    pieces = [matrix[part] for part in rows] if comm.rank == 0 else None
    if not is_sparse:
        return comm.scatter(pieces).copy()  # a view would keep the whole matrix on rank 0
    three = tuple(
        comm.scatter(pieces and [getattr(piece, name) for piece in pieces])
        for name in ("data", "indices", "indptr")
    )
    return sparse.csr_array(three, (width(rows[comm.rank]), columns))
