"""Loads and routing from files, turned the right way round and matched by name."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.errors import InputError
from distbsca.io.read import read_table
from distbsca.io.table import Table


@dataclass(frozen=True)
class Names:
    links: list[str]
    flows: list[str]
    times: list[str]
    paths: sparse.csc_array
    """Links × flows, nonzero where the flow crosses the link."""


@dataclass(frozen=True)
class Network:
    Y: np.ndarray
    D: Any
    names: Names


def numbered(count: int) -> list[str]:
    return [str(k) for k in range(count)]


def name_network(
    Y: Any,
    D: Any,
    links: list[str] | None = None,
    flows: list[str] | None = None,
    times: list[str] | None = None,
) -> Network:
    links = links or numbered(Y.shape[0])
    paths = sparse.eye_array(len(links), format="csc") if D is None else sparse.csc_array(D != 0)
    flows = links if D is None else flows or numbered(D.shape[1])
    return Network(Y, D, Names(links, flows, times or numbered(Y.shape[1]), paths))


def read_network(loads: str, routing: str | None) -> Network:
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
