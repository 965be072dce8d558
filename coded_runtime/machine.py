"""The cores and memory that this process may really use, container limits included."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

_BLAS_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def usable_cores(root: Path = Path("/")) -> int:
    """Count the usable cores, as the smaller of the CPU affinity and the cgroup quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _cgroups(root, "cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.floor(quota[0] / quota[1]))
    return max(1, min(limits))


def available_memory(root: Path = Path("/")) -> int:
    """Bytes that can still be allocated: free memory, or less under a cgroup or ulimit."""
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    for folder in _cgroups(root, "memory"):
        for limit in _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes"):
            # The kernel gives the page cache back, but for the part that holds files in tmpfs.
            words = _text(folder / "memory.stat").split()
            usage = dict(zip(words[::2], words[1::2], strict=False))
            kinds = ("anon", "shmem") if "anon" in usage else ("total_rss", "total_shmem")
            limits.append(limit - sum(int(usage.get(kind, 0)) for kind in kinds))
    return max(0, min(limits))


def threads_for_each(workers: int) -> int:
    """The BLAS threads for each local worker: its share of the cores, within the user's limit."""
    # OMP_NUM_THREADS may list a number for each level of nesting.
    given = [os.environ.get(name, "").partition(",")[0].strip() for name in _BLAS_VARIABLES]
    limits = [int(text) for text in given if text.isdecimal() and int(text)]
    return min([max(1, usable_cores() // workers), *limits])


def blas_environment(threads: int) -> dict[str, str]:
    """The variables that size every common BLAS. They act only before NumPy is imported."""
    return dict.fromkeys(_BLAS_VARIABLES, str(threads))


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup folders and their ancestors, under version 1 or 2."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = root / "sys/fs/cgroup" / (controller if controllers else "")
            own = Path(path.lstrip("/"))
            yield from (top / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    try:
        return [int(word) for name in names for word in _text(folder / name).split()]
    except ValueError:  # "max": no limit
        return []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
