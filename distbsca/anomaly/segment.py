"""The segment from the iterate to a target, and the exact step along it."""

from dataclasses import dataclass

import numpy as np

from distbsca.anomaly.arrays import inner, product
from distbsca.anomaly.problem import Problem, State
from distbsca.engine.linesearch import Quartic


@dataclass(frozen=True)
class Segment:
    """At step γ the local residual is R − γ·linear − γ²·bilinear."""

    dP: np.ndarray
    dQ: np.ndarray
    linear: np.ndarray
    bilinear: np.ndarray
    share: Quartic
    """(a_l, b_l, c_l, d_l) of Section IV-A of the 2018 paper."""


def segment(
    problem: Problem, state: State, dP: np.ndarray, dQ: np.ndarray, DdS: np.ndarray, growth: float
) -> Segment:
    """`DdS` is DΔS on the local links, and `growth` the change in ‖S‖₁ on this rank's share."""
    P, Q, R, lam = state.P, state.Q, state.R, problem.lam
    linear = product(np.hstack([dP, P]), np.vstack([Q, dQ]))
    linear += DdS
    linear, bilinear = problem.mask(linear), problem.mask(product(dP, dQ))
    share = Quartic(
        a=2 * inner(bilinear, bilinear),
        b=3 * inner(bilinear, linear),
        c=inner(linear, linear)
        - 2 * inner(bilinear, R)
        + lam * (inner(dP, dP) + problem.replicated(inner(dQ, dQ))),
        d=-inner(linear, R)
        + lam * (inner(P, dP) + problem.replicated(inner(Q, dQ)))
        + problem.mu * growth,
    )
    return Segment(dP, dQ, linear, bilinear, share)


def advance(state: State, along: Segment, step: float) -> None:
    """(32a) and (32b), with the residual. This uses up the segment; the caller moves S."""
    state.P = state.P + step * along.dP
    state.Q = state.Q + step * along.dQ
    change = along.bilinear
    change *= step
    change += along.linear
    change *= step
    state.R -= change
