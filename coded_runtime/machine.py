"""The cores and memory that this process may really use, container limits included."""

from __future__ import annotations

import math
import os
import signal
import sys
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
    for flag, limit in memory_ulimits().items():
        used = psutil.Process().memory_info()
        limits.append(limit - (used.vms if flag == "-v" else getattr(used, "data", 0)))
    for folder in _cgroups(root, "memory"):
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        for limit in (number for name in names for number in _numbers(folder, name)):
            # The kernel gives the page cache back, but for the part that holds files in tmpfs.
            words = _text(folder / "memory.stat").split()
            usage = dict(zip(words[::2], words[1::2], strict=False))
            kinds = ("anon", "shmem") if "anon" in usage else ("total_rss", "total_shmem")
            limits.append(limit - sum(int(usage.get(kind, 0)) for kind in kinds))
    return max(0, min(limits))


def memory_ulimits() -> dict[str, int]:
    """The limits in bytes that ``ulimit`` has set on this process's memory, by their flags."""
    if sys.platform == "win32":
        return {}
    import resource

    kinds = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
    found = {flag: resource.getrlimit(kind)[0] for flag, kind in kinds.items()}
    return {flag: limit for flag, limit in found.items() if limit != resource.RLIM_INFINITY}


def ending_signals() -> list[signal.Signals]:
    """Those that ask a job to end. SIGHUP is not one of them if it is ignored, as under nohup."""
    hang_up = getattr(signal, "SIGHUP", None)
    heeded = hang_up is not None and signal.getsignal(hang_up) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([hang_up] if hang_up and heeded else [])]


def idle_cores(root: Path = Path("/")) -> int:
    """How many of the usable cores no other process is running on just now. It is at least 1."""
    cores = usable_cores(root)
    if len(words := _text(root / "proc/loadavg").split()) < 4:
        return cores
    states = (_text(task / "stat").rpartition(") ")[2][:1] for task in _own_threads(root))
    others = int(words[3].partition("/")[0]) - sum(state == "R" for state in states)
    return max(1, min(cores, (os.cpu_count() or cores) - others))


def threads_for_each(workers: int) -> int:
    """The BLAS threads for each local worker: its share of the cores, within the user's limit."""
    # OMP_NUM_THREADS may list a number for each level of nesting.
    names = (name for name in _BLAS_VARIABLES if not _is_set_by_dask(name))
    given = [os.environ.get(name, "").partition(",")[0].strip() for name in names]
    limits = [int(text) for text in given if text.isdecimal() and int(text)]
    return min([max(1, usable_cores() // workers), *limits])


def blas_environment(threads: int) -> dict[str, str]:
    """The variables that size every common BLAS. They act only before NumPy is imported."""
    return dict.fromkeys(_BLAS_VARIABLES, str(threads))


def _is_set_by_dask(name: str) -> bool:
    """Dask's nanny sets such variables in its own process, though they are meant for its worker."""
    if "distributed" not in sys.modules or name not in os.environ:
        return False
    import psutil

    meant = sys.modules["dask"].config.get("distributed.nanny.pre-spawn-environ", {}).get(name)
    return str(meant) == os.environ[name] and psutil.Process().environ().get(name) != str(meant)


def _own_threads(root: Path) -> list[Path]:
    try:
        return list((root / "proc/self/task").iterdir())
    except OSError:
        return []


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
