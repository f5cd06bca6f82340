"""A new problem on the public framework: sparse, nonnegative regression under Huber's loss.

Runs unchanged alone and under mpirun.
"""

import numpy as np

from distbsca import framework, parallel

rng = np.random.default_rng(0)
A = rng.normal(size=(200, 400))
truth = np.where(np.arange(400) % 50 == 0, 2.0, 0.0)
b = A @ truth + 0.1 * rng.standard_cauchy(200)


class Huber(framework.Loss):
    convex = True
    lipschitz = 1.0

    def value(self, z):
        size = np.abs(z - b)
        return np.sum(np.where(size < 1, size**2 / 2, size - 0.5))

    def gradient(self, z):
        return np.clip(z - b, -1, 1)


framework.check_gradient(Huber(), rng.normal(size=200))

comm = parallel.world()
blocks = [
    framework.Block(A[:, columns], framework.MCP(20.0, theta=0.05), framework.NonNegative())
    for columns in framework.own_blocks(400, 8, comm)  # a real program would load only these
]
result = framework.solve(
    Huber(), blocks, scheme="bsca", approximation=framework.BlockResponse(inner=3), comm=comm
).gather(comm)

if result is not None:  # on rank 0
    print(f"{result.status} after {result.iterations} sweeps: objective {result.objective:.6f}")
    print(f"nonzeros at {np.flatnonzero(result.x)}, error {np.abs(result.x - truth).max():.2f}")
