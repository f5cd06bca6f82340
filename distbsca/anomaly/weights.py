"""Weights for a user who gives none, from the noise level of Y."""

from typing import Any

import numpy as np

from distbsca.parallel import Comm

_MEDIAN_STEP = 0.6745 * np.sqrt(2)  # the median |difference| of two unit Gaussians


def noise_weights(comm: Comm, Y: np.ndarray, D: Any) -> tuple[float, float]:
    """λ just above the spectral norm of the noise, and μ at three deviations of its DᵀR.

    Y and D are this rank's rows. The noise is the links' root mean square level.
    """
    levels = np.array([_level(link[~np.isnan(link)]) for link in Y])
    squares = np.zeros(1) if D is None else (D * D).sum(axis=0)
    energy, noisy, links, squares = comm.sum(levels @ levels, np.sum(levels > 0), len(Y), squares)
    if noisy:
        noise = np.sqrt(energy / noisy)
    else:
        noise = 1e-3 * float(comm.max(np.abs(np.nan_to_num(Y)).max(initial=0))) or 1.0
    length = np.sqrt(np.median(squares[squares > 0])) if squares.any() else 1.0
    return float(1.2 * noise * (np.sqrt(links) + np.sqrt(Y.shape[1]))), float(3 * noise * length)


def _level(loads: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(loads))) / _MEDIAN_STEP) if loads.size > 1 else 0.0
