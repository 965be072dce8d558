"""Temporary folders that the next run clears if their owner was killed."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

from coded_runtime.errors import ClusterError, CodedRuntimeError

CALL_BYTES = 1 << 19
"""The most bytes to write in one call.

For more, Linux caches the file in huge pages, which a virtual machine may first have to get back
from its host. That can double the time of a set-up.
"""

_PREFIX = "coded-runtime-"
_LOCK = "in-use.lock"


class ScratchFolder:
    """A temporary folder whose owner holds a file lock, which the kernel frees when it dies.

    In the system's temporary folder it is private. In another ``parent`` it is for sharing, and
    follows the umask.
    """

    def __init__(self, parent: Path | None = None, prefix: str = _PREFIX) -> None:
        home = Path(os.path.abspath(parent or tempfile.gettempdir()))
        _clear_abandoned(home, prefix)
        self.path = home / f"{prefix}{os.urandom(6).hex()}"
        self._mode, self._held = 0o777 if parent else 0o700, list[int]()
        self.path.mkdir(self._mode)
        self._finalizer = weakref.finalize(self, _remove, self.path, self._held, os.getpid())
        try:
            self._claim()
        except BaseException:
            self.remove()
            raise

    def restore(self) -> bool:
        """Make the folder again if a cleaner has removed it, and say whether one had."""
        if os.path.lexists(self.path):
            if os.name == "posix" and os.lstat(self.path).st_uid != os.getuid():
                raise OSError(errno.EEXIST, f"another user has taken {self.path}")
            return False
        self.path.mkdir(self._mode, parents=True)
        self._claim()
        return True

    def remove(self) -> None:
        self._finalizer()

    def _claim(self) -> None:
        # The file is named only once locked, or another run could think it abandoned.
        self._held.append(os.open(self.path / "new.lock", os.O_CREAT | os.O_RDWR, 0o600))
        if try_lock(self._held[-1]):
            os.rename(self.path / "new.lock", self.path / _LOCK)


def check_room(folder: Path, needed: int) -> None:
    """Raise OSError at once if the disk lacks room, so that a write does not fail halfway."""
    usage = shutil.disk_usage(folder)
    if usage.total and needed > usage.free:  # some file systems give no sizes
        sizes = f"that takes {needed / 1e6:,.0f} MB, and {usage.free / 1e6:,.0f} MB are free"
        raise OSError(errno.ENOSPC, sizes)


@contextlib.contextmanager
def room_reported(parent: Path | None) -> Iterator[None]:
    """Turn a failure to write scratch files into a ClusterError that names the remedy."""
    try:
        yield
    except CodedRuntimeError:
        raise
    except OSError as error:
        remedy = "give blocks" if parent else "set TMPDIR to"
        raise ClusterError(
            f"cannot keep the encoded blocks in {parent or tempfile.gettempdir()}: "
            f"{error.strerror}; {remedy} a folder with more room"
        ) from None


@contextlib.contextmanager
def scratch_kept(parent: Path | None) -> Iterator[ScratchFolder]:
    """Make a scratch folder that outlives the ``with`` block, unless that block raises."""
    with room_reported(parent), contextlib.ExitStack() as on_failure:
        folder = ScratchFolder(parent)
        on_failure.callback(folder.remove)
        yield folder
        on_failure.pop_all()


def _remove(path: Path, held: list[int], owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave its parent's files alone
        shutil.rmtree(path, ignore_errors=True)
    for descriptor in held:
        os.close(descriptor)


def _clear_abandoned(home: Path, prefix: str) -> None:
    with contextlib.suppress(OSError):
        for name in os.listdir(home):
            if name.startswith(prefix):
                with contextlib.suppress(OSError), open(home / name / _LOCK, "rb+") as lock:
                    if try_lock(lock.fileno()):
                        shutil.rmtree(home / name)


def try_lock(descriptor: int, wait: bool = False) -> bool:
    """Try to lock a file. It fails if another process has the lock, or the system has none."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError:
        return False
    return True
