"""The requests of a round, and the replies that belong to them. It has no socket."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.activity import ArrivalLog
from coded_runtime.cluster.member import Member
from coded_runtime.cluster.roster import Roster
from coded_runtime.cluster.shipping import MAX_ATTEMPTS
from coded_runtime.cluster.shortage import workers_lost
from coded_runtime.cluster.spool import Spool
from coded_runtime.delays.models import DelayModel, NoDelay, SlowWorkers
from coded_runtime.delays.specs import to_wire
from coded_runtime.wire.codec import ProtocolError, encode, encode_request
from coded_runtime.wire.messages import REQUEST_WINDOW, Delays, ReplyFields

# For smaller blocks or denser vectors, skipping columns costs more than it saves.
_SKIP_COLUMNS_FROM_ENTRIES = 1 << 16
_SKIP_COLUMNS_UP_TO_SHARE = 0.1


@dataclass(slots=True)
class _Task:
    id: int
    first: int
    stop: int
    frame: bytes
    delays: list[float] | None
    """By slot, if the master draws them."""


class Requests:
    """What all rounds share: the rising request ids, and the delays that go by them."""

    def __init__(self, roster: Roster, send: Callable[[bytes, bytes], bool]) -> None:
        self.roster, self.send = roster, send
        self.last_id = self._round = 0
        self._delays = Delays(0, [], 0, 0)
        self.streams: list[Callable[[int], float]] = []
        """Each slot's delays, if the master draws them."""
        self._per_row = False

    def set_delay(self, model: DelayModel, seed: int) -> None:
        fields = to_wire(NoDelay() if model.on_master else model)
        self._delays = Delays(self._delays.version + 1, fields, seed % (1 << 63), self.last_id + 1)
        drawn = range(len(self.roster.slots)) if model.on_master else ()
        self.streams = [model.stream(seed, slot) for slot in drawn]
        self._per_row, self._round = model.per_row, 0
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

    def send_delay(self, member: Member, task: _Task, spool: Spool) -> bool:
        """A value drawn here travels as a constant model, just ahead of its request."""
        if not self.streams or task.delays is None or member.slot is None:
            return True  # another model has taken its place since
        delays, ends = task.delays, spool.row_ends[member.slot]
        rows = ends[task.stop] - ends[task.first] if self._per_row else 1
        seconds = rows * delays[member.slot]
        model = SlowWorkers(len(delays), seconds) if seconds else NoDelay()
        return self.send(member.route, encode(self._delays._replace(model=to_wire(model))))


