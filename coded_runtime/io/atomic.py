"""Write a file whole or not at all, and find out beforehand whether that will work."""

from __future__ import annotations

import contextlib
import errno
import glob
import io
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from coded_runtime.errors import InputError
from coded_runtime.scratch import try_lock

FilePath: TypeAlias = str | os.PathLike[str]

_NO_LINKS = getattr(os, "O_NOFOLLOW", 0)


def check_writable(path: FilePath) -> None:
    """Raise ``InputError`` unless ``atomic_write(path)`` can start. Changes nothing."""
    with explained(path):
        if not _is_stream(path, _existing(path)):
            draft, file = _open_draft(Path(os.path.realpath(path)), 0o600)
            file.close()
            draft.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a binary file whose bytes take the place of ``path`` if the block ends normally.

    A device, a pipe or the process's own output is written to instead of being replaced.
    """
    with explained(path):
        existing = _existing(path)
        if _is_stream(path, existing):
            # Buffered, as some writers need to seek and a failed block must write nothing.
            buffer = io.BytesIO()
            yield buffer
            _write_stream(path, buffer.getvalue())
        else:
            with _replacing(Path(os.path.realpath(path)), existing) as file:
                yield file


def is_stream(path: FilePath) -> bool:
    """Whether ``path`` is a device, a pipe or the process's own output, not a file to replace."""
    with explained(path):
        return _is_stream(path, _existing(path))


def is_standard_output(path: FilePath) -> bool:
    """Whether ``path``, under whatever name, is where standard output goes."""
    return _own_output(path) == 1


@contextmanager
def explained(path: FilePath) -> Iterator[None]:
    """Turn a failure to write ``path`` into a one-line error."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error


def _existing(path: FilePath) -> os.stat_result | None:
    """Check that ``path`` may be overwritten, and return the status of what is there now, if
    anything is.
    """
    name = os.fspath(path)
    if not name or "\0" in name:
        raise InputError(f"cannot write {name!r}: it is not a file name")
    if name.endswith(("/", os.sep)) or os.path.isdir(name):
        raise OSError(errno.EISDIR, "it is a folder; name a file in it")
    try:
        status = os.stat(name)
    except FileNotFoundError:
        return None
    if stat.S_ISSOCK(status.st_mode) and _own_output(name) is None:
        raise OSError(errno.ENXIO, "it is a socket")
    if not os.access(name, os.W_OK) and _own_output(name) is None:
        raise OSError(errno.EACCES, "it is read-only")
    return status


def _is_stream(path: FilePath, existing: os.stat_result | None) -> bool:
    if existing is None:
        return False
    return not stat.S_ISREG(existing.st_mode) or _own_output(path) is not None


def _own_output(path: FilePath) -> int | None:
    """The descriptor of standard output or error, if ``path`` is where it goes."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


def _write_stream(path: FilePath, content: bytes) -> None:
    descriptor = _own_output(path)
    if descriptor is not None:
        (sys.stdout if descriptor == 1 else sys.stderr).flush()
    # Opening a redirected output anew would truncate it, so its descriptor is shared.
    with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
        stream.write(content)


def _open_draft(target: Path, mode: int) -> tuple[Path, BinaryIO]:
    """Open a new draft, which stays locked while it is open. Unlocked ones lost their writers."""
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"the folder {target.parent} does not exist")
    stem = f".{target.name[:40]}."
    for left in target.parent.glob(f"{glob.escape(stem)}{'[0-9a-f]' * 12}.tmp"):
        with suppress(OSError), open(os.open(left, os.O_RDWR | _NO_LINKS), "rb") as file:
            if try_lock(file.fileno()):
                left.unlink()
    while True:
        draft = target.with_name(f"{stem}{secrets.token_hex(6)}.tmp")
        new = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
        try_lock(new.fileno(), wait=True)
        if draft.exists():  # another writer may have taken it for abandoned, before it was locked
            return draft, new
        new.close()


@contextmanager
def _replacing(target: Path, existing: os.stat_result | None) -> Iterator[BinaryIO]:
    draft, file = _open_draft(target, 0o666 if existing is None else 0o600)
    try:
        with file, contextlib.ExitStack() as locked:
            if existing is not None:
                inherit(draft, existing)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if os.name == "posix":  # the lock must last until the draft has its new name
                locked.callback(os.close, os.dup(file.fileno()))
            file.close()
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(target.parent)


def inherit(draft: Path, existing: os.stat_result) -> None:
    """Give ``draft`` the owner, group and mode of what it will replace."""
    # Only root may give a file away, and some file systems have no owners or modes.
    with suppress(OSError, AttributeError):
        os.chown(draft, -1, existing.st_gid)
        os.chown(draft, existing.st_uid, -1)
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(existing.st_mode))


def sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut, where the system can sync a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_distinct(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse an output that would replace an input, or another output. Inputs may be patterns."""
    names = [os.fspath(path) for path in inputs if path is not None]
    names += [match for name in names for match in glob.glob(name, recursive=True)]
    taken = {os.path.realpath(name): "an input" for name in names}
    for path in outputs:
        if path is None or is_stream(path):
            continue
        if (role := taken.get(os.path.realpath(path))) is not None:
            raise InputError(f"cannot write {path}: it is also {role}")
        taken[os.path.realpath(path)] = "another output"
