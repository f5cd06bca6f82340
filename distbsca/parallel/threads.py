"""A rank's own threads, for compiled kernels and NumPy calls that release the interpreter lock."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from distbsca.parallel.cores import thread_count

T = TypeVar("T")
U = TypeVar("U")


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="distbsca")


def each(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """`function` of every item, on this rank's threads. It may not communicate or call this."""
    helpers = min(thread_count(), len(items)) - 1
    results: dict[int, U] = {}
    pending = iter(range(len(items)))

    def work() -> None:
        for k in pending:
            results[k] = function(items[k])

    futures = [_pool(thread_count() - 1).submit(work) for _ in range(helpers)]
    try:
        work()
    finally:
        for future in futures:
            future.result()
    return [results[k] for k in range(len(items))]
