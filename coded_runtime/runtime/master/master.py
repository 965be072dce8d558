"""The few calls through which everything else uses the master."""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import math
import operator
import os
import threading
import weakref
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar, cast

from coded_runtime.arrays import Array
from coded_runtime.delays.models import DelayModel
from coded_runtime.errors import TOO_FEW_TRUE, ClusterError, InputError
from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.master.broadcast import Broadcast
from coded_runtime.runtime.master.hub import TICK_SECONDS, Hub
from coded_runtime.runtime.master.loading import Loading
from coded_runtime.runtime.master.loop import Loop, no_broadcast
from coded_runtime.runtime.master.member import State, Transition
from coded_runtime.runtime.master.piece_broadcast import PieceBroadcast
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.shipment import Shipment
from coded_runtime.runtime.master.status import (
    Waiting,
    WaitTimer,
    describe_pool,
    describe_worker,
    workers_lost,
)
from coded_runtime.runtime.rounds.activity import PoolStatus, Transfer
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.rounds.stored import OutdatedError
from coded_runtime.runtime.wire.keys import Keys
from coded_runtime.runtime.wire.limits import check_threads, reserve_files
from coded_runtime.runtime.wire.messages import job_name
from coded_runtime.store.kept import lost_its_parities
from coded_runtime.store.reading import Reading
from coded_runtime.store.sources.progress import report
from coded_runtime.version import __version__

logger = logging.getLogger(__name__)

_SHIPPING_PAUSE_SECONDS = 0.002
_ROUND_RELEASE_SECONDS = 2.0
_LEAST_READING_SECONDS = 5.0  # a reader may have a library to import before its first byte

_Answer = TypeVar("_Answer")
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _exclusive(method: _Method) -> _Method:
    """Run a method as the only user of an open socket that stands between two messages."""

    @functools.wraps(method)
    def locked(master: Master, *arguments: Any) -> Any:
        # The lock itself is the context manager: Ctrl-C can cut short one written in Python.
        with master._lock:
            master._loop.begin()
            return method(master, *arguments)

    return cast(_Method, locked)


