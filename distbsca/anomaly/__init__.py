"""Network anomaly detection: split link loads Y into normal traffic PQ and flow anomalies DS."""

from typing import TYPE_CHECKING

from distbsca._lazy import exports

if TYPE_CHECKING:
    from distbsca.anomaly.api import solve
    from distbsca.anomaly.detector.api import detect
    from distbsca.anomaly.files import load
    from distbsca.anomaly.findings import Detection, Event, Notice
    from distbsca.anomaly.results import Decomposition

__all__ = ["Decomposition", "Detection", "Event", "Notice", "detect", "load", "solve"]
__getattr__ = exports(
    __name__,
    {"Decomposition": "results", "detect": "detector.api", "load": "files", "solve": "api"}
    | dict.fromkeys(("Detection", "Event", "Notice"), "findings"),
)
