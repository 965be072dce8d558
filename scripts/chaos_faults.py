"""The workers of scripts/chaos.py, and the events at which it strikes them."""

from __future__ import annotations

import contextlib
import itertools
import signal
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import psutil

from coded_runtime import Cluster
from coded_runtime.blocks.storage import spooling
from coded_runtime.cluster.rounds import Broadcast
from coded_runtime.cluster.shipping import Shipping
from coded_runtime.wire import messages

PHASES = SET_UP, ITERATION = "set-up", "iteration"
FAULTS = ("kill", "freeze", "freeze and thaw", "freeze and thaw")
# A crowded machine is slow to start a replacement, and that must not end a solve.
TIMEOUTS: dict[str, Any] = {"heartbeat_timeout": 1.2, "wait_timeout": 60}


@contextlib.contextmanager
def watching(on_event: Callable[[str, int], None], in_files: bool) -> Iterator[None]:
    """Report each event with its phase and its number in that phase.

    Set-up has one for each chunk that a worker confirms and each probe round; iteration has one
    for each other round, as its requests have just left. Tiny blocks are made to take several
    chunks and, ``in_files``, to lie in a temporary folder as large ones do.
    """
    counts = {phase: itertools.count() for phase in PHASES}
    on_stored, assign = Shipping.on_stored, Broadcast.assign

    def stored(*arguments: Any) -> None:
        on_stored(*arguments)
        on_event(SET_UP, next(counts[SET_UP]))

    def assigned(broadcast: Broadcast, *arguments: Any) -> None:
        assign(broadcast, *arguments)
        phase = SET_UP if broadcast._z.size == 1 else ITERATION
        on_event(phase, next(counts[phase]))

    with (
        mock.patch.object(Shipping, "on_stored", stored),
        mock.patch.object(Broadcast, "assign", assigned),
        mock.patch.object(messages, "CHUNK_VALUES", 100),
        mock.patch.object(spooling, "_IN_MEMORY_BYTES", 0 if in_files else 1 << 20),
    ):
        yield


class Pool:
    """A local pool or, given a ``host``, workers and a spare that an operator restarts."""

    def __init__(self, workers: int, host: str | None) -> None:
        self.workers, self.address = workers, host and f"{host}:0"
        self.faults: Counter[str] = Counter()
        self._by_hand: dict[str, subprocess.Popen[bytes]] = {}
        self._struck: list[psutil.Process] = []
        self._thaws: list[threading.Timer] = []
        self._names = map("by-hand-{}".format, itertools.count())
        self.start_master()
        for _ in range(workers + 1 if host else 0):
            self._start_worker()

    @property
    def pids(self) -> set[int]:
        return {*self.cluster.pids, *(process.pid for process in self._by_hand.values())}

    def start_master(self) -> None:
        if self.address:
            self.cluster = Cluster.listen(self.address, self.workers, join_timeout=0, **TIMEOUTS)
            self.address = self.cluster.address
        else:
            self.cluster = Cluster.local(self.workers, join_timeout=0, **TIMEOUTS)

    def strike(self, fault: str, phase: str, slot: int, frozen_seconds: float) -> None:
        by_hand = self._by_hand.get(self.cluster.names[slot] or "")
        pids = [by_hand.pid] if by_hand else self.cluster.pids[slot : slot + 1]
        with contextlib.suppress(psutil.NoSuchProcess):
            for victim in map(psutil.Process, pids):
                if victim in self._struck:
                    return
                victim.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
                self.faults[f"{fault} in {phase}"] += 1
                if fault == "freeze and thaw":
                    self._thaws.append(threading.Timer(frozen_seconds, _thaw, [victim]))
                    self._thaws[-1].start()
                    return
                self._struck.append(victim)
                if by_hand:
                    self._start_worker()

    def recover(self) -> None:
        """Wait until the pool is whole again, and every worker that was struck down is gone."""
        while self._thaws:
            self._thaws.pop().join()
        self._end_workers({victim.pid for victim in self._struck})
        with self.cluster.store([[[[1.0]]]] * self.workers) as blocks:
            blocks.round([1.0], 0, 1).wait(self.workers)
        self._struck.clear()

    def close(self) -> None:
        self.cluster.close()
        self._end_workers(self.pids)

    def _start_worker(self) -> None:
        name = next(self._names)
        arguments = ["worker", "--threads", "1", "--name", name, "--connect", self.address]
        self._by_hand[name] = subprocess.Popen(
            [sys.executable, "-m", "coded_runtime", *arguments],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def _end_workers(self, pids: set[int]) -> None:
        for name in [name for name, process in self._by_hand.items() if process.pid in pids]:
            self._by_hand[name].kill()
            self._by_hand.pop(name).wait()


def _thaw(victim: psutil.Process) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        victim.resume()
