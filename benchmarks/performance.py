"""Measure every speed target, and write the table and its plot. It needs an idle machine.

python benchmarks/performance.py --out DIR [--only PART ...] [--quick]

Each part's own tables go to DIR/PART.md. With --only, the other parts keep their earlier figures.
"""

import argparse
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from harness import machine
from matplotlib.figure import Figure

PARTS = {
    "cores": ["cores.py"],
    "anomaly": ["anomaly.py"],
    "anomaly-peers": ["anomaly_peers.py"],
    "anomaly-profile": ["anomaly_profile.py"],
    "regression": ["regression.py"],
    "detection": ["detection.py", "cost"],
    "subspace": ["subspace.py"],
}
SWEEPS = {"abilene": 15, "germany50": 2.5, "brain": 3, "paper2019": 5, "paper2018": 0.8}


@dataclass(frozen=True)
class Target:
    work: str
    measure: str
    value: float
    goal: float
    at_most: bool = False

    @property
    def margin(self):
        """1 or more if the target is met."""
        return self.goal / self.value if self.at_most else self.value / self.goal


def read_rows(path):
    """The rows of all the Markdown tables in a file, as mappings from headings to cells."""
    for block in path.read_text().split("\n\n"):
        lines = [line[2:-2].split(" | ") for line in block.splitlines() if line.startswith("| ")]
        yield from (dict(zip(lines[0], cells, strict=True)) for cells in lines[2:])


def targets(rows):
    def having(heading):
        return [(next(iter(r.values())), r, float(r[heading])) for r in rows if heading in r]

    for heading, factor in (("Sweeps to 1e-5", 1), ("Sweeps to a gap of 1e-6", 4)):
        for name, _, value in having(heading):
            measure = f"plain {heading.lower()}"
            yield Target(f"anomaly, {name}", measure, value, factor * SWEEPS[name], True)
    for peer, goal in (("CVXPY with SCS", 200), ("pyrpca", 20)):
        runs = [(name, r, v) for name, r, v in having("Times as long") if r.get("Solver") == peer]
        if runs:
            least = min(float(row["Error"]) for _, row, _ in runs)
            accurate = [run for run in runs if float(run[1]["Error"]) <= 2 * least]
            name, _, value = min(accurate, key=lambda run: run[2])
            yield Target(name, f"times as fast as {peer}", value, goal)
    for name, _, value in having("Ratio, 1 core"):
        yield Target(name, "times the fastest peer, 1 core", value, 1)
    for name, _, value in having("Ratio, 2 cores"):
        yield Target(name, "times the fastest peer, 2 cores", value, 1.5)
    for name, _, value in having("Ratio"):
        yield Target(name, "times PyLops-MPI, 2 ranks", value, 10)
    layouts = {"2 × 1": "2 ranks", "1 × 2": "2 threads"}
    for name, row, value in having("Speed-up"):
        if layout := layouts.get(row["Ranks × threads"]):
            yield Target(f"anomaly, {name}", f"speed-up on {layout}", value, 1.8)
    for layout in layouts.values():
        for name, _, value in having(f"Speed-up, {layout}"):
            yield Target(name, f"speed-up on {layout}", value, 1.8)
    for name, row, value in having("Times as long"):
        if "Method" in row:
            yield Target(f"a sweep of {name}", "times its matrix products", value, 1.25, True)
    for name, _, value in having("Seconds"):
        if name == "`--help`" or ("first" in name and "compilation" in name):
            yield Target(name, "seconds", value, 0.3 if "help" in name else 30, True)


def as_markdown(found):
    yield f"{machine()}\n\n| Work | Measure | Measured | Target | Met |\n" + "| --- " * 5 + "|"
    for t in found:
        goal, met = f"{'≥≤'[t.at_most]} {t.goal:g}", "yes" if t.margin >= 1 else "**no**"
        yield f"| {t.work} | {t.measure} | {t.value:.3g} | {goal} | {met} |"


def plot(found, path):
    figure = Figure(figsize=(9, 1 + 0.17 * len(found)), layout="constrained")
    axes = figure.subplots()
    colours = ["#1f66b0" if t.margin >= 1 else "#c8401e" for t in found]
    axes.barh(range(len(found)), [t.margin - 1 for t in found], left=1, color=colours)
    axes.set_yticks(range(len(found)), [f"{t.work}: {t.measure}" for t in found], size=7)
    axes.set(xscale="log", ylim=(len(found), -1), xlabel="times better than the target")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.grid(axis="x", which="both", alpha=0.25)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", metavar="DIR", type=Path, required=True)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="small problems, as a check")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.out / f"{name}.md" for name in PARTS}
    for name in arguments.only:
        print(f"measuring {name}", file=sys.stderr, flush=True)
        script, *rest = PARTS[name] + ["--quick"] * arguments.quick
        with files[name].open("w") as file:
            line = [sys.executable, Path(__file__).with_name(script), *rest]
            subprocess.run(line, stdout=file, check=True)
    found = list(targets([row for f in files.values() if f.exists() for row in read_rows(f)]))
    text = "\n".join(as_markdown(found))
    (arguments.out / "targets.md").write_text(text + "\n")
    plot(found, arguments.out / "targets.png")
    print(text)


if __name__ == "__main__":
    main()
