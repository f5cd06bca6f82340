"""Share a host's cores among its ranks. Left alone, each rank's BLAS would take them all."""

import math
import os
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _quota() -> float:
    """The cores' worth of time that a container allows."""
    try:
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(allowed) / int(period)
    except (OSError, ValueError):
        return math.inf


def fair_threads(own: Collection[int], on_host: Sequence[Collection[int]]) -> int:
    """Count each core that this rank may use, divided by the ranks that may use it too."""
    users = Counter(core for cores in on_host for core in cores)
    cores = min(sum(1 / users[core] for core in own), _quota() / len(on_host))
    return max(1, int(cores + 1e-9))


def limit_threads(threads: int) -> AbstractContextManager[Any]:
    """Limit the thread pools, unless the user has chosen a thread count."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return nullcontext()
    return threadpool_limits(threads)
