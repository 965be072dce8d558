"""The messages of a round in pieces. What to ask for is its collector's decision."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property
from time import perf_counter

from coded_runtime.arrays import Array
from coded_runtime.runtime.master.broadcast import Broadcast, Task
from coded_runtime.runtime.master.member import Member
from coded_runtime.runtime.rounds.lines import LineCollector
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError, encode


class PieceBroadcast(Broadcast):
    """A round in pieces. Every worker keeps its task to the end, since it may be asked to help."""

    collector: PieceCollector | LineCollector
    _planned_without: Collection[int] = frozenset()
    """The slots that were absent when the collector last made its plan."""

    def resume(self) -> None:
        self.collector.paced = self._requests.model.is_spread
        super().resume()

    def advance(self) -> float:
        collector = self.collector
        if not self._started or collector.wake == math.inf:
            return math.inf
        if (now := perf_counter() - self._started) >= collector.wake:
            absent = self._planned_without = self._absent()
            kept = self._shipment.blocks
            kept.miss_parities(collector.advance(now, absent, kept.has_parities()))
            self._amend()
        return collector.wake - now

    def on_tick(self) -> None:
        # A collector with no timer set would otherwise wait for ever for a worker that has gone.
        if self._tasks and self._absent() != self._planned_without:
            self.collector.wake = 0.0

    def on_reply(self, member: Member, reply: m.ReplyFields, now: float) -> None:
        super().on_reply(member, reply, now)
        self._amend()

    def on_piece(self, member: Member, piece: m.Piece, now: float) -> None:
        slot, values = member.slot, piece.values
        if slot is None or not self._answered(member, piece.id):
            return
        if self._z.ndim > 1:
            if len(values) % self._z.shape[1]:
                raise ProtocolError(f"its piece has {len(values)} values, which fill no rows")
            values = values.reshape(-1, self._z.shape[1])
        times = (now - self._started, piece.compute_seconds, piece.delay_seconds)
        lost = max(0.0, min(piece.compute_seconds, times[0]) - piece.cpu_seconds)
        if not self.collector.take_piece(slot, piece.spans, values, *times, lost):
            self._reject(member, slot)
        else:
            if isinstance(self.collector, PieceCollector):
                rows = sum(piece.spans[1::2]) - sum(piece.spans[::2])
                member.work.add(piece.id, rows, times[1] + times[2])
            if member.state == "faulty":
                self._requests.roster.apply(member, "recovers")
        self._amend()

    def finished(self) -> Collection[int]:
        return self.collector.idle()

    def _is_timed(self, member: Member) -> bool:
        collector, slot = self.collector, member.slot or 0
        return isinstance(collector, PieceCollector) and bool(collector.grid.usual[slot])

    def _absent(self) -> set[int]:
        return {slot for slot in self._tasks if not self._at_work(slot)}

    def _at_work(self, slot: int) -> Member | None:
        """The worker that has this slot's task, if one does."""
        member, task = self._requests.roster.slots[slot], self._tasks.get(slot)
        asked = member and task and member.last_request == task.id and member.state != "lost"
        return member if asked and member and self.needs <= member.ready else None

    def _amend(self) -> None:
        """Send workers their changed pieces. If that is lost, a heartbeat shows an idle worker."""
        collector = self.collector
        while collector.changed:
            slot = collector.changed.pop()
            if (member := self._at_work(slot)) and member.takes_pieces:
                amendment = m.Amend(member.last_request, collector.pieces(slot))
                self._requests.send(member.route, encode(amendment))
                member.request_serial = member.serial
        if collector.is_done:
            self._tasks.clear()

    @cached_property
    def _task(self) -> tuple[str, int, int | None, Array]:
        """The fields ``operation``, ``vectors``, ``nonzero`` and ``values`` of the Work."""
        if work := self.collector.work:
            return *work, None, self._z
        values, nonzero = self._shipment.pack(self._z, 0, self.collector.stop)
        return m.PRODUCT, self._z.size // len(self._z), nonzero, values

    def _transmit(self, member: Member, task: Task) -> bool:
        requests, slot = self._requests, member.slot
        if slot is None or not member.takes_pieces:
            return not self.collector.work and super()._transmit(member, task)
        lead, each, _ = requests.delay_of(member, task, self._shipment)
        pieces, task_fields = self.collector.pieces(slot), self._task
        work = m.Work(task.id, each, self.matrix_id, task_fields[0], pieces, *task_fields[1:])
        if not (requests.send_delay(member, lead) and requests.send(member.route, encode(work))):
            return False
        self.collector.asked(slot, perf_counter() - self._started)
        return True
