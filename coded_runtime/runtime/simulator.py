"""Workers inside this process, on a virtual clock. Their rounds feed the live collectors."""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
import weakref
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_runtime.arrays import Array, as_number
from coded_runtime.compat.members import SimulatedBlocksMembers, SimulatorMembers
from coded_runtime.delays.faults import FaultSpec, faults_on
from coded_runtime.delays.models import NEVER, DelayModel
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import TOO_FEW_TRUE, ClusterError, WorkersLostError
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.activity import PoolStatus, Transfer
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.rounds.grid import Pace
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.rounds.stored import OutdatedError, Round, StoredBlocks
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.runtime.sizes import Workers, as_range
from coded_runtime.runtime.sums import Operation, Rows
from coded_runtime.store.building import Order
from coded_runtime.store.kept import Blocks
from coded_runtime.store.reading import Reading

if TYPE_CHECKING:
    from coded_runtime.runtime.master.live_source import LiveSource
    from coded_runtime.runtime.simulated_pool import SimulatedPool

_ids = itertools.count(1)
# This is not kept on the simulator, which an estimator may take along when it is saved.
_stored: weakref.WeakValueDictionary[int, _SimulatedBlocks] = weakref.WeakValueDictionary()


class Simulator(Backend, SimulatorMembers):
    """Stands in for a Cluster, in the paper's timing model: a round takes its l-th reply time.

    Encoding and decoding are real, so their rounding errors are too. The delays are those that
    live workers draw from the same seed. A reply also takes ``overhead`` seconds, and
    ``seconds_per_entry`` for each matrix entry that it multiplies. In a round of pieces, each
    request to an idle worker takes ``overhead`` again. The master takes no time.

    With a range of ``workers``, or a trace of ``faults``, machines come and go as in a live pool.
    Each then takes in its chunks, or a lost machine's block, at ``bytes_per_second``.
    """

    _pool: SimulatedPool | None = None
    _has_virtual_clock = True

    def __init__(
        self,
        workers: Workers,
        *,
        delay: DelaySpec = None,
        seed: int = 0,
        overhead: float = 0.0,
        seconds_per_entry: float = 0.0,
        faults: FaultSpec = None,
        bytes_per_second: float = 1e9,
    ) -> None:
        self._least, self.workers = as_range(workers)
        self._reads_sources = self.min_workers < self.workers
        self._rate = as_number(bytes_per_second, "bytes_per_second", strict=True)
        self.overhead = as_number(overhead, "overhead")
        self.seconds_per_entry = as_number(seconds_per_entry, "seconds_per_entry")
        self._now = 0.0
        self.set_delay(delay, seed)
        if faults is not None or self._reads_sources:
            self.set_faults(faults)

    def set_faults(self, faults: FaultSpec) -> None:
        """Replay a trace of machines that come and go from its start, or with None, none."""
        from coded_runtime.runtime.simulated_pool import SimulatedPool

        self._pool = self._pool or SimulatedPool(self, self._rate)
        self._pool.replay(faults_on(faults, self.workers))

    def status(self) -> PoolStatus:
        """Each worker's state. Without ``faults`` they all work."""
        if self._pool is None:
            return PoolStatus([None] * self.workers, ["working"] * self.workers)
        return self._pool.status()

    def _build(self, order: Order) -> Blocks:
        self._check_open()
        return Blocks.build(order, in_memory=True)

    def store_kept(self, blocks: Any, columns: int, needed: int) -> StoredBlocks:
        stored = _SimulatedBlocks(self, blocks)
        _stored[stored._id] = stored
        return stored

    def _read(self, reading: Reading, may_refuse: bool) -> LiveSource:
        from coded_runtime.runtime.master.live_source import LiveSource

        master: Any = self._pool
        return LiveSource(self, master, reading, may_refuse)

    def _traffic(self) -> tuple[int, int]:
        return (self._pool.bytes_read, self._pool.bytes_shipped) if self._pool else (0, 0)

    def _transfers(self) -> list[Transfer]:
        return self._pool.transfers() if self._pool else []

    def _sums_rows(self) -> bool:
        return True

    def now(self) -> float:
        return self._now

    def _inject(self, delay: DelayModel, seed: int) -> None:
        self._streams = [delay.stream(seed, slot) for slot in range(self.workers)]
        self._round = 0
        self._pace = Pace.of(delay, self.workers, self.overhead, self.seconds_per_entry)

    def _time_rounds(self) -> RoundTimes:
        # With no cost at all every plan ties; a token one favours fewer rounds.
        overhead = self.overhead or 1e-12
        return RoundTimes.from_model(self.delay, self.workers, overhead, self.seconds_per_entry)

    def next_delays(self) -> list[float]:
        """Each worker's delay in a round that starts now."""
        self._check_open()
        delays = [stream(self._round) for stream in self._streams]
        self._round += 1
        return delays

    def wait_until(self, moment: float) -> None:
        self._now = max(self._now, moment)

    def _check_open(self) -> None:
        if self._closed:
            raise ClusterError("the simulator is closed")

    def __exit__(self, *exception: object) -> None:
        """Do nothing, so that a simulator stays usable after its ``with`` block."""


