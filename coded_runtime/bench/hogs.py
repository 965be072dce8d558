"""Real stragglers: busy processes that take a core away from some local workers."""

from __future__ import annotations

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

import psutil

from coded_runtime.arrays import as_count
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.machine import usable_cores
from coded_runtime.runtime.launchers.processes import stop_processes

logger = logging.getLogger(__name__)

_MOST_PER_CORE = 16
# The pipe closes however the parent ends, SIGKILL included.
_HOG = """
import os, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0))).start()
os.write(1, b"!")
while True:
    pass
"""


@contextlib.contextmanager
def cpu_hogs(count: int, pids: Sequence[int] | None) -> Iterator[list[int]]:
    """Run ``count`` hogs against the workers ``pids``, and yield the slots that compete with them.

    Hog i and worker i are pinned to one core. One worker at least, and one core if there are two,
    stay free of hogs. Without ``pids``, or where the system cannot pin, its scheduler places them.
    """
    if as_count(count, "hogs") > (most := _MOST_PER_CORE * usable_cores()):
        raise InputError(f"hogs may be at most {most} on this machine, not {count}")
    with contextlib.ExitStack() as stack:
        hogs = [_start(stack).pid for _ in range(count)]
        yield _place(stack, hogs, pids) if hogs and pids is not None else []


def _start(stack: contextlib.ExitStack) -> subprocess.Popen[bytes]:
    command, pipe = [sys.executable, "-I", "-S", "-c", _HOG], subprocess.PIPE
    hog = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
    stack.enter_context(hog)
    stack.callback(stop_processes, [hog])
    if hog.stdout is None or not hog.stdout.read(1):
        raise ClusterError("a CPU hog could not start")
    return hog


def _place(stack: contextlib.ExitStack, hogs: list[int], workers: Sequence[int]) -> list[int]:
    if not hasattr(os, "sched_setaffinity"):
        logger.warning("this system cannot pin processes, so the hogs may slow any worker or none")
        return []
    cores = sorted(os.sched_getaffinity(0))
    policy = os.sched_getscheduler(0)
    slowed = min(len(hogs), max(1, len(workers) - 1))
    hogged = cores[-min(slowed, max(1, len(cores) - 1)) :]
    free = cores[: -len(hogged)] or cores
    for number, pid in enumerate(hogs):
        _schedule(pid, [hogged[number % len(hogged)]], policy)
    # The master keeps off the hogs' cores too, or it would be the straggler.
    for slot, pid in enumerate([*workers, os.getpid()]):
        stack.callback(_schedule, pid, cores, policy)
        if slot < slowed:
            # Linux lets a task that wakes jump the queue, which would hide the hog from a short
            # product. A batch task has the same share of the core, but waits for its turn.
            _schedule(pid, [hogged[slot % len(hogged)]], os.SCHED_BATCH)
        else:
            _schedule(pid, free, policy)
    return list(range(slowed))


def _schedule(pid: int, cores: list[int], policy: int) -> None:
    try:
        for thread in psutil.Process(pid).threads():
            os.sched_setaffinity(thread.id, cores)
            os.sched_setscheduler(thread.id, policy, os.sched_param(0))
    except (psutil.NoSuchProcess, ProcessLookupError):
        pass
    except OSError as error:
        logger.warning("cannot place process %d beside the hogs: %s", pid, error.strerror)
