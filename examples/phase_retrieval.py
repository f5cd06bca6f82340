"""Recover a sparse complex signal from half as many noisy intensities as it has entries.

python examples/phase_retrieval.py, or the same under mpirun
"""

import numpy as np

from distbsca import parallel, phase

MEASUREMENTS, UNKNOWNS = 600, 1200
comm = parallel.world()


def columns(indices):
    """Each column has a seed of its own, so a rank makes only those that it needs."""
    pairs = [np.random.default_rng(j).standard_normal(2 * MEASUREMENTS) for j in indices]
    return np.reshape(pairs, (-1, 2 * MEASUREMENTS)).view(complex).T


rng = np.random.default_rng(UNKNOWNS)
support = rng.choice(UNKNOWNS, 12, replace=False)
signal = np.zeros(UNKNOWNS, complex)
signal[support] = rng.standard_normal(12) + 1j * rng.standard_normal(12)
intensities = np.abs(columns(support) @ signal[support]) ** 2
intensities += 0.01 * intensities.mean() * rng.standard_normal(MEASUREMENTS)

own = columns(range(UNKNOWNS)[parallel.share(UNKNOWNS, comm)])
if found := phase.solve(own, intensities, comm=comm).gather(comm):  # on rank 0
    print(f"{found.status} after {found.iterations} iterations; the misfit is {found.misfit:.2%}")
    print(f"the error, up to a global phase, is {phase.relative_error(found.x, signal):.2%}")
