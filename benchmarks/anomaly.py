"""The anomaly solver against one sweep of plain NumPy BSCA, on five instances.

python benchmarks/anomaly.py [INSTANCE ...] [--seed N] [--repeats N]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from harness import check, machine, python, table
from threadpoolctl import threadpool_limits

from distbsca.anomaly import load

OPTIMA = {  # for seed 0
    "abilene": 1.50770962885e19,
    "germany50": 23794958.09,
    "brain": 420492741.0,
    "paper2019": 17613.540193,
    "paper2018": 237079023.84,
}


def baseline_sweep(Y, D, lam, mu, rank):
    """The median sweep of those that fit in two seconds, and of three at least."""
    ends = []
    with threadpool_limits(1):
        for seconds, _ in check("plain").sweeps(Y, D, lam, mu, rank):
            ends.append(seconds)
            if len(ends) > 3 and seconds > 2:
                return float(np.median(np.diff(ends)))


def solve(folder, routing, lam, mu, repeats, **launch):
    """The median run of the command, as (process, result)."""
    runs = []
    for _ in range(repeats):
        line = [folder / "loads.npy", "--routing", routing, "--lam", lam, "--mu", mu]
        run = python("-m", "distbsca.anomaly", *line, "--out", folder / "out", **launch)
        runs.append((run, load(folder / "out")))
    return sorted(runs, key=lambda pair: pair[1].seconds)[len(runs) // 2]


def seconds_to(result, objective):
    return next(record.seconds for record in result.history if record.objective <= objective)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", default=list(OPTIMA))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    instances, scaling = check("instances"), []
    print(machine())
    row = table(
        "Instance", "Objective", "Above the optimum", "Independent gap", "Baseline sweep (s)",
        "Sweeps to 1e-5", "Sweeps to a gap of 1e-6",
    )  # fmt: skip
    for name in arguments.instances:
        Y, D, lam, mu = instances.INSTANCES[name](np.random.default_rng(arguments.seed))
        with tempfile.TemporaryDirectory() as scratch:
            job = Path(scratch), instances.write(Path(scratch), Y, D, lam, mu), lam, mu
            unit = baseline_sweep(Y, D, lam, mu, 20 if name == "abilene" else 10)
            run, result = solve(*job, arguments.repeats)
            objective, gap = check("certify").certify(Y, D, lam, mu, result.P, result.Q, result.S)
            optimum = OPTIMA[name] if arguments.seed == 0 else objective * (1 - gap)
            row(
                name, f"{objective:.11g}", f"{objective / optimum - 1:.1e}", f"{gap:.1e}", unit,
                seconds_to(result, optimum * (1 + 1e-5)) / unit, result.seconds / unit,
            )  # fmt: skip
            if name not in ("brain", "paper2019"):
                continue
            scaling.append((name, "1 × 1", result.seconds, 1.0, round(run.megabytes)))
            for ranks, threads in ((2, 1), (1, 2)):
                run, other = solve(*job, arguments.repeats, ranks=ranks, threads=threads)
                speed_up = result.seconds / other.seconds
                scaling.append(
                    (name, f"{ranks} × {threads}", other.seconds, speed_up, round(run.megabytes))
                )
    row = table("Instance", "Ranks × threads", "Seconds", "Speed-up", "Largest rank (MB)")
    for cells in scaling:
        row(*cells)

    row = table("Command", "Seconds")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("the example, first run with compilation", "the example, compiled"):
            row(label, python("-m", "distbsca.anomaly", env={"NUMBA_CACHE_DIR": cache}).seconds)
    row("`--help`", python("-m", "distbsca.anomaly", "--help").seconds)


if __name__ == "__main__":
    main()
