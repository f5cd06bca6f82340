"""Normalised cuts of a sparse graph. W is its symmetric affinity; nothing here is points × points.

The k leading eigenvectors often halve one long cluster and leave two others joined. More
eigenvectors cut more finely, and the pieces can be joined again by the cut that they stand for.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

SPARE = 8
"""The most pieces beyond the number of clusters."""
_DENSE = 200  # points, up to which LAPACK is faster than Lanczos
_ROUNDS = 30


def affinity(C: sparse.csr_array) -> sparse.csr_array:
    """|C| + |C|ᵀ, after scaling each row of C to a largest entry of 1."""
    A = abs(C)
    A.data /= np.repeat(A.max(axis=1).toarray().ravel(), np.diff(A.indptr))
    return sparse.csr_array(A + A.T)


def cuts(W: sparse.csr_array, components: np.ndarray, k: int, seed: int) -> list[np.ndarray]:
    """Labellings with k clusters, the classic one first. W has fewer than k `components`."""
    degrees = W.sum(axis=1)
    V = _embedding(W, degrees, components, min(k + SPARE, len(degrees)), seed)
    found: dict[bytes, np.ndarray] = {}
    for pieces in range(k, V.shape[1] + 1):
        labels = _join(W, _k_means(V[:, :pieces]), k)
        found.setdefault(labels.tobytes(), labels)
    return [_polish(W, degrees, labels) for labels in found.values()]


def renumber(labels: np.ndarray) -> np.ndarray:
    """From 0, in the order of first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[inverse])


def _embedding(
    W: sparse.csr_array, degrees: np.ndarray, components: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """The leading eigenvectors of D^-½ W D^-½.

    Each component has a known one, of eigenvalue 1. Lanczos would miss the repeats, so these are
    moved out of its way.
    """
    known = _indicator(components) * np.sqrt(degrees + (degrees == 0))[:, None]
    known /= np.linalg.norm(known, axis=0)
    scale = sparse.diags_array((degrees + (degrees == 0)) ** -0.5)
    M, size, wanted = sparse.csr_array(scale @ W @ scale), len(degrees), count - known.shape[1]
    if size <= max(_DENSE, 4 * count):
        vectors = np.linalg.eigh(M.toarray() - 3 * known @ known.T)[1][:, -wanted:]
        return np.hstack([known, vectors[:, ::-1]])
    deflated = LinearOperator(M.shape, lambda v: M @ v - known @ (3 * v @ known), dtype=float)
    start, basis = np.random.default_rng(seed).standard_normal(size), min(size, 2 * wanted + 20)
    try:
        vectors = eigsh(deflated, wanted, which="LA", v0=start, ncv=basis, tol=1e-4)[1]
    except ArpackError:  # a long chain, whose leading eigenvalues all but coincide
        vectors = eigsh(deflated, wanted, which="LA", v0=start, ncv=min(size, 4 * basis), tol=1e-2)[
            1
        ]
    return np.hstack([known, vectors[:, ::-1]])


def _indicator(labels: np.ndarray, count: int = 0) -> np.ndarray:
    return np.asarray(np.eye(count or labels.max() + 1)[labels])


def _k_means(V: np.ndarray) -> np.ndarray:
    """Of the rows' directions. Pivoted QR picks the first centres, so no restarts are needed."""
    count = V.shape[1]
    U = V / np.linalg.norm(V, axis=1)[:, None]
    pivots = linalg.qr(V.T, mode="r", pivoting=True, check_finite=False)[1][:count]
    labels = (U @ U[pivots].T).argmax(axis=1)
    labels[pivots] = np.arange(count)
    for _ in range(_ROUNDS):
        centres = _indicator(labels).T @ U / np.bincount(labels)[:, None]
        nearest = (U @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        if (nearest == labels).all() or not np.bincount(nearest, minlength=count).all():
            break
        labels = nearest
    return np.asarray(labels)


def _join(W: sparse.csr_array, labels: np.ndarray, k: int) -> np.ndarray:
    """Merge the two pieces whose union leaves the least normalised cut, until k are left."""
    H = _indicator(labels)
    links, owner = H.T @ (W @ H), np.arange(H.shape[1])
    while len(links) > k:
        inside, volume = links.diagonal(), links.sum(axis=1) + 1e-300
        gain = (inside + inside[:, None] + 2 * links) / (volume + volume[:, None])
        gain -= inside / volume + (inside / volume)[:, None]
        np.fill_diagonal(gain, -np.inf)
        kept, gone = sorted(divmod(int(gain.argmax()), len(links)))
        into = np.arange(len(links))
        into[gone:] -= 1
        into[gone] = kept
        H = _indicator(into)
        links, owner = H.T @ links @ H, into[owner]
    return renumber(owner[labels])


def _polish(W: sparse.csr_array, degrees: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Move every point that would lower the cut on its own, for as long as the cut falls."""
    k, each, best, trial = labels.max() + 1, np.arange(len(labels)), -np.inf, labels
    for _ in range(_ROUNDS):
        H = _indicator(trial, k)
        links = W @ H
        inside, volume = (H * links).sum(axis=0), degrees @ H
        if not volume.all() or (inside / volume).sum() <= best:
            break
        labels, best = trial, (inside / volume).sum()
        gain = (inside + 2 * links) / (volume + degrees[:, None]) - inside / volume
        rest = np.maximum(volume[labels] - degrees, 1e-9)
        gain[each, labels] = (inside / volume)[labels] - (
            inside[labels] - 2 * links[each, labels]
        ) / rest
        trial = gain.argmax(axis=1)
    return labels
