"""The turn to update a block, passed from owner to owner by point-to-point messages."""

import numpy as np

from distbsca.parallel.comm import Comm


class Ring:
    """Block k belongs to rank k mod size, so cyclic turns go round the ranks."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.holder = 0

    def owner(self, block: int) -> int:
        return block % self.comm.size

    def pass_to(self, block: int, baton: np.ndarray) -> np.ndarray:
        """Hand the baton to the block's owner. All ranks call this; only two communicate.

        Returns the holder's baton on the new owner, and the argument on every other rank.
        """
        previous, self.holder = self.holder, self.owner(block)
        if previous != self.holder:
            if self.comm.rank == previous:
                self.comm.send(baton, self.holder)
            elif self.comm.rank == self.holder:
                return self.comm.receive(baton.shape, previous)
        return baton
