"""Map a block from a file, in the one folder that the worker was given."""

from __future__ import annotations

import contextlib
import mmap
import os
import stat
from pathlib import Path

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.wire.blocks import STAMP_BYTES

_DEEPEST = 64
# Opening a pipe must not wait, and a link that appears after the check must not be followed.
_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_NOFOLLOW", 0)


def map_values(folder: Path, path: str, stamp: str, count: int) -> Array | None:
    """The values of the file that the master has at ``path``, or None if it is not in ``folder``.

    Machines may mount a shared folder at different places, so each tail of the path is tried.
    The stamp tells the right file from any other.
    """
    root, names = Path(os.path.realpath(folder)), path.split("/")[-_DEEPEST:]
    for start in range(len(names)):
        with contextlib.suppress(OSError, ValueError):
            candidate = Path(os.path.realpath(root.joinpath(*names[start:])))
            inside = candidate.is_relative_to(root)
            if inside and (values := _map(candidate, stamp, count)) is not None:
                return values
    return None


def _map(path: Path, stamp: str, count: int) -> Array | None:
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode) or status.st_size != 8 * count + STAMP_BYTES:
        return None
    descriptor = os.open(path, _FLAGS)
    try:
        mapped = mmap.mmap(descriptor, status.st_size, access=mmap.ACCESS_READ)
    finally:
        os.close(descriptor)
    return np.frombuffer(mapped, "<f8", count) if mapped[-STAMP_BYTES:].hex() == stamp else None
