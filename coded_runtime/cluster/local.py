"""A pool of workers on this machine, which no other user can join."""

from __future__ import annotations

import logging
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import zmq

from coded_runtime.cluster.processes import last_words, start_worker, stop_processes
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.machine import available_memory, usable_cores
from coded_runtime.scratch import ScratchFolder
from coded_runtime.wire.keys import Keys, generate_keys, save_keys

logger = logging.getLogger(__name__)

_MAX_IPC_PATH = 100
_MAX_FAILED_STARTS = 3
_START_SECONDS = 20.0
_BYTES_PER_WORKER = 20 << 20


@dataclass
class _Child:
    process: subprocess.Popen[bytes]
    name: str
    started: float
    failed_starts: int
    joined: bool = False


class LocalPool:
    """Workers reach the master through a socket in a folder of mode 0700.

    Where there is no such socket, they use loopback TCP, with keys kept in that folder.
    """

    def __init__(self, workers: int, *, replace: bool, transport: str) -> None:
        if transport not in ("auto", "tcp"):
            raise InputError(f"transport must be 'auto' or 'tcp', not {transport!r}")
        if workers * _BYTES_PER_WORKER > available_memory():
            raise InputError(f"there is not enough memory for {workers} worker processes")
        self._replace = replace
        cores = usable_cores()
        self._threads = max(1, cores // workers)
        # A crowded machine needs time just to start the interpreters.
        self._start_seconds = _START_SECONDS + workers / cores
        self._children: list[_Child | None] = [None] * workers
        self._started = 0
        self._scratch = ScratchFolder()
        self._folder = self._scratch.path
        self.keys: Keys | None = None
        self.address = f"ipc://{self._folder / 'master'}"
        if transport == "tcp" or not zmq.has("ipc") or len(self.address.encode()) > _MAX_IPC_PATH:
            self.address = "tcp://127.0.0.1:*"
            self.keys, worker_keys = generate_keys()
            save_keys(worker_keys, self._folder / "worker.key")

    @property
    def pids(self) -> list[int]:
        return [child.process.pid for child in self._children if child]

    def slot_for(self, name: str) -> int | None:
        names = [child.name if child else None for child in self._children]
        return names.index(name) if name in names else None

    def maintain(self, address: str, joined: frozenset[str], dead: frozenset[str]) -> None:
        for slot, child in enumerate(self._children):
            if child is None:
                self._start(slot, address, 0)
                continue
            child.joined = child.joined or child.name in joined
            stuck = not child.joined and time.monotonic() - child.started > self._start_seconds
            if stuck or (self._replace and child.name in dead):
                child.process.kill()
            if child.process.poll() is None or (child.joined and not self._replace):
                continue
            # One that was killed from outside while it started says nothing about the next.
            failed = not child.joined and (stuck or child.process.returncode >= 0)
            failed_starts = child.failed_starts + 1 if failed else 0
            if failed_starts >= _MAX_FAILED_STARTS:
                raise ClusterError(f"worker {slot} cannot start: {last_words(self._log(slot))}")
            code = child.process.returncode
            logger.info("replacing worker %d (%s), which ended with %d", slot, child.name, code)
            self._start(slot, address, failed_starts)

    def stop(self) -> None:
        stop_processes([child.process for child in self._children if child])
        self._scratch.remove()

    def _start(self, slot: int, address: str, failed_starts: int) -> None:
        name = f"local-{self._started}"
        self._started += 1
        # They are the master's own children, so they may map whatever it can read.
        arguments = ["--connect", address, "--name", name, "--blocks", self._folder.anchor]
        if self.keys is not None:
            arguments += ["--keys", str(self._folder)]
        try:
            process = start_worker(arguments, self._threads, self._log(slot))
        except OSError as error:
            raise ClusterError(f"worker {slot} cannot start: {error}") from None
        self._children[slot] = _Child(process, name, time.monotonic(), failed_starts)

    def _log(self, slot: int) -> Path:
        return self._folder / f"worker-{slot}.log"
