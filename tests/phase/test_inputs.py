import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from distbsca import InputError, phase
from distbsca.phase.example import generate
from distbsca.phase.options import METHODS

A, Y, X = generate(0, 60, 40, 2)


def spoiled(array, place, value=np.nan):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"start": np.zeros(40)}, "the start is zero"),
        ({"start": np.ones(39)}, "the start has 39 entries.* 40 columns"),
        ({"start": spoiled(X, 3)}, "the start has nan at position 3"),
        ({"start": 1e200 * X}, "the start's largest intensity"),
        ({"A": spoiled(A, np.s_[:, 0], 0), "start": np.eye(40)[0]}, "maps the start to zero"),
        ({"y": Y[1:]}, "59 intensities.* 60 rows"),
        ({"A": A.T}, "transposing"),
        ({"y": np.ones((30, 2))}, "one dimension"),
        ({"y": Y + 0j}, "real numbers"),
        ({"y": spoiled(Y, 7)}, "intensities has nan at position 7"),
        ({"y": 1e100 * Y}, "other units"),
        ({"A": spoiled(A, (4, 33)), "blocks": 4}, "nan in row 4, column 33"),
        ({"A": sparse.csr_array(spoiled(A + 0j, (4, 33), np.inf))}, "in row 4, column 33"),
        ({"A": A[0]}, "two dimensions"),
        ({"A": A[:, :0]}, "0 columns"),
        ({"A": [["a"]]}, "numbers"),
        ({"mu": -1}, "mu must be"),
        ({"mu": np.nan}, "mu must be"),
        ({"blocks": 0}, "blocks must be"),
        ({"inner": 0}, "inner must be"),
        ({"method": "newton"}, "method must be"),
        ({"method": "bgd", "inner": 2}, "inner goes with"),
        ({"rule": "random"}, "rule goes with"),
        ({"discount": 0.1}, "discount goes with"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(InputError, match=words):
        phase.solve(**{"A": A, "y": Y} | change)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [None, X])
def test_intensities_of_zero_give_zero(method, start):
    found = phase.solve(A, np.zeros(60), method=method, start=start)
    assert found.converged and not found.x.any() and found.misfit == found.objective == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("change", [{"y": -Y}, {"A": 0 * A}, {"mu": 1e12}], ids=["y", "A", "mu"])
def test_where_zero_is_best_the_misfit_is_one(method, change):
    found = phase.solve(**{"A": A, "y": Y, "method": method} | change)
    assert found.converged and not found.x.any() and found.misfit == pytest.approx(1)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1)])
def test_the_smallest_problems_are_fitted(shape):
    assert phase.solve(np.ones(shape, int).tolist(), [4] * shape[0], blocks=9).misfit < 1e-4


def test_a_complex_start_makes_the_signal_complex():
    truth = X + 1j * np.roll(X, 1)
    found = phase.solve(A, np.abs(A @ truth) ** 2, start=truth + 0.01)
    assert phase.relative_error(found.x, truth) < 1e-4


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("method", METHODS)
def test_the_matrix_is_neither_changed_nor_copied(method, order):
    A, y, _ = generate(1, 400, 4000, 4)
    A = np.asarray(A, order=order)
    A.flags.writeable = y.flags.writeable = False
    phase.solve(A[:, :5], y, method=method, max_iter=1)  # imports
    tracemalloc.start()
    phase.solve(A, y, method=method, blocks=2, max_iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * A.nbytes
