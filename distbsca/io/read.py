"""The one reader: any supported file in, a `Table` out."""

from pathlib import Path

from distbsca.errors import InputError
from distbsca.io.binary import read_npy, read_npz
from distbsca.io.table import Table
from distbsca.io.text import read_text


def read_table(path: str | Path) -> Table:
    """Read a file by what it holds, whatever its name. Nothing is ever unpickled."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            head = file.read(8)
        if not head:
            raise InputError(f"{path} is empty. Save or copy it again")
        if head.startswith(b"\x93NUMPY"):
            return read_npy(path)
        if head.startswith(b"PK\x03\x04"):
            return read_npz(path)
        if path.suffix.lower() in (".npy", ".npz"):
            raise InputError(f"{path} is not a NumPy file, or is truncated. Save or copy it again")
        return read_text(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
