"""Findings in words, for the terminal and the report."""

from collections.abc import Iterator, Sequence

from distbsca.anomaly.findings import Detection, Event, Notice
from distbsca.io.write import printable

COLUMNS = ("#", "flow", "start", "end", "bins", "direction", "peak", "volume", "significance")
NUMERIC = {"#", "bins", "peak", "volume", "significance"}
_SHOWN, _WIDEST = 10, 40


def listed(names: Sequence[str], most: int, between: str = ", ") -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return between.join(names[:most]) + more


def shortened(name: str, most: int) -> str:
    """A name that is safe to show, with its middle left out if it is long."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most - 1) // 2 :]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def headline(result: Detection) -> str:
    events = counted(len(result.events), "event") if result.events else "no events"
    return f"{events} with a significance of {result.choices['threshold']:.1f} or more"


def cells(rank: int, event: Event) -> list[str]:
    """One for each of `COLUMNS`."""
    names = (shortened(name, _WIDEST) for name in (event.flow, event.start, event.end))
    sizes = f"{event.peak:+.3g}", f"{event.volume:+.3g}", f"{event.significance:.1f}"
    return [str(rank), *names, str(event.bins), event.direction, *sizes]


def sentence(notice: Notice, most: int) -> str:
    if notice.start is None:
        when = ""
    elif notice.start == notice.end:
        when = f" at {notice.start}"
    else:
        when = f" between {notice.start} and {notice.end}"
    who = f"{listed(notice.names, most)}: " if notice.names else ""
    return f"{who}{notice.text}{when}"


def terminal(result: Detection) -> Iterator[str]:
    events, notices = result.events[:_SHOWN], result.notices[:_SHOWN]
    yield headline(result) + (f". The first {_SHOWN}:" if len(result.events) > _SHOWN else "")
    rows = [COLUMNS, *(cells(rank, event) for rank, event in enumerate(events, start=1))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    others = [(), *(event.alternatives for event in events)]
    for row, alternatives in zip(rows, others, strict=True) if events else ():
        line = "  ".join(
            cell.rjust(width) if name in NUMERIC else cell.ljust(width)
            for name, cell, width in zip(COLUMNS, row, widths, strict=True)
        )
        yield f"  {line}" + (f"  or {listed(alternatives, 3)}" if alternatives else "")
    for notice in notices:
        yield f"{notice.kind}: {sentence(notice, 4)}"
    if more := len(result.notices) - len(notices):
        yield f"and {counted(more, 'more notice')}, in summary.json and the report"
