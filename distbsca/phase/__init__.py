"""Sparse phase retrieval: find x from the intensities |Ax|², with x spread over ranks."""

from typing import TYPE_CHECKING

from distbsca._lazy import exports

if TYPE_CHECKING:
    from distbsca.phase.api import solve
    from distbsca.phase.example import relative_error
    from distbsca.phase.results import Recovery, load

__all__ = ["Recovery", "load", "relative_error", "solve"]
__getattr__ = exports(
    __name__,
    {"Recovery": "results", "load": "results", "relative_error": "example", "solve": "api"},
)
