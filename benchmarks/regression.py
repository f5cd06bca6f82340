"""Time LASSO and ℓ1-logistic regression beside skglm, celer and scikit-learn.

    python benchmarks/regression.py peers [CASE ...]   one core, and 2 ranks against their 2 threads
    python benchmarks/regression.py pylops             against FISTA from PyLops-MPI, on 2 ranks
    python benchmarks/regression.py capped             the 2018 paper's capped-ℓ1 problem, 2 ranks
    python benchmarks/regression.py memory             2 GB of data on 1 rank and on 4
    python benchmarks/regression.py first              a first run, with its compilation

Every solver runs at the loosest of its tolerances that meets one relative duality gap, which
`gap` below computes from its coefficients alone. Compilation is excluded, and times are the best of
three. The public data is credited in ../shared/data/README.md.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import harness
import numpy as np
from scipy import io, sparse, special

from distbsca import parallel
from distbsca import regression as ours

GAP = 1e-6
PATIENCE = 20.0  # seconds, after which a solver is not tried at a tighter tolerance
PATH = np.geomspace(1, 0.01, 30)
CASES = {  # data, loss, and μ as shares of its maximum
    "gaussian-0.1": ("gaussian", "squared", [0.1]),
    "gaussian-0.01": ("gaussian", "squared", [0.01]),
    "gaussian-path": ("gaussian", "squared", PATH),
    "pcmac-0.01": ("PCMAC.mat", "squared", [0.01]),
    "pcmac-path": ("PCMAC.mat", "squared", PATH),
    "sparse-0.001": ("sparse", "squared", [0.001]),
    "a9a-logistic-0.01": ("a9a", "logistic", [0.01]),
    "a9a-logistic-0.001": ("a9a", "logistic", [0.001]),
    "a9a-logistic-path": ("a9a", "logistic", PATH),
    "pcmac-logistic-0.01": ("PCMAC.mat", "logistic", [0.01]),
    "gaussian-logistic-0.1": ("gaussian", "logistic", [0.1]),
    "colon-logistic-path": ("colon.mat", "logistic", PATH),
}


def dataset(name):
    rng = np.random.default_rng(0)
    if name == "gaussian":
        A = rng.standard_normal((10_000, 2_000)).T
    elif name == "sparse":  # like word counts: a few features are common, and most are rare
        m, n, entries = 20_000, 50_000, 1_500_000
        places = rng.integers(m, size=entries), (n * rng.random(entries) ** 3).astype(int)
        A = sparse.csc_matrix((rng.random(entries), places), (m, n))
    else:
        path = harness.SHARED / "data" / "regression" / name
        if not path.exists():
            sys.exit(f"error: this case needs {path}")
        if name.endswith(".mat"):
            A, b = (io.loadmat(path)[key].astype(float) for key in "XY")
        else:
            from sklearn.datasets import load_svmlight_file

            A, b = load_svmlight_file(path)
        A = np.asfortranarray(A) if name == "colon.mat" else sparse.csc_matrix(A)
        if sparse.issparse(A):
            A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        return A, np.where(b.ravel() == b.max(), 1.0, -1.0)
    x = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < 0.05)
    return A, A @ x + 0.1 * rng.standard_normal(A.shape[0])


def problem(case):
    name, loss, shares = CASES[case]
    A, b = dataset(name)
    b = b if loss == "squared" else np.sign(b)
    return A, b, loss, np.abs(A.T @ b).max() * np.array(shares) / (1 if loss == "squared" else 2)


def gap(A, b, loss, mu, x):
    z = A @ x
    u = b - z if loss == "squared" else b * special.expit(-b * z)
    u = u / max(1, np.abs(A.T @ u).max() / mu)
    if loss == "squared":
        primal, dual = np.sum((z - b) ** 2) / 2, u @ b - u @ u / 2
    else:
        primal = np.logaddexp(0, -b * z).sum()
        dual = np.sum(special.entr(b * u) + special.entr(1 - b * u))
    return 1 - dual / (primal + mu * np.abs(x).sum())


def _warm(model, name, values, A, b):
    return [model.set_params(**{name: value}).fit(A, b).coef_.ravel().copy() for value in values]


def with_skglm(A, b, loss, mus, tol):
    import skglm

    kind = skglm.Lasso if loss == "squared" else skglm.SparseLogisticRegression
    model = kind(fit_intercept=False, tol=tol * mus[-1] / len(b), max_iter=500, warm_start=True)
    return _warm(model, "alpha", mus / len(b), A, b)


def with_celer(A, b, loss, mus, tol):
    import celer

    kind, alphas = ("lasso", mus / len(b)) if loss == "squared" else ("logreg", mus)
    return celer.celer_path(A, b, kind, alphas=alphas, tol=tol / 10, max_iter=200, prune=1)[1].T


def with_scikit_learn(A, b, loss, mus, tol):
    from sklearn import linear_model

    if loss == "squared":
        options = {"tol": tol / 10, "max_iter": 100_000, "copy_X": False, "check_input": False}
        return linear_model.lasso_path(A, b, alphas=mus / len(b), **options)[1].T
    model = linear_model.LogisticRegression(
        l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol / 10, max_iter=200
    )
    return _warm(model, "C", 1 / mus, A, b)


PEERS = {"skglm": with_skglm, "celer": with_celer, "scikit-learn": with_scikit_learn}


def timed(solver, case):
    """In a process of its own: the seconds to reach the gap, or None."""
    warnings.simplefilter("ignore")
    comm, (A, b, loss, mus) = parallel.world(), problem(case)
    own = A[:, parallel.share(A.shape[1], comm)] if comm.size > 1 else A

    def run(tol):
        comm.sum(0)
        started = time.perf_counter()
        if solver in PEERS:
            xs = PEERS[solver](A, b, loss, mus, tol)
        else:
            xs = [fit.x for fit in ours.path(own, b, mus, loss=loss, tol=tol, comm=comm)]
        seconds = float(comm.max(time.perf_counter() - started))
        return seconds, [np.concatenate(comm.allgather(x)) for x in xs]

    run(1e-2)
    for tol in [GAP] if solver not in PEERS else 10.0 ** -np.arange(4, 13):
        seconds, xs = run(tol)
        if all(gap(A, b, loss, mu, x) <= GAP for mu, x in zip(mus, xs, strict=True)):
            return min([seconds] + [run(tol)[0] for _ in range(2 * (seconds < 5))])
        if seconds > PATIENCE:
            break
    return None


def child(*arguments, **options):
    return json.loads(harness.python(__file__, "child", *arguments, **options).output)


def peers(cases, cores):
    for threads in range(1, cores + 1):
        columns = ["ours"] if threads == 1 else ["ours, 2 threads", "ours, 2 ranks"]
        row = harness.table(f"{threads} core(s), seconds", *PEERS, *columns, "fastest peer / ours")
        for case in cases or CASES:
            theirs = [child("timed", name, case, threads=threads) for name in PEERS]
            mine = [child("timed", "ours", case, threads=threads)]
            mine += [child("timed", "ours", case, ranks=2)] if threads > 1 else []
            best = min(filter(None, theirs), default=np.inf)
            row(case, *(t or "not reached" for t in theirs + mine), best / (mine[-1] or np.inf))


def fista(case):
    """PyLops-MPI's FISTA with the rows spread over the ranks. Its step size is given for free."""
    import pylops
    import pylops_mpi
    from scipy.sparse.linalg import svds

    comm, (A, b, loss, (mu,)) = parallel.world(), problem(case)
    rows = parallel.share(len(b), comm)
    operator = pylops_mpi.MPIVStack([pylops.MatrixMult(np.ascontiguousarray(A[rows]))])
    step = comm.once(
        lambda: 1 / (1.001 * svds(A, 1, tol=1e-4, return_singular_vectors=False)[0] ** 2)
    )
    y = pylops_mpi.DistributedArray.to_dist(b)

    def run(iterations, callback=None):
        x0 = pylops_mpi.DistributedArray(A.shape[1], partition=pylops_mpi.Partition.BROADCAST)
        x0[:] = 0
        started = time.perf_counter()
        pylops_mpi.optimization.sparsity.fista(
            operator, y, x0, niter=iterations, eps=2 * mu, alpha=step, tol=0, callback=callback
        )
        return time.perf_counter() - started

    seen = []

    def watch(x):
        seen.append(None)
        if len(seen) % 20 == 0 and comm.once(lambda: gap(A, b, loss, mu, x.local_array) <= GAP):
            raise StopIteration

    try:
        run(20_000, watch)
    except StopIteration:
        return run(len(seen))
    return None


