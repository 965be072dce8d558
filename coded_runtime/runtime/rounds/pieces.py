"""A round in pieces: own rows first, and parities only where they help."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Collection, Sequence
from typing import Any

from coded_runtime.arrays import Array
from coded_runtime.runtime.rounds.activity import Delivery
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.rounds.grid import PieceGrid
from coded_runtime.runtime.rounds.helping import Help, WorkerProgress, choose_help
from coded_runtime.runtime.rounds.received import Cells, Received
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.store.checks import Checks

# The least gain from help, and the pause between plans, as shares of the round's time so far.
_LEAST_GAIN = 0.02
_LOOK_AGAIN = 0.05
_LEARNING, _FASTEST = 0.4, 1.3
_PLAN_AT_ONCE_FOR = 16  # it plans as soon as one in so many workers has come free


class PieceCollector(Collector):
    """Collects a round in pieces. Feed it with ``take_piece``, and call ``advance`` at ``wake``.

    Each slot in ``changed`` is then to be told its new ``pieces``. A layer goes into ``products``
    as soon as its pieces decode and pass their checks. If they cannot be trusted, the round sets
    ``whole_replies_only``: every worker is asked for all its rows, and only ``replies`` count.
    """

    in_pieces = True

    def __init__(
        self,
        checks: Checks,
        z: Array,
        grid: PieceGrid,
        message_seconds: float,
        speeds: list[float],
        cells: Cells | None = None,
    ) -> None:
        """Start a round. It updates ``speeds``, the workers' recent speeds over their median."""
        super().__init__(checks, z, 0, grid.layout.segments_at[grid.level])
        self.grid, self._message_seconds = grid, message_seconds
        self.products: dict[int, Array] = {}
        self.changed: set[int] = set()
        self.paced = False
        """Whether injected delays are spread over the rows, and so are part of a worker's pace."""
        self.whole_replies_only = False
        """Whether pieces failed to decode or to pass a check, so that only whole replies count."""
        self._speeds = speeds
        self._workers = [
            WorkerProgress(grid.opening(slot, speed), speed) for slot, speed in enumerate(speeds)
        ]
        self._received: Any = cells or Received(grid, checks, z)
        self._layers = list(grid.by_layer)
        """The layers that are still to be decoded."""
        self._as_planned = grid.layout.own_first
        """True while workers have sent only their own rows, so that no piece is needless."""
        self._logged: set[int] = set()
        self._freed = sum(not worker.queue for worker in self._workers)
        self.wake = 0.0 if self._freed else math.inf
        self._deliveries: list[Delivery] = []
        self.log.pieces = self._deliveries

    def pieces(self, slot: int) -> list[list[int]]:
        """What a worker has still to send, as the wire gives it."""
        if (queue := self._workers[slot].queue) == self.grid.usual[slot]:
            return self.grid.usual_spans[slot]
        return [self.grid.spans(slot, piece) for piece in queue]

    def next_piece(self, slot: int) -> list[int]:
        """The spans of the next piece that a worker is to send, or an empty list."""
        queue = self._workers[slot].queue
        return self.grid.spans(slot, queue[0]) if queue else []

    def idle(self) -> list[int]:
        return [slot for slot, worker in enumerate(self._workers) if not worker.queue]

    @property
    def is_done(self) -> bool:
        return not self._layers

    @property
    def share_left(self) -> float:
        return self.grid.rows(self._received.open) / self.grid.rows(range(len(self.grid.cells)))

    def asked(self, slot: int, now: float) -> None:
        """Note that a worker has just been sent all its pieces, and starts on the first."""
        self._workers[slot].since = now
        self.changed.discard(slot)

    def take(
        self,
        slot: int,
        first: int,
        stop: int,
        values: Array,
        arrival: tuple[int, float, float, float],
    ) -> bool:
        """Take all of a worker's rows as one piece, which is how earlier releases reply."""
        spans = list(itertools.chain.from_iterable(sorted(self.grid.numbers[slot])))
        return self.take_piece(slot, spans, values, *arrival[1:])

    def take_piece(
        self,
        slot: int,
        spans: Sequence[int],
        values: Array,
        now: float,
        compute: float,
        delay: float,
        lost: float = 0.0,
    ) -> bool:
        """Take a piece, and return False if its rows are wrong.

        ``lost`` is the part of ``compute`` in which the worker had no core.
        """
        grid, worker, received = self.grid, self._workers[slot], self._received
        try:
            numbers = [
                grid.numbers[slot][span] for span in zip(spans[::2], spans[1::2], strict=True)
            ]
        except KeyError:
            raise ProtocolError("its piece has rows that were not asked for") from None
        if len(values) != (length := received.length(numbers)):
            raise ProtocolError(f"its piece has {len(values)} rows in place of {length}")
        rows = grid.rows(numbers)
        if not self._layers:
            return True
        used = grid.rows(number for number in numbers if number in received.open)
        parity = not grid.cells[numbers[0]].is_plain(slot)
        self._deliveries.append(Delivery(slot, now, compute + delay, rows, parity, used))
        if not received.add(slot, numbers, values) and self._blame(slot):
            self._start_again(slot, now)
            return False
        worker.rows, worker.since = worker.rows + rows, now
        worker.compute, worker.delay = worker.compute + compute, worker.delay + delay
        worker.busy, worker.lost = worker.busy + compute + delay * self.paced, worker.lost + lost
        if self._as_planned and worker.queue and worker.queue[0] == numbers:
            del worker.queue[0]
        else:
            self._as_planned = False
            self._trim(slot)
        if not worker.queue:
            self._come_free(slot, now)
        self._conclude(now)
        return True

    def advance(self, now: float, absent: Collection[int], has_parities: bool = True) -> float:
        """Find work for the idle. ``absent`` are the slots that cannot reply for now.

        It returns the seconds that the round is about to lose for want of its parities.
        """
        slots, received = range(len(self._workers)), self._received
        self.wake, self._freed = math.inf, 0
        if not self._layers:
            return 0.0
        if self.whole_replies_only:
            plan = Help({slot: received.lacking(slot) for slot in slots}, {})
        else:
            present = {slot: self._workers[slot] for slot in slots if slot not in absent}
            margin = self._message_seconds + _LEAST_GAIN * now
            plan = choose_help(self.grid, present, received.senders, received.open, now, margin)
        if has_parities:
            self._follow(plan, now)
        if not has_parities or (not self.whole_replies_only and any(map(self._could_help, slots))):
            self._look_again(now)
        is_missing_them = plan.asked and not has_parities and self._has_stragglers()
        return self.wake - now if is_missing_them else 0.0

    def prospects(self, count: int, absent: Collection[int]) -> tuple[int, int]:
        _, able = super().prospects(count, absent)
        if self.whole_replies_only:
            return count, able
        last = max((index for index in self.grid.by_layer if index < count), default=None)
        wanted = (
            self._received.open
            if last is None
            else (number for number in self._received.open if self.grid.cells[number].layer <= last)
        )
        if all(self._received.can_close(number, absent) for number in wanted):
            return min(count, able), able
        return max(count, able + 1), able

    def culprits(self, products: Sequence[Array], amplification: float) -> list[int]:
        """After whole replies, find the workers whose unchecked pieces contradict the products."""
        found = self._received.contradicted(products, amplification)
        wrong = [slot for slot in found if slot not in self.replies and self._blame(slot)]
        for slot in wrong:
            self._start_again(slot, 0.0)
        return wrong

    def _follow(self, plan: Help, now: float) -> None:
        for slot, spared in plan.relieved.items():
            begun, *others = self._workers[slot].queue
            kept = ([number for number in piece if number not in spared] for piece in others)
            self._workers[slot].queue = [begun, *filter(None, kept)]
            self.changed.add(slot)
        for slot, numbers in plan.asked.items():
            self._ask(slot, numbers, now)

    def _conclude(self, now: float) -> None:
        received = self._received
        while (
            not self.whole_replies_only
            and self._layers
            and received.has_layer(index := self._layers[0])
        ):
            if (product := received.decode(index)) is None:
                self.whole_replies_only, self.wake = True, now
                break
            self.products[self._layers.pop(0)] = product
            self.reached = index + 1 if self._layers else len(self._workers)
        if self.whole_replies_only:
            self.replies |= {s: received.rows[s] for s in received.whole() if s not in self.replies}
            self.reached = max(len(self.replies), max(self.products, default=-1) + 1)
        elif not self._layers:
            self.wake = math.inf
            self._learn_speeds()
            for slot, worker in enumerate(self._workers):
                if worker.queue:
                    worker.queue = []
                    self.changed.add(slot)

    def _learn_speeds(self) -> None:
        """Update the speeds, which only decide how finely rows are cut and how soon help comes."""
        shown = [worker.rows / max(worker.busy, 1e-12) for worker in self._workers]
        asked = [speed for speed, own in zip(shown, self.grid.usual, strict=True) if own]
        if usual := statistics.median_high(asked or [0.0]):
            for slot, speed in enumerate(shown):
                if self.grid.usual[slot]:
                    self._speeds[slot] += _LEARNING * (
                        min(speed / usual, _FASTEST) - self._speeds[slot]
                    )

    def _trim(self, slot: int) -> None:
        """Drop from a worker's queue what it has sent, and what others have made needless."""
        worker, received = self._workers[slot], self._received
        queue = []
        for piece in worker.queue:
            unsent = [number for number in piece if slot not in received.senders[number]]
            wanted = [number for number in unsent if number in received.open]
            if self.whole_replies_only or (
                wanted and not self.grid.layout.own_first
            ):  # a segment must be whole
                wanted = unsent
            if len(wanted) < len(unsent):
                self.changed.add(slot)
            queue += [wanted] if wanted else []
        worker.queue = queue

    def _come_free(self, slot: int, now: float) -> None:
        if slot not in self._logged:
            self._logged.add(slot)
            self.log.append((slot, now, self._workers[slot].compute, self._workers[slot].delay))
        self._freed += 1
        if self._freed * _PLAN_AT_ONCE_FOR >= len(self._workers):
            self.wake = now
        else:
            self.wake = min(self.wake, now * (1 + _LEAST_GAIN))

    def _has_stragglers(self) -> bool:
        """Whether most workers, or enough to decode, are done. Fewer may just have had cores."""
        return len(self.idle()) >= min(len(self._workers) // 2 + 1, self.grid.level)

    def _could_help(self, slot: int) -> bool:
        received = self._received
        return not self._workers[slot].queue and any(
            number in received.open for number in received.lacking(slot)
        )

    def _look_again(self, now: float) -> None:
        first_piece = self.grid.cut.row_seconds * self.grid.cells[0].rows
        self.wake = now + max(_LOOK_AGAIN * now, first_piece / 2, self._message_seconds, 1e-12)

    def _ask(self, slot: int, numbers: Sequence[int], now: float) -> None:
        """Add cells to a worker's queue, in pieces as large as those of its own rows."""
        worker = self._workers[slot]
        asked = set(itertools.chain.from_iterable(worker.queue))
        if added := [number for number in numbers if number not in asked]:
            size = max(map(len, self.grid.usual[slot]), default=1)
            worker.since = worker.since if worker.queue else now + self._message_seconds
            worker.queue += [added[i : i + size] for i in range(0, len(added), size)]
            self.changed.add(slot)
            self._as_planned = False

    def _start_again(self, slot: int, now: float) -> None:
        """Discard all that a worker sent. It is asked again once its block is stored again."""
        self._received.forget(slot)
        self._workers[slot] = WorkerProgress(self.grid.opening(slot), 0.0)
        self._trim(slot)
        self.log[:] = [arrival for arrival in self.log if arrival[0] != slot]
        self._deliveries[:] = [
            d._replace(used=0) if d.slot == slot else d for d in self._deliveries
        ]
        self._logged.discard(slot)
        self.wake = now
