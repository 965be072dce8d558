"""Start a worker as a child process, and make sure that it ends."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from coded_runtime.errors import ClusterError
from coded_runtime.machine import available_memory, blas_environment

_TERMINATE_SECONDS = 1.0


def check_interpreter() -> None:
    """Check that workers can be started as ``python -m``. A frozen program would start itself."""
    if getattr(sys, "frozen", False) or "__compiled__" in globals() or not sys.executable:
        raise ClusterError(
            "a frozen or embedded program has no Python to start local workers with; start "
            "`coded-runtime worker` from an ordinary installation, and listen for it"
        )
    if subprocess.Popen.__module__.startswith("gevent"):
        raise ClusterError(
            "gevent has replaced the subprocess module with one that cannot start local workers; "
            "solve in a process that is not monkey-patched"
        )


def reading_flags(workers: int) -> list[str]:
    """The flags of workers that their master's user has started, and that share one machine."""
    return ["--read-described", "--cache-size", str(available_memory() / 4 / workers / 2**30)]


def start_worker(arguments: Sequence[str], threads: int, log: Path) -> subprocess.Popen[bytes]:
    """Run ``coded-runtime worker``, bound to end with this process.

    On Linux it ends with the calling *thread*, so call this from one that lasts.
    """
    package_parent = str(Path(__file__).parents[3])
    # The child sees the modules that we see, but not a stray numpy.py in the working folder.
    # Imports pass over any entry that is not a string.
    entries = sys.path[0 if sys.flags.safe_path else 1 :]
    search_path = [entry for entry in entries if isinstance(entry, str) and entry]
    if package_parent not in search_path:
        search_path.insert(0, package_parent)
    environment = os.environ | blas_environment(threads)
    environment["PYTHONPATH"] = os.pathsep.join(search_path)
    if "distributed" in sys.modules:
        # Dask sets it for its own workers. Ours would fetch every reply's memory from the system.
        environment.pop("MALLOC_TRIM_THRESHOLD_", None)
    command = [sys.executable, "-P", "-m", "coded_runtime", "worker", *arguments]
    with log.open("wb") as output:
        return subprocess.Popen(
            [*command, "--parent", str(os.getpid())],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,  # Ctrl-C in a terminal or notebook is for the master alone
        )


def stop_processes(processes: Sequence[subprocess.Popen[bytes]]) -> None:
    """Terminate, kill whatever is left after a second, and reap."""
    running = [process for process in processes if process.poll() is None]
    watched = []
    for process in running:
        with contextlib.suppress(psutil.NoSuchProcess):
            handle = psutil.Process(process.pid)
            if handle.status() == psutil.STATUS_STOPPED:  # it cannot act on SIGTERM
                handle.kill()
            else:
                handle.terminate()
            watched.append(handle)
    _, survivors = psutil.wait_procs(watched, timeout=_TERMINATE_SECONDS)
    for handle in survivors:
        with contextlib.suppress(psutil.NoSuchProcess):
            handle.kill()
    for process in running:
        process.wait()


def last_words(log: Path) -> str:
    """The last line that a worker wrote."""
    lines = []
    with contextlib.suppress(OSError):
        lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1] if lines else "it wrote nothing"
