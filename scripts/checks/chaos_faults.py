"""The workers of scripts/checks/chaos.py, and the events at which it strikes them."""

from __future__ import annotations

import contextlib
import itertools
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

from coded_runtime import Cluster
from coded_runtime.runtime.master import loop
from coded_runtime.runtime.master.broadcast import Broadcast
from coded_runtime.runtime.master.loading import Loading
from coded_runtime.runtime.master.loop import Loop
from coded_runtime.runtime.master.shipping import Shipping
from coded_runtime.runtime.wire import messages
from coded_runtime.runtime.wire.codec import ProtocolError, decode, encode
from coded_runtime.store import kept, placement
from coded_runtime.store.matrices import dense

PHASES = SET_UP, ITERATION = "set-up", "iteration"
LIES = FLIP, STALE = "flip a bit", "send stale values"
ROT = "rot a block file"
FAULTS = ("kill", "freeze", "freeze and thaw", "freeze and thaw", FLIP, STALE, ROT)
SEVERAL, LEAVE, JOIN = "kill several", "leave", "join"
CACHES, STORE = "damage the caches", "fail the store"
ELASTIC_FAULTS = (*FAULTS, SEVERAL, SEVERAL, LEAVE, LEAVE, JOIN, JOIN, CACHES, STORE)
FEWEST = 2
CACHE_FOLDER = "cache"
_SIGNALS = {"kill": signal.SIGKILL, LEAVE: signal.SIGTERM}
# A crowded machine is slow to start a replacement, and that must not end a solve.
TIMEOUTS: dict[str, Any] = {"heartbeat_timeout": 1.2, "wait_timeout": 60}


@contextlib.contextmanager
def watching(on_event: Callable[[str, int], None], in_files: bool) -> Iterator[None]:
    """Report each event with its phase and its number in that phase.

    Set-up has one for each chunk that a worker confirms and each probe round; iteration has one
    for each other round, as its requests have just left. Tiny blocks are made to take several
    chunks and, ``in_files``, to be written to a temporary folder as large ones are.
    """
    counts = {phase: itertools.count() for phase in PHASES}
    on_stored, on_loaded, assign = Shipping.on_stored, Loading.on_loaded, Broadcast.assign

    def stored(*arguments: Any) -> None:
        on_stored(*arguments)
        on_event(SET_UP, next(counts[SET_UP]))

    def loaded(*arguments: Any) -> None:
        on_loaded(*arguments)
        on_event(SET_UP, next(counts[SET_UP]))

    def assigned(broadcast: Broadcast, *arguments: Any) -> None:
        assign(broadcast, *arguments)
        phase = SET_UP if broadcast._z.size == 1 else ITERATION
        on_event(phase, next(counts[phase]))

    with (
        mock.patch.object(Shipping, "on_stored", stored),
        mock.patch.object(Loading, "on_loaded", loaded),
        mock.patch.object(Broadcast, "assign", assigned),
        mock.patch.object(messages, "CHUNK_VALUES", 100),
        mock.patch.object(kept, "IN_MEMORY_BYTES", 0 if in_files else 1 << 20),
        mock.patch.object(placement, "SHARED_FILE_FROM", 0 if in_files else 1 << 18),
        mock.patch.object(dense, "LARGE_ENTRIES", 0 if in_files else 1 << 22),
    ):
        yield


