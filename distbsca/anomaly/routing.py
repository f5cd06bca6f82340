"""Products with rows of D that this rank holds, dense or sparse. No messages are sent here."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distbsca.anomaly.arrays import NOTHING_MISSING, by_time, product, unpack

TILE_WORDS = 1 << 21  # the most entries of a flows × time array that exist at once
_DENSE_PRODUCT = 0.15  # from this density of S on, BLAS on all of it beats a loop on its nonzeros
_GRAM_WORDS = 1 << 25  # DᵀD is formed if it is this small, or not much larger than D


def tiles(times: int, flows: int) -> list[slice]:
    step = max(1, TILE_WORDS // flows)
    return [slice(start, min(times, start + step)) for start in range(0, times, step)]


class Routing(ABC):
    """Some or all links of D."""

    D: Any

    @abstractmethod
    def correlate(self, R: np.ndarray) -> np.ndarray:
        """DᵀR, Fortran-ordered."""

    @abstractmethod
    def route(self, S: Any) -> np.ndarray:
        """DS, Fortran-ordered, for dense or sparse S."""

    @abstractmethod
    def peaks(self, R: np.ndarray) -> np.ndarray:
        """The largest entry in each column of |DᵀR|."""

    @abstractmethod
    def grams(self, offsets: np.ndarray, flows: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The Gram matrices of working sets, flattened and joined. `observed` is time × links."""

    def curvature(self, observed: np.ndarray | None = None) -> np.ndarray:
        """diag(DᵀD) as a column or, over each bin's observed links, as flows × time."""
        if observed is None:
            return self._squared_norms[:, None]
        return np.asfortranarray((self.D * self.D).T @ observed.astype(float))

    @cached_property
    def _squared_norms(self) -> np.ndarray:
        if sparse.issparse(self.D):
            return (self.D * self.D).sum(axis=0)
        return np.einsum("ij,ij->j", self.D, self.D)


def _gram_buffer(offsets: np.ndarray) -> np.ndarray:
    sizes = np.diff(offsets)
    return np.empty(sizes @ sizes)


class SparseRouting(Routing):
    def __init__(self, D: sparse.csc_array) -> None:
        from distbsca.anomaly.kernels import sparse_routing

        self.D, self._kernels = D, sparse_routing
        self._arrays = D.indptr.astype(np.uint64), D.indices.astype(np.uint32), D.data

    def correlate(self, R: np.ndarray) -> np.ndarray:
        return np.asfortranarray(self.D.T @ R)

    def route(self, S: Any) -> np.ndarray:
        if not sparse.issparse(S):
            return np.asfortranarray(self.D @ S)
        loads = np.zeros((S.shape[1], self.D.shape[0]))
        self._kernels.route(*self._arrays, *unpack(S), loads)
        return loads.T

    def peaks(self, R: np.ndarray) -> np.ndarray:
        return self._kernels.peaks(*self._arrays, by_time(R))

    def grams(self, offsets: np.ndarray, flows: np.ndarray, observed: np.ndarray) -> np.ndarray:
        grams = _gram_buffer(offsets)
        self._kernels.grams(*self._arrays, self.D.shape[0], observed, offsets, flows, grams)
        return grams

    def descend(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`kernels.sparse_routing.descend` on this D."""
        return self._kernels.descend(*self._arrays, *arguments)


class DenseRouting(Routing):
    def __init__(self, D: np.ndarray) -> None:
        from distbsca.anomaly.kernels import dense_routing

        self.D, self._kernels = D, dense_routing
        self._gram: np.ndarray | None = None
        self._gram_words_so_far = 0

    @cached_property
    def _by_flow(self) -> np.ndarray:
        return np.require(self.D.T, requirements=["C", "W"])

    def correlate(self, R: np.ndarray) -> np.ndarray:
        return product(self.D.T, R)

    def route(self, S: Any) -> np.ndarray:
        if not sparse.issparse(S):
            return product(self.D, S)
        loads = np.zeros((S.shape[1], self.D.shape[0]))
        if S.nnz > _DENSE_PRODUCT * S.shape[0] * S.shape[1]:
            for tile in tiles(S.shape[1], S.shape[0]):
                np.matmul(S[:, tile].toarray().T, self.D.T, out=loads[tile])
        elif S.nnz:
            self._kernels.route(self._by_flow, *unpack(S), loads)
        return loads.T

    def peaks(self, R: np.ndarray) -> np.ndarray:
        peaks = np.empty(R.shape[1])
        for tile in tiles(R.shape[1], self.D.shape[1]):
            pulls = self.correlate(R[:, tile])
            peaks[tile] = np.abs(pulls, out=pulls).max(axis=0)
        return peaks

    def grams(self, offsets: np.ndarray, flows: np.ndarray, observed: np.ndarray) -> np.ndarray:
        grams = _gram_buffer(offsets)
        if not grams.size:
            return grams
        if (gram := self._whole_gram(grams.size)) is None:
            self._kernels.grams(self._by_flow, observed, offsets, flows, grams)
            return grams
        self._kernels.pick_grams(gram, offsets, flows, grams)
        if observed is not NOTHING_MISSING and not observed.all():
            missed = np.empty_like(grams)
            self._kernels.grams(self._by_flow, ~observed, offsets, flows, missed)
            grams -= missed
        return grams

    def _whole_gram(self, words: int) -> np.ndarray | None:
        """DᵀD, formed once the small Gram matrices have cost a good part of its price."""
        whole = self.D.shape[1] ** 2
        self._gram_words_so_far += words
        affordable = whole <= max(_GRAM_WORDS, 4 * self.D.size)
        if self._gram is None and affordable and 16 * self._gram_words_so_far > whole:
            self._gram = np.ascontiguousarray(self.D.T @ self.D)
        return self._gram


def hold(D: Any) -> Routing:
    return SparseRouting(sparse.csc_array(D)) if sparse.issparse(D) else DenseRouting(D)
