"""The 2015 paper's applications, as the examples solve them, against CVXPY."""

import runpy
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from support import ROOT


def example(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def test_irls_finds_the_fermat_weber_point():
    run, x = example("fermat_weber"), cp.Variable(2)
    total = sum(w * cp.norm(x - site) for w, site in zip(run.weights, run.sites, strict=True))
    assert run.result.converged
    assert run.result.objective == pytest.approx(cp.Problem(cp.Minimize(total)).solve(), rel=1e-6)
    np.testing.assert_allclose(run.result.x, x.value, atol=1e-4)


def test_water_filling_reaches_the_sum_capacity():
    run = example("water_filling")

    def received(covariances):
        terms = (H @ C @ H.conj().T for H, C in zip(run.channels, covariances, strict=True))
        return sum(terms, np.eye(run.RECEIVE))

    Cs = [cp.Variable((run.TRANSMIT,) * 2, hermitian=True) for _ in run.channels]
    limits = [limit for C in Cs for limit in (C >> 0, cp.real(cp.trace(C)) <= run.POWER)]
    capacity = cp.Problem(cp.Maximize(cp.log_det(received(Cs))), limits).solve("SCS", eps=1e-8)
    assert run.result.converged
    assert np.linalg.slogdet(received(run.result.blocks))[1] == pytest.approx(capacity, rel=1e-6)
    for C in run.result.blocks:
        assert np.trace(C).real <= run.POWER + 1e-9 and np.linalg.eigvalsh(C).min() > -1e-9


def test_both_two_block_schemes_reach_the_optimum_and_the_accelerated_one_sooner():
    run, near = example("two_block_acceleration"), {}
    x, e = cp.Variable(run.A.shape[1]), cp.Variable(len(run.b))
    cost = cp.sum_squares(run.A @ x + e - run.b) / 2 + run.MU * cp.norm1(x) + run.NU * cp.norm1(e)
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    for scheme, result in run.results.items():
        assert result.converged and result.objective == pytest.approx(best, rel=1e-6)
        near[scheme] = next(r.iteration for r in result.history if r.objective < best * 1.0001)
    assert near["a-2bsum"] < near["bsum"] / 3
