"""Sparse regression and classification, with the features spread over ranks."""

from typing import TYPE_CHECKING

from distbsca._lazy import exports

if TYPE_CHECKING:
    from distbsca.regression.api import path, solve
    from distbsca.regression.estimators import SparseClassifier, SparseRegressor
    from distbsca.regression.results import Fit, load

__all__ = ["Fit", "SparseClassifier", "SparseRegressor", "load", "path", "solve"]
__getattr__ = exports(
    __name__,
    {
        "Fit": "results",
        "SparseClassifier": "estimators",
        "SparseRegressor": "estimators",
        "load": "results",
        "path": "api",
        "solve": "api",
    },
)
