"""A rank's own threads, for compiled kernels and NumPy calls that release the interpreter lock."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from distbsca.parallel.cores import thread_count

T = TypeVar("T")
U = TypeVar("U")

_this_thread = threading.local()
_limiting = threading.Lock()
_limits: list[Any] = []


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="distbsca")


def available() -> int:
    """The threads that a call of `each` would use here."""
    return 1 if getattr(_this_thread, "busy", False) else thread_count()


def each(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`function` of every item, on this rank's threads. It may not communicate.

    Where it calls `each` itself, that call stays on its thread.
    """
    if len(items) < 2 or (count := available()) == 1:
        return [function(item) for item in items]
    results: dict[int, U] = {}
    pending = iter(range(len(items)))

    def work() -> None:
        _this_thread.busy = True
        try:
            for k in pending:
                results[k] = function(items[k])
        finally:
            _this_thread.busy = False

    futures = [_pool(count - 1).submit(work) for _ in range(min(count, len(items)) - 1)]
    try:
        work()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return [results[k] for k in range(len(items))]


@lru_cache(maxsize=1)
def _blas(modules: int) -> Any:
    """The search takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def without_blas_threads() -> Iterator[None]:
    """Leave the cores to `each`. After a product, BLAS's own threads would spin on them."""
    if thread_count() == 1:
        yield
        return
    with _limiting:  # solves may overlap: the first sets the limit, and the last lifts it
        _limits.append(_limits[0] if _limits else _blas(len(sys.modules)).limit(limits=1))
    try:
        yield
    finally:
        with _limiting:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
