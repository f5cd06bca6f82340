"""Block rules: which blocks a sweep updates, in which order.

Every rank draws from an equally seeded generator, so all agree without a message.
"""

from collections.abc import Callable, Sequence

import numpy as np

Rule = Callable[[int, np.random.Generator], Sequence[int]]


def cyclic(blocks: int, rng: np.random.Generator) -> Sequence[int]:
    """(17a) of the 2019 paper."""
    return range(blocks)


def random(blocks: int, rng: np.random.Generator) -> Sequence[int]:
    """(17b) of the 2019 paper: as many independent, uniform draws as there are blocks."""
    return [int(block) for block in rng.integers(blocks, size=blocks)]


RULES: dict[str, Rule] = {"cyclic": cyclic, "random": random}
