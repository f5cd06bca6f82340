"""Reproduce the papers' experiments: draw their figures, and print the numbers behind them.

python benchmarks/papers.py [--quick | --scale X] [--runs N] [--only NAME ...] [--out DIR]

With no flags it runs at the papers' size, with 20 instances of each: many hours, and 5 GB.
"""

import argparse
from pathlib import Path

import harness
from experiments import hong2015, yang2018, yang2019
from experiments.curves import Size
from threadpoolctl import threadpool_limits

EXPERIMENTS = {
    "2018-2": yang2018.anomalies,
    "2018-3": yang2018.capped_l1,
    "2019-1": yang2019.anomalies,
    "2019-2": yang2019.block_counts,
    "2019-3": yang2019.bregman,
    "2015": hong2015.rates,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, sizes = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    sizes("--quick", action="store_true", help="--scale 0.1 --runs 1: about a minute")
    sizes("--scale", type=float, default=1.0, help="of each dimension, from 0.05 (default: 1)")
    add("--runs", type=int, help="instances to average over (default: 20)")
    add("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS), help="year-figure")
    add(
        "--seconds", type=float, help="the most CPU time for one curve (default: 600 x scale^3 + 2)"
    )
    add("--out", type=Path, default=Path("figures"), help="default: %(default)s")
    given = parser.parse_args()
    scale = 0.1 if given.quick else given.scale
    runs = (1 if given.quick else 20) if given.runs is None else given.runs
    if not scale >= 0.05 or runs < 1:
        parser.error("--scale must be 0.05 or more, and --runs 1 or more")
    size = Size(scale, runs, given.seconds or 600 * scale**3 + 2)
    given.out.mkdir(parents=True, exist_ok=True)
    print(f"{harness.machine()}, one thread. Scale {scale:g}, instances: {runs}")
    with threadpool_limits(1):
        for name in given.only:
            EXPERIMENTS[name](size).savefig(given.out / f"paper{name}.png", dpi=80)


if __name__ == "__main__":
    main()
