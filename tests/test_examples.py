import pytest
from support import ROOT, python

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_prints_its_finding(path, tmp_path):
    done = python(path, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in EXAMPLES if "world()" in path.read_text()], ids=lambda path: path.stem
)
def test_a_distributed_example_speaks_once_under_mpirun(path, tmp_path):
    alone, spread = python(path, cwd=tmp_path), python(path, cwd=tmp_path, ranks=3)
    assert spread.returncode == 0, spread.stderr
    assert len(spread.stdout.splitlines()) == len(alone.stdout.splitlines())
