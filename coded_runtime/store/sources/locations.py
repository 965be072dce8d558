"""The one place where a source's files are identified and opened.

A source reaches its bytes only through a ``Location``. So a rule on what may be read, or another
kind of address, has to be added here and nowhere else.
"""

from __future__ import annotations

import hashlib
import io
import os
import stat
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.store.sources.remote import RemoteFile, list_files
from coded_runtime.store.sources.urls import is_url

_READ_AHEAD_BYTES = 1 << 14


@dataclass(frozen=True)
class Location:
    """The absolute path or the URL of a file or folder, and its identity when it was described."""

    address: str
    identity: str | None = None
    """None if changes are not to be looked for, as in a temporary copy of a pipe."""
    guard: Callable[[str], None] | None = field(default=None, compare=False, repr=False)
    """Raises InputError for an address that may not be opened. The master has none."""

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> Location:
        """Identify a file or folder as it is now. One that is absent gets no identity."""
        address = os.fspath(Path(path).absolute())
        return cls(address, _identity(address))

    @classmethod
    def of_listing(cls, address: str, identities: Mapping[str, str | None]) -> Location:
        """Identify the folder at a URL by its files, as ``remote.list_files`` has given them."""
        lines = [f"{path} {identity}" for path, identity in identities.items()]
        return cls(address, _digest(lines) if all(identities.values()) else None)

    @property
    def is_remote(self) -> bool:
        return is_url(self.address)

    def local_path(self) -> Path:
        """The path to open. Pipes and devices are refused, since opening one may never return."""
        if self.guard:
            self.guard(self.address)
        try:
            mode = os.stat(self.address).st_mode
        except OSError as error:
            raise InputError(f"cannot read {self.address}: {error.strerror}") from None
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise InputError(f"cannot read {self.address}: it is neither a file nor a folder")
        if self.guard and stat.S_ISDIR(mode):
            self._check_links()
        return Path(self.address)

    def remote_file(self) -> RemoteFile:
        if self.guard:
            self.guard(self.address)
        return RemoteFile(self.address, self.identity or "")

    def remote_files(self, name: str) -> dict[str, str | None]:
        """List the folder at a URL, which must still have its identity."""
        if self.guard:
            self.guard(self.address)
        found = list_files(self.address)
        if self.identity not in (None, Location.of_listing(self.address, found).identity):
            raise InputError(f"{name} {'changed' if found else 'vanished'} while it was read")
        return found

    def openable(self) -> Any:
        """A path or a binary file, for a library that takes either."""
        if self.is_remote:
            return io.BufferedReader(self.remote_file(), _READ_AHEAD_BYTES)
        return self.local_path()

    def check_unchanged(self, name: str) -> None:
        """Raise InputError, which calls the file ``name``, if it has lost its identity.

        Each reply from a URL is checked as it comes, so there is nothing left to do for one.
        """
        if self.identity is None or self.is_remote:
            return
        if (now := _identity(self.address)) != self.identity:
            raise InputError(f"{name} {'changed' if now else 'vanished'} while it was read")

    def _check_links(self) -> None:
        """A library opens whatever is in a folder, so each link in it must be allowed too."""
        for home, folders, names in os.walk(self.address):
            for path in (os.path.join(home, name) for name in (*folders, *names)):
                if os.path.islink(path):
                    if os.path.isdir(path):
                        raise InputError(f"cannot read {path}: it is a link to a folder")
                    Location(path, guard=self.guard).local_path()


def is_remote(description: Any) -> bool:
    """Whether any file of a valid description is at a URL."""
    return any(is_url(address) for address, _ in description["files"])


@contextmanager
def damage_reported(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a one-line InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (CodedRuntimeError, MemoryError):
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
        return _digest([f"{path[len(address) :]} {_size_and_times(path)}" for path in paths])
    except OSError:
        return None


def _digest(lines: list[str]) -> str:
    return hashlib.sha256(os.fsencode("\n".join(sorted(lines)))).hexdigest()


def _size_and_times(path: str) -> str:
    # `cp -p` and `rsync -t` restore the time of the last write, but not that of the last change.
    status = os.stat(path)
    return f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
