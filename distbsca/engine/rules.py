"""Block rules: which blocks a sweep updates, in which order.

Every rank draws from an equally seeded generator, so all agree without a message.
"""

from collections.abc import Callable, Sequence

import numpy as np

Rule = Callable[[int, np.random.Generator], Sequence[int]]


def cyclic(blocks: int, rng: np.random.Generator) -> Sequence[int]:
    """(17a) of the 2019 paper."""
    return range(blocks)


def random(
    blocks: int, rng: np.random.Generator, probabilities: Sequence[float] | None = None
) -> Sequence[int]:
    """(17b) of the 2019 paper: as many independent draws as there are blocks."""
    if probabilities is None:
        return [int(block) for block in rng.integers(blocks, size=blocks)]
    return [int(block) for block in rng.choice(blocks, size=blocks, p=probabilities)]


def permutation(blocks: int, rng: np.random.Generator) -> Sequence[int]:
    """Every block once, in a fresh order."""
    return [int(block) for block in rng.permutation(blocks)]


def essentially_cyclic(
    blocks: int, rng: np.random.Generator, sweep: int, period: int
) -> Sequence[int]:
    """(2.3) of the 2015 paper: each block is due once in `period` sweeps, and may come between."""
    between = rng.random(blocks) < 1 / period
    return [k for k in range(blocks) if (k - sweep) % period == 0 or between[k]]


RULES: dict[str, Rule] = {"cyclic": cyclic, "random": random, "permutation": permutation}
