"""The requests of a round, and the replies that belong to them. It has no socket."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from time import perf_counter

from coded_runtime.delays.models import NEVER, DelayModel, NoDelay, SlowWorkers
from coded_runtime.delays.specs import to_wire
from coded_runtime.errors import TOO_FEW_TRUE
from coded_runtime.runtime.master.member import Member
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.shipment import Shipment
from coded_runtime.runtime.master.shipping import MAX_ATTEMPTS
from coded_runtime.runtime.master.status import workers_lost
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.wire.codec import ProtocolError, encode, encode_request
from coded_runtime.runtime.wire.messages import (
    REQUEST_WINDOW,
    Delays,
    Message,
    Piece,
    Reply,
    ReplyFields,
)


@dataclass(slots=True)
class Task:
    id: int
    first: int
    stop: int
    frame: bytes
    delays: list[float] | None
    """Each slot's delay, if the master draws the delays."""


class Requests:
    """What all rounds share: the rising request ids, and the delays that go by them."""

    def __init__(
        self,
        roster: Roster,
        send: Callable[[bytes, bytes], bool],
        distrust: Callable[[Member, Iterable[int]], None],
    ) -> None:
        self.roster, self.send, self.distrust = roster, send, distrust
        self.order = deque(range(len(roster.slots)))
        """The order of asking. It rotates, since a worker always asked last would seem slow."""
        self.last_id = self._round = self.rounds = 0
        self._delays = Delays(0, [], 0, 0)
        self.streams: list[Callable[[int], float]] = []
        """Each slot's delays, if the master draws them."""
        self.model: DelayModel = NoDelay()

    def set_delay(self, model: DelayModel, seed: int) -> None:
        fields = to_wire(NoDelay() if model.on_master else model)
        self._delays = Delays(self._delays.version + 1, fields, seed % (1 << 63), self.last_id + 1)
        drawn = range(len(self.roster.slots)) if model.on_master else ()
        self.streams = [model.stream(seed, slot) for slot in drawn]
        self.model, self._round = model, 0
        for member in self.roster.responsive(perf_counter()):
            self.update_delays(member, None)

    def update_delays(self, member: Member, version: int | None) -> None:
        """Send the model to a worker that has another version of it."""
        if version != self._delays.version and not self.streams:
            self.send(member.route, encode(self._delays))

    def next_delays(self) -> list[float] | None:
        """Draw the delays of a round that starts now, unless the workers do so."""
        if not self.streams:
            return None
        delays = [stream(self._round) for stream in self.streams]
        self._round += 1
        return delays

    def delay_of(self, member: Member, task: Task, shipment: Shipment) -> tuple[float, float, int]:
        """Return a worker's delay before its first row, its delay per row, and its row count."""
        assert member.slot is not None
        ends = shipment.row_ends[member.slot]
        rows = ends[task.stop] - ends[task.first]
        drawn = task.delays[member.slot] if task.delays and self.streams else 0.0
        return *self.model.split(drawn, rows), rows

    def send_delay(self, member: Member, seconds: float) -> bool:
        """Send a delay that the master drew, as a constant model just ahead of its request."""
        if not self.streams:
            return True  # another model has taken its place since
        model = SlowWorkers(len(self.streams), seconds) if seconds else NoDelay()
        return self.send(member.route, encode(self._delays._replace(model=to_wire(model))))


