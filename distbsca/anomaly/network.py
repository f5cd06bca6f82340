"""Loads and routing from files, turned the right way round and matched by name."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.engine.inputs import as_matrix
from distbsca.errors import InputError
from distbsca.io.read import read_table
from distbsca.io.table import Table
from distbsca.parallel import Comm
from distbsca.parallel.layout import scatter_rows
from distbsca.parallel.partition import split


@dataclass(frozen=True)
class Names:
    """Of the whole network, and the same on all ranks."""

    links: list[str]
    flows: list[str]
    times: list[str]
    clock: np.ndarray | None = None
    """Each bin's time as float64, ascending, where the labels are dates or numbers."""
    dated: bool = False
    """Whether the labels are dates, so that `clock` is in seconds since 1970."""


@dataclass(frozen=True)
class Network:
    Y: np.ndarray
    """This rank's links × time, float64, with NaN for missing loads."""
    D: Any
    """The same links × flows, dense or sparse. None if each link is its own flow."""
    names: Names
    notes: tuple[str, ...] = ()
    """What the reader decided, as sentences for the user. The same on all ranks."""


def numbered(count: int) -> list[str]:
    return [str(k) for k in range(count)]


def name_network(
    Y: Any,
    D: Any,
    links: list[str] | None = None,
    flows: list[str] | None = None,
    times: list[str] | None = None,
) -> Network:
    """A whole network in one process. What has no names is numbered."""
    links = links or numbered(Y.shape[0])
    flows = links if D is None else flows or numbered(D.shape[1])
    try:
        clock = np.array(times or [""], "datetime64[s]").astype(float) if times else None
    except ValueError:
        clock = None
    names = Names(links, flows, times or numbered(Y.shape[1]), clock, clock is not None)
    return Network(np.asarray(Y, float), D, names)


def deal_network(comm: Comm, whole: Network | None) -> Network:
    """Each rank's links of the network that rank 0 passes. The others pass None. Collective."""
    own: Any = whole
    names, notes, routed = comm.once(lambda: (own.names, own.notes, own.D is not None))
    rows = split(len(names.links), comm.size)
    Y = scatter_rows(comm, own and own.Y, rows)
    return Network(Y, scatter_rows(comm, own and own.D, rows) if routed else None, names, notes)


def read_network(comm: Comm, loads: str | Path, routing: str | Path | None = None) -> Network:
    """This rank's links of the network in the files. Collective."""
    whole = None
    with comm.together():
        if comm.rank == 0:
            whole = _read(str(loads), str(routing) if routing else None)
    return deal_network(comm, whole)


def as_network(comm: Comm, loads: Any, routing: Any = None) -> Network:
    """The same from paths, pandas frames, or arrays of this rank's rows. Collective."""
    if isinstance(loads, str | Path):
        return read_network(comm, loads, routing)
    with comm.together():
        Y = as_matrix("loads", loads)
        D = None if routing is None else as_matrix("routing", routing)
    return name_network(Y, D, numbered(sum(comm.collect(len(Y)))))


def _read(loads: str, routing: str | None) -> Network:
    table = read_table(loads)
    Y = table.values.toarray() if sparse.issparse(table.values) else table.values
    if np.isinf(Y).any():
        row, column = np.argwhere(np.isinf(Y))[0]
        raise InputError(
            f"{table.place(row)}, column {table.columns[column] if table.columns else column}: "
            "the load is infinite. Correct it, or mark it as missing"
        )
    links, times = table.rows, table.columns
    if table.columns and not (table.keys and table.keys[0][0].casefold() == "link"):
        Y, links, times = Y.T, times, links
    _require_distinct(loads, "link", links)
    if routing is None:
        return name_network(Y, None, links, None, times)

    D, routed_links, flows = _routing(read_table(routing))
    _require_distinct(routing, "link", routed_links)
    if links and routed_links:
        places = {name: row for row, name in enumerate(routed_links)}
        if unknown := [name for name in links if name not in places]:
            raise InputError(
                f"{routing} does not have {len(unknown)} of the links in {loads}, such as "
                f"{unknown[0]!r}. Use the same names in both"
            )
        D = D[[places[name] for name in links]]
    elif D.shape[0] != len(Y):
        raise InputError(
            f"the shapes do not match: {loads} has {len(Y)} links × {Y.shape[1]} time bins, but "
            f"{routing} has {D.shape[0]} links × {D.shape[1]} flows"
        )
    return name_network(Y, D, links or routed_links, flows, times)


def _routing(table: Table) -> tuple[Any, list[str] | None, list[str] | None]:
    if len(table.keys) != 2 or table.values.shape[1] != 1:
        return table.values, table.rows, table.columns
    by_heading = sorted(table.keys, key=lambda key: key[0].casefold() == "flow")
    pairs = list(zip(by_heading[0][1], by_heading[1][1], strict=True))
    _require_distinct(table.source, "link and flow", pairs)
    links, flows = ({n: k for k, n in enumerate(dict.fromkeys(names))} for _, names in by_heading)
    places = [links[link] for link, _ in pairs], [flows[flow] for _, flow in pairs]
    return sparse.csr_array((table.values[:, 0], places)), list(links), list(flows)


def _require_distinct(source: str, what: str, names: list[Any] | None) -> None:
    for name, count in Counter(names or []).items():
        if count > 1:
            raise InputError(f"{source} has the {what} {name!r} {count} times. Keep one")
