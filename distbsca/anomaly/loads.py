"""From a table of link loads, in any of its layouts, to links × time."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distbsca.anomaly import labels
from distbsca.errors import InputError
from distbsca.io.cells import number
from distbsca.io.dates import DAY, Clock, looks_like_time, read_clock
from distbsca.io.limits import require_room, require_shape, shape_text
from distbsca.io.read import require_real
from distbsca.io.table import Table, counts, heading, joined, quoted, some

KEYS = labels.TIME | labels.LINK | labels.SOURCE | labels.TARGET
"""The headings of columns that are no loads, even if they hold numbers."""
_VALUES = ("value", "load", "traffic", "rate", "bps", "bytes", "volume")
_DIRECTIONS = re.compile(r"(if(hc)?)?(in|out|rx|tx|inbound|outbound|ingress|egress)[a-z]*")
_BIN = re.compile(r"(t|time|bin|slot|step|day|hour)[ _-]?\d+", re.IGNORECASE)
Place = Callable[[int], str]


@dataclass(frozen=True)
class Loads:
    source: str
    Y: Any
    """Links × time. Without names, it is the file's matrix: dense, sparse or `Stored`."""
    links: list[str] | None = None
    times: list[str] | None = None
    clock: Clock | None = None
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "Loads":
        return replace(self, notes=(*self.notes, *notes))


def as_loads(table: Table, routed: Collection[str] = ()) -> Loads:
    """`routed` has the folded names in the routing, which can tell which way round a table is."""
    require_real(table)
    source, shape = table.source, table.values.shape
    require_room(source, 64 * sum(shape), f"declares {shape_text(shape)} values")
    if not shape[1] and not all(_is_time(*key) for key in table.keys):
        raise InputError(
            f"{source} holds no loads: {table.line(0)} has {quoted(table.keys[-1][1][0])}. Save "
            "plain numbers, parted by commas, semicolons or tabs"
        )
    if table.keys or table.columns or table.lines is not None:
        _require_finite(table)
        table = _with_time_key(_without_row_numbers(table))
    if not table.keys and not table.columns:
        return Loads(source, table.values, notes=table.notes)

    times = [key for key in table.keys if _is_time(*key)]
    others = [key for key in table.keys if not _is_time(*key)]
    if times and others and _is_long(table, times, others):
        return _from_long(table, _time_labels(times), others)
    if times or not _time_runs_across(table, routed):
        loads = _from_wide(table, _time_labels(times) if times else table.rows, table.columns, True)
        unused = [quoted(name or cells[0]) for name, cells in others if times]
        return loads.noting(
            *(f"The text column {name} of {source} is left out." for name in unused)
        )
    links = _link_names(table, others) if others else None
    return _from_wide(table, table.columns, links, False)


def _require_finite(table: Table) -> None:
    for row, column in np.argwhere(np.isinf(table.values))[:1]:
        name = quoted(table.columns[column]) if table.columns else column + 1 + len(table.keys)
        raise InputError(
            f"{table.place(row)}, column {name}: the load is infinite. Correct it, or mark it as "
            "missing"
        )


def _without_row_numbers(table: Table) -> Table:
    """pandas numbers the rows and columns that have no names."""
    keys = [
        key for key in table.keys if key[0] not in ("", "#", "Unnamed: 0") or not counts(key[1])
    ]
    columns = table.columns
    if not keys and columns and counts(columns):
        note = f"{table.source} has only numbers for names, and is read as links × time."
        return replace(table, keys=[], columns=None, notes=(*table.notes, note))
    if len(keys) > 1:
        keys = [key for key in keys if key[0] or not all(map(str.isdigit, key[1]))] or keys
    return replace(table, keys=keys)


def _with_time_key(table: Table) -> Table:
    """A first column that counts up evenly is the time, whatever it is called."""
    rows, columns = table.values.shape
    if table.keys or rows < 8 or columns < 2:
        return table
    first, steps = table.values[:, 0], np.diff(table.values[:, :2], axis=0)
    even = (steps == np.median(steps, axis=0)).mean(axis=0) > 0.9
    unix = (first.min() > 6e8 and first.max() < 4e12) and (first == np.round(first)).all()
    if not (even[0] and not even[1] and steps[:, 0].min() > 0 and (table.columns or unix)):
        return table
    note = f"The first column of {table.source} rises evenly, and is read as the time."
    return replace(
        table,
        values=table.values[:, 1:],
        columns=table.columns and table.columns[1:],
        keys=[("time", [f"{value:.15g}" for value in first])],
        notes=(*table.notes, note),
    )


