"""A pool of workers on this machine, which no other user can join."""

from __future__ import annotations

import logging
import queue
import subprocess
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import zmq

from coded_runtime.delays.faults import Change, Faults
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.machine import available_memory, threads_for_each, usable_cores
from coded_runtime.runtime.launchers.processes import (
    check_interpreter,
    last_words,
    reading_flags,
    start_worker,
    stop_processes,
)
from coded_runtime.runtime.wire.keys import Keys, generate_keys, save_keys
from coded_runtime.runtime.wire.limits import reserve_files
from coded_runtime.scratch import ScratchFolder

logger = logging.getLogger(__name__)

_MAX_IPC_PATH = 100
_MAX_FAILED_STARTS = 3
_START_SECONDS = 20.0
_LONGEST_PAUSE_SECONDS = 60.0
_BYTES_PER_WORKER = 20 << 20


@dataclass
class _Slot:
    """The latest process that was started for a slot, and how its starts have gone."""

    process: subprocess.Popen[bytes] | None = None
    name: str = ""
    started: float = 0.0
    joined: bool = False
    ever_joined: bool = False
    failed_starts: int = 0
    next_start: float | None = 0.0
    """When to start a process for the slot, or None while one is thought to run."""
    is_wanted: bool = True
    """False while a trace of faults has the slot's machine away."""


class LocalPool:
    """Starts local workers, which reach the master through a socket in a folder of mode 0700.

    Where there is no such socket, they use loopback TCP, with keys kept in that folder.
    """

    def __init__(self, workers: int, *, replace: bool, transport: str) -> None:
        if transport not in ("auto", "tcp"):
            raise InputError(f"transport must be 'auto' or 'tcp', not {transport!r}")
        check_interpreter()
        reserve_files(0)
        if workers * _BYTES_PER_WORKER > available_memory():
            raise InputError(f"there is not enough memory for {workers} worker processes")
        self._replace = replace
        self._threads = threads_for_each(workers)
        # A crowded machine needs time just to start the interpreters.
        self._start_seconds = _START_SECONDS + workers / usable_cores()
        self._slots = [_Slot() for _ in range(workers)]
        self._started = 0
        self._replays = queue.SimpleQueue[Faults]()
        self._changes: deque[Change] = deque()
        self._trace_start: float | None = None
        self.expected = workers
        """How many workers it has at the start."""
        self._scratch = ScratchFolder()
        self._folder = self._scratch.path
        self.keys: Keys | None = None
        self.address = f"ipc://{self._folder / 'master'}"
        if transport == "tcp" or not zmq.has("ipc") or len(self.address.encode()) > _MAX_IPC_PATH:
            self.address = "tcp://127.0.0.1:*"
            self.keys, self._worker_keys = generate_keys()
            save_keys(self._worker_keys, self._folder / "worker.key")

    @property
    def pids(self) -> list[int]:
        return [slot.process.pid for slot in self._slots if slot.process]

    def slot_for(self, name: str) -> int | None:
        names = [slot.name for slot in self._slots]
        return names.index(name) if name in names else None

    def replay(self, faults: Faults | None) -> None:
        """Follow a trace, once its first machines have joined. Any thread may call it."""
        faults = faults or Faults.none(len(self._slots))
        self.expected = len(faults.up_at_start)
        self._replays.put(faults)

    @property
    def is_at_start(self) -> bool:
        """Whether the last trace that it was given has begun."""
        return self._replays.empty() and self._trace_start is not None

    def maintain(self, address: str, joined: frozenset[str], dead: frozenset[str]) -> None:
        self._follow_trace(joined - dead)
        for number, slot in enumerate(self._slots):
            if not slot.is_wanted:
                continue
            if slot.next_start is None:
                slot.joined = slot.joined or slot.name in joined
                slot.ever_joined |= slot.joined
                self._watch(number, slot, slot.name in dead)
            if slot.next_start is not None and time.monotonic() >= slot.next_start:
                self._start(number, slot, address)

    def stop(self) -> None:
        stop_processes([slot.process for slot in self._slots if slot.process])
        self._scratch.remove()

    def _follow_trace(self, working: frozenset[str]) -> None:
        while not self._replays.empty():
            self._trace_start = None
            faults = self._replays.get()
            first, self._changes = faults.up_at_start, deque(faults.later)
            for number, slot in enumerate(self._slots):
                self._want(slot, number in first)
        if self._trace_start is None:
            if all(slot.name in working for slot in self._slots if slot.is_wanted):
                self._trace_start = time.monotonic()
            return
        while self._changes and self._changes[0].seconds <= time.monotonic() - self._trace_start:
            change = self._changes.popleft()
            self._want(self._slots[change.slot], change.is_up)

    def _want(self, slot: _Slot, is_wanted: bool) -> None:
        if slot.is_wanted and not is_wanted:
            if slot.process is not None:
                slot.process.kill()
                slot.process.wait()
            slot.process, slot.name, slot.next_start = None, "", 0.0
        slot.is_wanted = is_wanted

    def _watch(self, number: int, slot: _Slot, dead: bool) -> None:
        assert slot.process is not None
        stuck = not slot.joined and time.monotonic() - slot.started > self._start_seconds
        if stuck or (self._replace and dead):
            slot.process.kill()
        if (code := slot.process.poll()) is None or (slot.joined and not self._replace):
            return
        # A worker that was killed from outside as it started says nothing about the next.
        if not slot.joined and (stuck or code >= 0):
            self._start_failed(number, slot, last_words(self._log(number)))
        else:
            logger.info("replacing worker %d (%s), which ended with %d", number, slot.name, code)
            slot.failed_starts, slot.next_start = 0, 0.0

    def _start(self, number: int, slot: _Slot, address: str) -> None:
        slot.name, slot.joined = f"local-{self._started}", False
        self._started += 1
        # They are the master's own children, so they may map whatever it can read.
        arguments = ["--connect", address, "--name", slot.name, "--blocks", self._folder.anchor]
        arguments += reading_flags(len(self._slots))
        if self.keys is not None:
            arguments += ["--keys", str(self._folder)]
        try:
            if self._scratch.restore() and self.keys is not None:
                save_keys(self._worker_keys, self._folder / "worker.key")
            slot.process = start_worker(arguments, self._threads, self._log(number))
        except (OSError, InputError) as error:
            self._start_failed(number, slot, str(error))
        else:
            slot.started, slot.next_start = time.monotonic(), None

    def _start_failed(self, number: int, slot: _Slot, cause: str) -> None:
        """Count a failed start.

        A new pool gives up after a few, and a working one retries later.
        """
        slot.failed_starts, slot.next_start = slot.failed_starts + 1, 0.0
        if slot.failed_starts < _MAX_FAILED_STARTS:
            return
        if not slot.ever_joined:
            raise ClusterError(f"worker {number} cannot start: {cause}")
        if slot.failed_starts == _MAX_FAILED_STARTS:
            logger.warning("worker %d cannot be replaced for now: %s", number, cause)
        slot.next_start = time.monotonic() + min(slot.failed_starts, _LONGEST_PAUSE_SECONDS)

    def _log(self, slot: int) -> Path:
        return self._folder / f"worker-{slot}.log"
