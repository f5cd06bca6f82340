"""Split a matrix into a low-rank part and outliers. Runs unchanged alone and under mpirun."""

import numpy as np

from distbsca import anomaly, parallel

rng = np.random.default_rng(0)
outliers = 10 * rng.normal(size=(200, 300)) * (rng.random((200, 300)) < 0.02)
Y = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 300)) + outliers
Y[rng.random(Y.shape) < 0.05] = np.nan  # missing entries

comm = parallel.world()
rows = parallel.share(len(Y), comm)  # a real program would load only these rows
result = anomaly.solve(Y[rows], lam=1.0, mu=0.06, comm=comm).gather(comm)

if result is not None:  # on rank 0
    error = np.abs(result.S - outliers)[~np.isnan(Y)].max()
    print(f"{result.status}: rank {len(result.Q)}, gap {result.gap:.1e}")
    print(f"the largest error in an outlier is {error:.2f}")
