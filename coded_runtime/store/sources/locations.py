"""The one place where a source's files are identified and opened.

A source reaches its bytes only through ``Location.local_path``. So a rule on what may be read, or
another kind of address, has to be added here and nowhere else.
"""

from __future__ import annotations

import hashlib
import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from coded_runtime.errors import InputError

_fetched = [0]


class Guard(Protocol):
    """What a Location needs of a worker's ``Access``."""

    cloud_role: bool

    def check_address(self, address: str) -> None: ...


@dataclass(frozen=True)
class Location:
    """The absolute address of a file or folder, and its identity when it was described."""

    address: str
    identity: str | None = None
    """None if changes are not to be looked for, as in a temporary copy of a pipe."""
    guard: Guard | None = field(default=None, compare=False, repr=False)
    """Decides whether it may be opened. The master has none, and may open anything."""

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> Location:
        """Identify a file or folder as it is now. One that is absent gets no identity."""
        address = os.fspath(Path(path).absolute())
        return cls(address, _identity(address))

    def local_path(self) -> Path:
        """The path to open. Pipes and devices are refused, since opening one may never return."""
        if self.guard:
            self.guard.check_address(self.address)
        try:
            mode = os.stat(self.address).st_mode
        except OSError as error:
            raise InputError(f"cannot read {self.address}: {error.strerror}") from None
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise InputError(f"cannot read {self.address}: it is neither a file nor a folder")
        return Path(self.address)

    def check_unchanged(self, name: str) -> None:
        """Raise InputError, which calls the file ``name``, if it has lost its identity."""
        if self.identity is not None and (now := _identity(self.address)) != self.identity:
            raise InputError(f"{name} {'changed' if now else 'vanished'} while it was read")


def fetched_bytes() -> int:
    """How many bytes this process has fetched from HTTP and S3. It rises during a long fetch."""
    return _fetched[0]


def is_remote(description: Any) -> bool:
    """Whether any file of a valid description is at a URL."""
    return any(not os.path.isabs(address) for address, _ in description["files"])


@contextmanager
def damage_reported(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a one-line InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{name} is a damaged or truncated {kind} file: {cause}") from error


def _identity(address: str) -> str | None:
    """A file's size and times, or a digest of those of a folder's files. None if it is absent."""
    try:
        if not os.path.isdir(address):
            return _size_and_times(address)
        paths = (os.path.join(home, name) for home, _, names in os.walk(address) for name in names)
        lines = sorted(f"{path[len(address) :]} {_size_and_times(path)}" for path in paths)
    except OSError:
        return None
    return hashlib.sha256(os.fsencode("\n".join(lines))).hexdigest()


def _size_and_times(path: str) -> str:
    # `cp -p` and `rsync -t` restore the time of the last write, but not that of the last change.
    status = os.stat(path)
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