class Pool:
    """A local pool or, given a ``host``, workers and a spare that an operator restarts.

    The operator of an ``elastic`` pool lets it shrink to the fewest, unless ``keeps_size`` is set.
    """

    def __init__(self, workers: int, host: str | None, elastic: bool, store: Any) -> None:
        self.workers, self.address, self._store = workers, host and f"{host}:0", store
        self.size = (FEWEST, workers) if elastic else workers
        self.keeps_size = True
        self.faults: Counter[str] = Counter()
        self._by_hand: dict[str, subprocess.Popen[bytes]] = {}
        self._struck: list[psutil.Process] = []
        self._thaws: list[threading.Timer] = []
        self._names = map("by-hand-{}".format, itertools.count())
        self._lies: dict[int, tuple[str, float]] = {}
        self.start_master()
        for _ in range(workers + 1 if host else 0):
            self._start_worker()

    @property
    def pids(self) -> set[int]:
        return {*self.cluster.pids, *(process.pid for process in self._by_hand.values())}

    def start_master(self) -> None:
        if self.address:
            self.cluster = Cluster.listen(self.address, self.size, join_timeout=0, **TIMEOUTS)
            self.address = self.cluster.address
        else:
            self.cluster = Cluster.local(self.size, join_timeout=0, **TIMEOUTS)

    @contextlib.contextmanager
    def lying(self) -> Iterator[None]:
        """A slot that is struck with a lie has its next product altered on its way in."""
        receive, receive_body, earlier = Loop._receive, loop.receive_body, {}

        def altered(slot: int | None, frame: bytes) -> bytes:
            message = decode(frame) if frame else None
            if not isinstance(message, messages.Reply | messages.Piece) or not len(message.values):
                return frame
            values, key = message.values.copy(), (slot, len(message.values))
            stale, earlier[key] = earlier.get(key, 0 * values), message.values
            if slot not in self._lies:
                return frame
            fault, where = self._lies.pop(slot)
            place, bit = divmod(int(where * 64 * len(values)), 64)
            values.view("u8")[place] ^= np.uint64(1 << bit)
            self.faults[fault] += 1
            return encode(message._replace(values=values if fault == FLIP else stale))

        def receive_altered(own: Loop, route: bytes) -> None:
            slot = getattr(own.roster.by_route.get(route), "slot", None)
            with mock.patch.object(loop, "receive_body", lambda s: honest(slot, receive_body(s))):
                receive(own, route)

        def honest(slot: int | None, frame: bytes) -> bytes:
            with contextlib.suppress(ProtocolError):
                return altered(slot, frame)
            return frame

        with mock.patch.object(Loop, "_receive", receive_altered):
            yield
        self._lies.clear()

    def strike(self, fault: str, phase: str, slot: int, chance: float) -> None:
        """``chance`` is from 0 to 1, and says where a fault strikes or how long it lasts."""
        if fault in LIES:
            self._lies[slot] = fault, chance
        elif fault == ROT:
            self._rot(slot, chance)
        elif fault == SEVERAL:
            for other in range(2 + int(chance * (self.workers - 1))):
                self._signal("kill", phase, (slot + other) % self.workers, 0)
            self.faults[fault] += 1
        elif fault == JOIN and self.address:
            self._start_worker()
            self.faults[fault] += 1
        elif fault in (CACHES, STORE):  # these show only when chunks are read again
            (self._damage_caches if fault == CACHES else self._fail_store)(chance)
            self._signal("kill", phase, slot, 0)
        elif fault == JOIN:
            return
        else:  # some thaw before they count as dead, and some after
            self._signal(fault, phase, slot, 2 * chance**3)

    def _damage_caches(self, chance: float) -> None:
        """A flipped bit in each file, or else each is cut short."""
        for path in (paths := list(Path(CACHE_FOLDER).glob("*.chunk"))):
            with contextlib.suppress(OSError, IndexError):
                content = bytearray(path.read_bytes())
                content[-1 - int(chance * 64)] ^= 0x40
                path.write_bytes(content[: int(chance * len(content))] if chance < 0.3 else content)
        self.faults[CACHES] += bool(paths)

    def _fail_store(self, chance: float) -> None:
        """It answers with an error for up to two seconds."""
        end, failed = time.monotonic() + 2 * chance, []

        def fail(handler: Any) -> int:
            if time.monotonic() > end:
                return 0
            self.faults[STORE] += not failed
            failed.append(handler.path)
            return 503

        self._store.before = fail

    def _rot(self, slot: int, chance: float) -> None:
        """A flipped bit, or a stretch of zeros."""
        shared = Path().glob("coded-runtime-*/rows") if slot == 0 else ()
        for path in (*Path().glob(f"coded-runtime-*/block-{slot}"), *shared):
            with contextlib.suppress(OSError, ValueError, IndexError):
                values = np.memmap(path, "u8", "r+")[:-2]
                place, bit = divmod(int(chance * 64 * len(values)), 64)
                values[place] ^= np.uint64(1 << bit)
                values[place : place + 20 * (place % 2)] = 0
                self.faults[ROT] += 1

    def _signal(self, fault: str, phase: str, slot: int, frozen_seconds: float) -> None:
        by_hand = self._by_hand.get(self.cluster.names[slot] or "")
        pids = [by_hand.pid] if by_hand else self.cluster.pids[slot : slot + 1]
        with contextlib.suppress(psutil.NoSuchProcess):
            for victim in map(psutil.Process, pids):
                if victim in self._struck:
                    return
                victim.send_signal(_SIGNALS.get(fault, signal.SIGSTOP))
                self.faults[f"{fault} in {phase}"] += 1
                if fault == "freeze and thaw":
                    self._thaws.append(threading.Timer(frozen_seconds, _thaw, [victim]))
                    self._thaws[-1].start()
                    return
                self._struck.append(victim)
                left = len(self._by_hand) - len(self._struck)
                if by_hand and (self.keeps_size or left < FEWEST):
                    self._start_worker()

    def recover(self) -> None:
        """Wait until the pool is whole again, and every worker that was struck down is gone."""
        while self._thaws:
            self._thaws.pop().join()
        self._store.before = lambda handler: None
        self._end_workers({victim.pid for victim in self._struck})
        self._end_workers({each.pid for each in list(self._by_hand.values())[self.workers + 1 :]})
        while self.address and len(self._by_hand) <= self.workers:
            self._start_worker()
        for member in list(self.cluster.master._roster.members.values()):
            if member.banned and member.name in self._by_hand:
                self._end_workers({self._by_hand[member.name].pid})
                self._start_worker()
            elif not member.banned:  # or the lies of several runs would add up
                member.strikes.clear()
        with self.cluster.store([[[[1.0]]]] * self.workers) as blocks:
            blocks.round([1.0], 0, 1).wait(self.workers)
        self._struck.clear()

    def close(self) -> None:
        self.cluster.close()
        self._end_workers(self.pids)

    def _start_worker(self) -> None:
        name = next(self._names)
        arguments = ["worker", "--threads", "1", "--name", name, "--connect", self.address]
        arguments += ["--data", ".", "--data", self._store.url, "--cache", CACHE_FOLDER]
        arguments += ["--cache-size", "0.002"]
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
