import pytest
from support import python

KERNEL = """
from distbsca.engine.compiled import kernel

@kernel("f8(f8)")
def double(x):
    return 2 * x
"""
USE = "from little import double; print(double(2), sum(double.stats.cache_hits.values()))"


def test_kernels_are_cached_and_survive_a_damaged_cache(tmp_path):
    (tmp_path / "little.py").write_text(KERNEL)
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def use():
        return python("-c", USE, cwd=tmp_path, env=env).stdout.split()

    assert use() == ["4.0", "0"]
    assert use() == ["4.0", "1"]
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert use() == ["4.0", "0"]


@pytest.mark.slow
def test_eight_ranks_start_on_a_cold_cache(tmp_path):
    done = python("-m", "distbsca.anomaly", ranks=8, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
def test_eight_ranks_start_with_nowhere_to_cache(tmp_path):
    # Root ignores permissions, so the only folder that Numba may use lies below a plain file.
    (tmp_path / "file").touch()
    env = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    assert "no locator" in python("-c", _cached(tmp_path), cwd=tmp_path, env=env).stderr
    done = python("-m", "distbsca.anomaly", ranks=8, env=env)
    assert done.returncode == 0, done.stderr


def _cached(folder):
    (folder / "plain.py").write_text("import numba\n@numba.njit(cache=True)\ndef f(): pass\n")
    return "import plain"
