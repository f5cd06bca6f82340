"""Share a host's cores among its ranks. Left alone, each rank's BLAS would take them all."""

import math
import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

from threadpoolctl import threadpool_limits

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_limits: list[int] = []


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def quota() -> float:
    """The cores' worth of time that a container allows."""
    try:
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(allowed) / int(period)
    except (OSError, ValueError):
        return math.inf


def fair_threads(own: Collection[int], on_host: Sequence[Collection[int]]) -> int:
    """Count each core that this rank may use, divided by the ranks that may use it too."""
    users = Counter(core for cores in on_host for core in cores)
    cores = min(sum(1 / users[core] for core in own), quota() / len(on_host))
    return max(1, int(cores + 1e-9))


def _chosen() -> int:
    """The thread count that the user set, or 0."""
    counts = (os.environ.get(name, "").split(",")[0].strip() for name in THREAD_VARIABLES)
    return next((int(count) for count in counts if count.isdigit()), 0)


def thread_count() -> int:
    """The threads that this rank should use now."""
    return _chosen() or (_limits[-1] if _limits else _alone())


@cache
def _alone() -> int:
    usable = usable_cores()
    return fair_threads(usable, [usable])


@contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """Limit the thread pools, unless the user has chosen a thread count."""
    with nullcontext() if _chosen() else threadpool_limits(threads):
        _limits.append(threads)
        try:
            yield
        finally:
            _limits.pop()
