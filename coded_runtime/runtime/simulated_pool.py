"""The machines of a simulator, when they come and go. The master's own loading runs on them."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from coded_runtime.arrays import is_sparse
from coded_runtime.delays.faults import Faults
from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.master.loading import Loading
from coded_runtime.runtime.master.member import Member
from coded_runtime.runtime.master.roster import Roster
from coded_runtime.runtime.master.status import describe_pool, workers_lost
from coded_runtime.runtime.rounds.activity import PoolStatus, Transfer
from coded_runtime.runtime.wire import messages as m
from coded_runtime.store.matrices.intake import stacked
from coded_runtime.store.measures import OutOfRangeError, measure
from coded_runtime.store.packings.registry import as_fields
from coded_runtime.store.reading import Reading
from coded_runtime.store.recipes import Recipe, build_chunk

_Answer = TypeVar("_Answer")


class SimulatedPool:
    """Stands in for the master of a ``LiveSource``, on the clock of a ``simulator``.

    A machine joins or is lost at the very moment that the trace gives. It takes in its chunks or
    its blocks at ``bytes_per_second``.
    """

    def __init__(self, simulator: Any, bytes_per_second: float) -> None:
        self._simulator, self._rate = simulator, bytes_per_second
        self.bytes_read = self.bytes_shipped = 0
        self._roster = Roster(simulator.workers, "", math.inf, _slot_of, simulator.now, quiet=True)
        self._loadings: dict[int, Loading] = {}
        self._chunks: dict[int, dict[int, tuple[Any, m.Loaded]]] = {}
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._numbers, self._joined_at = itertools.count(1), [-math.inf] * simulator.workers

    def replay(self, faults: Faults | None) -> None:
        """Start a trace, with the machines that it begins with. Without one, all are there."""
        faults = faults or Faults.none(self._simulator.workers)
        # The events of a trace have negative numbers.
        self._events = [event for event in self._events if event[1] > 0]
        heapq.heapify(self._events)
        first, later = faults.up_at_start, faults.later
        for slot in range(self._simulator.workers):
            if (slot in first) != self.is_up(slot):
                self._change(slot, slot in first)
            self._joined_at[slot] = -math.inf
        for number, (seconds, slot, is_up) in enumerate(later, -len(later)):
            change: Callable[[], object] = partial(self._change, slot, is_up)
            heapq.heappush(self._events, (self._simulator.now() + seconds, number, change))

    @property
    def next_event(self) -> float:
        return self._events[0][0] if self._events else math.inf

    def happen(self) -> None:
        """Wait for the next event, and let all that is due by then happen."""
        self._simulator.wait_until(self.next_event)
        while self.next_event <= self._simulator.now():
            heapq.heappop(self._events)[2]()

    def is_up(self, slot: int) -> bool:
        return bool((member := self._roster.slots[slot]) and member.confirmed)

    def has_block(self, slot: int, stored_at: float, nbytes: int) -> bool:
        """Whether a slot can serve. A machine that came after ``stored_at`` needs its block."""
        if not self.is_up(slot) or self._joined_at[slot] <= stored_at:
            return self.is_up(slot)
        if (ready := self._joined_at[slot] + nbytes / self._rate) > self._simulator.now():
            if all(moment != ready for moment, _, _ in self._events):
                self._at(ready, lambda: None)  # so that a waiting round looks again
            return False
        return True

    def absences(self) -> list[str]:
        slots = range(self._simulator.workers)
        return [f"worker {slot} is away" for slot in slots if not self.is_up(slot)]

    def status(self) -> PoolStatus:
        for member in (members := list(self._roster.members.values())):
            member.last_heard = math.inf
        return describe_pool(self._roster.slots, members, self._roster.transitions, None)

    def transfers(self) -> list[Transfer]:
        return list(self._roster.transfers)

    def segment(self, assembly: Assembly, slot: int, number: int) -> Any:
        """The lines of a segment of the block that a worker would put together."""
        chunks = self._chunks[assembly.loading.source_id]
        lines = [chunks[each][0] for each in assembly.numbers[slot][number]]
        wide = [each if is_sparse(each) else np.asarray(each, np.float64) for each in lines]
        return stacked(wide or [np.empty((0, assembly.placement.columns))])

    # What follows is the part of ``Master`` that a source uses.

    def new_loading(self, reading: Reading, least: int) -> Loading:
        def count(nbytes: int, supplied: bool) -> None:
            self.bytes_read += nbytes * (not supplied)
            self.bytes_shipped += nbytes * supplied

        source_id, clock = next(self._numbers), self._simulator.now
        loading = Loading(source_id, reading, self._roster, self._send, count, least, clock)
        self._loadings[source_id], self._chunks[source_id] = loading, {}
        return loading

    def load(self, loading: Loading, copies: int, may_refuse: bool, timeout: float, /) -> None:
        loading.update()
        while not loading.has_enough(copies, may_refuse):
            if not self._events:
                raise workers_lost(loading.shortage(), self.absences())
            self.happen()

    def ask_about(self, question: Callable[[], _Answer], /) -> _Answer:
        return question()

    def linger(self, is_over: Callable[[], object], seconds: float, /) -> bool:
        deadline = self._simulator.now() + seconds
        while not is_over() and self.next_event <= deadline:
            self.happen()
        return bool(is_over())

    def are_stored(self, matrix_ids: set[int], /) -> bool:
        return True

    def release(self, source_id: int) -> None:
        self._loadings.pop(source_id, None)
        self._chunks.pop(source_id, None)

    def free_released(self) -> None:
        """``release`` has done that already."""

    def _at(self, moment: float, event: Callable[[], object]) -> None:
        heapq.heappush(self._events, (moment, next(self._numbers), event))

    def _change(self, slot: int, is_up: bool) -> None:
        roster, now = self._roster, self._simulator.now()
        if is_up:
            name = f"simulated-{slot}-{next(self._numbers)}"
            greeting = m.Heartbeat(name + m.READS + m.CHUNKS, name, "", 0, 0, 0, False)
            roster.apply(roster.heard(name.encode(), greeting, now), "confirms")
            self._joined_at[slot] = now
        elif member := roster.slots[slot]:
            roster.disconnected(member.route)
        for loading in list(self._loadings.values()):
            loading.update()

    def _send(self, member: Member, message: m.Message) -> bool:
        """Have a machine answer in due time, if it is still there by then."""
        seconds = self._simulator.overhead
        handle: Any
        answer: Any = None
        if isinstance(message, m.Attach):
            handle, answer = Loading.on_holding, m.Holding(message.source_id, [])
        elif isinstance(message, m.Load) and message.attempt:
            loaded = self._loaded(self._loadings[message.source_id], message.number)
            handle, answer = Loading.on_loaded, loaded._replace(attempt=message.attempt)
            seconds += loaded.bytes_read / self._rate

        def arrive() -> None:
            if member.confirmed and (loading := self._loadings.get(answer.source_id)):
                handle(loading, member, answer)

        if answer is not None:
            self._at(self._simulator.now() + seconds, arrive)
        return True

    def _loaded(self, loading: Loading, number: int) -> m.Loaded:
        chunks, reading = self._chunks[loading.source_id], loading.reading
        storage = reading.storage
        if number not in chunks:
            recipe = Recipe("", storage.transposed, *reading.edges[number : number + 2])
            built = build_chunk(reading.source, recipe)
            about = loading.source_id, number, 0, as_fields(built.packing), built.words.nbytes
            try:
                measures = measure(built.lines, storage.transposed, not storage.only_sums)
                found = list[int](), measures.as_values()
            except OutOfRangeError as error:
                found = error.as_fault(recipe.start)
            chunks[number] = built.lines, m.Loaded(*about, *found)
        return chunks[number][1]


def _slot_of(name: str) -> int:
    return int(name.split("-")[1])
