"""The one reader: any supported file in, a `Table` out."""

from pathlib import Path

import numpy as np

from distbsca.errors import InputError
from distbsca.io.binary import read_npy, read_npz
from distbsca.io.table import Table
from distbsca.io.text import read_text


def read_table(source: str | Path, *, complex: bool = False) -> Table:
    """Read the matrix in `FILE` or `FILE:NAME`. Nothing is ever unpickled."""
    table = _read(source, complex)
    if table.values.ndim != 2:
        raise InputError(f"{source} holds an array of shape {table.values.shape}. Save a matrix")
    return table


def read_vector(source: str | Path, *, complex: bool = False) -> np.ndarray:
    """Read a vector, or a matrix of one row or column, as float64 or complex128."""
    values = _read(source, complex).values
    if values.size != max(values.shape):
        raise InputError(f"{source} holds an array of shape {values.shape}. Save a vector")
    return values.ravel().astype(np.result_type(values.dtype, float))


def _read(source: str | Path, complex: bool) -> Table:
    file, _, name = str(source).rpartition(":")
    whole = Path(source).exists() or not file
    table = _by_content(Path(source), None) if whole else _by_content(Path(file), name)
    if table.values.dtype.kind == "c" and not complex:
        raise InputError(f"{source} holds complex values. Save real numbers")
    return table


def _by_content(path: Path, name: str | None) -> Table:
    try:
        with path.open("rb") as file:
            head = file.read(8)
        if not head:
            raise InputError(f"{path} is empty. Save or copy it again")
        if head.startswith(b"\x93NUMPY"):
            return read_npy(path)
        if head.startswith(b"PK\x03\x04"):
            return read_npz(path, name)
        if path.suffix.lower() in (".npy", ".npz"):
            raise InputError(f"{path} is not a NumPy file, or is truncated. Save or copy it again")
        return read_text(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