class InProcess(Simulator):
    """One worker inside this process, on the real clock. It is what ``workers=0`` solves on."""

    _has_virtual_clock = False

    def __init__(self) -> None:
        super().__init__(1)

    def now(self) -> float:
        return perf_counter()


class _SimulatedBlocks(StoredBlocks, SimulatedBlocksMembers):
    owner: Simulator

    def __init__(self, simulator: Simulator, blocks: Any) -> None:
        super().__init__(simulator, placement := blocks.placement)
        self.held: list[list[tuple[Any, slice]]] = [[] for _ in range(placement.workers)]
        """Each slot's segments, with the stretch of z that each multiplies."""
        self._assembly, self._stored_at = (
            None if isinstance(blocks, Blocks) else blocks,
            simulator.now(),
        )
        pool: Any = simulator._pool
        segment = partial(pool.segment, blocks) if self._assembly else blocks.files.segment
        for slot, block in enumerate(self.held):
            for number, start in enumerate(placement.input_starts):
                values = segment(slot, number)
                block.append((values, slice(start, start + values.shape[1])))
        entries = [[0, *(each.entries for each in block)] for block in placement.packings]
        self.entry_ends, self.row_ends = np.cumsum(entries, axis=1), np.array(placement.row_ends)
        self.round_type, self._checks, self._id = _start_round, blocks.checks, next(_ids)
        self._kept = blocks

    def absent(self, share_left: float = 0.0) -> set[int]:
        """The slots that cannot serve just now, or OutdatedError if a round must start again."""
        if (pool := self.owner._pool) is None:
            return set()
        slots, assembly = range(self.owner.workers), self._assembly
        if assembly is None:
            size = self._placement.size
            return {s for s in slots if not pool.has_block(s, self._stored_at, 8 * size(s))}
        if assembly.is_overtaken(share_left):
            raise OutdatedError
        return {slot for slot in slots if not pool.is_up(slot) or assembly.absence(slot)}

    def sums(self, operation: Operation, slot: int, segment: int, rows: slice) -> Array | None:
        """What a worker would reply for some rows of one of its segments."""
        inputs = {key: _stored[key].held[slot][segment][0] for key in operation.inputs}
        vectors = {key: column[:, 0] for key, column in inputs.items()}
        return operation.over(Rows(self.held[slot][segment][0], vectors).part(rows))

    def _release(self) -> None:
        self.held = []
        self._kept.close()


def _start_round(blocks: Any, collector: Collector) -> Round:
    kind = _PieceRound if isinstance(collector, PieceCollector) else _WholeRound
    return kind(blocks, collector)


