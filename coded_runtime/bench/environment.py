"""The hardware and versions that belong beside every measured figure."""

from __future__ import annotations

import contextlib
import os
import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import zmq

from coded_runtime.machine import blas_environment, usable_cores
from coded_runtime.version import __version__

_LIBRARIES = ("numpy", "scipy", "pyzmq", "msgpack")


def environment(libraries: Iterable[str] = ()) -> dict[str, Any]:
    """Describe this machine. ``libraries`` adds distributions; an absent one has version None."""
    versions = {"coded-runtime": __version__, "libzmq": zmq.zmq_version()}
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "system": platform.platform(),
        "processor": _processor(),
        "cores": usable_cores(),
        "memory_bytes": psutil.virtual_memory().total,
        "load_average": psutil.getloadavg()[0],
        "blas_threads": {n: os.environ[n] for n in blas_environment(1) if n in os.environ},
        "python": platform.python_version(),
        "versions": versions | {name: _version(name) for name in (*_LIBRARIES, *libraries)},
    }


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None