def pylops(cases):
    row = harness.table("2 ranks, seconds", "PyLops-MPI FISTA", "ours", "ratio")
    for case in cases or ["gaussian-0.1", "gaussian-0.01"]:
        theirs, mine = child("fista", case, ranks=2), child("timed", "ours", case, ranks=2)
        row(case, theirs or "not reached", mine, (theirs or np.inf) / mine)


def write_capped(folder, samples, features):
    """Section V-A of the 2018 paper, written in tiles. Returns its μ."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(features) * (rng.random(features) < 0.1)
    A = np.lib.format.open_memmap(folder / "A.npy", "w+", float, (samples, features))
    b, slopes = 0.01 * rng.standard_normal(samples), np.zeros(features)
    for top in range(0, samples, 200):
        tile = rng.standard_normal((min(200, samples - top), features))
        tile /= np.linalg.norm(tile, axis=1, keepdims=True)
        A[top : top + 200] = tile
        b[top : top + 200] += tile @ x
        slopes += b[top : top + 200] @ tile
    np.save(folder / "b.npy", b)
    return 0.1 * np.abs(slopes).max()


def footprints(shape, runs):
    """Run the command on the capped-ℓ1 data, and compare each rank's peak memory with A's size."""
    size = 8 * shape[0] * shape[1] / 1e6
    row = harness.table(
        f"A of {size:.0f} MB", "ranks", "status", "objective", "iterations", "seconds",
        "largest rank, MB", "ranks × that / A",
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mu = write_capped(folder, *shape)
        for ranks, flags in runs:
            line = [folder / "A.npy", folder / "b.npy", "--mu", mu, *flags.split(), "--quiet"]
            done = harness.python(
                "-m", "distbsca.regression", *line, "--out", folder / "out",
                ranks=ranks, statuses=(0, 3),
            )  # fmt: skip
            fit = ours.load(folder / "out")
            row(
                flags, ranks, fit.status, f"{fit.objective:.6f}", fit.iterations, fit.seconds,
                round(done.megabytes), ranks * done.megabytes / size,
            )  # fmt: skip


def first():
    with tempfile.TemporaryDirectory() as cache:
        row = harness.table("run", "seconds")
        for name in ("first, with compilation", "second"):
            env = {"NUMBA_CACHE_DIR": cache}
            row(name, harness.python("-m", "distbsca.regression", "--quiet", env=env).seconds)


def main():
    if sys.argv[1:2] == ["child"]:
        found = {"timed": timed, "fista": fista}[sys.argv[2]](*sys.argv[3:])
        if parallel.world().rank == 0:
            print(json.dumps(found))
        return
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["peers", "pylops", "capped", "memory", "first"])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--cores", type=int, choices=[1, 2], default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    print(harness.machine())
    capped = "--penalty capped-l1 --theta 1"
    {
        "peers": lambda: peers(arguments.cases, arguments.cores),
        "pylops": lambda: pylops(arguments.cases),
        "capped": lambda: footprints(
            (10_000, 50_000), [(2, capped), (2, f"{capped} --method stela --max-iter 100")]
        ),
        "memory": lambda: footprints((5_000, 50_000), [(1, "--penalty l1"), (4, "--penalty l1")]),
        "first": first,
    }[arguments.part]()


if __name__ == "__main__":
    main()
