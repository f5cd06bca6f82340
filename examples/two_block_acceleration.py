"""A-2BSUM beside plain two-block BSUM: Section 5 of the 2015 paper.

Minimise ½‖Ax + e − b‖² + μ‖x‖₁ + ν‖e‖₁, a LASSO whose second block e takes up outliers.
"""

import numpy as np

from distbsca import framework

rng = np.random.default_rng(0)
A = rng.normal(size=(80, 30)) + 1.5 * rng.normal(size=(80, 1))  # correlated columns
b = A[:, :3] @ [3.0, -2.0, 1.0] + 0.1 * rng.normal(size=80) + 20 * (np.arange(80) % 16 == 0)
MU, NU = 1.0, 0.3


def outliers(e, z):
    """The exact minimiser in e: a soft threshold of b − Ax."""
    left = b - (z - e)
    return left - left.clip(-NU, NU)


exact = framework.OwnSolver(outliers, upper_bound=True)
blocks = [
    framework.Block(A, framework.L1(MU), approximation=framework.Quadratic()),
    framework.Block(np.eye(80), framework.L1(NU), approximation=exact),
]
results = {
    scheme: framework.solve(framework.Squared(b), blocks, scheme=scheme, max_iter=50_000)
    for scheme in ("bsum", "a-2bsum")
}
best = min(result.objective for result in results.values())
for scheme, result in results.items():
    near = next(r.iteration for r in result.history if r.objective <= best * (1 + 1e-4))
    print(f"{scheme:8} objective {result.objective:.6f}, within 1e-4 after {near} iterations")
