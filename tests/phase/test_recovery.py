"""With no options, the signal comes back; when it does not, the misfit says so."""

import numpy as np
import pytest
from scipy import signal, sparse

from distbsca import phase
from distbsca.phase.example import generate
from distbsca.phase.options import METHODS

both_fields = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


def recovers(A, truth, **options):
    found = phase.solve(A, np.abs(A @ truth) ** 2, **options)
    return found.converged and phase.relative_error(found.x, truth) <= 1e-3


def in_random_units(seed, *size):
    A, _, x = generate(seed, *size)
    of_A, of_x = 10 ** np.random.default_rng(seed).uniform(-8, 8, 2)
    return A * of_A, x * of_x


def test_it_recovers_20_nonzeros_of_2000_from_1000_measurements():
    assert sum(recovers(*in_random_units(seed, 1000, 2000, 20)) for seed in range(20)) >= 19


@pytest.mark.slow
def test_it_recovers_at_the_papers_density_and_ratio():
    assert sum(recovers(*in_random_units(seed, 1250, 5000, 50)) for seed in range(20)) >= 17


@both_fields
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_same_path_in_any_units(method, is_complex):
    A, y, truth = generate(1, 200, 300, 4, complex=is_complex)
    plain = phase.solve(A, y, method=method)
    assert plain.converged and phase.relative_error(plain.x, truth) < 1e-4
    for of_A, of_x in [(2.0**-70, 2.0**-10), (2.0**120, 2.0**-40)]:
        other = phase.solve(A * of_A, y * (of_A * of_x) ** 2, method=method)
        assert abs(other.iterations - plain.iterations) <= plain.iterations // 5
        assert phase.relative_error(other.x, truth * of_x) < 1e-4


VARIED = {
    "entries of equal size": lambda A, x, rng: (A, np.sign(x)),
    "signs for a matrix": lambda A, x, rng: (np.sign(A), x),
    "a mean": lambda A, x, rng: (A + 0.3, x),
    "correlated columns": lambda A, x, rng: (signal.lfilter([1], [1, -0.7], A), x),
    "unequal columns": lambda A, x, rng: (A * rng.uniform(0.3, 3, len(x)), x),
    "unequal rows": lambda A, x, rng: (A * rng.uniform(0.3, 3, (len(A), 1)), x),
    "a sparse matrix": lambda A, x, rng: (sparse.csr_array(A * (rng.random(A.shape) < 0.4)), x),
    "row-major": lambda A, x, rng: (np.ascontiguousarray(A), x),
    "a strided view": lambda A, x, rng: (np.repeat(A, 2, axis=1)[::-1, ::2], x),
    "zero rows and columns": lambda A, x, rng: (np.pad(A, 5), np.pad(x, 5)),
}


@both_fields
@pytest.mark.parametrize("name", VARIED)
def test_it_recovers_beyond_the_gaussian_model(name, is_complex):
    A, _, x = generate(2, 400, 500, 6, complex=is_complex)
    assert recovers(*VARIED[name](A, x, np.random.default_rng(0)))


@both_fields
def test_a_dense_signal_comes_back_from_enough_measurements(is_complex):
    A, _, x = generate(0, 360, 60, 60, complex=is_complex)
    assert recovers(A, x)


def test_a_diagonal_matrix_gives_the_magnitudes():
    x = np.array([3.0, 0, -1, 2, 0, 0.5])
    assert np.abs(phase.solve(np.eye(6), x**2).x) == pytest.approx(np.abs(x), abs=1e-3)


@both_fields
@pytest.mark.parametrize("noise", [1e-3, 0.2])
def test_the_error_is_below_the_noise_and_the_misfit_shows_the_noise(noise, is_complex):
    A, y, truth = generate(3, 500, 1000, 10, complex=is_complex, noise=noise)
    assert y.min() < 0 or noise < 0.1
    found = phase.solve(A, y)
    assert found.converged and phase.relative_error(found.x, truth) < 0.7 * noise
    assert 0.5 * noise < found.misfit < 1.1 * noise


@both_fields
def test_a_failed_recovery_has_a_large_misfit(is_complex):
    A, y, truth = generate(4, 120, 400, 60, complex=is_complex)
    found = phase.solve(A, y)
    assert phase.relative_error(found.x, truth) > 0.5
    misfit = np.linalg.norm(np.abs(A @ found.x) ** 2 - y) / np.linalg.norm(y)
    assert found.misfit == pytest.approx(misfit) and misfit > 0.1


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_start_need_only_point_the_right_way(size):
    A, _, x = generate(5, 200, 400, 5)
    assert recovers(A, x, start=size * (x + 0.02 * np.random.default_rng(0).normal(size=400)))


def test_the_error_ignores_a_global_phase_and_nothing_else():
    x = np.array([3.0, 4j])
    assert phase.relative_error(np.exp(2j) * x, x) < 1e-15
    assert phase.relative_error(-2 * x, x) == pytest.approx(1)
    assert phase.relative_error([3.0, -4.0], [3.0, 4.0]) == pytest.approx(1.2)
