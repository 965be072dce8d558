"""Which worker holds which chunk of a source, and which chunk each should read next.

Each worker has a *home*, which is an equal run of the chunks. It reads its home from the front, and
then takes chunks from the back of the home that has most left. When none is left, it reads one that
is late. So a slow reader holds nobody up, and a worker's chunks still form only a few runs.

Once every chunk has its copies, a worker with less than its share reads a chunk of the one with
most, which then gives its own copy up. That is how newcomers get work, and slow workers lose it.

The table is fed events and the time, and has no socket.
"""

from __future__ import annotations

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coded_runtime.runtime.master.balancing import first_holders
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
    giver: int | None = None
    """The slot that is to give the chunk up, if this is a move."""


@dataclass
class Reader:
    """What is known of a worker that has taken on the source."""

    cached: set[int]
    held: set[int] = field(default_factory=set)
    doubted: set[int] = field(default_factory=set)
    surplus: set[int] = field(default_factory=set)
    """Chunks that it has given up, but that a placement may still use."""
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
        self.speeds = [1.0] * workers
        self.may_move = False
        """Whether chunks are moved, to even out the loads."""
        self.version = 0
        """It rises whenever a chunk changes hands, other than by gaining a copy."""
        self._is_even: object = None
        """The state in which no move was left to make."""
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

    def retry(self, slot: int) -> None:
        """Let a worker that has refused the source try again."""
        if reader := self.readers.get(slot):
            reader.can_read = True

    def finish(self, slot: int, now: float) -> None:
        """A worker has loaded the chunk of its task."""
        reader = self.readers[slot]
        assert reader.task is not None
        (number, _, _, since, giver), reader.task = reader.task, None
        if number not in reader.cached:
            self._seconds_per_line.append((now - since) / self._lines(number))
        reader.held.add(number)
        reader.doubted.discard(number)
        self._holders[number].append(slot)
        self._measured.add(number)
        if giver in self._holders[number] and len(self._holders[number]) > self.wanted:
            assert giver is not None
            self._give_up(giver, number)
        self._is_even = None
        if self._counted:
            self._counted[1][number] = self._copies_of(number, self._counted[0])

    @property
    def share_measured(self) -> float:
        return len(self._measured) / self.count

    def level(self, present: Collection[int]) -> int:
        """How many copies of every chunk the present workers hold, up to the number wanted."""
        if self.in_place:
            return min(self.wanted, len(present)) * (len(self._measured) == self.count)
        return min(min(self._copies(present)), self.wanted)

    def is_settled(self, present: Collection[int]) -> bool:
        """Whether no present worker can add a copy that is wanted."""
        able = {slot for slot in present if self.readers[slot].can_read}
        copies = zip(self._copies(present), self._holders, strict=True)
        return all(n >= self.wanted or able.issubset(holders) for n, holders in copies)

    def is_moving(self, present: Collection[int], now: float) -> bool:
        """Whether a move is under way that can be expected to end soon."""
        tasks = ((reader, reader.task) for reader in map(self.readers.__getitem__, present))
        return any(t and t.giver is not None and not self._is_late(r, t, now) for r, t in tasks)

    def set_speed(self, slot: int, speed: float) -> None:
        if speed != self.speeds[slot]:
            self.speeds[slot], self.may_move = speed, True
            self.version += 1

    def assign(self, present: Collection[int], now: float, only_cached: bool) -> list[int]:
        """Give the free workers their next tasks, and return the slots that got one."""
        free = [s for s in present if self.readers[s].can_read and not self.readers[s].task]
        if not free:
            return []
        copies = self._copies(present)
        if (rank := min(copies)) >= (
            self.wanted if self.in_place else min(self.wanted, len(present))
        ):
            return self._move(present, free, now) if self.may_move and not self.in_place else []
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
                self._start(reader, number, now)
                lacking.remove(number)
                started.append(slot)
        return started

    def withdraw(self, present: Collection[int]) -> list[tuple[int, int]]:
        """End the tasks that others have done meanwhile, and give each one's slot and chunk."""
        needless = []
        for slot in present:
            task = self.readers[slot].task
            if task is None:
                continue
            is_move = task.giver in present and task.giver in self._holders[task.number]
            if self._copies_of(task.number, present) >= self.wanted + is_move:
                needless.append((slot, task.number))
                self.readers[slot].task = None
        return needless

    def runs(self, present: Collection[int], copies: int) -> list[Run]:
        """Choose ``copies`` present holders for each chunk, so that the loads are about even."""
        if self.in_place:
            ring = sorted(present)
            shares = list(itertools.accumulate((self.speeds[slot] for slot in ring), initial=0.0))
            edges = [math.ceil(self.count * share / shares[-1] - 1e-9) for share in shares]
            return [
                Run(range(*span), tuple(ring[place] for place in places))
                for span, places in zip(
                    itertools.pairwise(edges), in_a_circle(len(ring), copies), strict=True
                )
                if span[0] < span[1]
            ]
        holders = [[slot for slot in each if slot in present] for each in self._holders]
        firsts = first_holders(holders, [*map(self._lines, range(self.count))], self.speeds)
        chosen = [
            (first, *sorted(set(others) - {first}))[:copies]
            for first, others in zip(firsts, holders, strict=True)
        ]
        found, start = [], 0
        for slots, same in itertools.groupby(chosen):
            found.append(Run(range(start, start := start + len(list(same))), slots))
        return found

    def _start(self, reader: Reader, number: int, now: float, giver: int | None = None) -> None:
        reader.task = Task(number, next(self._attempts), number in reader.doubted, now, giver)
        reader.surplus.discard(number)

    def _move(self, present: Collection[int], free: list[int], now: float) -> list[int]:
        """Have each free worker take a chunk from the busiest, if it would still have less."""
        if self._is_even == (state := (present, self.version, free)):
            return []
        loads = Counter({slot: sum(map(self._lines, self.readers[slot].held)) for slot in present})
        tasks = {slot: task for slot in present if (task := self.readers[slot].task)}
        for slot, task in tasks.items():
            if task.giver is not None and task.giver in loads:
                loads.update(
                    {slot: self._lines(task.number), task.giver: -self._lines(task.number)}
                )

        def time(slot: int, more: int = 0) -> float:
            return (loads[slot] + more) / self.speeds[slot]

        for number, count in enumerate(self._copies(present)):  # as when a lost worker returns
            for _ in range(count - self.wanted):
                self._give_up(
                    giver := max(set(self._holders[number]) & set(present), key=time), number
                )
                loads[giver] -= self._lines(number)
        moving, started = {task.number for task in tasks.values()}, []
        for slot in sorted(free, key=time):
            reader = self.readers[slot]
            for giver in sorted(present, key=time, reverse=True):
                offered = self.readers[giver].held - reader.held - moving
                if choices := {n for n in offered if time(slot, self._lines(n)) < time(giver)}:
                    number = self._nearest(slot, choices)
                    self._start(reader, number, now, giver)
                    loads.update({slot: self._lines(number), giver: -self._lines(number)})
                    moving.add(number)
                    started.append(slot)
                    break
                if time(giver) <= time(slot):
                    break
        self._is_even = None if started else state
        return started

    def _nearest(self, slot: int, choices: set[int]) -> int:
        """A chunk that a worker has already, or else one that keeps its runs few."""
        reader = self.readers[slot]
        beside = {number + step for number in reader.held for step in (-1, 1)}
        near = choices & (reader.cached | reader.surplus) or choices & beside or choices
        middle = self._home(slot).stop
        return min(near, key=lambda number: (abs(number + 0.5 - middle), number))

    def _give_up(self, slot: int, number: int) -> None:
        self.readers[slot].held.remove(number)
        self.readers[slot].surplus.add(number)
        self._holders[number].remove(slot)
        self.version += 1
        if self._counted:
            self._counted[1][number] = self._copies_of(number, self._counted[0])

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
            self.version += 1
