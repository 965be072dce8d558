"""What ZeroMQ needs of the host. It aborts the whole process when it lacks a file or a thread."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator

import zmq

from coded_runtime.errors import ClusterError
from coded_runtime.machine import memory_ulimits

# ZeroMQ's mailboxes and pollers, blocks, the pipes of a starting worker, and modules that load.
_FILES_BESIDE_CONNECTIONS = 32
_THREADS = 4  # two of ZeroMQ's, the keeper and the one that checks keys


def reserve_files(connections: int) -> None:
    """Make room for these connections, raising the soft limit on open files if it is too low."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = _open_files(soft) + _FILES_BESIDE_CONNECTIONS + connections
    # The larger figure leaves room for spares, and for connections that are being replaced.
    for wanted in (needed + _FILES_BESIDE_CONNECTIONS + connections, needed):
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
    raise ClusterError(
        f"this process needs {needed} open files, but its limit is {soft} and cannot be raised "
        "that far; raise the hard limit (ulimit -Hn), or use fewer workers"
    )


def check_threads() -> None:
    """Start as many threads as a master needs, and see that the system runs them."""
    release, started = threading.Event(), []
    system_ids = {threading.get_native_id()}

    def hold() -> None:
        system_ids.add(threading.get_native_id())
        release.wait()

    try:
        for _ in range(_THREADS):
            thread = threading.Thread(target=hold, daemon=True)
            thread.start()
            started.append(thread)
    except RuntimeError as error:
        remedy = "raise ulimit -u, or the container's limit on processes"
        if flags := memory_ulimits():
            remedy = f"it may lack the memory under ulimit {min(flags)}, or else {remedy}"
        problem = f"this process cannot start {_THREADS} more threads ({error})"
        raise ClusterError(f"{problem}; {remedy}") from None
    finally:
        release.set()
        for thread in started:
            thread.join()
    if len(system_ids) == 1:
        raise ClusterError(
            "a cluster needs real threads, and gevent or eventlet has replaced them; "
            "solve in a process that is not monkey-patched"
        )


@contextlib.contextmanager
def refusals_as_errors(task: str) -> Iterator[None]:
    """Whatever the system refuses inside the block becomes a ClusterError."""
    try:
        yield
    except (OSError, zmq.ZMQError) as error:
        raise ClusterError(f"cannot {task}: {error}") from None


def _open_files(limit: int) -> int:
    try:
        return len(os.listdir("/proc/self/fd" if sys.platform == "linux" else "/dev/fd"))
    except OSError as error:
        return limit if error.errno == errno.EMFILE else 0
