import csv
import json

import numpy as np
import pytest
from support import assert_refused, python

from distbsca import subspace
from distbsca.subspace.__main__ import main
from distbsca.subspace.example import generate, misclassification


def test_the_example_scores_itself(tmp_path, capsys):
    assert main(["--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["score"]["misclassification"] == 0 and summary["gap"] <= 1e-6
    assert "0.00% misclassified" in capsys.readouterr().out


def test_named_points_on_real_ranks(tmp_path):
    points, truth = generate(0, 3, True, each=20, features=12)
    with open(tmp_path / "points.csv", "w", newline="") as file:
        rows = ([f"=p{i}", *point] for i, point in enumerate(points.tolist()))
        csv.writer(file).writerows([["name", *(f"x{j}" for j in range(12))], *rows])
    flags = ["--clusters", 3, "--affine", "--out", tmp_path / "out"]
    done = python("-m", "distbsca.subspace", tmp_path / "points.csv", *flags, ranks=3)
    assert done.returncode == 0, done.stderr
    result, serial = subspace.load(tmp_path / "out"), subspace.solve(points, 3, affine=True)
    assert result.ranks == 3 and misclassification(result.labels, truth) == 0
    assert abs(result.coefficients - serial.coefficients).max() < 1e-7
    assert (tmp_path / "out" / "labels.csv").read_text().splitlines()[1] == "0,'=p0,0"


def test_stopping_short_still_writes_labels(tmp_path):
    assert main(["--max-iter", "0", "--quiet", "--out", str(tmp_path)]) == 3
    assert np.load(tmp_path / "labels.npy").shape == (1000,)


@pytest.mark.parametrize(
    ("points", "flags", "words"),
    [
        (np.eye(3), [], "--clusters N is needed"),
        (np.eye(3), ["--clusters", "4"], "more clusters than points"),
        (np.diag([1, np.nan]), ["--clusters", "2"], "points.npy has nan in row 1, column 1"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, capsys, points, flags, words):
    np.save(tmp_path / "points.npy", points)
    assert main([str(tmp_path / "points.npy"), *flags, "--simulate-ranks", "4"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_a_missing_file_is_refused(tmp_path):
    assert_refused(python("-m", "distbsca.subspace", tmp_path / "x.npy", "--clusters", 2), "x.npy")


def test_a_row_of_totals_is_not_taken_for_a_point(tmp_path, capsys):
    (tmp_path / "points.csv").write_text("name,x,y\na,1,2\nb,3,1\nTotal,4,3\n")
    assert main([str(tmp_path / "points.csv"), "--clusters", "2"]) == 2
    assert "'Total' is not a point" in capsys.readouterr().err
