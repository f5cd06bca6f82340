"""Every combination of parts either reaches CVXPY's optimum or is refused with a reason."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from distbsca import InputError
from distbsca import framework as fw
from distbsca.framework.plan import RULES

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 9))
B = A[:, :3] @ [1.0, -2.0, 0.5] + RNG.normal(size=40)
Y, MU = np.sign(B), 2.0
LOSSES = {
    "squared": (fw.Squared(B), lambda z: cp.sum_squares(z - B) / 2),
    "logistic": (fw.Logistic(Y), lambda z: cp.sum(cp.logistic(-cp.multiply(Y, z)))),
    "hinge": (fw.SquaredHinge(Y), lambda z: cp.sum_squares(cp.pos(1 - cp.multiply(Y, z)))),
}
APPROXIMATIONS = {
    "quadratic": fw.Quadratic(),
    "elementwise": fw.ElementWise(),
    "block": fw.BlockResponse(),
    "inexact": fw.BlockResponse(inner=2),
    "partial": fw.PartialLinearisation(inner=3),
    "hybrid": fw.Hybrid(),
}
BOUNDS = ("quadratic", "block", "inexact")


@cache
def optimum(loss):
    x = cp.Variable(9)
    return cp.Problem(cp.Minimize(LOSSES[loss][1](A @ x) + MU * cp.norm1(x))).solve("CLARABEL")


def blocks(penalty=None, constraint=None, count=3, matrix=A):
    return [fw.Block(matrix[:, own], penalty, constraint) for own in fw.own_blocks(9, count)]


def assert_descends(result):
    values = np.array([record.objective for record in result.history])
    assert (np.diff(values) <= 1e-12 * np.abs(values[:-1])).all()


@pytest.mark.parametrize(
    "loss", ["squared", *(pytest.param(n, marks=pytest.mark.slow) for n in ("logistic", "hinge"))]
)
@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_a_combination_descends_to_the_optimum_or_is_refused(loss, name):
    for scheme, step, rule in itertools.product(
        ("parallel", "bsca", "bsum"), ("exact", "armijo", "unit"), RULES
    ):
        valid = {
            "parallel": rule == "cyclic" and step != "unit",
            "bsca": step != "unit" or name in BOUNDS,
            "bsum": step == "unit" and name in BOUNDS,
        }[scheme]
        plan = {"scheme": scheme, "step": step, "rule": rule, "approximation": APPROXIMATIONS[name]}
        if not valid:
            with pytest.raises(InputError):
                fw.solve(LOSSES[loss][0], blocks(fw.L1(MU)), **plan)
            continue
        result = fw.solve(LOSSES[loss][0], blocks(fw.L1(MU)), **plan)
        assert result.converged, plan
        assert result.objective == pytest.approx(optimum(loss), rel=1e-7), plan
        assert_descends(result)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("step", ["exact", "armijo"])
def test_each_block_may_have_its_own_approximation_and_a_sparse_matrix(loss, step):
    own = [
        fw.Block(sparse.csr_array(A[:, part]), fw.L1(MU), approximation=approximation)
        for part, approximation in zip(fw.own_blocks(9, 6), APPROXIMATIONS.values(), strict=True)
    ]
    result = fw.solve(LOSSES[loss][0], own, step=step, tol=1e-10)
    assert result.converged
    assert result.objective == pytest.approx(optimum(loss), rel=1e-7)
    assert_descends(result)


def test_elementwise_responses_to_the_logistic_loss_are_exact():
    scalars = blocks(fw.L1(MU), count=9)
    first, second = (
        fw.solve(fw.Logistic(Y), own, approximation=approximation, max_iter=1)
        for own, approximation in (
            (blocks(fw.L1(MU)), fw.ElementWise()),
            (scalars, fw.BlockResponse()),
        )
    )
    np.testing.assert_allclose(first.x, second.x, rtol=1e-4)


def ball(x):
    return x / max(1, np.linalg.norm(x) / 0.5)


PENALTIES = {
    "none": (None, lambda x: 0),
    "weighted": (fw.L1(9, [0, 1, 2]), lambda x: 9 * np.arange(3) @ cp.abs(x)),
    "net": (fw.ElasticNet(8, 0.25), lambda x: 2 * cp.norm1(x) + 3 * cp.sum_squares(x)),
    "group": (fw.Group(9, list("aba")), lambda x: 9 * (cp.norm(x[::2]) + cp.abs(x[1]))),
    "sparse": (fw.SparseGroup(8, [0] * 3), lambda x: 4 * (cp.norm(x) + cp.norm1(x))),
}
SETS = {
    "free": (None, lambda x: []),
    "box": (fw.Box([-0.3, -1, 0.1], 0.4), lambda x: [x >= [-0.3, -1, 0.1], x <= 0.4]),
    "nonnegative": (fw.NonNegative(), lambda x: [x >= 0]),
    "ball": (fw.Projection(ball), lambda x: [cp.norm(x) <= 0.5]),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("within", SETS)
def test_penalties_combine_with_constraint_sets(penalty, within):
    (ours, term), (constraint, rows) = PENALTIES[penalty], SETS[within]
    x = cp.Variable(9)
    parts = [x[own] for own in fw.own_blocks(9, 3)]
    total = cp.sum_squares(A @ x - B) / 2 + sum(map(term, parts))
    best = cp.Problem(cp.Minimize(total), [c for part in parts for c in rows(part)]).solve()
    result = fw.solve(
        fw.Squared(B), blocks(ours, constraint), approximation=fw.BlockResponse(inner=2)
    )
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-5)
    assert_descends(result)


def test_acceleration_beats_plain_two_block_bsum():
    skewed = A * np.geomspace(1, 0.03, 9)[[0, 8, 4, 7, 1, 2, 3, 5, 6]]
    own = [
        fw.Block(skewed[:, :7], fw.L1(0.01)),
        fw.Block(skewed[:, 7:], approximation=fw.BlockResponse()),
    ]
    x = cp.Variable(9)
    total = cp.sum_squares(skewed @ x - B) / 2 + 0.01 * cp.norm1(x[:7])
    best = cp.Problem(cp.Minimize(total)).solve("CLARABEL")
    plain, fast = (
        fw.solve(fw.Squared(B), own, scheme=s, max_iter=150) for s in ("bsum", "a-2bsum")
    )
    assert -1e-6 < fast.objective - best < 0.02 * (plain.objective - best)


SLOPES = {
    fw.CappedL1: lambda t: MU * (t < 1),
    fw.MCP: lambda t: np.maximum(MU - t / 3, 0),
    fw.SCAD: lambda t: np.where(t <= MU, MU, np.maximum(3.7 * MU - t, 0) / 2.7),
    fw.LogSum: lambda t: MU / (1 + t),
}


@pytest.mark.parametrize("kind", SLOPES)
@pytest.mark.parametrize("scheme", ["parallel", "bsca"])
def test_a_nonconvex_penalty_reaches_a_stationary_point(kind, scheme):
    b = B + A[:, :2] @ [4, -9]
    result = fw.solve(
        fw.Squared(b), blocks(kind(MU)), scheme=scheme, approximation=fw.ElementWise(), tol=1e-10
    )
    x = result.x
    gradient, slope = A.T @ (A @ x - b), SLOPES[kind](np.abs(x))
    assert np.where(x, np.abs(gradient + slope * np.sign(x)), np.abs(gradient) - slope).max() < 1e-6
    assert_descends(result)


@pytest.mark.parametrize("kind", SLOPES)
@pytest.mark.parametrize("step", [0.3, 2.7, 3.0, 9.0])
def test_a_nonconvex_proximal_map_is_the_global_minimiser(kind, step):
    penalty, grid, v = kind(MU), np.linspace(0, 25, 5001), np.linspace(-24, 24, 97)
    np.testing.assert_allclose(
        penalty.profile(grid)[1:], 0.005 * SLOPES[kind](grid[1:] - 0.0025).cumsum(), atol=1e-4
    )
    x = penalty.full_prox(v, step)
    least = (step * penalty.profile(grid) + (grid - np.abs(v)[:, None]) ** 2 / 2).min(axis=1)
    assert (step * penalty.profile(np.abs(x)) + (x - v) ** 2 / 2 <= least + 1e-9).all()
