import numpy as np
import pytest
from scipy import sparse

from distbsca import InputError
from distbsca.io.read import read_table

GRID = np.arange(600.0).reshape(20, 30)


def test_a_table_keeps_its_names_and_gaps(tmp_path):
    (tmp_path / "t.csv").write_text('time,"a,b",c\nmon,1,\ntue,3,4e2\n')
    table = read_table(tmp_path / "t.csv")
    assert (table.columns, table.rows) == (["a,b", "c"], ["mon", "tue"])
    np.testing.assert_array_equal(table.values, [[1, np.nan], [3, 400]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n", "line 2"),
        ("1,2\n3,x\n", "line 2, column 2"),
        ("a,b\n", "no rows"),
        ("", "empty"),
    ],
)
def test_damaged_text_is_located(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.npz", np.savez),
        ("a.npz", lambda path, grid: sparse.save_npz(path, sparse.csr_array(grid))),
    ],
)
def test_binary_files_are_read_whole_or_refused(tmp_path, name, save):
    path = tmp_path / name
    save(path, GRID)
    assert abs(read_table(path).values - GRID).max() == 0
    whole = path.read_bytes()
    for size in (3, 9, 60, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            read_table(path)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickles_are_never_loaded(tmp_path, name, save):
    save(tmp_path / name, np.array([[{}]]))
    with pytest.raises(InputError, match="never loaded"):
        read_table(tmp_path / name)
