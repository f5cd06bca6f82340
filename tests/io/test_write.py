import os
from pathlib import Path

import pytest

from distbsca.io.write import as_cell, check_writable, publish

EARLIER = {"P.npy": "old", "summary.json": "old", "notes.txt": "the user's"}


@pytest.fixture
def folder(tmp_path):
    for name, text in EARLIER.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def write_new(folder):
    with publish(folder) as staging:
        for name in ("summary.json", "P.npy", "x.npy"):
            (staging / name).write_text("new")


def test_new_results_replace_only_their_own_files(folder):
    write_new(folder)
    assert contents(folder) == EARLIER | {"P.npy": "new", "summary.json": "new", "x.npy": "new"}
    assert len(os.listdir(folder)) == 4


@pytest.mark.parametrize("failing", range(5))
def test_a_failure_at_any_rename_keeps_the_earlier_results(folder, monkeypatch, failing):
    rename, calls = Path.replace, []

    def unreliable(source, target):
        now = contents(folder)
        assert "summary.json" not in now or now["summary.json"] == now["P.npy"]
        calls.append(source)
        if len(calls) == failing + 1:
            raise OSError("disk full")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(OSError, match="disk full"):
        write_new(folder)
    assert contents(folder) == EARLIER
    assert len(os.listdir(folder)) == 3


def test_trying_a_folder_out_leaves_nothing(tmp_path):
    check_writable(tmp_path / "a" / "b")
    assert not os.listdir(tmp_path)


def test_formulas_become_text_and_numbers_stay():
    cells = ["=A1", " @x", "-1+2", "-5", "a=b"]
    assert [as_cell(cell) for cell in cells] == ["'=A1", "' @x", "'-1+2", "-5", "a=b"]
