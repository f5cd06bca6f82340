"""Iterative water-filling: the sum capacity of a MIMO uplink, Example 2.1 of the 2015 paper.

A block is one user's transmit covariance C_k, and the product is Σ H_k C_k H_kᴴ. Runs unchanged
alone and under mpirun, where each rank has some of the users.
"""

import numpy as np

from distbsca import framework, parallel

USERS, RECEIVE, TRANSMIT, POWER = 4, 5, 3, 2.0
channels = np.random.default_rng(0).normal(size=(USERS, RECEIVE, TRANSMIT, 2)) @ [1, 1j] / 2**0.5


def with_noise(Z):
    return np.eye(RECEIVE) + (Z + Z.conj().T) / 2


class Rate(framework.Loss):
    """(2.13): minus the sum rate, in nats."""

    convex = True

    def value(self, z):
        return -np.linalg.slogdet(with_noise(z))[1]

    def gradient(self, z):
        return -np.linalg.inv(with_noise(z))


def fill(floors):
    """The depths max(level − floor, 0) that sum to the power."""
    levels = (POWER + np.cumsum(np.sort(floors))) / np.arange(1, len(floors) + 1)
    return np.maximum(levels.min() - floors, 0)


def project(C):
    """Onto the positive semidefinite matrices whose trace is at most the power."""
    values, vectors = np.linalg.eigh((C + C.conj().T) / 2)
    values = values.clip(0) if values.clip(0).sum() <= POWER else fill(-values)
    return vectors * values @ vectors.conj().T


def user(H):
    link = framework.LinearMap(lambda C: H @ C @ H.conj().T, lambda U: H.conj().T @ U @ H)

    def water_fill(C, Z):
        """The best covariance, with the other users counted as noise."""
        others = with_noise(Z - H @ C @ H.conj().T)
        gains, modes = np.linalg.eigh(H.conj().T @ np.linalg.solve(others, H))
        return modes * fill(1 / gains.clip(1e-300)) @ modes.conj().T

    return framework.Block(
        link,
        constraint=framework.Projection(project),
        start=np.zeros((TRANSMIT, TRANSMIT), complex),
        approximation=framework.OwnSolver(water_fill, upper_bound=True),
    )


comm = parallel.world()
blocks = [user(H) for H in channels[parallel.share(USERS, comm)]]
result = framework.solve(Rate(), blocks, scheme="bsum", comm=comm).gather(comm)
if result is not None:  # on rank 0
    print(f"{result.status} after {result.iterations} rounds of all users")
    print(f"sum capacity {-result.objective / np.log(2):.6f} bits for each use of the channel")
