"""How much more memory this process can get, within the limits of its container or batch job."""

import ctypes
import gc
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# By control-group version: the folder, the limit, the use, and the file cache that the use includes.
_VERSION_2 = "", "memory.max", "memory.current", ("inactive_file", "active_file")
_VERSION_1 = (
    "memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)
# ulimit -v also counts unused addresses: of libraries still to load, and each thread's stack and heap.
_LIBRARY_ADDRESSES, _THREAD_ADDRESSES = 48 << 20, 72 << 20


def available_bytes(root: Path = Path("/"), threads: int = 1) -> tuple[int, str]:
    """The bytes, and what bounds them."""
    bounds = [(psutil.virtual_memory().available, "this machine")]
    bounds += [(room, "this container or batch job") for room in _control_groups(root)]
    process = psutil.Process()
    if (
        hasattr(psutil, "RLIMIT_AS")
        and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY
    ):
        unused = _LIBRARY_ADDRESSES + _THREAD_ADDRESSES * threads * (threads > 1)
        bounds.append((limit - process.memory_info().vms - unused, "the limit of ulimit -v"))
    room, bound = min(bounds)
    return max(room, 0), bound


def spare_bytes(threads: int, memory_gb: float | None) -> float:
    """What this process may still take, within the user's limit too."""
    allowed = 1e9 * memory_gb - psutil.Process().memory_info().rss if memory_gb else math.inf
    return max(min(available_bytes(threads=threads)[0], allowed), 0)


def release_memory() -> None:
    """Hand back what has been freed. glibc would keep arrays of up to 32 MB, with gaps that add up."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries lack the call.
        ctypes.CDLL(None).malloc_trim(0)


def _control_groups(root: Path) -> Iterator[int]:
    """The room in this process's groups and in all above them."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, use, caches = _VERSION_1 if controllers else _VERSION_2
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            with suppress(OSError, ValueError):  # No such group is mounted, or its limit is "max".
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield room + sum(int(figures.get(cache, 0)) for cache in caches)
