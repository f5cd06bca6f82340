"""Problems beyond regression, distribution, checkpoints and refusals."""

import cvxpy as cp
import numpy as np
import pytest

from distbsca import InputError, Status
from distbsca import framework as fw
from distbsca.framework.plan import RULES, Plan
from distbsca.parallel import simulate
from distbsca.parallel.simulated import SimulatedComm

RNG = np.random.default_rng(1)
A = RNG.normal(size=(30, 14))
B = RNG.normal(size=30)


def lasso(comm=None, count=5, b=B, mu=1.0, **options):
    own = [fw.Block(A[:, part], fw.L1(mu)) for part in fw.own_blocks(14, count, comm)]
    return fw.solve(fw.Squared(b), own, comm=comm, **options)


def draw(rng, kind, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind is complex else 0)


@pytest.mark.parametrize("kind", [float, complex])
def test_the_quartic_is_the_loss_along_the_segment(kind):
    z, dz, loss = draw(RNG, kind, 9), draw(RNG, kind, 9), fw.Intensities(RNG.random(9))
    for f in (loss, loss.linearised(z + 1)):
        assert fw.check_gradient(f, z) < 1e-7
        for step in (0.2, 0.5, 1, 3):
            assert f.along(z, dz).value(step) == pytest.approx(f.value(z + step * dz) - f.value(z))


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("scheme", ["parallel", "bsca"])
@pytest.mark.parametrize(
    "approximation", [fw.PartialLinearisation(inner=3), fw.Hybrid(), fw.Quadratic()], ids=repr
)
def test_a_signal_is_recovered_from_intensities(kind, scheme, approximation):
    rng = np.random.default_rng(2)
    matrix, x = draw(rng, kind, 120, 12), draw(rng, kind, 12) * (np.arange(12) < 4)
    start, loss = x + 0.1 * draw(rng, kind, 12), fw.Intensities(np.abs(matrix @ x) ** 2)

    def program(comm):
        own = [
            fw.Block(matrix[:, k], fw.L1(1e-3), start=start[k]) for k in fw.own_blocks(12, 3, comm)
        ]
        plan = {"scheme": scheme, "approximation": approximation}
        return fw.solve(loss, own, comm=comm, **plan).gather(comm)

    result = simulate(2, program)[0]
    assert result.converged
    phase = np.sign(np.vdot(result.x, x))
    np.testing.assert_allclose(phase * result.x, x, atol=1e-3)


class Capacity(fw.Loss):
    convex = True

    def value(self, z):
        return -np.linalg.slogdet(np.eye(len(z)) + z)[1]

    def gradient(self, z):
        return -np.linalg.inv(np.eye(len(z)) + z).T


def water_filling(H):
    def solve(C, z):
        gains, basis = np.linalg.eigh(H.T @ np.linalg.solve(np.eye(len(z)) + z - H @ C @ H.T, H))
        floors = np.sort(1 / gains)
        level = ((1 + floors.cumsum()) / np.arange(1, len(floors) + 1)).min()
        return basis * np.maximum(level - 1 / gains, 0) @ basis.T

    mapping = fw.LinearMap(lambda C: H @ C @ H.T, lambda U: H.T @ U @ H)
    assert fw.check_gradient(Capacity(), np.eye(2), mapping) < 1e-6
    return fw.Block(mapping, start=np.zeros((2, 2)), approximation=fw.OwnSolver(solve, True))


@pytest.mark.parametrize("scheme", ["bsum", "parallel"])
def test_matrix_blocks_with_their_own_solver_match_cvxpy(scheme):
    channels = np.random.default_rng(3).normal(size=(3, 4, 2))
    C = [cp.Variable((2, 2), PSD=True) for _ in channels]
    rate = cp.log_det(np.eye(4) + sum(H @ Ck @ H.T for H, Ck in zip(channels, C, strict=True)))
    best = cp.Problem(cp.Maximize(rate), [cp.trace(Ck) <= 1 for Ck in C]).solve("CLARABEL")
    result = fw.solve(Capacity(), [water_filling(H) for H in channels], scheme=scheme)
    assert result.converged
    assert -result.objective == pytest.approx(best, rel=1e-6)


class Cauchy(fw.Loss):
    def value(self, z):
        return np.log1p((z - B) ** 2).sum()

    def gradient(self, z):
        return 2 * (z - B) / (1 + (z - B) ** 2)


@pytest.mark.parametrize("step", ["exact", "armijo"])
def test_a_value_and_a_gradient_are_enough(step):
    result = fw.solve(Cauchy(), [fw.Block(A[:, :3]), fw.Block(A[:, 3:6])], step=step, tol=1e-9)
    assert result.converged
    assert np.abs(A[:, :6].T @ Cauchy().gradient(A[:, :6] @ result.x)).max() < 1e-6


def test_a_wrong_gradient_or_adjoint_is_found():
    class Wrong(Cauchy):
        def gradient(self, z):
            return 1.01 * super().gradient(z)

    with pytest.raises(InputError, match="finite differences"):
        fw.check_gradient(Wrong(), np.ones(30))
    with pytest.raises(InputError, match="finite differences"):
        fw.check_gradient(Cauchy(), np.ones(30), fw.LinearMap(np.cumsum, np.cumsum))


