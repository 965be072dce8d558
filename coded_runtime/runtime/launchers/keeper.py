"""The thread that tends a cluster between its owner's calls, and takes it down."""

from __future__ import annotations

import contextlib
import logging
import os
import threading
from typing import Protocol

from coded_runtime.errors import ClusterError
from coded_runtime.runtime.master.master import Master

logger = logging.getLogger(__name__)

_GOODBYE_SECONDS = 1.0


class Launcher(Protocol):
    """Starts and stops worker processes. Only the keeper thread calls these methods."""

    @property
    def pids(self) -> list[int]:
        """The workers' process ids."""

    def slot_for(self, name: str) -> int | None:
        """The slot that the worker of this name was started for. Any thread may ask."""

    def maintain(self, address: str, joined: frozenset[str], dead: frozenset[str]) -> None:
        """Start the workers, and later replace lost ones. Called many times a second.

        ``joined`` and ``dead`` hold names. Raising ClusterError closes the cluster.
        """

    def stop(self) -> None:
        """End every process that was started, and wait for it."""


class Keeper:
    """Tends a cluster on its own thread, and shuts it down there, where Ctrl-C cannot interrupt."""

    def __init__(self, master: Master, launcher: Launcher | None) -> None:
        self._master, self._launcher = master, launcher
        # Not Events: Ctrl-C or a finaliser inside one of their Python methods can deadlock it.
        # Nor a SimpleQueue, whose timed get never returns if a signal makes it miss its deadline.
        self._running, self._unfinished = threading.Lock(), threading.Lock()
        self._running.acquire()
        self._unfinished.acquire()
        self._pid = os.getpid()
        self._thread = threading.Thread(target=self._run, name="coded-runtime keeper", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Close the cluster, and wait until its processes are gone."""
        if os.getpid() != self._pid:  # a forked child must leave its parent's workers alone
            return
        self._master.close("the cluster is closed")
        with contextlib.suppress(RuntimeError):  # it has been asked to stop already
            self._running.release()
        if threading.current_thread() is not self._thread:
            with self._unfinished:
                return

    def _run(self) -> None:
        try:
            self._tend()
        except ClusterError as error:
            self._master.close(str(error))
        except Exception as error:
            logger.exception("the cluster's keeper thread failed")
            self._master.close(f"the cluster failed: {error!r}")
        with contextlib.ExitStack() as afterwards:
            afterwards.callback(self._unfinished.release)
            if self._launcher is not None:
                afterwards.callback(self._launcher.stop)
            self._master.shut_down(0.0 if self._launcher else _GOODBYE_SECONDS)

    def _tend(self) -> None:
        pause = 0.0
        while not self._running.acquire(timeout=pause):
            if self._launcher is not None:
                states = [holder for holder in self._master.holders() if holder]
                joined = frozenset(name for name, _ in states)
                dead = frozenset(name for name, state in states if state in ("lost", "faulty"))
                self._launcher.maintain(self._master.address, joined, dead)
            pause = self._master.tend()
