"""The rates that the 2015 paper proves. It has no experiment of its own.

The problem is nonnegative least squares with the optimum 0. A has singular values 1/i, and the
start is off by 1/√i along the i-th direction, which makes a gradient method about as slow as 1/r.
"""

import harness
import numpy as np
from scipy.optimize import nnls

from distbsca import framework as fw
from experiments.curves import NEVER, panels

_UNKNOWNS, _BLOCKS = 400, 10
_RULES = (
    "cyclic", "essentially-cyclic", "gauss-southwell", "max-improvement", "random", "permutation",
)  # fmt: skip


def _objectives(rng, iterations):
    order = np.arange(1, _UNKNOWNS + 1)
    V = np.linalg.qr(rng.normal(size=(_UNKNOWNS, _UNKNOWNS)))[0]
    A, off = (V / order).T, V @ order**-0.5
    start, b = off.clip(0), A @ (-off).clip(0)

    def block(own, exact=False):
        def minimise(x, z):
            return nnls(A[:, own], b - z + A[:, own] @ x)[0]

        how = fw.OwnSolver(minimise, upper_bound=True) if exact else fw.Quadratic()
        return fw.Block(A[:, own], constraint=fw.NonNegative(), start=start[own], approximation=how)

    def run(blocks, scheme="bsum", rule="cyclic"):
        options = {"scheme": scheme, "rule": rule, "tol": NEVER, "max_iter": iterations}
        history = fw.solve(fw.Squared(b), blocks, **options).history
        values = [record.objective for record in history]
        return np.pad(values, (0, iterations + 1 - len(values)), "edge")

    parts = fw.own_blocks(_UNKNOWNS, _BLOCKS)
    found = {f"BCPG, {rule}": run([block(own) for own in parts], rule=rule) for rule in _RULES}
    found["BCM, cyclic"] = run([block(own, exact=True) for own in parts])
    two = [block(slice(4, None)), block(slice(4), exact=True)]
    return found | {"BCPG, then exact": run(two), "A-2BSUM": run(two, "a-2bsum")}


def rates(size):
    iterations = max(300, *size.of(2000))
    runs = [_objectives(np.random.default_rng(seed), iterations) for seed in range(size.runs)]
    r = np.arange(1, iterations + 1)
    late = r >= iterations / 10
    title = f"2015: {_UNKNOWNS} unknowns, {iterations} iterations"
    row = harness.table(title, "slope over the last decade", "largest r × error")
    figure, (many, two) = panels(title, 1, 2)
    for name in runs[0]:
        error = np.mean([run[name][1:] / run[name][0] for run in runs], axis=0)
        row(name, np.polyfit(np.log(r[late]), np.log(error[late]), 1)[0], (r * error).max())
        (two if name in ("BCPG, then exact", "A-2BSUM") else many).loglog(r, error, label=name)
    for axes, heading in ((many, f"{_BLOCKS} blocks"), (two, "two blocks")):
        axes.loglog(r, 1 / r, "k--", label="1/r")
        axes.loglog(r, 1 / r**2, "k:", label="1/r²")
        axes.set(title=heading, xlabel="iteration r", ylabel="error, relative to the start's")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    return figure
