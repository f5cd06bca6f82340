"""IRLS for a sum of norms: the point with the least weighted distance to given sites.

Section 4.2 of the 2015 paper shows that IRLS is BSUM with one block.
"""

import numpy as np

from distbsca import framework

rng = np.random.default_rng(0)
sites, weights = rng.normal(size=(40, 2)) ** 3, rng.random(40)
ETA = 1e-6


def distances(x):
    return np.sqrt(((x - sites) ** 2).sum(axis=1) + ETA**2)


class Distances(framework.Loss):
    """(4.13): smoothed by η, so at most η Σw above the sum of norms."""

    convex = True

    def value(self, z):
        return weights @ distances(z)

    def gradient(self, z):
        return weights / distances(z) @ (z - sites)


def reweighted_mean(x, z):
    """(4.14): the minimiser of the quadratic upper bound (4.16)."""
    return np.average(sites, axis=0, weights=weights / distances(x))


irls = framework.OwnSolver(reweighted_mean, upper_bound=True)
block = framework.Block(np.eye(2), start=sites.mean(axis=0), approximation=irls)
result = framework.solve(Distances(), [block], scheme="bsum")
print(f"{result.status} after {result.iterations} iterations: the best place is {result.x}")
print(f"weighted distance {result.objective:.6f}")
