"""Comma-separated tables, with or without a header and leading columns of names."""

import csv
import math
from pathlib import Path

import numpy as np

from distbsca.errors import InputError
from distbsca.io.table import Table

_KEY_HEADINGS = {"", "time", "date", "timestamp", "link", "flow"}


def _number(cell: str) -> float | None:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return None


def read_text(path: Path) -> Table:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, strict=True)
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if row]
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path} is not plain CSV in UTF-8, or is truncated: {error}") from None
    if rows and all(cells[-1] == "" for _, cells in rows):
        rows = [(line, cells[:-1]) for line, cells in rows]
    header = None
    if rows and rows[0][1]:
        first = rows[0][1]
        named = first[0].casefold() in _KEY_HEADINGS - {""}
        if named or any(_number(cell) is None for cell in first[1:] or first):
            header = rows.pop(0)[1]
    if not rows or not rows[0][1]:
        raise InputError(f"{path} holds no rows of numbers")
    size = len(header or rows[0][1])
    keys = 0
    while keys < size - 1 and (
        _number(rows[0][1][min(keys, len(rows[0][1]) - 1)]) is None
        or (header and header[keys].casefold() in _KEY_HEADINGS)
    ):
        keys += 1
    values = np.empty((len(rows), size - keys))
    for row, (line, cells) in enumerate(rows):
        if len(cells) != size:
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells where {size} are expected. "
                "The file may be truncated"
            )
        numbers = [_number(cell) for cell in cells[keys:]]
        if None in numbers:
            column = keys + numbers.index(None)
            raise InputError(
                f"{path}, line {line}, column {column + 1}: {cells[column]!r} is not a number. "
                "Correct it, or leave the cell empty"
            )
        values[row] = numbers
    return Table(
        str(path),
        values,
        columns=header and header[keys:],
        keys=[(header[k] if header else "", [cells[k] for _, cells in rows]) for k in range(keys)],
        lines=[line for line, _ in rows],
    )