class Broadcast:
    """Sends what a collector asks for, and feeds it the replies.

    A worker that joins or recovers later is asked then, and one whose request or reply was lost
    is asked again.
    """

    polled_for = 0
    """How many replies the latest wait with a timeout asked for."""
    _turn_seconds = 0.05
    _turn_ends = 0.0

    def __init__(self, requests: Requests, shipment: Shipment, collector: Collector) -> None:
        self.matrix_id, self.collector = shipment.matrix_id, collector
        self.needs = {shipment.matrix_id, *collector.inputs}
        """The ids of the matrices and vectors that a worker must hold for this round."""
        self._requests, self._shipment, self._z = requests, shipment, collector.z
        self._tasks: dict[int, Task] = {}
        self._failures: dict[tuple[int, Member], int] = {}
        self._started = 0.0

    def resume(self) -> None:
        """Send the first requests, or again those that another round has cancelled."""
        if not self._started:
            requests, collector = self._requests, self.collector
            delays = requests.next_delays() if requests.streams else None
            self._started = collector.log.started = perf_counter()
            self.assign(requests.order, collector.first, collector.stop, delays)
            requests.order.rotate()
            requests.rounds += 1
            return
        for task in {task.id: task for task in self._tasks.values()}.values():
            slots = [slot for slot, own in self._tasks.items() if own is task]
            self.assign(slots, task.first, task.stop, self._requests.next_delays())

    def advance(self) -> float:
        """Do whatever is due by the clock, and say in how many seconds to call again."""
        return math.inf

    def on_tick(self) -> None:
        """Take note of workers that have come or gone. Whole replies need no new plan for that."""

    def may_interrupt(self, current: Broadcast | None) -> bool:
        """Whether this round may cancel the ``current`` one. Polled rounds take turns."""
        if current is None or not self._started:
            return current is not self
        waiting = current.collector.reached < current.polled_for
        return current is not self and not (waiting and perf_counter() < current._turn_ends)

    def start_turn(self) -> None:
        """Start this round's turn.

        Turns double in length, so that one is long enough in the end.
        """
        self._turn_ends = perf_counter() + self._turn_seconds
        self._turn_seconds *= 2

    def assign(
        self, slots: Iterable[int], first: int, stop: int, delays: list[float] | None
    ) -> None:
        requests, tasks = self._requests, self._tasks
        requests.last_id = number = requests.last_id + 1
        task, members = Task(number, first, stop, b"", delays), requests.roster.slots
        for slot in slots:
            tasks[slot] = task
            if (member := members[slot]) is not None:
                self._send(member, task)

    def on_reply(self, member: Member, reply: ReplyFields, now: float) -> None:
        slot, values = member.slot, reply[3]
        if slot is None or (task := self._answered(member, reply[0])) is None:
            return
        ends, z = self._shipment.row_ends[slot], self._z
        rows = ends[task.stop] - ends[task.first]
        if len(values) * len(z) != rows * z.size:
            raise ProtocolError(f"its reply has {len(values)} values for {rows} rows")
        values = values if z.ndim == 1 else values.reshape(rows, z.shape[1])
        arrival = (slot, now - self._started, reply[1], reply[2])
        if not self.collector.take(slot, task.first, task.stop, values, arrival):
            self._reject(member, slot)
            return
        del self._tasks[slot]
        member.work.add(reply[0], rows, reply[1] + reply[2])
        if member.state == "faulty":
            self._requests.roster.apply(member, "recovers")

    def on_piece(self, member: Member, piece: Piece, now: float) -> None:
        if self._answered(member, piece.id):
            raise ProtocolError("it sent a piece in place of a whole reply")

    def can_judge(self, message: Message) -> bool:
        """Whether a message holds a product whose true value would be finite."""
        return isinstance(message, Reply | Piece) and not self.collector.may_overflow()

    def remind(self, member: Member, idle: bool = False) -> None:
        """Send a worker its task if it lacks it, or if it is ``idle`` and yet has not replied."""
        if (slot := member.slot) not in self._tasks:
            return
        task = self._tasks[slot]
        if idle and member.last_request == task.id and slot not in self.finished():
            self._ask_again(member, slot)
        else:
            self._send(member, task)

    def finished(self) -> Collection[int]:
        """The slots that owe nothing."""
        return self.collector.replies

    def prospects(
        self, count: int, absence: Callable[[int, int], str]
    ) -> tuple[int, int, list[str]]:
        """Count the workers that the round needs and will have, and say why others cannot reply."""
        missing = {}
        for slot in sorted(self._tasks):
            member = self._requests.roster.slots[slot]
            if reason := max(absence(slot, each) for each in self.needs):
                missing[slot] = reason
            elif member and self._failures.get((slot, member), 0) >= MAX_ATTEMPTS:
                missing[slot] = f"{member} gives no valid reply ({member.last_fault or 'lost'})"
            elif (delays := self._tasks[slot].delays) and delays[slot] > NEVER:
                missing[slot] = f"{member} has an infinite delay in this round"
        return *self.collector.prospects(count, missing), list(missing.values())

    def blame(self, able: int, missing: list[str]) -> None:
        """Mark the workers that keep failing, so that others may take their slots."""
        failed = [key for key, times in self._failures.items() if times >= MAX_ATTEMPTS]
        # When a second worker fails at the same task, or all of them do, the task is at fault.
        if len({slot for slot, _ in failed}) < len(failed) or (len(failed) > 1 and not able):
            overflow = "no worker can give this product, which may overflow"
            raise workers_lost(TOO_FEW_TRUE if self.collector.log.wrong else overflow, missing)
        for slot, member in failed:
            if member.slot == slot and slot not in self.collector.replies:
                self._requests.roster.apply(member, "fails")

    def _answered(self, member: Member, request: int) -> Task | None:
        """The task that a reply belongs to, if it still counts."""
        task = self._tasks.get(member.slot)  # type: ignore[arg-type]
        if task is None or not self.needs <= member.ready:
            return None
        if task.id != request:  # a late reply to an earlier round
            self._send(member, task)
            return None
        return task

    def _reject(self, member: Member, slot: int) -> None:
        member.last_fault = "it was wrong"
        self._requests.distrust(member, self.needs)
        self._ask_again(member, slot)

    def _ask_again(self, member: Member, slot: int) -> None:
        self._failures[slot, member] = self._failures.get((slot, member), 0) + 1
        task = self._tasks[slot]
        self.assign([slot], task.first, task.stop, task.delays)

    def _send(self, member: Member, task: Task) -> None:
        if (
            member.last_request < task.id
            and member.in_flight < REQUEST_WINDOW
            and self.needs <= member.ready
            and member.state != "lost"
        ):
            # It is noted first, so that Ctrl-C cannot make its reply seem unasked for.
            before, member.last_request = member.last_request, task.id
            if not self._transmit(member, task):
                member.last_request = before
                return
            member.request_serial = member.serial
            member.in_flight += 1
            member.work.asked += self._is_timed(member)

    def _is_timed(self, member: Member) -> bool:
        """Whether this round tells anything of a worker's speed."""
        return self._shipment.row_ends[member.slot][-1] > 0  # type: ignore[index]

    def _transmit(self, member: Member, task: Task) -> bool:
        requests = self._requests
        if task.delays is not None:
            lead, each, rows = requests.delay_of(member, task, self._shipment)
            if not requests.send_delay(member, lead + each * rows):
                return False
        if not task.frame:
            values, nonzero = self._shipment.pack(self._z, task.first, task.stop)
            shape = (self.matrix_id, task.first, task.stop, self._z.size // len(self._z), nonzero)
            task.frame = encode_request(task.id, shape, values)
        return requests.send(member.route, task.frame)
