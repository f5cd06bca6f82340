"""Progress on standard error: one live line on a terminal, plain lines in a log."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from distbsca.engine.result import Record

_LOG_SECONDS = 5.0


def _describe(record: Record, gap: float | None) -> str:
    parts = [f"iteration {record.iteration}", f"objective {record.objective:.10g}"]
    parts += [] if gap is None else [f"gap {gap:.1e}"]
    return "  ".join(parts + [f"{name} {value:.10g}" for name, value in record.details.items()])


@contextmanager
def progress(visible: bool) -> Iterator[Callable[[Record], None] | None]:
    """Yield a callback for the driver, or None."""
    if not visible:
        yield None
    elif sys.stderr.isatty() or os.environ.get("DISTBSCA_TERMINAL") == "1":
        with _live_line() as show:
            yield show
    else:
        yield _log_lines()


@contextmanager
def _live_line() -> Iterator[Callable[[Record], None]]:
    from tqdm import tqdm

    gap = None

    def show(record: Record) -> None:
        nonlocal gap
        gap = gap if record.gap is None else record.gap
        line.set_description_str(_describe(record, gap), refresh=False)
        line.update()

    with tqdm(desc="preparing", bar_format="{elapsed}  {desc}", leave=False, miniters=1) as line:
        yield show


def _log_lines() -> Callable[[Record], None]:
    shown = 0.0

    def show(record: Record) -> None:
        nonlocal shown
        early = record.iteration.bit_count() <= 1
        if early or record.seconds >= shown + _LOG_SECONDS:
            shown = record.seconds
            print(f"{shown:8.2f} s  {_describe(record, record.gap)}", file=sys.stderr, flush=True)

    return show
