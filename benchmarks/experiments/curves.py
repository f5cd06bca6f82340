"""Record a solver's objective against CPU time, average over instances, tabulate and draw."""

import time
from dataclasses import dataclass

import harness
import numpy as np
from matplotlib.figure import Figure

NEVER = 1e-15  # a tolerance that leaves the stopping to the iteration and time limits
_FLOOR = 1e-13


@dataclass(frozen=True)
class Size:
    scale: float
    runs: int
    seconds: float
    """The CPU time after which a curve ends."""

    def of(self, *lengths):
        return [round(length * self.scale) for length in lengths]


@dataclass(frozen=True)
class Curve:
    seconds: np.ndarray
    objective: np.ndarray
    error: np.ndarray
    """Above the least objective that any method found on the instance, and relative to it."""
    note: float
    """The experiment's own figure for the last iterate."""


def measure(size, instance):
    """`instance(rng, size)` returns named solvers that take a callback, and a score for results."""
    for solver in instance(np.random.default_rng(0), Size(0.02, 1, 1))[0].values():
        solver(callback=lambda record: record.iteration >= 1)  # compiles
    runs = [_run(*instance(np.random.default_rng(seed), size), size) for seed in range(size.runs)]
    return {name: _mean([run[name] for run in runs]) for name in runs[0]}


def _run(solvers, score, size):
    traces = {name: _trace(solver, score, size.seconds) for name, solver in solvers.items()}
    best = min(objective.min() for _, objective, _ in traces.values())
    return {
        name: Curve(seconds, objective, np.maximum(objective / best - 1, _FLOOR), note)
        for name, (seconds, objective, note) in traces.items()
    }


def _trace(solver, score, limit):
    points, gaps, started = [], [], time.process_time()

    def note(record):
        points.append((time.process_time() - started, record.objective))
        gaps.extend([] if record.gap is None else [record.gap])
        flat = len(points) > 5 and np.ptp([p[1] for p in points[-5:]]) < _FLOOR * points[-1][1]
        settled = flat and min(gaps, default=0) < 1e-3  # ADMM can stand still far from the optimum
        return settled or (record.iteration > 0 and points[-1][0] > limit)

    figure = score(solver(callback=note))
    return *np.array(points).T, figure


def _mean(curves):
    """Iteration by iteration. A curve that ended early keeps its last values."""
    length = max(len(curve.seconds) for curve in curves)

    def padded(name):
        rows = (getattr(curve, name) for curve in curves)
        return [np.pad(row, (0, length - len(row)), "edge") for row in rows]

    means = (np.mean(padded(name), axis=0) for name in ("seconds", "objective", "error"))
    return Curve(*means, np.mean([curve.note for curve in curves]))


def tabulate(title, curves, target, note):
    row = harness.table(
        title, f"iterations to {target:g}", "CPU seconds to it", "iterations run",
        "CPU seconds run", "last error", note,
    )  # fmt: skip
    for name, curve in curves.items():
        there = np.flatnonzero(curve.error <= target)
        first = (there[0], curve.seconds[there[0]]) if there.size else ("never", "")
        row(name, *first, len(curve.seconds) - 1, curve.seconds[-1], curve.error[-1], curve.note)


def panels(title, rows, columns):
    figure = Figure((5.5 * columns, 3.6 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, np.ravel(figure.subplots(rows, columns))


def draw(axes, curves, x, y, names=None, title="", log_x=False):
    """`x` is "seconds" or "iterations", and `y` a field of the curves or "change"."""
    for colour, (name, curve) in enumerate(curves.items()):
        if names is not None and name not in names:
            continue
        along = curve.seconds if x == "seconds" else np.arange(len(curve.seconds))
        if y == "change":
            along, values = along[1:], np.maximum(-np.diff(curve.objective), _FLOOR)
        else:
            values = getattr(curve, y)
        marker = "." if len(along) <= 40 else ""
        axes.plot(along, values, color=f"C{colour}", marker=marker, label=name, linewidth=1.2)
    labels = {
        "seconds": "CPU seconds",
        "error": "relative error",
        "change": "fall of the objective",
    }
    axes.set(xlabel=labels.get(x, x), ylabel=labels.get(y, y), yscale="log", title=title)
    if log_x:
        axes.set_xscale("log" if x == "seconds" else "symlog")
        axes.set_xlim(left=None if x == "seconds" else 0)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