class _SimulatedRound(Round):
    blocks: Any

    def __init__(self, blocks: Any, collector: Collector) -> None:
        super().__init__(blocks, collector)
        self._simulator, self._held, self._z = blocks.owner, blocks.held, collector.z
        self._started, self._absent = self._simulator.now(), blocks.absent()
        collector.log.started = self._started

    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        deadline = math.inf if timeout is None else self._simulator.now() + timeout
        while self._collector.reached < count and self._go_on(deadline):
            pass
        if self._collector.reached < count:
            if timeout is None:
                cause = f"{TOO_FEW_TRUE}: " if self.log.wrong else ""
                had = (
                    self._simulator.workers - len(self._absent)
                    if self._absent
                    else len(self.replies)
                )
                away = [f"worker {slot} is away" for slot in sorted(self._absent)]
                raise WorkersLostError(f"{cause}needed {count} workers but had only {had}", away)
            self._simulator.wait_until(deadline)
        return self.replies.copy()

    def wait_for_another(self) -> bool:
        count = len(self.replies) + 1
        while len(self.replies) < count and self._step(math.inf):
            pass
        return len(self.replies) >= count

    def _go_on(self, deadline: float) -> bool:
        """Take a ``_step``, unless a machine comes or goes before that."""
        if (pool := self._simulator._pool) is None:
            return self._step(deadline)
        if self._step(min(deadline, moment := pool.next_event)):
            return True
        if moment == math.inf or moment > deadline:
            return False
        pool.happen()
        before, self._absent = self._absent, self.blocks.absent(self._collector.share_left)
        self._follow(self._absent - before, before - self._absent)
        return True

    def _follow(self, gone: set[int], come: set[int]) -> None:
        """Drop the work of the slots that have gone, and ask those that have come."""
        raise NotImplementedError

    def _step(self, deadline: float) -> bool:
        """Let the next thing happen. False if nothing does by the deadline."""
        raise NotImplementedError


class _WholeRound(_SimulatedRound):
    def __init__(self, blocks: Any, collector: Collector) -> None:
        super().__init__(blocks, collector)
        self._due: list[tuple[float, int, float, float, int, int]] = []
        """The replies to come, latest first: time, slot, compute time, delay and segments."""
        self._tasks: dict[int, tuple[int, int]] = {}
        self._ask(list(range(blocks.owner.workers)), collector.first, collector.stop)

    def _follow(self, gone: set[int], come: set[int]) -> None:
        self._due = [due for due in self._due if due[1] not in gone]
        for slot in come - self.replies.keys():
            self._ask([slot], *self._tasks[slot])

    def _ask(self, slots: list[int], first: int, stop: int) -> None:
        simulator, ends, asked = self._simulator, self.blocks.entry_ends, set(slots) - self._absent
        self._tasks.update(dict.fromkeys(slots, (first, stop)))
        delays, sent = simulator.next_delays(), simulator.now() + simulator.overhead
        if simulator.delay.per_row:
            rows = self.blocks.row_ends[:, stop] - self.blocks.row_ends[:, first]
            delays = (rows * delays).tolist()
        compute = (simulator.seconds_per_entry * (ends[:, stop] - ends[:, first])).tolist()
        due = [
            (sent + delays[s] + compute[s], s, compute[s], delays[s], first, stop) for s in asked
        ]
        self._due = sorted(due + [old for old in self._due if old[1] not in asked], reverse=True)
        for slot in slots:
            self._collector.discard(slot)

    def _step(self, deadline: float) -> bool:
        if not self._due or self._due[-1][0] > min(deadline, NEVER):
            return False
        moment, slot, compute, delay, first, stop = self._due.pop()
        products = [share @ self._z[span] for share, span in self._held[slot][first:stop]]
        arrival = (slot, moment - self._started, compute, delay)
        self._collector.take(slot, first, stop, np.concatenate([self._z[:0], *products]), arrival)
        self._simulator.wait_until(moment)
        return True


