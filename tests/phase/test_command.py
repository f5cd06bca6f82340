import json

import numpy as np
import pytest
from scipy import io
from support import assert_refused, python

from distbsca import InputError, phase
from distbsca.phase.__main__ import main
from distbsca.phase.example import generate


def files(folder, A, y):
    np.save(folder / "A.npy", A)
    np.savetxt(folder / "y.csv", y)
    return [str(folder / "A.npy"), str(folder / "y.csv"), "--out", str(folder / "out")]


def test_with_no_arguments_it_scores_itself(tmp_path, capsys):
    assert main(["--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["score"]["relative_error"] < 1e-4 and summary["misfit"] < 1e-4
    assert summary["gap"] is None and summary["parameters"]["mu"] > 0
    assert "20 of the 20 planted" in capsys.readouterr().out


def test_a_complex_matlab_file_gives_results_that_load(tmp_path):
    A, y, truth = generate(0, 100, 150, 3, complex=True)
    io.savemat(file := tmp_path / "data.mat", {"A": A, "y": y})
    assert main([f"{file}:A", f"{file}:y", "--out", str(tmp_path), "--simulate-ranks", "2"]) == 0
    found = phase.load(tmp_path)
    assert found.converged and phase.relative_error(found.x, truth) < 1e-4
    assert found.misfit == json.loads((tmp_path / "summary.json").read_text())["misfit"]
    again = [f"{file}:A", f"{file}:y", "--start", str(tmp_path), "--out", str(tmp_path / "again")]
    assert main(again) == 0
    np.testing.assert_allclose(phase.load(tmp_path / "again").x, found.x, atol=1e-3)
    np.save(tmp_path / "x.npy", np.ones(150))
    with pytest.raises(InputError, match="damaged"):
        phase.load(tmp_path)


@pytest.mark.parametrize(
    ("flags", "words"), [([], "the recovery has failed"), (["--mu", "1e-9"], "proves nothing")]
)
def test_a_failed_recovery_is_a_warning_even_when_quiet(flags, words, tmp_path, capsys):
    A, y, _ = generate(1, 40, 120, 30)
    assert main([*files(tmp_path, A, y), "--quiet", "--tol", "1e-4", *flags]) == 0
    assert words in capsys.readouterr().err


def test_bad_input_is_one_line(tmp_path, capsys):
    line = files(tmp_path, *generate(2, 30, 20, 2)[:2])
    np.save(tmp_path / "zero.npy", np.zeros(20))
    for arguments, words in [
        (line[:1], "needs INTENSITIES"),
        ([*line, "--start", str(tmp_path / "zero.npy")], "the start is zero"),
        ([line[0], str(tmp_path / "zero.npy")], "sizes do not match"),
    ]:
        assert main(arguments) == 2
        (error,) = capsys.readouterr().err.splitlines()
        assert words in error


def test_help_loads_no_numerical_library():
    done = python("-X", "importtime", "-m", "distbsca.phase", "--help")
    assert "--inner" in done.stdout and "numpy" not in done.stderr


@pytest.mark.slow
def test_under_mpirun_bsca_writes_the_same_bits_and_resumes_on_other_ranks(tmp_path):
    A, y, _ = generate(3, 300, 601, 6, noise=0.01)
    line = ["-m", "distbsca.phase", *files(tmp_path, A, y), "--method", "bsca", "--blocks", 7]
    answers = []
    for ranks in (1, 2, 3):
        assert python(*line, ranks=ranks).returncode == 0
        answers.append(np.load(tmp_path / "out" / "x.npy"))
    line += ["--checkpoint", tmp_path / "state"]
    assert python(*line, "--max-iter", 2, ranks=3).returncode == 3
    assert python(*line, ranks=2).returncode == 0
    answers.append(np.load(tmp_path / "out" / "x.npy"))
    assert all(np.array_equal(x, answers[0]) for x in answers)


@pytest.mark.slow
def test_under_mpirun_a_nan_in_one_ranks_columns_is_one_line(tmp_path):
    A, y, _ = generate(4, 30, 20, 2)
    A[3, 19] = np.nan
    assert_refused(python("-m", "distbsca.phase", *files(tmp_path, A, y), ranks=3), "column 19")
