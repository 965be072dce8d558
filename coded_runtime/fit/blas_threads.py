"""Keep the master's BLAS threads off cores that other processes are using.

The threads of one call wait for each other. So on a busy host, several are slower than one.
"""

from __future__ import annotations

import threading
from collections import deque
from time import monotonic
from typing import Any, Self

from coded_runtime.machine import idle_cores, usable_cores

_LOOK_SECONDS = 0.1
_LOOKS = 3  # a worker that is still at its last piece must not count as a busy neighbour

_owner = threading.Lock()  # the limit belongs to the process, so only one job at a time sets it


class BlasThreads:
    """Limits the threads to the idle cores for as long as its ``with`` block lasts.

    The threads decide the last bits of some results, so a job that must repeat is not ``active``.
    """

    def __init__(self, active: bool) -> None:
        self._active = active
        self._idle, self._next_look = deque[int](maxlen=_LOOKS), 0.0
        self._limits: Any = None
        self._libraries: Any = None

    def __enter__(self) -> Self:
        self._cores = self._threads = usable_cores()
        self._is_owner = self._active and self._cores > 1 and _owner.acquire(blocking=False)
        self.adjust()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_owner:
            self._is_owner = False
            self._limit(self._cores)
            _owner.release()

    def adjust(self, *_: object) -> None:
        """Look at the host's load again, if that is due. Call it while the workers are idle."""
        if self._is_owner and monotonic() >= self._next_look:
            self._idle.append(idle_cores())
            self._limit(max(self._idle))
            self._next_look = monotonic() + _LOOK_SECONDS

    def _limit(self, threads: int) -> None:
        if threads == self._threads:
            return
        if self._limits is not None:
            self._limits.restore_original_limits()
        self._threads, self._limits = threads, None
        if threads < self._cores:
            from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

            self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
            present = [library["num_threads"] for library in self._libraries.info()]
            self._limits = self._libraries.limit(limits=min([threads, *present]))
