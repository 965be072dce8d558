"""Workers inside this process, on a virtual clock."""

from __future__ import annotations

import itertools
import weakref
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.compat.members import SimulatedBlocksMembers, SimulatorMembers
from coded_runtime.delays.models import DelayModel
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import ClusterError
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.grid import Pace
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.runtime.simulated_rounds import start_round
from coded_runtime.runtime.sums import Operation, Rows
from coded_runtime.store.building import Order
from coded_runtime.store.kept import Blocks

_ids = itertools.count(1)
# Not on the simulator, which an estimator may take along when it is saved.
_stored: weakref.WeakValueDictionary[int, _SimulatedBlocks] = weakref.WeakValueDictionary()


class Simulator(Backend, SimulatorMembers):
    """Stands in for a Cluster, in the paper's timing model: a round takes its l-th reply time.

    Encoding and decoding are real, so their rounding errors are too. The delays are those that
    live workers draw from the same seed. A reply also takes ``overhead`` seconds, and
    ``seconds_per_entry`` for each matrix entry that it multiplies. In a round of pieces, each
    request to an idle worker takes ``overhead`` again. The master takes no time.
    """

    def __init__(
        self,
        workers: int,
        *,
        delay: DelaySpec = None,
        seed: int = 0,
        overhead: float = 0.0,
        seconds_per_entry: float = 0.0,
    ) -> None:
        self.workers = as_count(workers, "workers", 1)
        self.overhead = as_number(overhead, "overhead")
        self.seconds_per_entry = as_number(seconds_per_entry, "seconds_per_entry")
        self._now = 0.0
        self.set_delay(delay, seed)

    def _build(self, order: Order) -> Blocks:
        self._check_open()
        return Blocks.build(order, in_memory=True)

    def store_kept(self, blocks: Blocks, columns: int, needed: int) -> StoredBlocks:
        stored = _SimulatedBlocks(self, blocks)
        _stored[stored._id] = stored
        return stored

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
        """There is nothing to stop, so it stays usable after its ``with`` block."""


class _SimulatedBlocks(StoredBlocks, SimulatedBlocksMembers):
    owner: Simulator

    def __init__(self, simulator: Simulator, blocks: Blocks) -> None:
        super().__init__(simulator, placement := blocks.placement)
        self.held: list[list[tuple[Any, slice]]] = [[] for _ in range(placement.workers)]
        """Each slot's segments, with the stretch of z that each multiplies."""
        for slot, block in enumerate(self.held):
            for number, start in enumerate(placement.input_starts):
                values = blocks.files.segment(slot, number)
                block.append((values, slice(start, start + values.shape[1])))
        entries = [[0, *(each.entries for each in block)] for block in placement.packings]
        self.entry_ends, self.row_ends = np.cumsum(entries, axis=1), np.array(placement.row_ends)
        self.round_type, self._checks, self._id = start_round, blocks.checks, next(_ids)
        self._kept = blocks

    def sums(self, operation: Operation, slot: int, segment: int, rows: slice) -> Array | None:
        """What a worker would reply for some rows of one of its segments."""
        inputs = {key: _stored[key].held[slot][segment][0] for key in operation.inputs}
        vectors = {key: column[:, 0] for key, column in inputs.items()}
        return operation.over(Rows(self.held[slot][segment][0], vectors).part(rows))

    def _release(self) -> None:
        self.held = []
        self._kept.close()
