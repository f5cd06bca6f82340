"""The checkpoint file: a zip of `manifest.json` and of each rank's pieces as `.npy` members.

The zip's CRC-32 of each member is the checksum. Only rank 0 touches the file, and it holds one
piece at a time, so the ranks need no shared file system and none needs room for the whole state.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.errors import OutputError
from distbsca.parallel import Comm
from distbsca.parallel.piece import Index, Piece

MANIFEST = "manifest.json"
DAMAGE = (OSError, EOFError, ValueError, KeyError, RuntimeError, zipfile.BadZipFile, zlib.error)
_PARTS = ("rows", "columns", "values")


def _parts(piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A dense piece's places and matrix, or the coordinates and values of a sparse one."""
    if not sparse.issparse(piece.values):
        return piece.rows, piece.columns, piece.values
    cells = piece.values.tocoo()
    return piece.rows[cells.row], piece.columns[cells.col], cells.data


def _arrivals(comm: Comm, pieces: Mapping[str, Piece]) -> Iterator[tuple[str, np.ndarray]]:
    """Bring each rank's arrays to rank 0, one after another."""
    for name, piece in pieces.items():
        for part, array in zip(_PARTS, _parts(piece), strict=True):
            for source in range(comm.size):
                arrived = comm.gather(array if comm.rank == source else np.empty(0))
                if arrived:
                    yield f"{name}/{source}/{part}.npy", arrived[source]


def write(comm: Comm, path: Path, manifest: Mapping[str, Any], pieces: Mapping[str, Piece]) -> None:
    """Write the file whole or not at all. Collective."""
    variables = {
        name: {"shape": piece.shape, "sparse": sparse.issparse(piece.values)}
        for name, piece in pieces.items()
    }
    arrivals, failure = _arrivals(comm, pieces), None
    if comm.rank == 0:
        try:
            _store(path, {**manifest, "pieces": comm.size, "variables": variables}, arrivals)
        except OSError as error:
            failure = error.strerror or str(error)
    for _ in arrivals:  # the other ranks send here, and rank 0 keeps in step after a failure
        pass
    if failure := comm.once(lambda: failure):
        raise OutputError(
            f"cannot write a checkpoint to {path.parent}: {failure}. The earlier ones are unchanged"
        )


def _store(path: Path, manifest: Any, arrays: Iterator[tuple[str, np.ndarray]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name.split('-')[0]}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(MANIFEST, json.dumps(manifest))
                for name, array in arrays:
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)
    with suppress(OSError), ExitStack() as stack:  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        stack.callback(os.close, folder)
        os.fsync(folder)


def read_manifest(path: Path) -> dict[str, Any]:
    """Raises one of `DAMAGE` unless the manifest is whole."""
    with zipfile.ZipFile(path) as archive:
        return dict(json.loads(archive.read(MANIFEST)))


def verify(path: Path, manifest: Mapping[str, Any]) -> None:
    """Raises one of `DAMAGE` unless every member is there and matches its checksum."""
    with zipfile.ZipFile(path) as archive:
        for name in manifest["variables"]:
            for source in range(manifest["pieces"]):
                for part in _PARTS:
                    with archive.open(f"{name}/{source}/{part}.npy") as member:
                        while member.read(1 << 22):
                            pass


class Saved:
    """The variables of a verified checkpoint, for ranks that may now be partitioned otherwise."""

    def __init__(self, comm: Comm, path: Path, manifest: Mapping[str, Any]) -> None:
        self._comm, self._path, self._manifest = comm, path, manifest

    def take(self, name: str, rows: Index = slice(None), columns: Index = slice(None)) -> Any:
        """The given rows and columns of a variable: two-dimensional, and CSC if saved sparse.

        Collective. Each rank may ask for another part.
        """
        variable = self._manifest["variables"][name]
        (at_row, height), (at_column, breadth) = (
            _positions(length, wanted)
            for length, wanted in zip(variable["shape"], (rows, columns), strict=True)
        )
        found = []
        for source in range(self._manifest["pieces"]):
            down, across, values = (self._member(f"{name}/{source}/{p}.npy") for p in _PARTS)
            down, across = at_row[down], at_column[across]
            if variable["sparse"]:
                own = (down >= 0) & (across >= 0)
                found.append((down[own], across[own], values[own]))
            else:
                own_values = values[np.ix_(down >= 0, across >= 0)]
                found.append((down[down >= 0], across[across >= 0], own_values))
        if variable["sparse"]:
            down, across, values = (np.concatenate(part) for part in zip(*found, strict=True))
            return sparse.csc_array((values, (down, across)), shape=(height, breadth))
        whole = np.zeros((height, breadth), np.result_type(*(part[2] for part in found)))
        for down, across, values in found:
            whole[np.ix_(down, across)] = values
        return whole

    def _member(self, name: str) -> np.ndarray:
        if self._comm.rank != 0:
            return self._comm.broadcast(None)
        with zipfile.ZipFile(self._path) as archive, archive.open(name) as member:
            return self._comm.broadcast(np.lib.format.read_array(member, allow_pickle=False))


def _positions(length: int, wanted: Index) -> tuple[np.ndarray, int]:
    """Where each index of the whole lies among the wanted ones, or −1; and their number."""
    chosen, positions = np.arange(length)[wanted], np.full(length, -1)
    positions[chosen] = np.arange(chosen.size)
    return positions, chosen.size
