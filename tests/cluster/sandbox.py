"""Namespaces for test daemons, hosts and disks, of which nothing outlives the test."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"


def need(*programs):
    if absent := [name for name in programs if not shutil.which(name, path=PATH)]:
        pytest.skip(f"not installed: {', '.join(absent)}")


def wait_for(condition, seconds=120, explain=str):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"nothing happened in {seconds} s. {explain()}"
        time.sleep(0.1)
    return found


class Sandbox:
    """Its own processes, mounts and network, which has only loopback."""

    def __init__(self, pid, folder):
        self.pid, self.folder, self.env = pid, folder, os.environ | {"PATH": PATH}

    def run(self, *line, check=True, env=None, timeout=180):
        spaces = {"net": "net", "mount": "mnt", "pid": "pid_for_children"}
        enter = [f"--{flag}=/proc/{self.pid}/ns/{name}" for flag, name in spaces.items()]
        done = subprocess.run(
            ["nsenter", *enter, "env", "-C", self.folder, *map(str, line)],
            env=self.env | (env or {}), stdin=subprocess.DEVNULL, capture_output=True, text=True,
            timeout=timeout,
        )  # fmt: skip
        assert not (check and done.returncode), f"{line}: {done.stdout}{done.stderr}"
        return done

    def require(self, script, what):
        """Run a shell script that a kernel or a container may refuse."""
        if (done := self.run("sh", "-ec", script, check=False)).returncode:
            pytest.skip(f"{what} is not available: {done.stderr.strip()}")

    def inside(self, path):
        """The path by which this process sees a file on one of the sandbox's mounts."""
        return Path(f"/proc/{self.pid}/root", Path(path).relative_to("/"))


@contextmanager
def sandbox(folder):
    """The first process ends when our pipe to it closes, even if we are killed.

    The kernel then ends all others, and the mounts and interfaces go with them.
    """
    need("unshare", "nsenter", "ip")
    if os.geteuid() != 0:
        pytest.skip("making namespaces needs root")
    line = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "bash", "-c", "echo up; cat; :"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(line, text=True, **pipes) as first:
        if not first.stdout.readline():
            pytest.skip(f"namespaces are not available: {first.stderr.read().strip()}")
        box = Sandbox(first.pid, folder)
        box.require("mount -t tmpfs none /run; ip link set lo up", "a private /run and network")
        yield box