def _mostly(test: Callable[[str], Any], names: list[str]) -> bool:
    sample = names[:: max(1, len(names) // 50)]
    return sum(bool(test(name)) for name in sample) > len(sample) / 2


def _is_time(name: str, cells: list[str]) -> bool:
    word = heading(name)
    return word in labels.TIME or (word not in KEYS and _mostly(looks_like_time, cells))


def _time_labels(keys: list[tuple[str, list[str]]]) -> list[str]:
    """A date and a time of day are joined. Of two full times, such as start and end, one does."""
    written = [cells for _, cells in keys if _mostly(looks_like_time, cells)]
    if not written:
        return joined([cells for _, cells in keys])
    days = [cells for cells in written if ":" not in cells[0]]
    hours = [cells for cells in written if re.match(r"\d\d?:", cells[0])]
    if days and hours:
        return joined([days[0], hours[0]])
    counted = [cells for name, cells in keys if heading(name) == "hour" and cells[0].isdigit()]
    if days and counted:
        return joined([days[0], [f"{hour:0>2}:00" for hour in counted[0]]])
    return max(written, key=lambda cells: len(set(cells)))


def _is_long(
    table: Table, times: list[tuple[str, list[str]]], others: list[tuple[str, list[str]]]
) -> bool:
    if any(heading(name) in KEYS for name, _ in others):
        return True
    stamps = _time_labels(times)
    return table.values.shape[1] <= 2 and len(set(stamps)) < 0.9 * len(stamps)


def _time_runs_across(table: Table, routed: Collection[str]) -> bool:
    """For a table with no column of times."""
    rows, columns = table.rows, table.columns
    if any(heading(name) in KEYS for name, _ in table.keys):
        return True
    if columns and _mostly(looks_like_time, columns):
        return True
    for names, across in ((rows, True), (columns, False)):
        if names and not names[0].isdigit() and _mostly(lambda n: labels.fold(n) in routed, names):
            return across
    if rows and _mostly(_is_bin, rows):
        return False
    return not columns or _mostly(_is_bin, columns)


def _is_bin(label: str) -> bool:
    return isinstance(number(label), float) or _BIN.fullmatch(label) is not None


def _link_names(table: Table, keys: list[tuple[str, list[str]]]) -> list[str]:
    """The link column if it tells the links apart, else source-target, else all that varies."""
    for name, cells in keys:
        if heading(name) in ("unit", "units") and len(units := sorted(set(cells))) > 1:
            raise InputError(f"{table.source} has the units {some(units)}. Convert them to one")
    named = [cells for name, cells in keys if heading(name) in labels.LINK]
    varying = [cells for _, cells in keys if len(set(cells)) > 1] or named or [keys[0][1]]
    if named and len(set(named[0])) == len(set(zip(*varying, strict=True))):
        return named[0]
    ends = [[c for n, c in keys if heading(n) in end] for end in (labels.SOURCE, labels.TARGET)]
    if all(ends) and not named:
        pairs = [f"{a}-{b}" for a, b in zip(ends[0][0], ends[1][0], strict=True)]
        return joined([pairs, *(c for c in varying if c is not ends[0][0] and c is not ends[1][0])])
    return joined(varying)


def _from_wide(
    table: Table, times: list[str] | None, links: list[str] | None, time_in_rows: bool
) -> Loads:
    source, notes = table.source, list(table.notes)
    Y = table.values.T if time_in_rows else table.values

    def column(index: int) -> str:
        return f"column {index + 1 + len(table.keys)}"

    link_place, place = (column, table.line) if time_in_rows else (table.line, column)
    bins = np.arange(Y.shape[1])
    if times:
        summaries = [k for k, t in enumerate(times) if t[:1].isalpha() and _is_summary(t)]
        if summaries and len(summaries) < len(times):
            notes.append(
                f"In {source}, left out as no time: {some([times[k] for k in summaries])}."
            )
            bins = np.delete(bins, summaries)
            Y, times = Y[:, bins], [times[k] for k in bins]
    if links:
        labels.require_names(source, "link", links, link_place)
        Y, links, dropped = labels.without_totals(source, Y, links)
        notes += dropped
    loads = Loads(source, Y, links, times, notes=tuple(notes))
    if not times:
        way = "row" if time_in_rows else "column"
        return loads.noting(f"{source} has no times, so each {way} is taken as the next time bin.")
    return _in_time_order(loads, times, lambda index: place(bins[index]))


def _is_summary(label: str) -> bool:
    return heading(label) in labels.SUMMARIES or label.casefold().startswith("total ")


def _in_time_order(loads: Loads, times: list[str], place: Place) -> Loads:
    source = loads.source
    clock = read_clock(source, times, lambda index: f"{source}, {place(index)}")
    if clock is None:
        return loads.noting(
            f"The times in {source}, such as {quoted(times[0])}, are neither dates nor numbers, "
            "so they are taken in the file's order, evenly spaced."
        )
    loads = replace(loads.noting(*clock.notes), clock=clock)
    seconds = clock.seconds
    if (np.diff(seconds) > 0).all():
        return loads
    if clock.dated and (back := _clock_goes_back(seconds)):
        seconds = seconds + 3600 * (np.arange(len(times)) >= back)
        return replace(loads, clock=replace(clock, seconds=seconds)).noting(
            f"The clock in {source} goes back an hour at {times[back]}, as when daylight saving "
            "ends. Both hours are kept, in the file's order."
        )
    order = np.argsort(seconds, kind="stable")
    if (np.diff(seconds) < 0).any():
        loads = loads.noting(f"{source} is not in time order, and has been sorted.")
    repeats = np.flatnonzero(np.diff(seconds[order]) == 0)
    for first, second in zip(order[repeats], order[repeats + 1], strict=True):
        if not np.array_equal(loads.Y[:, first], loads.Y[:, second], equal_nan=True):
            raise InputError(
                f"{source} has the time {quoted(times[second])} twice, with different loads, in "
                f"{place(first)} and {place(second)}. {_REPEAT_REMEDY}"
            )
    if len(repeats):
        example = times[order[repeats[0]]]
        loads = loads.noting(f"In {source}, exact repeats are left out, such as that of {example}.")
        order = np.delete(order, repeats + 1)
    clock = replace(clock, seconds=seconds[order])
    return replace(loads, Y=loads.Y[:, order], times=[times[k] for k in order], clock=clock)


_REPEAT_REMEDY = "Keep one. If daylight saving ended there, export the times in UTC"


def _clock_goes_back(seconds: np.ndarray) -> int | None:
    """The bin at which an otherwise rising clock repeats an hour, early on an autumn Sunday."""
    steps = np.diff(seconds)
    (falls,) = np.nonzero(steps <= 0)
    if len(falls) != 1 or len(steps) < 2 or steps[falls[0]] != np.median(steps[steps > 0]) - 3600:
        return None
    moment = np.datetime64(int(seconds[falls[0] + 1]), "s").item()
    night = moment.weekday() == 6 and seconds[falls[0] + 1] % DAY in (3600, 7200, 10800)
    return int(falls[0]) + 1 if night and moment.month in (4, 10, 11) else None


def _from_long(table: Table, stamps: list[str], keys: list[tuple[str, list[str]]]) -> Loads:
    """One row for each time and link."""
    source, values, notes = table.source, table.values, list(table.notes)
    kept = np.arange(len(stamps))
    names = _link_names(table, keys)
    if totals := {stamp for stamp in set(stamps) if stamp[:1].isalpha() and _is_summary(stamp)}:
        notes.append(f"In {source}, left out as no time: {some(sorted(totals))}.")
        kept = np.flatnonzero([stamp not in totals for stamp in stamps])
        values, stamps, names = values[kept], [stamps[k] for k in kept], [names[k] for k in kept]
    if "" in names:
        raise InputError(f"{table.place(kept[names.index('')])}: the link has no name. Give it one")
    link, links = labels.encode(names)
    time, times = labels.encode(stamps, key=str)
    clock = read_clock(source, times, lambda k: table.place(kept[stamps.index(times[k])]))
    if clock:
        seconds, first, merged = np.unique(clock.seconds, return_index=True, return_inverse=True)
        time, times, clock = (
            merged[time],
            [times[k] for k in first],
            replace(clock, seconds=seconds),
        )
        notes += clock.notes
    else:
        notes.append(f"The times in {source} are no dates, and are taken in the order they appear.")

    measures = _measures(table, notes)
    require_shape(source, (len(links) * len(measures), len(times)))
    Y = np.full((len(links), len(measures), len(times)), np.nan)
    values = values[:, measures]
    Y[link, :, time] = values
    kept_values = Y[link, :, time]
    lost = ((kept_values != values) & ~(np.isnan(kept_values) & np.isnan(values))).any(axis=1)
    for row in np.flatnonzero(lost)[:1]:
        twins = kept[(link == link[row]) & (time == time[row])]
        raise InputError(
            f"{source} has different loads of {quoted(names[row])} at {quoted(stamps[row])}, in "
            f"{table.line(twins[0])} and {table.line(twins[-1])}. {_REPEAT_REMEDY}"
        )
    if (
        len(times) > 20
        and len(values) < len(links) * len(times) / 4
        and len(times) > len(values) / 2
    ):
        raise InputError(
            f"in {source}, the links do not share their times: {len(values)} rows have "
            f"{len(times)} different ones. Round the times to the start of their bins"
        )
    if len(measures) > 1:
        links = [f"{name} {(table.columns or [])[k]}" for name in links for k in measures]
    Y, links, dropped = labels.without_totals(source, Y.reshape(-1, len(times)), links)
    return Loads(source, Y, links, times, clock, (*notes, *dropped))


def _measures(table: Table, notes: list[str]) -> list[int]:
    """The columns of a long table that hold loads."""
    columns = table.columns or []
    if table.values.shape[1] == 1:
        return [0]
    words = [heading(name) for name in columns]
    if len(words) == 2 and all(map(_DIRECTIONS.fullmatch, words)):
        notes.append(f"In {table.source}, {some(columns)} are read as a link each.")
        return [0, 1]
    if len(found := [k for k, word in enumerate(words) if word in _VALUES]) == 1:
        notes.append(f"The loads in {table.source} are the column {quoted(columns[found[0]])}.")
        return found
    raise InputError(
        f"{table.source} has a row for each time and link, but {table.values.shape[1]} columns of "
        f"numbers{f' ({some(columns)})' if columns else ''}. Head the loads 'value'"
    )
