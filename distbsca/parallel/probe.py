"""Time messages between two ranks, as a solve would send them."""

import statistics
import time
from typing import NamedTuple

import numpy as np

from distbsca.parallel.comm import Comm

_LONG_WORDS = 1 << 19


class Link(NamedTuple):
    latency: float
    """Seconds for a short message, with the time that it spends in Python."""
    bandwidth: float
    """Bytes a second."""


def measure_link(comm: Comm, partner: int) -> Link:
    """Between rank 0 and `partner`, while the other ranks sleep. Collective."""
    short = long = 0.0
    with comm.together():
        if comm.rank in (0, partner):
            short, long = (_one_way(comm, partner, *run) for run in ((1, 100), (_LONG_WORDS, 5)))
    return comm.once(lambda: Link(short, 8 * _LONG_WORDS / long))


def _one_way(comm: Comm, partner: int, words: int, trips: int) -> float:
    """Half the median time of a round trip."""
    ball, seconds = {partner - comm.rank: np.ones(words)}, []
    nothing: dict[int, np.ndarray] = {}
    throw, catch = (ball, nothing), (nothing, ball)
    for _ in range(trips):
        started = time.perf_counter()
        for sends, arrivals in (throw, catch) if comm.rank == 0 else (catch, throw):
            comm._swap(sends, arrivals)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds) / 2