class Broadcast:
    """Every worker multiplies its segments ``first`` up to ``stop`` by ``z``.

    A worker that joins or recovers later is asked then, and one whose request or reply was lost
    is asked again.
    """

    polled_for = 0
    """The replies that its latest wait with a timeout asked for."""
    _turn_seconds = 0.05
    _turn_ends = 0.0

    def __init__(self, requests: Requests, spool: Spool, z: Array, first: int, stop: int) -> None:
        self.matrix_id = spool.matrix_id
        self.replies: dict[int, Array] = {}
        self.log: ArrivalLog = []
        self._requests, self._spool, self._z, self._span = requests, spool, z, (first, stop)
        self._tasks: dict[int, _Task] = {}
        self._failures: dict[tuple[int, Member], int] = {}
        self._started = 0.0

    def resume(self) -> None:
        """Send the first requests, or again those that another round has cancelled."""
        if not self._started:
            delays = self._requests.next_delays() if self._requests.streams else None
            self._started = perf_counter()
            self.assign(range(len(self._spool.row_ends)), *self._span, delays)
            return
        for task in {task.id: task for task in self._tasks.values()}.values():
            slots = [slot for slot, own in self._tasks.items() if own is task]
            self.assign(slots, task.first, task.stop, self._requests.next_delays())

    def may_interrupt(self, current: Broadcast | None) -> bool:
        """A request cancels the one before it, so rounds that are polled in turn take turns."""
        if current is None or not self._started:
            return current is not self
        waiting = len(current.replies) < current.polled_for
        return current is not self and not (waiting and perf_counter() < current._turn_ends)

    def start_turn(self) -> None:
        """Each turn is twice the last, so that one is long enough in the end."""
        self._turn_ends = perf_counter() + self._turn_seconds
        self._turn_seconds *= 2

    def assign(
        self, slots: Iterable[int], first: int, stop: int, delays: list[float] | None
    ) -> None:
        requests, tasks = self._requests, self._tasks
        requests.last_id = number = requests.last_id + 1
        task = _Task(number, first, stop, self._request(number, first, stop), delays)
        members = requests.roster.slots
        for slot in slots:
            tasks[slot] = task
            self.replies.pop(slot, None)
            if (member := members[slot]) is not None:
                self._send(member, task)

    def on_reply(self, member: Member, reply: ReplyFields, now: float) -> None:
        slot, tasks = member.slot, self._tasks
        if slot not in tasks or self.matrix_id not in member.ready:
            return
        task = tasks[slot]
        if task.id != reply[0]:  # a late reply to an earlier round
            self._send(member, task)
            return
        ends, z, values = self._spool.row_ends[slot], self._z, reply[3]
        rows = ends[task.stop] - ends[task.first]
        if len(values) * len(z) != rows * z.size:
            raise ProtocolError(f"its reply has {len(values)} values for {rows} rows")
        self.replies[slot] = values if z.ndim == 1 else values.reshape(rows, z.shape[1])
        self.log.append((slot, now - self._started, reply[1], reply[2]))
        del tasks[slot]
        if member.state == "faulty":
            self._requests.roster.apply(member, "recovers")

    def remind(self, member: Member, idle: bool = False) -> None:
        """Send a worker its task if it lacks it, or if it is ``idle`` and yet has not replied."""
        if (slot := member.slot) not in self._tasks:
            return
        task = self._tasks[slot]
        if idle and member.last_request == task.id:
            self._failures[slot, member] = self._failures.get((slot, member), 0) + 1
            self.assign([slot], task.first, task.stop, task.delays)
        else:
            self._send(member, task)

    def prospects(self, absence: Callable[[int, int], str]) -> tuple[int, list[str]]:
        """How many replies there will be in the end, and why each of the others cannot come."""
        missing = []
        for slot in self._tasks:
            member = self._requests.roster.slots[slot]
            if reason := absence(slot, self.matrix_id):
                missing.append(reason)
            elif member and self._failures.get((slot, member), 0) >= MAX_ATTEMPTS:
                missing.append(f"{member} gives no valid reply ({member.last_fault or 'lost'})")
        return len(self.replies) + len(self._tasks) - len(missing), missing

    def blame(self, able: int, missing: list[str]) -> None:
        """Mark the workers that keep failing, so that others may take their slots."""
        failed = [key for key, times in self._failures.items() if times >= MAX_ATTEMPTS]
        # When a second worker fails at the same task, or all of them do, the task is at fault.
        if len({slot for slot, _ in failed}) < len(failed) or (len(failed) > 1 and not able):
            raise workers_lost("no worker can give this product, which may overflow", missing)
        for slot, member in failed:
            if member.slot == slot and slot not in self.replies:
                self._requests.roster.apply(member, "fails")

    def _send(self, member: Member, task: _Task) -> None:
        if (
            member.last_request < task.id
            and member.in_flight < REQUEST_WINDOW
            and self.matrix_id in member.ready
            and member.state != "lost"
            and (task.delays is None or self._requests.send_delay(member, task, self._spool))
            and self._requests.send(member.route, task.frame)
        ):
            member.last_request, member.request_serial = task.id, member.serial
            member.in_flight += 1

    def _request(self, request: int, first: int, stop: int) -> bytes:
        z, nonzero = self._z, None
        vectors = z.size // len(z)
        ends = self._spool.entry_ends
        if ends[stop] - ends[first] >= _SKIP_COLUMNS_FROM_ENTRIES:
            used = z != 0 if z.ndim == 1 else z.any(axis=1)
            if np.count_nonzero(used) <= _SKIP_COLUMNS_UP_TO_SHARE * len(z):
                columns = np.flatnonzero(used)
                z, nonzero = np.concatenate([columns, z[columns].ravel()]), len(columns)
        return encode_request(request, (self.matrix_id, first, stop, vectors, nonzero), z)
