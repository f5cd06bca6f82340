"""The package as a user installs it, away from the checkout."""

import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


def run(*line, cwd):
    done = subprocess.run(line, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_wheel_and_a_git_url_both_run_the_main_job(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", "dist", ROOT, cwd=tmp_path)
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    (wheel,), tools = (tmp_path / "dist").glob("*.whl"), tmp_path / "env" / "bin"
    for source in (f"{wheel}[mpich]", f"git+{ROOT.as_uri()}"):
        run(tools / "pip", "install", "-q", source, cwd=tmp_path)
        job = tools / "mpirun", "-n", "2", tools / "python", "-m", "distbsca.anomaly"
        assert "converged" in run(*job, cwd=tmp_path)
        run(tools / "pip", "uninstall", "-qy", "distbsca", cwd=tmp_path)
