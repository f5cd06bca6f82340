"""The sizes of the anomalies on a given support, by generalised least squares.

Noise on different links is correlated, since flows share them. Its covariance is taken to be
I + FFᵀ, where F has few columns. Each time bin then solves

    minimise over x, c   ‖e − Fc − Dx‖² + ‖c‖² + Σ x_f² / variance_f

on its observed links. The ranks hold their own links of E, F and D, and their own flows of x.
"""

from typing import Any

import numpy as np
from scipy import sparse

from distbsca.anomaly.detector import cells
from distbsca.parallel import Comm
from distbsca.parallel.partition import share

_STEPS = 40
_ENOUGH = 1e-3  # of a noise deviation


class Noise:
    """The model in which the cells are measured. Creating one is collective."""

    def __init__(self, comm: Comm, D: Any, F: np.ndarray) -> None:
        """D is local links × flows, as CSC, in units of each link's own noise. F is local links ×
        factors, and over all ranks its columns are orthogonal.
        """
        self.comm, self.D, self.F = comm, D, F
        self.strengths, self.lengths, self.along = comm.sum(
            np.square(F).sum(axis=0), (D * D).sum(axis=0), D.T @ F
        )
        hidden = np.square(self.along) @ (1 / (1 + self.strengths))
        # dᵀ(I + FFᵀ)⁻¹d of each flow: one over the variance of its size in a bin
        self.precision = np.maximum(self.lengths - hidden, 1e-9 * self.lengths)

    def common(self, E: np.ndarray) -> np.ndarray:
        """FᵀE over all links. Collective."""
        return self.comm.sum(self.F.T @ E)[0]

    def whiten(self, E: np.ndarray) -> np.ndarray:
        """(I + FFᵀ)^(−½) E on the local links, for an E without gaps. Collective."""
        root = np.sqrt(1 + self.strengths)
        return E - (self.F / (root * (1 + root))) @ self.common(E)

    def courses(self, flows: Any, E: np.ndarray, common: np.ndarray | None = None) -> np.ndarray:
        """Each flow, bin by bin, if it alone had to explain an E without gaps. Collective."""
        (pulls,) = self.comm.sum(self.D[:, flows].T @ E)
        common = self.common(E) if common is None else common
        shared = (self.along[flows] / (1 + self.strengths)) @ common
        return (pulls - shared) / self.precision[flows, None]


def refit(noise: Noise, E: np.ndarray, variances: Any) -> tuple[sparse.csr_array, np.ndarray]:
    """Return this rank's sizes, with the pattern of its `variances`, and c as factors × time.

    Collective.
    """
    own = share(variances.shape[0], noise.comm)
    sizes, common = [], np.empty((noise.F.shape[1], E.shape[1]))
    for bins, prior in cells.by_time(noise.comm, noise.D, variances):
        x, c = _solve(noise, E[:, bins], prior)
        sizes.append(x[(own.start <= prior.indices) & (prior.indices < own.stop)])
        common[:, bins] = c.T
    found = sparse.csc_array(variances)
    found.data = np.concatenate(sizes)
    return sparse.csr_array(found), common


def _solve(noise: Noise, E: np.ndarray, prior: Any) -> tuple[np.ndarray, np.ndarray]:
    """Preconditioned conjugate gradients, with each bin's own steps."""
    comm, F, (links, times) = noise.comm, noise.F, E.shape
    seen = np.ascontiguousarray(~np.isnan(E.T))
    bins = np.repeat(np.arange(times), np.diff(prior.indptr))
    picked = noise.D[:, prior.indices]
    places = picked.indices + links * np.repeat(bins, np.diff(picked.indptr))
    route = sparse.csc_array((picked.data, places, picked.indptr), (links * times, prior.nnz))
    owners = np.r_[bins, np.repeat(np.arange(times), F.shape[1])]
    ridge = np.r_[1 / prior.data, np.ones(times * F.shape[1])]
    diagonal = ridge + np.r_[noise.lengths[prior.indices], np.tile(noise.strengths, times)]

    def forward(v: np.ndarray) -> np.ndarray:
        loads = v[prior.nnz :].reshape(times, F.shape[1]) @ F.T
        loads += (route @ v[: prior.nnz]).reshape(times, links)
        loads *= seen
        return loads

    def backward(loads: np.ndarray) -> np.ndarray:
        return comm.sum(np.r_[route.T @ loads.ravel(), (loads @ F).ravel()])[0]

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros(times), where=bottom > 1e-20)[owners]

    v, pull = np.zeros(owners.size), backward(np.nan_to_num(E.T, copy=True))
    direction = pull / diagonal
    energy = np.bincount(owners, pull * direction, times)
    for _ in range(_STEPS):
        if comm.max(energy.max()) < _ENOUGH**2:
            break
        image = backward(forward(direction)) + ridge * direction
        step = ratio(energy, np.bincount(owners, direction * image, times))
        v += step * direction
        pull -= step * image
        guess = pull / diagonal
        previous, energy = energy, np.bincount(owners, pull * guess, times)
        direction = guess + ratio(energy, previous) * direction
    return v[: prior.nnz], v[prior.nnz :].reshape(times, F.shape[1])
