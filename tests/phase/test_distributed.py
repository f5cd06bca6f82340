import numpy as np
import pytest
from scipy import sparse

from distbsca import InputError, phase
from distbsca.parallel import share, simulate
from distbsca.phase.example import generate
from distbsca.phase.options import METHODS


def spread(A, y, **options):
    """A program that passes even shares of the columns, whatever the blocks."""
    return lambda comm: phase.solve(A[:, share(A.shape[1], comm)], y, comm=comm, **options)


def whole(results):
    return np.concatenate([result.x for result in results])


def objectives(result):
    return [record.objective for record in result.history]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "bsca", "blocks": 5},
        {"method": "bsca", "blocks": 2, "rule": "random", "complex": True},
        {"method": "bgd", "blocks": 4},
    ],
    ids=["cyclic", "random", "bgd"],
)
def test_the_ring_gives_the_same_iterates_on_any_ranks(on_ranks, options):
    options = dict(options, max_iter=3)
    A, y, _ = generate(0, 100, 131, 3, complex=options.pop("complex", False))
    alone, results = phase.solve(A, y, **options), on_ranks(spread(A, y, **options))
    np.testing.assert_allclose(whole(results), alone.x, rtol=0, atol=1e-13)
    assert objectives(results[-1]) == pytest.approx(objectives(alone), rel=1e-13)


@pytest.mark.parametrize(
    ("method", "store"),
    [("inexact", np.ascontiguousarray), ("stela", sparse.csc_array), ("bpgd", np.asarray)],
)
def test_blocks_that_move_at_once_agree_with_one_process(on_ranks, method, store):
    A, y, _ = generate(1, 100, 131, 3, complex=True, noise=0.1)
    options = {"method": method, "blocks": 5, "max_iter": 2}
    results = on_ranks(spread(store(A), y, **options))
    assert whole(results) == pytest.approx(phase.solve(A, y, **options).x, abs=1e-8)


@pytest.mark.parametrize("size", [(150, 200, 4), (20, 2, 1)], ids=["sparse", "two-unknowns"])
def test_the_default_recovers_on_any_ranks(on_ranks, size):
    A, y, truth = generate(2, *size)
    results = on_ranks(spread(A, y))
    assert results[-1].converged and phase.relative_error(whole(results), truth) < 1e-4


def test_a_start_may_be_whole_or_in_shares(on_ranks):
    A, y, truth = generate(3, 40, 30, 3)

    def program(comm):
        own = share(30, comm)
        return [
            phase.solve(A[:, own], y, start=start, blocks=4, max_iter=0, comm=comm).gather(comm)
            for start in (truth, truth[own])
        ]

    first, *others = on_ranks(program)
    assert all(np.array_equal(found.x, truth) for found in first)
    assert all(found == [None, None] for found in others)


def test_one_ranks_nan_is_an_error_on_all(on_ranks):
    A, y, _ = generate(4, 20, 30, 2)
    A[5, 29] = np.nan

    def program(comm):
        with pytest.raises(InputError, match="row 5, column 29"):
            spread(A, y)(comm)

    on_ranks(program)


def test_ranks_with_different_intensities_are_refused():
    A, y, _ = generate(4, 20, 30, 2)
    with pytest.raises(InputError, match="disagree on the intensities"):
        simulate(2, lambda comm: spread(A, y + comm.rank)(comm))


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_solve_goes_on_as_if_never_stopped(method, tmp_path, monkeypatch):
    A, y, _ = generate(5, 100, 131, 3, complex=True, noise=0.05)
    options = {"method": method, "blocks": 4, "tol": 1e-12}
    straight = phase.solve(A, y, max_iter=4, **options)
    simulate(3, spread(A, y, max_iter=2, checkpoint=tmp_path, **options))
    monkeypatch.delattr("distbsca.phase.start.find")
    resumed = simulate(2, spread(A, y, max_iter=4, checkpoint=tmp_path, **options))
    assert whole(resumed) == pytest.approx(straight.x, abs=1e-8)
    assert objectives(resumed[0]) == pytest.approx(objectives(straight), rel=1e-7)


def test_default_blocks_resume_on_other_ranks_but_not_on_other_data(tmp_path):
    A, y, truth = generate(6, 100, 131, 3)
    simulate(3, spread(A, y, max_iter=1, checkpoint=tmp_path))
    for other in ({"y": 2 * y}, {"A": -A}, {"mu": 1.0}, {"start": truth}):
        with pytest.raises(InputError, match="belongs to other"):
            phase.solve(**{"A": A, "y": y} | other, checkpoint=tmp_path)
    assert phase.relative_error(phase.solve(A, y, checkpoint=tmp_path).x, truth) < 1e-4
