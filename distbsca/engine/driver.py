"""The one loop. A method advances its state; the driver owns stopping, history and callbacks."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from distbsca.engine.result import Record, Result, Status
from distbsca.errors import InputError
from distbsca.parallel import Comm

Callback = Callable[[Record], object]
_ROUNDING = 1e-14  # a relative fall in the objective that is no longer progress
_PATIENCE = 100  # iterations without progress before a solve counts as stalled


@dataclass(frozen=True)
class Certificate:
    """How close the iterate is to optimal."""

    gap: float
    obstacle: tuple[Status, str] | None = None
    """Why no further sweep can close the gap, where that is so."""


class Method(Protocol):
    """An algorithm with its iterate. All calls are collective and return the same on all ranks."""

    def sweep(self) -> float | None:
        """Advance by one iteration, and return the last step size."""

    def measure(self) -> tuple[float, Mapping[str, float]]:
        """The objective, and further figures for the history."""

    def certify(self, tol: float) -> Certificate:
        """Bound the distance to the optimum, without moving the iterate."""


class _Schedule:
    """Decide when a certificate, which can cost more than a sweep, is worth computing.

    It depends on objectives and gaps alone, never on time, so all ranks agree and runs repeat.
    """

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.due = 0
        self.last: tuple[int, float] | None = None

    def wants(self, iteration: int, fall: float) -> bool:
        """While a sweep still gains more than `tol`, the gap is rarely below it."""
        if iteration >= 32 and iteration.bit_count() == 1:
            return True  # lets the user watch a slow solve
        return fall <= self.tol and iteration >= self.due

    def note(self, iteration: int, gap: float) -> None:
        """Come back when the gap, falling at its recent rate, should be nearly there."""
        wait = max(2, iteration // 3)
        if self.last and self.tol < gap < self.last[1]:
            rate = math.log(self.last[1] / gap) / (iteration - self.last[0])
            wait = min(wait, math.ceil(math.log(gap / self.tol) / rate))
        self.due, self.last = iteration + wait, (iteration, gap)


def check_callback(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Record, not {callback!r}")


def run(
    method: Method,
    comm: Comm,
    *,
    tol: float,
    max_iter: int,
    callback: Callback | None,
    started: float,
    parameters: Mapping[str, Any],
) -> Result:
    """Sweep until the gap is at most `tol`. `started` is the `perf_counter` of second zero."""
    listening = any(comm.collect(callback is not None))
    schedule = _Schedule(tol)
    history: list[Record] = []
    step = None
    while True:
        iteration = len(history)
        objective, details = method.measure()
        if not math.isfinite(objective):
            raise FloatingPointError(f"the objective is {objective} in iteration {iteration}")
        fall = _fall(history[-1].objective, objective) if history else math.inf
        certificate = None
        if iteration == max_iter or schedule.wants(iteration, fall):
            certificate = method.certify(tol)
            schedule.note(iteration, certificate.gap)
        record = Record(
            iteration=iteration,
            seconds=time.perf_counter() - started,
            objective=objective,
            gap=certificate.gap if certificate else None,
            step=step,
            details=details,
        )
        history.append(record)
        stopped = listening and _ask(comm, callback, record)
        if stopped and not certificate:
            certificate = method.certify(tol)
        if certificate and (ending := _ending(certificate, history, tol, max_iter, stopped)):
            return Result(
                status=ending[0],
                message=ending[1],
                objective=objective,
                gap=certificate.gap,
                iterations=iteration,
                seconds=time.perf_counter() - started,
                ranks=comm.size,
                parameters=parameters,
                history=tuple(history),
            )
        step = method.sweep()


def _fall(before: float, after: float) -> float:
    return (before - after) / abs(before) if before else 0.0


def _ask(comm: Comm, callback: Callback | None, record: Record) -> bool:
    """Call each rank's callback. One that returns a true value stops all; an error reaches all."""
    stop, error = False, None
    try:
        stop = bool(callback and callback(record))
    except Exception as caught:
        error = caught
    stops, errors = comm.sum(stop, error is not None)
    if errors:
        with comm.together():
            if error:
                raise error
    return bool(stops)


def _ending(
    certificate: Certificate, history: list[Record], tol: float, max_iter: int, stopped: bool
) -> tuple[Status, str] | None:
    gap, iteration = certificate.gap, history[-1].iteration
    if gap <= tol:
        return Status.CONVERGED, f"the objective is within {gap:.1e} of the optimum"
    if certificate.obstacle:
        return certificate.obstacle
    short = f"with a gap of {gap:.1e}, above the tolerance {tol:g}"
    if stopped:
        return Status.STOPPED, f"the callback stopped the solve {short}"
    if iteration == max_iter:
        return Status.ITERATION_LIMIT, f"reached the limit of {max_iter} iterations {short}"
    if _stalled(history):
        return Status.STALLED, f"rounding errors halted progress {short}"
    return None


def _stalled(history: list[Record]) -> bool:
    """Whether neither the objective nor the gap improved in the later half of the run."""
    half = len(history) // 2
    if half < _PATIENCE or _fall(history[half].objective, history[-1].objective) > _ROUNDING:
        return False
    early, late = (
        min((record.gap for record in part if record.gap is not None), default=math.inf)
        for part in (history[:half], history[half:])
    )
    return late > 0.9 * early
