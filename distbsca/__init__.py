"""Sparse and low-rank problems solved across MPI ranks by successive convex approximation."""

from distbsca.engine.options import Checkpoint
from distbsca.engine.result import Record, Result, Status
from distbsca.errors import Checkpointed, InputError, RankError

__version__ = "0.1.0"
__all__ = ["Checkpoint", "Checkpointed", "InputError", "RankError", "Record", "Result", "Status"]
