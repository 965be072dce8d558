"""Refuse input that cannot fit in memory before loading it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from coded_runtime.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# By controller: the files of the limit and of the use, and the prefix of the cache's counters.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_bytes() -> int:
    """What this process may still take: the least that machine, container and ulimit leave."""
    return max(0, min([psutil.virtual_memory().available, *_cgroup_room(), *_ulimit_room()]))


def check_dense(name: str, shape: Sequence[int], loaded_itemsize: int = 8) -> None:
    """Check for room for an array as loaded (0 bytes an entry if mapped), and in float64."""
    what = f"a {' x '.join(f'{length:,}' for length in shape)} array"
    _check(name, what, math.prod(shape) * (loaded_itemsize + 8))


def check_sparse(name: str, shape: Sequence[int], entries: int) -> None:
    """Check for room for two copies of a sparse matrix, and a few vectors along each side."""
    what = f"a {' x '.join(f'{length:,}' for length in shape)} matrix of {entries:,} entries"
    _check(name, what, 2 * 12 * entries + 4 * 8 * sum(shape))


def _check(name: str, what: str, needed: int) -> None:
    available = available_bytes()
    if needed > available:
        raise InputError(
            f"{name} does not fit in memory: {what} needs {_size(needed)} with the solver's "
            f"float64 copy, and {_size(available)} is available"
        )


def _size(count: int) -> str:
    for unit, power in (("TB", 12), ("GB", 9), ("MB", 6)):
        if count >= 10**power:
            return f"{count / 10**power:,.1f} {unit}"
    return f"{count / 1000:.1f} kB"


def _cgroup_room() -> Iterator[int]:
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controller, group in memberships:
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, prefix = _CGROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        # Every ancestor's limit binds too, and a container sees its own group as the root.
        for folder in (_CGROUPS / controller / level for level in (own, *own.parents)):
            with suppress(OSError, ValueError):  # No such file, or the limit is "max".
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                yield room + _cached_bytes(folder, prefix)


def _cached_bytes(folder: Path, prefix: str) -> int:
    """The file cache, which counts as used but gives way on demand."""
    try:
        counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except OSError:
        return 0
    return sum(int(counters.get(prefix + key, 0)) for key in ("active_file", "inactive_file"))


def _ulimit_room() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