class Master:
    """The master of a cluster. A thread that calls it runs the event loop until the call is done.

    That saves a thread switch for each message. Between calls the keeper thread calls ``tend``,
    so that workers join and blocks ship meanwhile.
    """

    def __init__(
        self,
        address: str,
        keys: Keys | None,
        workers: int,
        heartbeat_timeout: float,
        slot_for: Callable[[str], int | None],
        least: int,
    ) -> None:
        reserve_files(workers)
        check_threads()
        self._roster = Roster(workers, os.urandom(8).hex(), heartbeat_timeout, slot_for)
        self._loop = Loop(functools.partial(Hub, address, keys), self._roster)
        self._lock, self._shipping = threading.RLock(), self._loop.shipping
        self.address = self._loop.hub.address
        self.new_matrix_id = itertools.count(1).__next__
        self.release = self._loop.released.append
        """Have a matrix freed soon. A finaliser may call it from any thread, at any moment."""
        self._waiting: Waiting | None = None
        self.bytes_read = 0
        """How much the workers have read from sources, in all."""
        self._least, self._started = least, perf_counter()
        self._loop.describe = functools.partial(Master.describe, weakref.proxy(self))
        _masters.add(self)

    @property
    def closed(self) -> bool:
        return bool(self._loop.closed)

    @property
    def bytes_shipped(self) -> int:
        """How much of blocks has been sent to the workers, or written for them to map, in all."""
        return self._shipping.bytes_shipped

    def close(self, reason: str) -> None:
        """Make every call raise ClusterError. The first reason given is the one that stays."""
        self._loop.closed = self._loop.closed or reason

    def new_broadcast(self, shipment: Shipment, collector: Collector) -> Broadcast:
        """Make a round. It is sent at its first wait, and resumes after another interrupts it."""
        kind = PieceBroadcast if collector.in_pieces else Broadcast
        return kind(self._loop.requests, shipment, collector)

    def takes_pieces(self) -> bool:
        """Whether every worker can answer in pieces, which those of the first releases cannot."""
        return all(m is None or m.takes_pieces or m.state == "lost" for m in self._roster.slots[:])

    def takes_sums(self) -> bool:
        return all(m is None or m.takes_sums or m.state == "lost" for m in self._roster.slots[:])

    def fetches_lines(self) -> bool:
        return all(m is None or m.fetches_lines or m.state == "lost" for m in self._roster.slots[:])

    def holders(self) -> list[tuple[str, State] | None]:
        """The name and state of the worker in each slot."""
        return [(member.name, member.state) if member else None for member in self._roster.slots]

    def transitions(self) -> list[Transition]:
        return list(self._roster.transitions)

    def transfers(self) -> list[Transfer]:
        return list(self._roster.transfers)

    def status(self) -> PoolStatus:
        members = list(self._roster.members.values())
        return describe_pool(self._roster.slots[:], members, self.transitions(), self._waiting)

    def describe(self) -> dict[str, Any]:
        """The job and its workers as plain values. Like ``status``, it never blocks."""
        loadings, stall = list(self._shipping.loadings.values()), self.status().stall
        spares = [(None, each) for each in list(self._roster.members.values()) if each.slot is None]

        def chunks(slot: int | None) -> int:
            return 0 if slot is None else sum(loading.chunks_on(slot) for loading in loadings)

        return {
            "release": __version__,
            "job": job_name(self._roster.session),
            "seconds": perf_counter() - self._started,
            "min_workers": self._least,
            "max_workers": len(self._roster.slots),
            "rounds": self._loop.requests.rounds,
            "losses": self._roster.losses,
            "bytes_read": self.bytes_read,
            "bytes_shipped": self.bytes_shipped,
            "stalled_seconds": stall.seconds if stall else 0.0,
            "workers": [
                describe_worker(slot, member, chunks(slot))
                for slot, member in (*enumerate(self._roster.slots[:]), *spares)
            ],
        }

    def keep_slow_workers(self) -> None:
        """Let no spare take over from a slow worker, as a measurement of the workers requires."""
        self._loop.replaces_slow = False

    @_exclusive
    def take_in_spares(self) -> int:
        """Add a slot for each spare, and count the slots. No matrix may be stored yet."""
        assert not self._shipping.shipments
        roster = self._roster
        added = range(
            len(roster.slots), len(roster.slots) + len(roster.fresh_spares(perf_counter()))
        )
        reserve_files(added.stop)
        roster.slots += [None] * len(added)  # a spare gets one at its next heartbeat
        self._loop.requests.order.extend(added)
        return len(roster.slots)

    def absent_slots(self) -> tuple[int, ...]:
        now, slots = perf_counter(), range(len(self._roster.slots))
        return tuple(slot for slot in slots if self._roster.absence(slot, now))

    def absence(self, slot: int, matrix_id: int) -> str:
        """Why no product of this matrix can be expected from a slot; empty if one can."""
        member, absence = self._roster.slots[slot], self._roster.absence(slot, perf_counter())
        if absence or member is None or matrix_id in member.ready:
            return absence
        if (assembly := self._assembly(matrix_id)) and (absence := assembly.absence(slot)):
            return absence
        if damage := self._damage(slot, matrix_id):
            return damage
        if refusal := self._shipping.refusal(member, matrix_id):
            return f"{member} refused its block ({refusal})"
        return f"{member} does not take in its block" if member.state == "faulty" else ""

    @_exclusive
    def wait_for_workers(self, count: int, timeout: float, own_workers: bool, /) -> None:
        loop, roster = self._loop, self._roster
        loop.drain()
        deadline = loop.awake_seconds + timeout
        if not own_workers and len(roster.responsive(perf_counter())) < count:
            job = job_name(roster.session)
            logger.info("waiting for %d workers on %s, as job %s", count, self.address, job)
        while True:
            # A worker that has just joined gets chunks under the next placement.
            matrix_ids = {each for each in self._shipping.shipments if not self._assembly(each)}
            now = perf_counter()
            ready = sum(member.ready >= matrix_ids for member in roster.responsive(now))
            if ready >= count:
                return
            if loop.awake_seconds > deadline:
                absences = [roster.absence(slot, now) for slot in range(len(roster.slots))]
                problem = f"only {ready} of {count} workers were ready after {timeout:g} s"
                if not own_workers and not all(roster.slots):
                    problem += " (check their address, and that both sides have matching keys)"
                raise workers_lost(problem, [absence for absence in absences if absence])
            loop.step()

    @_exclusive
    def linger(self, is_over: Callable[[], object], seconds: float, /) -> bool:
        """Handle messages until something has happened, for so long at the most. Say if it has."""
        deadline = perf_counter() + seconds
        while not (over := bool(is_over())) and (left := deadline - perf_counter()) > 0:
            self._loop.step(left)
        return over

    def count_responsive(self) -> int:
        return len(self._roster.responsive(perf_counter()))

    @_exclusive
    def set_delay(self, model: DelayModel, seed: int, /) -> None:
        self._loop.requests.set_delay(model, seed)

    @_exclusive
    def store(self, shipment: Shipment, needed: int, wait_timeout: float, /) -> None:
        """Ship blocks until ``needed`` workers hold theirs, and no responsive one lacks its own.

        If none is needed it returns at once, and the blocks are shipped between other work.
        """
        loop = self._loop
        self._shipping.add(shipment)
        loop.drain()
        for member in self._roster.responsive(perf_counter()):
            self._shipping.advance(member)
        if needed:
            started = perf_counter()
            self._await_blocks(shipment, needed, WaitTimer(wait_timeout, loop.awake_seconds))
            self._shipping.store_seconds[shipment.matrix_id] = perf_counter() - started

    @_exclusive
    def are_stored(self, matrix_ids: set[int], /) -> bool:
        """Whether every responsive worker that has rows of these matrices holds them."""
        shipments = [self._shipping.shipments[each] for each in matrix_ids]
        return all(
            each.matrix_id in member.ready or not each.row_ends[member.slot or 0][-1]
            for member in self._roster.responsive(perf_counter())
            for each in shipments
            if not self.absence(member.slot or 0, each.matrix_id)
        )

    def _await_blocks(self, shipment: Shipment, needed: int, timer: WaitTimer) -> None:
        loop, slots, matrix_id = self._loop, self._roster.slots, shipment.matrix_id
        # A worker that has read no chunk has nothing to do, and its link may be the reason.
        empty = {slot for slot, ends in enumerate(shipment.row_ends) if not ends[-1]}
        idle = empty if shipment.assembly or shipment.placement.only_sums else set()
        while not all(s in idle or (w and matrix_id in w.ready) for s, w in enumerate(slots)):
            if not loop.step():
                continue
            if shipment.assembly and shipment.assembly.is_broken:
                raise OutdatedError
            absences = [self.absence(slot, matrix_id) for slot in range(len(slots))]
            able = [w for w, absence in zip(slots, absences, strict=True) if w and not absence]
            missing = [absence for absence in absences if absence]
            if sum(not (w and self._shipping.refusal(w, matrix_id)) for w in slots) < needed:
                raise workers_lost("the workers cannot store this matrix", missing)
            timer.check(loop.awake_seconds, needed, len(able), missing)
            if len(able) >= needed and all(matrix_id in member.ready for member in able):
                return

    def new_loading(self, reading: Reading, least: int) -> Loading:
        """Make the record of a source for workers to read. They begin at its first ``load``."""

        def count(nbytes: int, supplied: bool) -> None:
            self.bytes_read += nbytes * (not supplied)
            self._shipping.bytes_shipped += nbytes * supplied

        return Loading(self.new_matrix_id(), reading, self._roster, self._loop.send, count, least)

    @_exclusive
    def load(self, loading: Loading, copies: int, may_refuse: bool, timeout: float, /) -> None:
        """Wait until the workers hold so many copies of each chunk.

        It goes on with fewer copies, but not with none, if the present workers can add no more.
        """
        loop, started, patience = self._loop, perf_counter(), max(timeout, _LEAST_READING_SECONDS)
        timer = WaitTimer(timeout, loop.awake_seconds)
        self._shipping.loadings[loading.source_id] = loading
        share = loading.table.share_measured  # quick workers may finish during the drain
        loop.drain()
        loading.update()
        progress, since = loading.progress, loop.awake_seconds
        while True:
            if share < (share := loading.table.share_measured):
                report(f"reading {loading.reading.name}", share)
            if loading.has_enough(copies, may_refuse):
                break
            while not loop.step() and loading.progress == progress:
                pass  # most messages are heartbeats
            if loading.is_short:
                since = loop.awake_seconds
            missing = loading.stalls() if loading.is_short else []
            timer.check(loop.awake_seconds, loading.least, loading.alive, missing)
            if loading.progress != progress:
                progress, since = loading.progress, loop.awake_seconds
            elif loop.awake_seconds - since > patience:
                if loading.copies:
                    break
                problem = f"no worker has read any more of {loading.reading.name} in {patience:g} s"
                raise workers_lost(problem, loading.stalls())
        self._shipping.store_seconds.setdefault(loading.source_id, perf_counter() - started)

    @_exclusive
    def ask_about(self, question: Callable[[], _Answer], /) -> _Answer:
        """Look at the state of a loading, while no message changes it."""
        return question()

    def free_released(self) -> None:
        with contextlib.suppress(ClusterError):  # a closed master holds nothing
            self._free_released()

    def wait(
        self, broadcast: Broadcast, count: int, timeout: float | None, wait_timeout: float, /
    ) -> dict[int, Array]:
        loop, collector, timer = self._loop, broadcast.collector, None
        with self._lock:  # as @_exclusive does, whose own cost would show in a small round
            loop.begin()
            if timeout is not None:
                self._poll(broadcast, count, perf_counter() + timeout)
            elif collector.reached < count and loop.broadcast() is not broadcast:
                self._switch_to(broadcast)
            while timeout is None and collector.reached < count:
                if loop.step_in_pieces(broadcast) if collector.in_pieces else loop.step():
                    timer = timer or WaitTimer(wait_timeout, loop.awake_seconds)
                    self._check_prospects(broadcast, count, timer)
            return collector.replies.copy()  # the keeper thread goes on filing late replies

    @_exclusive
    def wait_for_another(self, broadcast: Broadcast, /) -> bool:
        replies = broadcast.collector.replies
        count = len(replies) + 1
        while len(replies) < count <= broadcast.prospects(count, self.absence)[1]:
            self._check_stored(broadcast)
            self.wait(broadcast, count, 0.1, 0.0)
        return len(replies) >= count

    @_exclusive
    def distrust(self, matrix_ids: set[int], find_slots: Callable[[], list[int]], /) -> None:
        """Treat the workers in these slots as having replied wrongly. No input comes meanwhile."""
        for slot in find_slots():
            if (member := self._roster.slots[slot]) and matrix_ids <= member.ready:
                self._loop.distrust(member, matrix_ids)

    @_exclusive
    def ask(self, broadcast: Broadcast, slots: list[int], first: int, stop: int, /) -> None:
        if self._loop.broadcast() is not broadcast:
            self._switch_to(broadcast)
        for slot in slots:
            broadcast.collector.discard(slot)
        broadcast.assign(slots, first, stop, self._loop.requests.next_delays())

    def tend(self) -> float:
        """Handle input unless another thread is doing so.

        Return the seconds until the next call.
        """
        if not self._lock.acquire(blocking=False):
            if self._loop.overdue(TICK_SECONDS):
                self._loop.hub.wake()
            return TICK_SECONDS
        try:
            return self._tend()
        finally:
            self._lock.release()

    def shut_down(self, goodbye_timeout: float) -> None:
        """Dismiss the workers, and give up the socket and the blocks."""
        with contextlib.ExitStack() as afterwards:
            self._loop.tick_soon()
            # A round lets go at its next tick, unless a signal handler is closing from inside it.
            if self._lock.acquire(timeout=_ROUND_RELEASE_SECONDS):
                afterwards.callback(self._lock.release)
            afterwards.callback(self._loop.hub.close)
            self._loop.say_goodbye(goodbye_timeout)
            for matrix_id in [*self._shipping.shipments, *self._shipping.loadings]:
                self._shipping.remove(matrix_id)

    @_exclusive
    def _tend(self) -> float:
        self._loop.drain()
        return _SHIPPING_PAUSE_SECONDS if self._shipping.active else TICK_SECONDS

    @_exclusive
    def _free_released(self) -> None:
        self._loop.free_released()

    def _poll(self, broadcast: Broadcast, count: int, deadline: float) -> None:
        broadcast.polled_for = count
        while broadcast.collector.reached < count:
            if broadcast.may_interrupt(self._loop.broadcast()):
                self._switch_to(broadcast)
                broadcast.start_turn()
            if (left := deadline - perf_counter()) <= 0:
                return
            self._loop.step(min(left, broadcast.advance()))

    def _switch_to(self, broadcast: Broadcast) -> None:
        self._check_stored(broadcast)
        self._loop.broadcast = no_broadcast  # so that both start afresh if resuming fails
        broadcast.resume()
        self._loop.broadcast = weakref.ref(broadcast)

    def _check_prospects(self, broadcast: Broadcast, count: int, timer: WaitTimer) -> None:
        self._check_stored(broadcast)
        if assembly := self._assembly(broadcast.matrix_id):
            workers = len(self._roster.slots)
            if workers - len(broadcast.finished()) <= max(1, workers // 4):
                assembly.miss_parities(TICK_SECONDS)
        needed, able, missing = broadcast.prospects(count, self.absence)
        share_left = math.inf if able < needed else broadcast.collector.share_left
        if assembly and assembly.is_overtaken(share_left):
            raise OutdatedError
        if lost_its_parities(self._shipping.shipments[broadcast.matrix_id].blocks):
            needed = len(self._roster.slots)
        wrong = bool(broadcast.collector.log.wrong) or any(
            m and m.banned for m in self._roster.slots
        )
        if able < needed:
            unrepairable = self._shipping.shipments[broadcast.matrix_id].unrepairable
            if unrepairable and operator.gt(*broadcast.collector.prospects(count, unrepairable)):
                raise workers_lost(TOO_FEW_TRUE, missing)  # no other worker could do better
            broadcast.blame(able, missing)
        timer.check(self._loop.awake_seconds, needed, able, missing, wrong)
        reasons = [
            self.absence(slot, broadcast.matrix_id) or f"{member} is still at work"
            for slot, member in enumerate(self._roster.slots)
        ]
        if not self._shipping.shipments[broadcast.matrix_id].blocks.has_parities():
            reasons = [f"{reason}, and the parities are not written yet" for reason in reasons]
        self._waiting = Waiting.of(needed, broadcast.finished(), able, reasons, timer)

    def _assembly(self, matrix_id: int) -> Assembly | None:
        shipment = self._shipping.shipments.get(matrix_id)
        return shipment.assembly if shipment else None

    def _damage(self, slot: int, matrix_id: int) -> str:
        shipment = self._shipping.shipments.get(matrix_id)
        reason = shipment and shipment.unrepairable.get(slot)
        return f"{self._roster.slots[slot]} has no sound block ({reason})" if reason else ""

    def _check_stored(self, broadcast: Broadcast) -> None:
        if broadcast.matrix_id not in self._shipping.shipments:
            raise InputError("this matrix was freed while a round of it was under way")


_masters: weakref.WeakSet[Master] = weakref.WeakSet()


def _disown_after_fork() -> None:
    for master in _masters:
        # The lock may be held by a thread that the child does not have.
        master._lock = threading.RLock()
        master._loop.closed = "a cluster cannot be used from a forked process"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_after_fork)
