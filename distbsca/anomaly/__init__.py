"""Network anomaly detection: split link loads Y into normal traffic PQ and flow anomalies DS."""

from typing import TYPE_CHECKING

from distbsca._lazy import exports

if TYPE_CHECKING:
    from distbsca.anomaly.api import solve
    from distbsca.anomaly.results import Decomposition, load

__all__ = ["Decomposition", "load", "solve"]
__getattr__ = exports(__name__, {"Decomposition": "results", "load": "results", "solve": "api"})
