"""Read files straight into a partition. Every function here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse

from distbsca.errors import InputError
from distbsca.io import read
from distbsca.parallel import Comm
from distbsca.parallel.layout import scatter_rows
from distbsca.parallel.partition import split

Partition = Callable[[int], Sequence[slice]]
"""From the length of an axis to one consecutive slice for each rank. It may raise InputError."""


@dataclass(frozen=True)
class Part:
    """This rank's rows or columns of a matrix. All but `values` is the same on every rank."""

    values: Any
    """Float64 or complex128, with NaN in empty cells. If sparse: CSR for rows, CSC for columns."""
    shape: tuple[int, int]
    """Of the whole matrix."""
    parts: list[slice]
    """Each rank's rows, or columns."""
    rows: list[str] | None = None
    """The names of all rows, if the file has them."""
    columns: list[str] | None = None
    notes: tuple[str, ...] = ()
    """What the reader decided, as sentences for the user."""


@dataclass(frozen=True)
class Samples:
    """The data of a regression. All but `A` is the same on every rank."""

    A: Any
    """All samples × this rank's features: float64, dense or CSC."""
    target: np.ndarray
    """One entry for each sample: float64, or strings for named classes."""
    shape: tuple[int, int]
    parts: list[slice]
    features: list[str] | None = None
    """The names of all features, if the file has them."""
    notes: tuple[str, ...] = ()


def read_part(
    comm: Comm,
    source: str | Path,
    axis: int,
    *,
    partition: Partition | None = None,
    order: Literal["C", "F"] = "C",
    complex: bool = False,
) -> Part:
    """This rank's rows (axis 0) or columns (axis 1) of the matrix in `FILE` or `FILE:NAME`."""
    table: Any = None
    with comm.together():
        if comm.rank == 0:
            table = read.read_table(source, complex=complex)
    shape, rows, columns = comm.once(lambda: (table.values.shape, table.rows, table.columns))
    with comm.together():
        parts = list(partition(shape[axis])) if partition else split(shape[axis], comm.size)
    own = scatter_rows(comm, table and (table.values.T if axis else table.values), parts)
    kind = np.result_type(own.dtype, float)
    if sparse.issparse(own):
        own = sparse.csr_array(own, dtype=kind)
        return Part(own.T if axis else own, shape, parts, rows, columns)
    return Part(np.asarray(own.T if axis else own, kind, order), shape, parts, rows, columns)


def read_vector(comm: Comm, source: str | Path, *, complex: bool = False) -> np.ndarray:
    """The whole of a vector, or of a matrix of one row or column, on every rank."""
    vector = None
    with comm.together():
        if comm.rank == 0:
            vector = read.read_vector(source, complex=complex)
    return comm.broadcast(vector)


def read_samples(
    comm: Comm,
    data: str | Path,
    target: str | Path | None = None,
    *,
    partition: Partition | None = None,
    order: Literal["C", "F"] = "F",
) -> Samples:
    """`target` is a file or a column of `data`. Without it, `data` must bring its own."""
    if target is None:
        raise InputError(f"{data} holds no target. Give one")
    part = read_part(comm, data, 1, partition=partition, order=order)
    vector = read_vector(comm, target)
    if len(vector) != part.shape[0]:
        raise InputError(f"{data} has {part.shape[0]} samples, but {target} has {len(vector)}")
    return Samples(part.values, vector, part.shape, part.parts, part.columns)
