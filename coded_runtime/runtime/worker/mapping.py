"""Map a block from a file, in the one folder that the worker was given."""

from __future__ import annotations

import contextlib
import mmap
import os
import re
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.runtime.wire.segments import RowsFile
from coded_runtime.store.packings.packing import STAMP_BYTES

_DEEPEST = 64
# Opening a pipe must not wait, and a link that appears after the check must not be followed.
_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_NOFOLLOW", 0)


def map_values(folder: Path, path: str, stamp: str, count: int) -> Array | None:
    """The values of the file that the master has at ``path``, or None if it is not in ``folder``.

    The stamp tells the right file from any other.
    """
    for mapped in _maps(folder, path, lambda status: status.st_size == 8 * count + STAMP_BYTES):
        if mapped[-STAMP_BYTES:].hex() == stamp:
            return np.frombuffer(mapped, "<f8", count)
    return None


def map_matrix(folder: Path, file: RowsFile, width: int) -> Any:
    """Likewise for a plain array, whose file must be exactly as the master found it."""
    if not re.fullmatch(r"[<>|](b1|[iu][1248]|f[248])", file.dtype):
        return None
    for mapped in _maps(folder, file.path, lambda s: [s.st_size, abs(s.st_mtime_ns)] == file.state):
        with contextlib.suppress(ValueError, OverflowError):
            values = np.frombuffer(mapped, file.dtype, file.height * width, file.start)
            return values.reshape((file.height, width), order="F" if file.by_column else "C")
    return None


def _maps(folder: Path, path: str, fits: Callable[[os.stat_result], bool]) -> Iterator[mmap.mmap]:
    """Machines may mount a shared folder at different places, so each tail of the path is tried."""
    root, names = Path(os.path.realpath(folder)), path.split("/")[-_DEEPEST:]
    for start in range(len(names)):
        with contextlib.suppress(OSError, ValueError):
            candidate = Path(os.path.realpath(root.joinpath(*names[start:])))
            if not candidate.is_relative_to(root):
                continue
            if stat.S_ISREG((status := candidate.lstat()).st_mode) and fits(status):
                descriptor = os.open(candidate, _FLAGS)
                try:
                    mapped = mmap.mmap(descriptor, status.st_size, access=mmap.ACCESS_READ)
                finally:
                    os.close(descriptor)
                yield mapped
