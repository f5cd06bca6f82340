"""NumPy's and SciPy's own files."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError

import numpy as np
from scipy import sparse

from distbsca.errors import InputError
from distbsca.io.table import Table


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, KeyError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError(
                f"{path} holds pickled Python objects, which are never loaded. Save plain numbers"
            ) from None
        raise InputError(
            f"{path} is truncated or damaged ({error}). Save or copy it again"
        ) from None


def _table(path: Path, values: np.ndarray) -> Table:
    if values.dtype.kind not in "biufc":
        raise InputError(f"{path} holds {values.dtype} values. Save real numbers")
    if values.ndim not in (1, 2):
        raise InputError(f"{path} holds an array of shape {values.shape}. Save a matrix")
    return Table(str(path), values)


def read_npy(path: Path) -> Table:
    with _damage(path):
        # Mapping checks the declared shape against the file's size before anything is allocated.
        return _table(path, np.array(np.load(path, mmap_mode="r", allow_pickle=False)))


def read_npz(path: Path, name: str | None) -> Table:
    with _damage(path), np.load(path, allow_pickle=False) as archive:
        if name:
            return _table(path, archive[name])
        if {"format", "shape", "data"} <= set(archive.files):
            matrix = sparse.load_npz(path)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return _table(path, matrix)
        if len(archive.files) != 1:
            raise InputError(
                f"{path} holds {len(archive.files)} arrays ({', '.join(archive.files)}). "
                "Save the one that is meant in a file of its own"
            )
        return _table(path, np.asarray(archive[archive.files[0]]))