class _PieceRound(_SimulatedRound):
    """A simulated round in pieces. Its times count from the start of the round."""

    _collector: PieceCollector

    def __init__(self, blocks: Any, collector: Any) -> None:
        super().__init__(blocks, collector)
        model, self._now = self._simulator.delay, 0.0
        self._ends = blocks.row_ends.tolist()
        rows = [ends[collector.stop] for ends in self._ends]
        split = list(map(model.split, self._simulator.next_delays(), rows))
        self._lead, self._row_seconds = (list(each) for each in zip(*split, strict=True))
        self._under_way: dict[int, tuple[float, int, list[int], float, float]] = {}
        """Each busy worker's piece: its end, the slot, the spans, compute time and delay."""
        self._due: list[tuple[float, int, list[int], float, float]] = []
        self._wrong: set[int] = set()
        collector.paced = model.is_spread
        for slot in range(len(rows)):
            self._begin(slot, self._simulator.overhead)

    def _follow(self, gone: set[int], come: set[int]) -> None:
        self._now = self._collector.wake = self._simulator.now() - self._started
        for slot in gone | come:
            self._begin(slot, self._now + self._simulator.overhead)

    def _ask(self, slots: list[int], first: int, stop: int) -> None:
        raise NotImplementedError("the collector says what a round of pieces asks for")

    def _step(self, deadline: float) -> bool:
        collector, due = self._collector, self._due
        while due and self._under_way.get(due[0][1]) is not due[0]:
            heapq.heappop(due)
        # Pieces that come at one moment are all in hand before any help is asked for.
        arrives = bool(due) and due[0][0] <= max(collector.wake, self._now)
        moment = due[0][0] if arrives else max(collector.wake, self._now)
        if self._started + moment > min(deadline, NEVER):
            return False
        self._now = moment
        self._simulator.wait_until(self._started + moment)
        if arrives:
            self._deliver(*heapq.heappop(due)[1:])
        else:
            collector.advance(moment, unable := self._wrong | self._absent)
            stuck = not self._under_way and not collector.changed - unable
            if stuck and not collector.is_done and collector.wake > moment:
                return False
        while collector.changed:
            slot = collector.changed.pop()
            starts = {start for piece in collector.pieces(slot) for start in piece[::2]}
            if slot not in self._under_way or starts.isdisjoint(self._under_way[slot][2][::2]):
                self._begin(slot, moment + self._simulator.overhead)
        return True

    def _deliver(self, slot: int, spans: list[int], compute: float, delay: float) -> None:
        products, operation = [], self._collector.operation
        for start, stop in zip(spans[::2], spans[1::2], strict=True):
            index, first = self._segment(slot, start)
            (share, stretch), rows = self._held[slot][index], slice(start - first, stop - first)
            if operation is None:
                products.append(share[rows] @ self._z[stretch])
            else:
                products.append(self.blocks.sums(operation, slot, index, rows))
        if not self._collector.take_piece(
            slot, spans, np.concatenate(products), self._now, compute, delay
        ):
            self._wrong.add(slot)
        self._begin(slot, self._now)

    def _begin(self, slot: int, moment: float) -> None:
        self._under_way.pop(slot, None)
        if slot in self._wrong | self._absent or not (spans := self._collector.next_piece(slot)):
            return
        rows = entries = 0.0
        for start, stop in zip(spans[::2], spans[1::2], strict=True):
            share, operation = (
                self._held[slot][self._segment(slot, start)[0]][0],
                self._collector.operation,
            )
            width = share.size / share.shape[0]
            rows += stop - start
            entries += (stop - start) * (width if operation is None else operation.cost(width))
        lead = max(0.0, self._simulator.overhead + self._lead[slot] - moment)
        compute, delay = (
            self._simulator.seconds_per_entry * entries,
            lead + rows * self._row_seconds[slot],
        )
        self._under_way[slot] = piece = (moment + delay + compute, slot, spans, compute, delay)
        heapq.heappush(self._due, piece)

    def _segment(self, slot: int, row: int) -> tuple[int, int]:
        """The index of the segment that holds a row of a block, and that segment's first row."""
        index = bisect.bisect_right(self._ends[slot], row) - 1
        return index, self._ends[slot][index]
