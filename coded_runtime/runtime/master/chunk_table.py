"""Which worker holds which chunk of a source, and which chunk each should read next.

Each worker has a *home*, which is an equal run of the chunks. It reads its home from the front, and
then takes chunks from the back of the home that has most left. When none is left, it reads one that
is late. So a slow reader holds nobody up, and a worker's chunks still form only a few runs.

The table is fed events and the time, and has no socket.
"""

from __future__ import annotations

import itertools
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coded_runtime.store.placement import in_a_circle

_LATE = 1.5  # times as long as a typical chunk has taken
_LEAST_LATE_SECONDS = 0.05
_CACHED_LATE_SECONDS = 2.0


class Task(NamedTuple):
    """A chunk that a worker has been asked to load."""

    number: int
    attempt: int
    afresh: bool
    """Whether the worker's cached copy is in doubt."""
    since: float


@dataclass
class Reader:
    """What is known of a worker that has taken on the source."""

    cached: set[int]
    held: set[int] = field(default_factory=set)
    doubted: set[int] = field(default_factory=set)
    task: Task | None = None
    can_read: bool = True


class Run(NamedTuple):
    """Consecutive chunks that have the same holders. The first holder does them in a round."""

    numbers: range
    holders: tuple[int, ...]


class ChunkTable:
    """The chunks between ``edges``, of which ``wanted`` copies are to be held by present workers.

    With ``in_place`` every worker maps the whole source, so each chunk is only measured once.
    """

    def __init__(self, edges: Sequence[int], workers: int, in_place: bool) -> None:
        self.edges, self.workers, self.in_place = edges, workers, in_place
        self.count, self.wanted = len(edges) - 1, 1
        self.readers: dict[int, Reader] = {}
        self.generations = [0] * workers
        """For each slot, how often it has lost its chunks."""
        self._holders: list[list[int]] = [[] for _ in range(self.count)]
        self._measured: set[int] = set()
        self._counted: tuple[Collection[int], list[int]] | None = None
        """Some workers, and the copies of each chunk among them. Counting anew would be slow."""
        self._seconds_per_line: list[float] = []
        self._attempts = itertools.count(1)

    def join(self, slot: int, cached: Iterable[int]) -> None:
        self.readers.setdefault(slot, Reader(set(cached)))

    def leave(self, slot: int) -> None:
        self._drop_chunks(slot)
        self.readers.pop(slot, None)

    def distrust(self, slot: int) -> None:
        """A worker has replied wrongly, so its chunks count as damaged."""
        if not self.in_place and (reader := self.readers.get(slot)):
            reader.doubted |= reader.held
            reader.cached -= reader.held
            self._drop_chunks(slot)

    def refuse(self, slot: int) -> None:
        """A worker cannot read the source. It keeps the chunks that it has."""
        if reader := self.readers.get(slot):
            reader.can_read, reader.task = False, None

    def finish(self, slot: int, now: float) -> None:
        """A worker has loaded the chunk of its task."""
        reader = self.readers[slot]
        assert reader.task is not None
        number, since, reader.task = reader.task.number, reader.task.since, None
        if number not in reader.cached:
            self._seconds_per_line.append((now - since) / self._lines(number))
        reader.held.add(number)
        reader.doubted.discard(number)
        self._holders[number].append(slot)
        self._measured.add(number)
        if self._counted:
            self._counted[1][number] = self._copies_of(number, self._counted[0])

    @property
    def share_measured(self) -> float:
        return len(self._measured) / self.count

    def level(self, present: Collection[int]) -> int:
        """How many copies of every chunk the present workers hold, up to the number wanted."""
        if self.in_place:
            return self.wanted * (len(self._measured) == self.count)
        return min(min(self._copies(present)), self.wanted)

    def is_settled(self, present: Collection[int]) -> bool:
        """Whether no present worker can add a copy that is wanted."""
        able = {slot for slot in present if self.readers[slot].can_read}
        copies = zip(self._copies(present), self._holders, strict=True)
        return all(n >= self.wanted or able.issubset(holders) for n, holders in copies)

    def assign(self, present: Collection[int], now: float, only_cached: bool) -> list[int]:
        """Give the free workers their next tasks, and return the slots that got one."""
        free = [s for s in present if self.readers[s].can_read and not self.readers[s].task]
        copies = self._copies(present) if free else [self.wanted]
        if (rank := min(copies)) >= self.wanted:
            return []
        lacking, promised = {number for number, n in enumerate(copies) if n == rank}, set[int]()
        late = set()
        for slot in present:
            reader = self.readers[slot]
            if reader.task and self._is_late(reader, reader.task, now):
                late.add(reader.task.number)
                continue
            if reader.task:
                lacking.discard(reader.task.number)
            if reader.can_read:
                promised |= reader.cached - reader.held
        started = []
        for slot in sorted(free):
            reader = self.readers[slot]
            choices = lacking & reader.cached - reader.held
            if not choices and not only_cached:
                choices = lacking - reader.held - promised
            if choices:
                number = self._choose(slot, choices - late or choices, rank)
                reader.task = Task(number, next(self._attempts), number in reader.doubted, now)
                lacking.remove(number)
                started.append(slot)
        return started

    def withdraw(self, present: Collection[int]) -> list[tuple[int, int]]:
        """End the tasks that others have done meanwhile, and give each one's slot and chunk."""
        needless = []
        for slot in present:
            task = self.readers[slot].task
            if task and self._copies_of(task.number, present) >= self.wanted:
                needless.append((slot, task.number))
                self.readers[slot].task = None
        return needless

    def runs(self, present: Collection[int], copies: int) -> list[Run]:
        """Choose ``copies`` present holders for each chunk, so that the loads are about even."""
        if self.in_place:
            circle = in_a_circle(self.workers, copies)
            return [Run(self._home(slot), tuple(slots)) for slot, slots in enumerate(circle)]
        holders = [[slot for slot in each if slot in present] for each in self._holders]
        chosen = [
            (first, *sorted(set(others) - {first}))[:copies]
            for first, others in zip(self._balanced(holders), holders, strict=True)
        ]
        found, start = [], 0
        for slots, same in itertools.groupby(chosen):
            found.append(Run(range(start, start := start + len(list(same))), slots))
        return found

    def _balanced(self, holders: list[list[int]]) -> list[int]:
        """A first holder for each chunk. Chunks move for as long as that evens out two loads."""
        firsts, loads = [each[0] for each in holders], Counter[int]()
        for number, slot in enumerate(firsts):
            loads[slot] += self._lines(number)
        moved = True
        while moved:
            moved = False
            for number, slots in enumerate(holders):
                lines, first, other = (
                    self._lines(number),
                    firsts[number],
                    min(slots, key=loads.__getitem__),
                )
                if loads[other] + lines < loads[first]:
                    loads.update({other: lines, first: -lines})
                    firsts[number], moved = other, True
        return firsts

    def _choose(self, slot: int, choices: set[int], rank: int) -> int:
        if at_home := choices.intersection(self._home((slot + rank) % self.workers)):
            return min(at_home)
        homes: dict[int, list[int]] = {}
        for number in choices:
            homes.setdefault(number * self.workers // self.count, []).append(number)
        fullest = max(homes.values(), key=len)
        return max(fullest)

    def _home(self, slot: int) -> range:
        return range(*(-(-self.count * each // self.workers) for each in (slot, slot + 1)))

    def _is_late(self, reader: Reader, task: Task, now: float) -> bool:
        if task.number in reader.cached:
            return now - task.since > _CACHED_LATE_SECONDS
        if not self._seconds_per_line:
            return False
        typical = statistics.median(self._seconds_per_line[-self.workers * 4 :])
        return now - task.since > _LATE * typical * self._lines(task.number) + _LEAST_LATE_SECONDS

    def _copies(self, present: Collection[int]) -> list[int]:
        if self._counted is None or self._counted[0] != present:
            self._counted = present, [self._copies_of(n, present) for n in range(self.count)]
        return self._counted[1]

    def _copies_of(self, number: int, present: Collection[int]) -> int:
        if self.in_place:
            return self.wanted * (number in self._measured)
        return sum(slot in present for slot in self._holders[number])

    def _lines(self, number: int) -> int:
        return self.edges[number + 1] - self.edges[number]

    def _drop_chunks(self, slot: int) -> None:
        if reader := self.readers.get(slot):
            for number in reader.held:
                self._holders[number].remove(slot)
            reader.held, reader.task, self._counted = set(), None, None
            self.generations[slot] += 1
