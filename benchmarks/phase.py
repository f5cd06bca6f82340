"""Sparse phase retrieval: how often it recovers, how fast, and in how much memory.

python benchmarks/phase.py [--quick] [--only recovery,speed,memory] [--figures DIR]
"""

import argparse
import json
import statistics
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
from threadpoolctl import threadpool_limits

from distbsca import phase
from distbsca.phase.example import generate
from distbsca.phase.options import METHODS

RECOVERED = 1e-3
SIZES = {"quick": [(300, 600, 6)], "full": [(1000, 2000, 20), (1250, 5000, 50)]}


def sparta(A, y, nonzeros):
    """A peer in plain NumPy: sparse truncated amplitude flow (Wang and others, 2018).

    It is told the true number of nonzeros, which distbsca is not.
    """
    rows, magnitudes = len(y), np.sqrt(y.clip(min=0))
    scale = np.linalg.norm(A[:, 0]) / np.sqrt(rows)
    support = np.argsort(-np.einsum("ij,ij,i->j", A.conj(), A, y).real)[:nonzeros]
    lengths = np.linalg.norm(A[:, support], axis=1)
    strongest = np.argsort(-magnitudes / lengths)[: -(-rows // 6)]
    directions = A[np.ix_(strongest, support)] / lengths[strongest, None]
    entries = np.linalg.eigh(directions.conj().T @ directions)[1][:, -1] * np.sqrt(y.mean()) / scale
    x = np.zeros(A.shape[1], A.dtype)
    x[support] = entries
    for _ in range(300):
        z = A[:, support] @ x[support]
        residual = np.where(np.abs(z) >= magnitudes / 2, z - magnitudes * np.sign(z), 0)
        moved = x - (residual.conj() @ A).conj() / (rows * scale**2)
        support = np.argpartition(-np.abs(moved), nonzeros)[:nonzeros]
        before, x = x, np.zeros_like(x)
        x[support] = moved[support]
        if np.linalg.norm(x - before) <= 1e-6 * np.linalg.norm(x):
            break
    return x


def timed(solver, A, y, truth):
    started = time.process_time()
    x = solver(A, y)
    return phase.relative_error(x, truth), time.process_time() - started


def scaled(seed, size, **options):
    """An instance in random units, from 1e-6 to 1e6 for each of A and x."""
    A, y, x = generate(seed, *size, **options)
    of_A, of_x = 10 ** np.random.default_rng([seed, 1]).uniform(-6, 6, 2)
    return A * of_A, y * (of_A * of_x) ** 2, x * of_x


def recovery(sizes, seeds):
    row = harness.table(
        "Measurements, unknowns, nonzeros", "Data", "Solver", "Recovered",
        "Median CPU seconds of those",
    )  # fmt: skip
    for size in sizes:
        solvers = {
            "distbsca": lambda A, y: phase.solve(A, y).x,
            "SPARTA, told the sparsity": lambda A, y, size=size: sparta(A, y, size[2]),
        }
        for kind in ("real", "complex"):
            runs = {name: [] for name in solvers}
            for seed in seeds:
                instance = scaled(seed, size, complex=kind == "complex")
                for name, solver in solvers.items():
                    runs[name].append(timed(solver, *instance))
            for name, found in runs.items():
                good = [seconds for error, seconds in found if error <= RECOVERED]
                median = statistics.median(good) if good else "-"
                row(size, kind, name, f"{len(good)} of {len(seeds)}", median)


def speed(size, seeds):
    row = harness.table(
        f"Method, at {size}", "Recovered", "Median iterations", "Median CPU seconds", "Ratio"
    )
    runs = {method: [] for method in METHODS}
    for seed in seeds:
        A, y, truth = generate(seed, *size)
        for method, found in runs.items():
            started = time.process_time()
            result = phase.solve(A, y, method=method)
            seconds = time.process_time() - started
            found.append((phase.relative_error(result.x, truth), result.iterations, seconds))
    fastest = np.median(runs[METHODS[0]], axis=0)[2]
    for method, found in runs.items():
        _, iterations, seconds = np.median(found, axis=0)
        good = sum(error <= RECOVERED for error, _, _ in found)
        row(method, f"{good} of {len(found)}", int(iterations), seconds, seconds / fastest)


def memory(size, seed):
    """The command on 2 ranks, against the same on a tiny problem."""
    row = harness.table(
        f"Method, at {size} on 2 ranks", "Status", "Error", "Solve seconds", "MB of A",
        "MB of the interpreters", "Peak MB", "(Peak - interpreters) / A",
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, shape in (("tiny", (40, 20, 1)), ("full", size)):
            A, y, truth = generate(seed, *shape)
            np.save(folder / f"{name}-A.npy", A)
            np.save(folder / f"{name}-y.npy", y)
        megabytes = A.nbytes / 1e6
        del A

        def peak(name, *flags):
            files = folder / f"{name}-A.npy", folder / f"{name}-y.npy", "--out", folder / "out"
            line = "-m", "distbsca.phase", *files, *flags
            return 2 * harness.python(*line, ranks=2, statuses=(0, 3)).megabytes

        peak("tiny")  # compiles
        interpreters = peak("tiny")
        for flags in (["inexact"], ["bsca", "--blocks", "10"]):
            used = peak("full", "--method", *flags)
            summary = json.loads((folder / "out" / "summary.json").read_text())
            error = phase.relative_error(np.load(folder / "out" / "x.npy"), truth)
            row(
                " ".join(flags), summary["status"], error, summary["solve_seconds"],
                round(megabytes), round(interpreters), round(used),
                (used - interpreters) / megabytes,
            )  # fmt: skip


def figures(folder, size, seeds):
    from matplotlib.figure import Figure

    rows, unknowns, nonzeros = size
    counts = [round(share * rows) for share in (0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.16, 0.2)]
    levels = [1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.6]
    success, noise = (Figure(figsize=(5.5, 3.4), layout="constrained").subplots() for _ in "12")
    row = harness.table("Data", "Nonzeros", "Recovered", "By SPARTA", "Least misfit of a failure")
    for kind, colour in (("real", "C0"), ("complex", "C1")):
        ours, peers = [], []
        for count in counts:
            good, peer, misfits = 0, 0, []
            for seed in seeds:
                A, y, truth = generate(seed, rows, unknowns, count, complex=kind == "complex")
                result = phase.solve(A, y)
                if phase.relative_error(result.x, truth) <= RECOVERED:
                    good += 1
                else:
                    misfits.append(result.misfit)
                if not peers or peers[-1]:  # once it has failed on all, denser ones are not tried
                    peer += phase.relative_error(sparta(A, y, count), truth) <= RECOVERED
            row(kind, count, good, peer if not peers or peers[-1] else "-", min(misfits or ["-"]))
            ours.append(good / len(seeds))
            peers += [peer / len(seeds)] if not peers or peers[-1] else []
        success.plot(counts, ours, "o-", color=colour, label=kind)
        success.plot(counts[: len(peers)], peers, "x:", color=colour, label=f"{kind}, SPARTA")
    row = harness.table("Data", "Noise", "Median error", "Largest error", "Median misfit")
    for kind in ("real", "complex"):
        medians = []
        for level in levels:
            found = []
            for seed in seeds:
                A, y, truth = generate(seed, *size, complex=kind == "complex", noise=level)
                result = phase.solve(A, y)
                found.append((phase.relative_error(result.x, truth), result.misfit))
            error, misfit = np.median(found, axis=0)
            row(kind, level, error, max(found)[0], misfit)
            medians.append(error)
        noise.loglog(levels, medians, "o-", label=kind)
    title = f"{rows} measurements, {unknowns} unknowns"
    success.set(xlabel="nonzeros", ylabel=f"share of {len(seeds)} signals recovered", title=title)
    noise.set(xlabel="‖noise‖ / ‖intensities‖", ylabel="median relative error")
    noise.set(title=f"{title}, {nonzeros} nonzeros")
    folder.mkdir(parents=True, exist_ok=True)
    for axes, name in ((success, "phase-success.png"), (noise, "phase-noise.png")):
        axes.legend()
        axes.grid(alpha=0.3)
        axes.figure.savefig(folder / name, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small problems, and few")
    parser.add_argument("--only", default="recovery,speed,memory", help="default: %(default)s")
    parser.add_argument("--figures", type=Path, metavar="DIR", help="draw the two plots instead")
    parser.add_argument("--seed", type=int, default=1000, help="the first (default: %(default)s)")
    arguments = parser.parse_args()
    sizes = SIZES["quick" if arguments.quick else "full"]
    seeds = range(arguments.seed, arguments.seed + (2 if arguments.quick else 20))
    parts = {
        "recovery": lambda: recovery(sizes, seeds),
        "speed": lambda: speed(sizes[-1], seeds[:5]),
        "memory": lambda: memory(
            (600, 2400, 12) if arguments.quick else (5000, 20000, 200), seeds[0]
        ),
    }
    if unknown := set(arguments.only.split(",")) - parts.keys():
        parser.error(f"--only takes {', '.join(parts)}, not {unknown.pop()}")
    print(harness.machine())
    phase.solve(*generate(0, 40, 20, 1)[:2])  # compiles
    with threadpool_limits(1):
        if arguments.figures:
            return figures(arguments.figures, sizes[0], seeds[:10])
        for name in arguments.only.split(","):
            parts[name]()


if __name__ == "__main__":
    main()