def test_stationarity_does_not_depend_on_the_units():
    first, second = (lasso(b=s * B, mu=s, max_iter=5).stationarity for s in (1, 1e9))
    assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_bsca_has_the_same_iterates_on_any_ranks(on_ranks, rule):
    plan = {"scheme": "bsca", "rule": rule, "approximation": fw.ElementWise(), "max_iter": 4}
    whole = on_ranks(lambda comm: lasso(comm, **plan).gather(comm))[0]
    assert whole.status is Status.ITERATION_LIMIT
    np.testing.assert_allclose(whole.x, lasso(**plan).x, rtol=1e-13)


def test_the_parallel_scheme_has_the_same_iterates_on_any_ranks(on_ranks):
    whole = on_ranks(lambda comm: lasso(comm, max_iter=6).gather(comm))[0]
    np.testing.assert_allclose(whole.x, lasso(max_iter=6).x, rtol=1e-10)


def test_ownership_goes_round_the_ring(monkeypatch):
    messages, send = [], SimulatedComm.send

    def spy(comm, array, to):
        messages.append((comm.rank, to))
        send(comm, array, to)

    monkeypatch.setattr(SimulatedComm, "send", spy)
    simulate(4, lambda comm: lasso(comm, count=6, scheme="bsca", max_iter=3))
    assert messages[-12:] == [(3, 0), (0, 1), (1, 2), (2, 3)] * 3


def test_the_rules_keep_their_promises():
    def orders(**plan):
        return [list(Plan(scheme="bsca", **plan).order(4, sweep)) for sweep in range(300)]

    drawn = np.ravel(orders(rule="random", probabilities=[0.7, 0.1, 0.1, 0.1]))
    assert np.mean(drawn == 0) == pytest.approx(0.7, abs=0.05)
    shuffled = orders(rule="permutation")
    assert all(sorted(order) == [0, 1, 2, 3] for order in shuffled)
    assert len(set(map(tuple, shuffled))) == 24
    some = orders(rule="essentially-cyclic", period=3)
    assert all(len({*some[r], *some[r + 1], *some[r + 2]}) == 4 for r in range(298))
    assert min(map(len, some)) < 4


@pytest.mark.parametrize("rule", ["gauss-southwell", "max-improvement"])
def test_a_greedy_rule_elects_the_best_block(rule):
    scaled = A * np.geomspace(0.1, 10, 14)
    own = [fw.Block(scaled[:, [j]]) for j in range(14)]
    x = fw.solve(fw.Squared(B), own, scheme="bsum", rule=rule, max_iter=1).x
    score = np.abs(B @ scaled) / np.linalg.norm(scaled, axis=0) ** (1 + (rule == "gauss-southwell"))
    assert np.flatnonzero(x).tolist() == [score.argmax()]


@pytest.mark.parametrize("scheme", ["parallel", "bsca", "a-2bsum"])
def test_a_checkpoint_resumes_on_other_ranks(tmp_path, scheme):
    def program(comm, max_iter, checkpoint=tmp_path, mu=1.0):
        own = [
            fw.Block(A[:, :9], fw.L1(mu)),
            fw.Block(A[:, 9:], approximation=fw.BlockResponse()),
        ][slice(None) if comm.size == 1 else slice(comm.rank, comm.rank + 1)]
        rule = "random" if scheme == "bsca" else "cyclic"
        return fw.solve(
            fw.Squared(B), own, scheme=scheme, rule=rule, max_iter=max_iter,
            checkpoint=checkpoint, comm=comm,
        ).gather(comm)  # fmt: skip

    first = simulate(3, lambda comm: program(comm, 3))[0]
    resumed = simulate(2, lambda comm: program(comm, 7))[0]
    assert resumed.history[1] == first.history[1]
    straight = simulate(1, lambda comm: program(comm, 7, None))[0]
    np.testing.assert_allclose(resumed.x, straight.x, rtol=1e-9)
    with pytest.raises(InputError, match="penalty"):
        simulate(1, lambda comm: program(comm, 7, mu=2.0))


@pytest.mark.parametrize(
    ("loss", "block", "options", "reason"),
    [
        (Cauchy(), fw.Block(A), {"approximation": fw.BlockResponse()}, "convex = True"),
        (Cauchy(), fw.Block(A), {"approximation": fw.Hybrid()}, "linearised"),
        (Cauchy(), fw.Block(A), {"scheme": "bsum"}, "lipschitz"),
        (None, fw.Block(A), {"scheme": "bsum", "approximation": fw.Quadratic(1)}, "Lipschitz"),
        (None, fw.Block(A), {"scheme": "a-2bsum"}, "two blocks"),
        (None, fw.Block(A), {"scheme": "bsca", "rule": "random", "probabilities": [0]}, "positive"),
        (None, fw.Block(A, None, fw.Projection(abs)), {"approximation": fw.Hybrid()}, "couples"),
        (None, fw.Block(A, fw.L1(1, [1, 2])), {}, "weights have shape"),
        (None, fw.Block(A[:5]), {}, "shape"),
        (None, fw.Block(A * np.nan), {}, "nan in row 0"),
        (None, fw.Block(A, start=[1]), {}, "start has shape"),
        (None, fw.Block(A, approximation=fw.OwnSolver(lambda x, z: z)), {}, "returned"),
    ],
)
def test_a_refusal_gives_its_reason_on_every_rank(loss, block, options, reason):
    def program(comm):
        with pytest.raises(InputError, match=reason):
            fw.solve(loss or fw.Squared(B), [block] * comm.rank, comm=comm, **options)

    simulate(2, program)
