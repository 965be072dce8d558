"""Let a command do its work under closed or full streams, and under limits on its memory."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from coded_runtime.machine import blas_environment, memory_ulimits

# Below these, NumPy or OpenBLAS fails in a way that cannot be caught. Each is in MiB.
_LEAST = {"-v": 512, "-d": 256}
_LEAST_FOR_A_WORKER = {"-v": 256, "-d": 128}
_TIGHT_BYTES = 2 << 30
_M_ARENA_MAX = -8


class _Forgiving:
    """A stream that drops what it cannot write, for as long as the failure is of this kind."""

    def __init__(self, stream: Any, forgiven: type[OSError]) -> None:
        self._stream, self._forgiven = stream, forgiven

    def write(self, text: str) -> int:
        with self._forgiving():
            try:
                self._stream.write(text)
            except UnicodeEncodeError as error:
                self._stream.write(
                    text.encode(error.encoding, "backslashreplace").decode(error.encoding)
                )
        return len(text)

    def flush(self) -> None:
        with self._forgiving():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except self._forgiven:
            with contextlib.suppress(OSError):  # or Python's own last flush would fail too
                _discard(self._stream.fileno())


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """No notice can end a job, and neither can a reader such as ``head`` that has seen enough."""
    with contextlib.ExitStack() as stack:
        for descriptor, name, forgiven in ((1, "stdout", BrokenPipeError), (2, "stderr", OSError)):
            stack.callback(setattr, sys, name, stream := getattr(sys, name))
            if stream is None:  # it is closed, and the next file to be opened would take its place
                _discard(descriptor)
                stream = stack.enter_context(open(os.devnull, "w"))
            setattr(sys, name, wrapped := _Forgiving(stream, forgiven))
            stack.callback(_flush, wrapped)
        yield


def _flush(stream: _Forgiving) -> None:
    with contextlib.suppress(OSError):  # Python reports it as it exits
        stream.flush()


def _discard(descriptor: int) -> None:
    if (nowhere := os.open(os.devnull, os.O_WRONLY)) != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)


def describe_ulimits() -> str:
    limits = [f"ulimit {flag} of {size >> 20} MiB" for flag, size in memory_ulimits().items()]
    return f" under a {' and a '.join(limits)}" if limits else ""


def fit_into_ulimits(is_light: bool) -> None:
    """Save address space under a tight limit, or raise MemoryError. Call it before NumPy loads."""
    limits = memory_ulimits()
    for flag, size in limits.items():
        if size >> 20 < (least := (_LEAST_FOR_A_WORKER if is_light else _LEAST)[flag]):
            raise MemoryError(f"this command needs at least {least} MiB")
    if min(limits.values(), default=_TIGHT_BYTES) < _TIGHT_BYTES:
        # Each thread of BLAS has a buffer, and each thread that allocates has an arena.
        os.environ.update(blas_environment(1))
        if sys.platform == "linux":
            import ctypes

            with contextlib.suppress(AttributeError):
                ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
