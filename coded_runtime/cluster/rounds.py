"""One round: a broadcast, and the replies that belong to it."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.cluster.patience import Patience, workers_lost
from coded_runtime.cluster.roster import Member
from coded_runtime.cluster.shipping import MAX_ATTEMPTS
from coded_runtime.errors import InputError
from coded_runtime.wire.codec import ProtocolError, encode_request
from coded_runtime.wire.messages import MAX_VALUES, REQUEST_WINDOW, ReplyFields

if TYPE_CHECKING:
    from coded_runtime.cluster.stored import StoredBlocks

# For smaller blocks or denser vectors, skipping columns costs more than it saves.
_SKIP_COLUMNS_FROM_ENTRIES = 1 << 16
_SKIP_COLUMNS_UP_TO_SHARE = 0.1


class Arrival(NamedTuple):
    """When a reply came, in seconds since the broadcast, and how its worker spent that time."""

    slot: int
    seconds: float
    compute_seconds: float
    delay_seconds: float


@dataclass(slots=True)
class _Task:
    id: int
    first: int
    stop: int
    frame: bytes


class Round:
    """Every worker multiplies its segments ``first`` up to ``stop`` by ``z``.

    The broadcast leaves at the first wait. A worker that joins or recovers later is asked then,
    and one whose request or reply was lost is asked again. If another round comes in between,
    this one takes up again at its next wait.
    """

    def __init__(self, blocks: StoredBlocks, z: Array, first: int, stop: int) -> None:
        if z.size // len(z) * blocks.longest_vector > MAX_VALUES:
            raise InputError(f"a request or reply may hold {MAX_VALUES} values; send fewer vectors")
        self.matrix = blocks.matrix
        self.replies: dict[int, Array] = {}
        self._timings: list[tuple[int, float, ReplyFields]] = []
        self._blocks, self._master, self._z = blocks, blocks.master, z
        self._span = (first, stop)
        self._tasks: dict[int, _Task] | None = None
        self._failures: dict[tuple[int, Member], int] = {}
        self._started = 0.0

    @property
    def arrivals(self) -> list[Arrival]:
        """The replies so far, in the order that they came."""
        return [
            Arrival(slot, now - self._started, reply[1], reply[2])
            for slot, now, reply in self._timings
        ]

    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        """The replies by slot, once there are ``count`` or ``timeout`` seconds have passed.

        Without a timeout, a shortage of workers raises WorkersLostError in the end.
        """
        master, replies = self._master, self.replies
        with master.lock:
            master.begin()
            if len(replies) < count and master.round() is not self:
                self._take_over()
            if timeout is not None:
                deadline = perf_counter() + timeout
                while len(replies) < count and (left := deadline - perf_counter()) > 0:
                    master.step(left)
            patience = None
            while timeout is None and len(replies) < count:
                if master.step():
                    patience = patience or Patience(self._blocks.wait_timeout, master.listened)
                    self._check_prospects(count, patience)
            # A copy, since the keeper thread goes on filing late replies.
            return replies.copy()

    def wait_for_another(self) -> bool:
        """Wait for one more reply, unless no worker is left that could send it."""
        with self._master.lock:
            self._master.begin()
            count = len(self.replies) + 1
            while len(self.replies) < count and self._prospects()[0]:
                self.wait(count, timeout=0.1)
            return len(self.replies) >= count

    def ask(self, slots: Iterable[int], first: int, stop: int) -> None:
        """Give some workers another task. Their entries in ``replies`` make way for its results."""
        with self._master.lock:
            self._master.begin()
            if self._master.round() is not self:
                self._take_over()
            self._assign(list(slots), first, stop)

    def dispatch(self, member: Member) -> None:
        """Send a worker its task, if it lacks it and can take it."""
        task = self._tasks.get(member.slot) if self._tasks and member.slot is not None else None
        if task is not None:
            self._send(member, task)

    def on_reply(self, member: Member, reply: ReplyFields, now: float) -> None:
        slot, tasks = member.slot, self._tasks
        if slot is None or not tasks or slot not in tasks or self.matrix not in member.ready:
            return
        task = tasks[slot]
        if task.id != reply[0]:  # a late reply to an earlier round
            self._send(member, task)
            return
        ends, z, values = self._blocks.row_ends[slot], self._z, reply[3]
        rows = ends[task.stop] - ends[task.first]
        if len(values) * len(z) != rows * z.size:
            raise ProtocolError(f"its reply has {len(values)} values for {rows} rows")
        self.replies[slot] = values if z.ndim == 1 else values.reshape(rows, z.shape[1])
        self._timings.append((slot, now, reply))
        member.faulty = False
        del tasks[slot]

    def on_heartbeat(self, member: Member, idle: bool) -> None:
        slot = member.slot
        if slot is None or not self._tasks or slot not in self._tasks:
            return
        task = self._tasks[slot]
        if idle and member.last_request == task.id:
            self._failures[slot, member] = self._failures.get((slot, member), 0) + 1
            self._assign([slot], task.first, task.stop)
        else:
            self._send(member, task)

    def _take_over(self) -> None:
        self._blocks.check_alive()
        self._master.round = weakref.ref(self)
        if self._tasks is None:
            self._tasks, self._started = {}, perf_counter()
            self._assign(range(len(self._master.roster.slots)), *self._span)
            return
        spans: dict[tuple[int, int], list[int]] = {}
        for slot, task in self._tasks.items():
            spans.setdefault((task.first, task.stop), []).append(slot)
        for span, slots in spans.items():
            self._assign(slots, *span)

    def _assign(self, slots: Iterable[int], first: int, stop: int) -> None:
        master, tasks = self._master, self._tasks
        assert tasks is not None
        master.last_request += 1
        frame = self._request(master.last_request, first, stop)
        task = _Task(master.last_request, first, stop, frame)
        members = master.roster.slots
        for slot in slots:
            tasks[slot] = task
            self.replies.pop(slot, None)
            if (member := members[slot]) is not None:
                self._send(member, task)

    def _send(self, member: Member, task: _Task) -> None:
        if (
            member.last_request < task.id
            and member.in_flight < REQUEST_WINDOW
            and self.matrix in member.ready
            and not member.gone
            and self._master.hub.send(member.route, task.frame)
        ):
            member.last_request, member.request_serial = task.id, member.serial
            member.in_flight += 1

    def _request(self, request: int, first: int, stop: int) -> bytes:
        z, nonzero = self._z, None
        vectors = z.size // len(z)
        ends = self._blocks.entry_ends
        if ends[stop] - ends[first] >= _SKIP_COLUMNS_FROM_ENTRIES:
            used = z != 0 if z.ndim == 1 else z.any(axis=1)
            if np.count_nonzero(used) <= _SKIP_COLUMNS_UP_TO_SHARE * len(z):
                columns = np.flatnonzero(used)
                z, nonzero = np.concatenate([columns, z[columns].ravel()]), len(columns)
        return encode_request(request, (self.matrix, first, stop, vectors, nonzero), z)

    def _prospects(self) -> tuple[int, list[str]]:
        """How many more replies can be expected, and why each of the others cannot."""
        missing = []
        for slot in self._tasks or ():
            member = self._master.roster.slots[slot]
            if absence := self._blocks.absence(slot):
                missing.append(absence)
            elif member and self._failures.get((slot, member), 0) >= MAX_ATTEMPTS:
                missing.append(f"{member} gives no valid reply ({member.last_fault or 'lost'})")
        return len(self._tasks or ()) - len(missing), missing

    def _check_prospects(self, count: int, patience: Patience) -> None:
        self._blocks.check_alive()
        expected, missing = self._prospects()
        able = len(self.replies) + expected
        if able < count:
            failed = [key for key, times in self._failures.items() if times >= MAX_ATTEMPTS]
            slots = {slot for slot, _ in failed}
            # When a second worker fails at the same task, or all of them do, the task is at fault.
            if len(slots) < len(failed) or (len(failed) > 1 and not able):
                raise workers_lost("no worker can give this product, which may overflow", missing)
            for slot, member in failed:
                if member.slot == slot and slot not in self.replies:
                    member.faulty = True  # lets a spare, or a new local worker, take the slot
        patience.check(self._master.listened, count, able, missing)
