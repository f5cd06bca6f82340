"""Numba kernels: compiled for one signature at import, and cached on disk where that can be."""

import socket
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from typing import Any

from distbsca.parallel import Comm

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_importing = threading.Lock()


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function that Python calls."""
    from numba import njit

    def build(function: Callable[..., Any]) -> Any:
        try:
            return njit(signature, cache=True, **_OPTIONS)(function)
        except Exception:
            # No writable folder, a full disk or a damaged cache. A fault in the code recurs below.
            return njit(signature, **_OPTIONS)(function)

    return build


def inline(function: Callable[..., Any]) -> Any:
    """Mark a helper that only kernels call."""
    from numba import njit

    return njit(inline="always", **_OPTIONS)(function)


def leaf(function: Callable[..., Any]) -> Any:
    """Mark a helper that allocates nothing, and so need not count references in a hot loop."""
    from numba import njit

    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(forceinline=True, **bare, **_OPTIONS)(function)


def load(comm: Comm, *modules: str) -> None:
    """Import modules of kernels. One rank on each host goes first and fills the cache."""
    loaded = all(module in sys.modules for module in modules)
    hosts, done = zip(*comm.collect((socket.gethostname(), loaded)), strict=True)
    if all(done):
        return
    first = hosts.index(hosts[comm.rank]) == comm.rank
    for turn in (first, not first):
        with comm.together(), _importing:
            if turn:
                for module in modules:
                    import_module(module)
