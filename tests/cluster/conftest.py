from types import SimpleNamespace

import pytest

from benchmarks import workload
from distbsca.anomaly import load
from distbsca.anomaly.__main__ import main


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    """Files whose path a careless script would mangle, and the answer of a serial run."""
    folder = tmp_path_factory.mktemp("problem") / 'it\'s "a" $HOME *'
    folder.mkdir()
    arguments = workload.save(folder, links=30, flows=200, times=300)
    assert main([*arguments, "--out", str(folder / "serial"), "--quiet"]) == 0
    optimum = load(folder / "serial").objective

    def assert_solved(out, ranks):
        result = load(out)
        assert (result.converged, result.ranks) == (True, ranks)
        assert result.objective == pytest.approx(optimum, rel=1.1e-6)
        return result

    return SimpleNamespace(arguments=arguments, assert_solved=assert_solved)
