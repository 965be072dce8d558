"""When a worker gives up on a connection, and when it exits."""

from __future__ import annotations

import math
import os
import signal
import sys

_FIRST_RECONNECT_SECONDS = 5.0
_STALL_SECONDS = 1.0
_PR_SET_PDEATHSIG = 1


class Lifetime:
    """Decides when a worker reconnects or exits. By default it stays, and serves the next master.

    With ``master_timeout`` it exits when its master says goodbye, or has been silent for that
    many seconds. With ``parent`` it exits when that process, which started it, has ended.
    One that stays holds a silent master's blocks for ``keep_blocks`` seconds. Once it is told to
    leave, it serves for up to ``leave_timeout`` seconds more, while others take over its chunks.
    """

    def __init__(
        self,
        *,
        master_timeout: float | None = None,
        parent: int | None = None,
        keep_blocks: float = math.inf,
        leave_timeout: float = 0.0,
    ) -> None:
        self._keep_blocks, self._leave_timeout = keep_blocks, leave_timeout
        self._leaving_since: float | None = None
        self._is_awaited = False
        self.over = False
        self.master_lost = False
        self._master_timeout, self._parent = master_timeout, parent
        self._last_heard: float | None = None
        self._last_heartbeat = 0.0
        self._last_reconnect: float | None = None
        self._reconnect_after = _FIRST_RECONNECT_SECONDS
        if parent is not None:
            _die_with_parent()

    def heard_master(self, now: float) -> None:
        self._last_heard = now

    @property
    def is_leaving(self) -> bool:
        return self._leaving_since is not None

    def leave(self, now: float) -> None:
        """Begin to leave, or at the second call, end at once. A signal handler may call it."""
        self.over = self.over or self.is_leaving
        self._leaving_since = now

    def master_needs_us(self) -> None:
        """The master has answered that it is moving this worker's chunks."""
        self._is_awaited = True

    def may_go(self, now: float) -> bool:
        """Whether a leaving worker has waited enough. Earlier masters never answer it."""
        patience = self._leave_timeout if self._is_awaited else min(self._leave_timeout, 1.0)
        return self._leaving_since is not None and now - self._leaving_since >= patience

    def master_left(self) -> None:
        self._last_heard = None
        self._reconnect_after = _FIRST_RECONNECT_SECONDS
        self.over = self._master_timeout is not None or self._parent is not None or self.is_leaving

    def should_free(self, now: float) -> bool:
        """Whether to free a silent master's blocks.

        Call it after ``should_reconnect``, which discounts this worker's own stalls.
        """
        heard = self._last_heard
        return self._parent is None and heard is not None and now - heard > self._keep_blocks

    def should_reconnect(self, now: float) -> bool:
        """Whether to reconnect. Call it at every heartbeat; it also ends the lifetime when due."""
        if self._parent is not None:
            self.over = self.over or not _is_alive_parent(self._parent)
            if self._master_timeout is None:
                return False
        if self._last_reconnect is None:
            self._last_reconnect = now
        stall, self._last_heartbeat = now - (self._last_heartbeat or now), now
        if stall > _STALL_SECONDS and self._last_heard is not None:
            # This worker was not listening, so the silence proves nothing.
            self._last_heard = min(now, self._last_heard + stall)
        heard = self._last_heard
        if heard is not None and self._master_timeout and now - heard > self._master_timeout:
            self.over = self.master_lost = True
        if now - max(heard or 0.0, self._last_reconnect) < self._reconnect_after:
            return False
        # If the last reconnection worked and silence came back, the link may only be slow.
        # Waiting longer each time lets one large frame get through in the end.
        if heard is not None and heard > self._last_reconnect:
            self._reconnect_after *= 1.5
        self._last_reconnect = now
        return True


def _die_with_parent() -> None:
    # The kernel's signal also reaches a worker that is stopped, which cannot check for itself.
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)


def _is_alive_parent(parent: int) -> bool:
    if os.name == "posix":
        return os.getppid() == parent
    import psutil

    return psutil.pid_exists(parent)
