"""The labels of time bins, as a clock."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from distbsca.errors import InputError
from distbsca.io.cells import number
from distbsca.io.table import quoted

DAY = 86400
_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7,
    "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9,
}  # fmt: skip
_TIME = re.compile(
    r"(?:(?<=\d)[t_:]|(?<!\d))(\d{1,2})[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d)\s*(?:([ap])\.?m\b\.?)?"
    rf"\s*(?:({'|'.join(_ZONES)})(?![a-z]))?\s*(?:([-+])(\d\d?):?(\d\d)?(?![-/.\d]))?"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?|\bat\b|\bof\b|,")
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Clock:
    seconds: np.ndarray
    """One for each label, in the labels' order. Plain numbers stay as they are."""
    dated: bool
    """Seconds since 1970: in UTC if the labels have a zone, and otherwise as written."""
    notes: tuple[str, ...] = ()


def looks_like_time(label: str) -> bool:
    """Whether it is a date, a time of day or both. A plain number is not."""
    if len(label) > 60 or number(label) is not None:
        return False
    day, time, _ = _split(label)
    return (not day and time is not None) or any(_day(day, order) is not None for order in _ORDERS)


def read_clock(source: str, labels: list[str], place: Callable[[int], str]) -> Clock | None:
    """None if the labels are neither times nor numbers. `place` locates a label by its index."""
    sample = labels[:: max(1, len(labels) // 50)]
    if sum(map(looks_like_time, sample)) > len(sample) / 2:
        return _written(source, labels, place)
    if sum(_plain(label) is not None for label in sample) <= len(sample) / 2:
        return None
    values = [_plain(label) for label in labels]
    if None in values:
        raise _not_a_time(place, labels, values.index(None))
    return _counted(source, labels, np.array(values))


def _plain(label: str) -> float | None:
    value = number(label)
    value = number(label, ",") if value is None else value
    return value if isinstance(value, float) and np.isfinite(value) else None


def _not_a_time(place: Callable[[int], str], labels: list[str], index: int) -> InputError:
    example = labels[index - 1 if index else -1]
    return InputError(
        f"{place(index)}: {quoted(labels[index])} is not a time like {quoted(example)}. "
        "Correct it, or remove it with its values"
    )


def _counted(source: str, labels: list[str], values: np.ndarray) -> Clock:
    if (form := _COMPACT.get(len(labels[0]))) and labels[0].startswith(("19", "20")):
        try:
            times = [datetime.strptime(label, form) for label in labels]
            return Clock(np.array(times, "datetime64[s]").astype(float), True)
        except ValueError:
            pass
    for unit in (1, 1e3, 1e6, 1e9):
        if 6e8 * unit < values.min() and values.max() < 4e9 * unit:
            return Clock(values / unit, True, (f"The times in {source} are read as Unix time.",))
    if (
        values.min() > 33000
        and values.max() < 66000
        and 0 < np.median(np.diff(np.sort(values))) < 1
    ):
        note = f"The times in {source} are read as a spreadsheet's day numbers."
        return Clock(np.round((values - 25569) * DAY), True, (note,))
    return Clock(values, False)


def _split(label: str) -> tuple[str, float | None, float | None]:
    """The date as text, the seconds since midnight, and the zone's offset in seconds."""
    label = label.strip().lower()
    if re.match(r"\d{8}t\d{4}", label):
        try:
            label = datetime.fromisoformat(label.upper()).isoformat(" ")
        except ValueError:
            return label, None, None
    if not (found := _TIME.search(label)):
        return label, None, None
    hour, minute, second, half, zone, sign, zone_hour, zone_minute = found.groups()
    hours, seconds = int(hour), float((second or "0").replace(",", "."))
    if half:
        hours = hours % 12 + 12 * (half == "p") if hours <= 12 else 99
    time = 3600 * hours + 60 * int(minute) + seconds
    if time > DAY or int(minute) > 59 or seconds >= 61:
        return label, None, None
    offset = 3600.0 * _ZONES[zone] if zone else None
    if sign:
        offset = float(sign + "1") * (3600 * int(zone_hour) + 60 * int(zone_minute or 0))
    return f"{label[: found.start()]} {label[found.end() :]}".strip(), time, offset


@lru_cache(maxsize=1 << 12)
def _day(text: str, order: str) -> int | None:
    """Days since 1970. `order` decides only what the text leaves open."""
    text = _WEEKDAY.sub(" ", text).strip(" -")
    if numeric := _NUMERIC.fullmatch(text):
        first, mark, middle, last = numeric.groups()
        if len(first) == 4:
            order = "ymd"
        elif len(last) not in (2, 4) or (order == "ymd" and (len(last) == 4 or mark != "-")):
            return None
        parts = dict(zip(order, (first, middle, last), strict=True))
    elif compact := re.fullmatch(r"((?:19|20)\d\d)(?:(\d\d)(\d\d)|-(\d\d))", text):
        parts = {"y": compact[1], "m": compact[2] or compact[4], "d": compact[3] or "1"}
    else:
        words = re.findall(r"[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text))
        numbers = re.findall(r"\d+", text)
        if len(words) != 1 or words[0][:3] not in _MONTHS or len(numbers) != 2:
            return None
        parts = dict(zip("yd" if len(numbers[0]) == 4 else "dy", numbers, strict=True))
        parts["m"] = str(_MONTHS.index(words[0][:3]) + 1)
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return date(year, int(parts["m"]), int(parts["d"])).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _written(source: str, labels: list[str], place: Callable[[int], str]) -> Clock:
    days, times, offsets = zip(*map(_split, labels), strict=True)
    zoned = [offset is not None for offset in offsets]
    within = np.array([(t or 0) - (z or 0) for t, z in zip(times, offsets, strict=True)], float)
    if days.count("") > len(days) / 2:
        for index, (day, time) in enumerate(zip(days, times, strict=True)):
            if day or time is None:
                raise _not_a_time(place, labels, index)
        return Clock(_past_midnight(within), False)

    readings = {order: {day: _day(day, order) for day in set(days)} for order in _ORDERS}
    best = min(readings.values(), key=lambda reading: [*reading.values()].count(None))
    if None in best.values():
        raise _not_a_time(place, labels, [best[day] for day in days].index(None))
    if any(zoned) and not all(zoned):
        index = zoned.index(not zoned[0])
        raise InputError(
            f"{place(index)}: of {quoted(labels[index])} and {quoted(labels[0])}, only one has a "
            "time zone. Give it for all times or for none"
        )
    clocks: dict[str, np.ndarray] = {}
    for order, reading in readings.items():
        if None not in reading.values():
            clock = DAY * np.array([reading[day] for day in days], float) + within
            if not any(np.array_equal(clock, other) for other in clocks.values()):
                clocks[order] = clock
    if len(clocks) == 1:
        return Clock(clocks.popitem()[1], True)
    likely = _likely_order(clocks, list(set(days)))
    index = int(np.argmax(np.ptp(list(clocks.values()), axis=0) > 0))
    if likely is None:
        raise InputError(
            f"{place(index)}: {quoted(labels[index])} can be read "
            f"{' or '.join(_ORDERS[order] for order in clocks)}, and the other dates do not tell "
            "which. Write dates as 2024-03-31"
        )
    note = f"In {source}, dates such as {quoted(labels[index])} are read {_ORDERS[likely]}."
    return Clock(clocks[likely], True, (note,))


def _likely_order(clocks: dict[str, np.ndarray], days: list[str]) -> str | None:
    """Read the wrong way, days that follow each other lie a month apart.

    Daily bins could be monthly ones, so they prove nothing. A single day's order changes no step.
    """
    if "dmy" in clocks and (len(days) == 1 or "." in days[0]):
        return "dmy"
    steps = {order: np.diff(np.unique(clock)) for order, clock in clocks.items()}
    close = [order for order, step in steps.items() if step.max(initial=0) < 14 * DAY]
    if len(close) == 1 and (np.median(steps[close[0]]) < DAY or len(days) > 12):
        return close[0]
    return None


def _past_midnight(times: np.ndarray) -> np.ndarray:
    """Times of day that run on evenly through midnight belong to the next day."""
    steps = np.diff(times)
    wraps = steps < -DAY / 2
    steps = steps + DAY * wraps
    if wraps.any() and steps.min() > 0 and steps[wraps].max() <= 3 * np.median(steps):
        return times + DAY * np.concatenate([[0], np.cumsum(wraps)])
    return times
