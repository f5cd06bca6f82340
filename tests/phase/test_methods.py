"""Each method against the paper's formulas, written out with dense matrices."""

import cvxpy
import numpy as np
import pytest
from scipy import optimize, sparse

from distbsca import InputError, phase
from distbsca.phase import kernels
from distbsca.phase.example import generate
from distbsca.phase.matrix import Columns
from distbsca.phase.options import METHODS

both_fields = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


def problem(is_complex=False):
    """A, y, μ and a start near the signal."""
    A, y, x = generate(0, 90, 24, 4, complex=is_complex, noise=0.05)
    return A, y, 20.0, x + 0.1 * np.random.default_rng(1).normal(size=24)


def smooth(A, y, x):
    return np.sum((np.abs(A @ x) ** 2 - y) ** 2) / 4


def gradient(A, y, x):
    return A.conj().T @ ((np.abs(A @ x) ** 2 - y) * (A @ x))


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def line_search(A, y, mu, x, target):
    """(45), by evaluating the bound itself."""
    growth = mu * (np.abs(target).sum() - np.abs(x).sum())

    def bound(step):
        return smooth(A, y, x + step * (target - x)) + step * growth

    grid = np.append(0, np.geomspace(1e-12, 1, 400))
    best = int(np.argmin([bound(step) for step in grid]))
    ends = grid[max(best - 1, 0)], grid[min(best + 1, 400)]
    step = optimize.minimize_scalar(bound, bounds=ends, options={"xatol": 1e-20}).x
    return x + step * (target - x)


def inner_layer(A, y, mu, x, own, c, count):
    """(39) to (43), with D_k formed."""
    D = 2 * A[:, own].T @ ((A @ x)[:, None] ** 2 * A[:, own]) + c * np.eye(len(own))
    b, v, d = D @ x[own] - gradient(A, y, x)[own], x[own], np.diag(D)
    for _ in range(count):
        response = soft(v - (D @ v - b) / d, mu / d)
        dv = response - v
        slope = (D @ v - b) @ dv + mu * (np.abs(response).sum() - np.abs(v).sum())
        v = v + np.clip(-slope / (dv @ D @ dv or 1), 0, 1) * dv
    return v


@pytest.mark.parametrize(
    ("method", "inner"), [("bsca", 1), ("bsca", 4), ("stela", 2), ("bgd", None)]
)
def test_the_iterates_are_those_of_the_paper(method, inner):
    (A, y, mu, start), c = problem(), 1e-4
    x = start
    for _ in range(2):
        target = x.copy()
        for own in np.split(np.arange(24), 3):
            if inner:
                target[own] = inner_layer(A, y, mu, x, own, c, inner)
            else:
                target[own] = soft(x[own] - gradient(A, y, x)[own] / c, mu / c)
            if method != "stela":
                x = line_search(A, y, mu, x, target)
                target = x.copy()
        x = line_search(A, y, mu, x, target)
    found = phase.solve(
        A, y, mu=mu, method=method, blocks=3, inner=inner, proximal=c, start=start, max_iter=2
    )
    assert found.x == pytest.approx(x, abs=1e-6)


def test_a_bregman_step_minimises_the_papers_bound():
    A, y, mu, start = problem()
    rows = np.sum(A**2, axis=1)
    L = 0.01 * np.sum(3 * rows**2 + rows * np.abs(y))
    v = cvxpy.Variable(24)
    slope = gradient(A, y, start) / L - (start @ start + 1) * start
    h = cvxpy.square(cvxpy.sum_squares(v)) / 4 + cvxpy.sum_squares(v) / 2
    cvxpy.Problem(cvxpy.Minimize(slope @ v + h + mu / L * cvxpy.norm1(v))).solve()
    found = phase.solve(A, y, mu=mu, method="bpgd", discount=0.01, start=start, max_iter=1)
    assert np.abs(found.x - v.value).max() < 0.01 * np.abs(found.x - start).max()


def test_too_small_a_discount_is_named():
    A, y, mu, start = problem()
    with pytest.raises(InputError, match="diverges with this discount"):
        phase.solve(A, y, mu=mu, method="bpgd", discount=1e-12, start=start)


@both_fields
@pytest.mark.parametrize(
    "options",
    [{"method": method, "blocks": 3} for method in METHODS]
    + [{"method": "bsca", "blocks": 5, "rule": "random"}, {"method": "bpgd", "discount": 0.01}],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_every_method_descends_to_the_same_stationary_point(options, is_complex):
    A, y, mu, start = problem(is_complex)
    found = phase.solve(A, y, mu=mu, start=start, tol=1e-8, **options)
    x, objectives = found.x, np.array([record.objective for record in found.history])
    assert found.converged and (np.diff(objectives) <= 1e-12 * objectives[1:]).all()
    assert found.objective == pytest.approx(smooth(A, y, x) + mu * np.abs(x).sum(), rel=1e-10)
    assert found.objective == pytest.approx(phase.solve(A, y, mu=mu).objective, rel=1e-8)
    assert np.abs(soft(x - 1e-3 * gradient(A, y, x), 1e-3 * mu) - x).max() < 1e-5


@pytest.mark.parametrize("method", METHODS)
def test_the_automatic_mu_only_falls_and_is_the_one_reported(method):
    A, y, _, _ = problem()
    found = phase.solve(A, y, method=method)
    mus = [record.details["mu"] for record in found.history]
    assert mus == sorted(mus, reverse=True) and mus[0] > mus[-1] == found.parameters["mu"]
    expected = smooth(A, y, found.x) + mus[-1] * np.abs(found.x).sum()
    assert found.objective == pytest.approx(expected, rel=1e-10)


@both_fields
def test_coordinate_descent_solves_the_linearised_subproblem(is_complex):
    A, y, mu, start = problem(is_complex)
    z, places = A @ start, np.arange(0, 24, 2)
    x, dz, misfit = start[places], np.zeros_like(z), np.abs(z) ** 2 - y
    descend = kernels.descend_complex if is_complex else kernels.descend_real
    descend(A.T, places, z, misfit, x, dz, mu, 500)
    assert dz == pytest.approx(A[:, places] @ (x - start[places]))
    v = cvxpy.Variable(12, complex=is_complex)
    change = 2 * (z.conj()[:, None] * A[:, places]) @ (v - start[places])
    residual = misfit + (cvxpy.real(change) if is_complex else change)
    objective = cvxpy.sum_squares(residual) / 4 + mu * cvxpy.norm1(v)
    cvxpy.Problem(cvxpy.Minimize(objective)).solve(cvxpy.CLARABEL)
    assert x == pytest.approx(v.value, abs=2e-4)


@both_fields
@pytest.mark.parametrize("store", [np.asfortranarray, np.ascontiguousarray, sparse.csc_array])
def test_a_block_gives_its_squares_and_columns_in_any_storage(store, is_complex):
    A = problem(is_complex)[0]
    block, own, rng = (
        Columns(store(A), slice(5, 16), slice(5, 16)),
        A[:, 5:16],
        np.random.default_rng(0),
    )
    down, across = rng.normal(size=90), rng.normal(size=11)
    assert block.squares(down, axis=0) == pytest.approx(down @ np.abs(own) ** 2)
    assert block.squares(across, axis=1) == pytest.approx(np.abs(own) ** 2 @ across)
    for chosen in ([1, 4, 9], [0, 4, 10], [4], []):
        columns, places = block.contiguous(np.array(chosen, dtype=int))
        assert np.array_equal(columns[places].T, own[:, chosen])
