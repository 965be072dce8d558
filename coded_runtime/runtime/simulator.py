"""Workers inside this process, on a virtual clock."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Iterable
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
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.intake import as_matrix, stack
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.segments import Segment
from coded_runtime.store.storage.kept import Shares
from coded_runtime.store.storage.rows import KeptRows
from coded_runtime.store.storage.sharding import Sharding
from coded_runtime.store.storage.sketches import RowSketch

_ids = itertools.count(1)
# Not on the simulator, which an estimator may take along when it is saved.
_stored: weakref.WeakValueDictionary[int, _Shards] = weakref.WeakValueDictionary()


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

    def store_shares(self, segments: Iterable[Shares], columns: int, needed: int) -> StoredBlocks:
        self._check_open()
        return _Blocks(self, segments, columns)

    def _store_rows(self, matrix: Matrix, sharding: Sharding) -> tuple[StoredBlocks, KeptRows]:
        self._check_open()
        shards = _Shards(self, matrix, sharding)
        _stored[shards._id] = shards
        return shards, shards.kept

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


class _Blocks(StoredBlocks, SimulatedBlocksMembers):
    owner: Simulator

    def __init__(self, simulator: Simulator, segments: Iterable[Shares], columns: int) -> None:
        slots, sketch = range(simulator.workers), RowSketch(simulator.workers, columns)
        layout: list[list[Segment]] = [[] for _ in slots]
        self.held: list[list[tuple[Any, slice]]] = [[] for _ in slots]
        """Each slot's segments, with the stretch of z that each multiplies."""
        for shares in segments:
            width, start = shares.columns, shares.input_start
            by_slot: list[list[Matrix]] = [[] for _ in slots]
            for slot, piece in sketch.watch(shares):
                by_slot[slot].append(piece)
            for slot, parts in enumerate(by_slot):
                share = stack(parts) if parts else np.empty((0, width))
                nonzeros = as_matrix(share, "a block").flattened()[0]
                layout[slot].append(Segment(share.shape[0], width, start, nonzeros))
                self.held[slot].append((share, slice(start, start + width)))
        self.entry_ends = np.cumsum([[0, *(a.size for a, _ in b)] for b in self.held], axis=1)
        self.row_ends = np.cumsum([[0, *(each.rows for each in b)] for b in layout], axis=1)
        super().__init__(simulator, columns, layout)
        self.round_type, self._checks = start_round, sketch.checks()

    def _release(self) -> None:
        self.held = []


class _Shards(StoredBlocks):
    owner: Simulator

    def __init__(self, simulator: Simulator, matrix: Matrix, sharding: Sharding) -> None:
        _ = matrix.plain_moments
        own = matrix if matrix.fills_in else DenseMatrix(np.array(matrix.array()))
        self.kept, self._id, self.round_type = KeptRows(own, sharding), next(_ids), start_round
        super().__init__(simulator, matrix.shape[1], self.kept.segments)
        values = own.array().tocsr() if own.fills_in else own.array()
        shards = {(rows.start, rows.stop): values[rows] for rows in sharding.shards}
        self.held = [
            [(shards[rows.start, rows.stop], slice(None)) for rows in sharding.held(slot)]
            for slot in range(simulator.workers)
        ]
        self.row_ends = np.cumsum([[0, *(s.rows for s in b)] for b in self.kept.segments], axis=1)

    def sums(self, operation: Operation, slot: int, segment: int, rows: slice) -> Array | None:
        inputs = {key: _stored[key].held[slot][segment][0] for key in operation.inputs}
        vectors = {key: column[:, 0] for key, column in inputs.items()}
        return operation.over(Rows(self.held[slot][segment][0], vectors).part(rows))

    def _release(self) -> None:
        self.held = []
