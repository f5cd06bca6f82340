"""Sparse subspace clustering, with the points spread over ranks."""

from typing import TYPE_CHECKING

from distbsca._lazy import exports

if TYPE_CHECKING:
    from distbsca.subspace.api import solve
    from distbsca.subspace.estimator import SparseSubspaceClustering
    from distbsca.subspace.results import Clustering, load

__all__ = ["Clustering", "SparseSubspaceClustering", "load", "solve"]
__getattr__ = exports(
    __name__,
    {
        "Clustering": "results",
        "SparseSubspaceClustering": "estimator",
        "load": "results",
        "solve": "api",
    },
)
