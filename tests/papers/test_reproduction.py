import pytest
from support import ROOT, python


@pytest.mark.slow
def test_the_quick_size_draws_every_figure_of_the_page(tmp_path):
    done = python(ROOT / "benchmarks" / "papers.py", "--quick", "--out", tmp_path, timeout=800)
    assert done.returncode == 0, done.stderr
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == {path.name for path in (ROOT / "docs" / "figures").glob("paper*.png")}
    assert len(drawn) == 6 and "nan" not in done.stdout

    rows = (line.strip("| ").split(" | ") for line in done.stdout.splitlines())
    rates = {row[0]: row[1:] for row in rows if len(row) == 3 and row[0][:2] in ("BC", "A-")}
    assert len(rates) == 9 and all(float(bound) <= 1 for _, bound in rates.values())
    assert float(rates["A-2BSUM"][0]) < -1.8 < float(rates["BCPG, then exact"][0]) < -0.8
