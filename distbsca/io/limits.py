"""How much memory this process may use, and how much of it a file may ask for."""

import math
import os
import resource
from functools import cache
from pathlib import Path

from distbsca.errors import InputError

# Measurements pack by a factor of 3 to 30. Beyond both of these, a packed text holds no data.
PACKED_SIZE, PACKED_RATIO = 500e6, 250


def memory_limit() -> float:
    """Bytes: the least of the host's memory, the limits of its control groups, and `ulimit -v`."""
    limits = [host_memory_limit()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    return float(min(limits))


def host_memory_limit() -> float:
    """Bytes that a job's processes on this host share. `ulimit -v` holds for each alone."""
    return float(min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_group_limits()]))


@cache  # reading them takes as long as a small fit
def _group_limits() -> list[int]:
    """Containers and SLURM set these, on the process's own group or on one above it."""
    limits = []
    for line in _text(Path("/proc/self/cgroup")).splitlines():
        _, controller, name = line.split(":", 2)
        file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents) if file else ():
            limits.append(_text(Path("/sys/fs/cgroup", controller, level, file or "")).strip())
    return [int(limit) for limit in limits if limit.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"


def require_room(source: str, needed: float, what: str, remedy: str = "") -> None:
    """Refuse, before anything is allocated, what this process could not hold."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{source} {what}, which needs {size_text(needed)} of memory, and this host allows "
            f"{size_text(limit)}. "
            + (remedy or "If that is right, save it as npy or HDF5 and run on more hosts")
        )


def require_shape(
    source: str, shape: tuple[int, ...], entry: float = 8, nonzeros: int | None = None
) -> None:
    """`entry` is the bytes that one value takes while it is read. A sparse matrix has `nonzeros`.

    Each row and column costs a few words too, in pointers and in the vectors of any solve.
    """
    if min(shape, default=0) < 0:
        raise InputError(f"{source} is damaged: it declares the shape {shape}. Save it again")
    needed = entry * math.prod(shape) if nonzeros is None else (entry + 8) * nonzeros
    needed += 64 * sum(shape) if nonzeros is not None or 0 in shape else 0
    require_room(source, needed, f"declares {shape_text(shape)} values")


def require_unpacked(source: str, packed: float, unpacked: float) -> None:
    """A text is held once as it is and once as numbers."""
    what = f"unpacks to about {size_text(unpacked)}"
    require_room(source, 2 * unpacked, what)
    if unpacked > max(PACKED_SIZE, PACKED_RATIO * packed):
        raise InputError(
            f"{source} {what}, {unpacked / packed:.0f} times its size. Beyond "
            f"{size_text(PACKED_SIZE)}, the limit is {PACKED_RATIO} times. If it is real data, "
            "unpack it or save it as npy"
        )


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "1"
