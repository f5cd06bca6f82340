"""The solver's result, and its files."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.anomaly.network import Names
from distbsca.engine.result import Result
from distbsca.engine.store import read_result, write_result
from distbsca.errors import InputError
from distbsca.io.read import read_table
from distbsca.io.write import as_cell, write_csv
from distbsca.parallel.startup import as_comm

_LINKS_NAMED = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class Decomposition(Result):
    """Y ≈ PQ + DS."""

    P: np.ndarray = field(repr=False)
    """This rank's links × rank."""
    Q: np.ndarray = field(repr=False)
    """Rank × time, the same on all ranks."""
    S: sparse.csr_array = field(repr=False)
    """Flows × time. Each rank's holds the entries that it owns, so the whole is their sum."""

    def gather(self, comm: Any) -> "Decomposition | None":
        """The whole P and S on rank 0 of the solve's communicator, and None on the others."""
        comm = as_comm(comm)
        own = self.S.tocoo()
        P, values, flows, times = map(comm.gather, (self.P, own.data, *own.coords))
        if comm.rank != 0:
            return None
        places = np.concatenate(flows), np.concatenate(times)
        S = sparse.csr_array((np.concatenate(values), places), shape=own.shape)
        return replace(self, P=np.vstack(P), S=S)


def load(folder: str | Path) -> Decomposition:
    """Open the results that the command wrote to a folder."""
    folder = Path(folder)
    result = read_result(folder, "anomaly")
    P, Q, S = (read_table(folder / name).values for name in ("P.npy", "Q.npy", "S.npz"))
    if P.shape[1] != Q.shape[0] or Q.shape[1] != S.shape[1]:
        raise InputError(f"P, Q and S in {folder} do not fit: {P.shape}, {Q.shape}, {S.shape}")
    return Decomposition(**vars(result), P=P, Q=Q, S=sparse.csr_array(S))


def largest_first(S: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flow, time bin and value of each nonzero."""
    cells = S.tocoo()
    order = np.argsort(-np.abs(cells.data), kind="stable")
    return cells.row[order], cells.col[order], cells.data[order]


def write_files(
    folder: Path, result: Decomposition, names: Names, paths: Any, extra: Mapping[str, Any]
) -> None:
    np.save(folder / "P.npy", result.P)
    np.save(folder / "Q.npy", result.Q)
    sparse.save_npz(folder / "S.npz", result.S)

    @cache
    def describe(flow: int) -> tuple[str, str]:
        crossed = paths.indices[paths.indptr[flow] : paths.indptr[flow + 1]]
        links = " | ".join(names.links[link] for link in crossed)
        many = len(crossed) > _LINKS_NAMED
        return as_cell(names.flows[flow]), f"{len(crossed)} links" if many else as_cell(links)

    times = [as_cell(name) for name in names.times]
    cells = zip(*(part.tolist() for part in largest_first(result.S)), strict=True)
    write_csv(
        folder / "anomalies.csv",
        ["flow", "time", "size", "links"],
        ((describe(flow)[0], times[time], size, describe(flow)[1]) for flow, time, size in cells),
    )
    write_result(folder, "anomaly", result, extra)
