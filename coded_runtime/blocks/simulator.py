"""Workers inside this process, on a virtual clock."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.blocks.backend import Backend
from coded_runtime.blocks.stored import Round, Shares, StoredBlocks
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.compat.members import SimulatedBlocksMembers, SimulatorMembers
from coded_runtime.delays.models import DelayModel
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import ClusterError, WorkersLostError
from coded_runtime.matrices.intake import as_matrix, stack
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.wire.blocks import Segment


class Simulator(Backend, SimulatorMembers):
    """Stands in for a Cluster, in the paper's timing model: a round takes its l-th reply time.

    Encoding and decoding are real, so their rounding errors are too. The delays are those that
    live workers draw from the same seed. A reply also takes ``overhead`` seconds, and
    ``seconds_per_entry`` for each matrix entry that it multiplies. The master takes no time.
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

    def now(self) -> float:
        return self._now

    def _inject(self, delay: DelayModel, seed: int) -> None:
        self._streams = [delay.stream(seed, slot) for slot in range(self.workers)]
        self._round = 0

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
        slots = range(simulator.workers)
        layout: list[list[Segment]] = [[] for _ in slots]
        self.held: list[list[tuple[Any, slice]]] = [[] for _ in slots]
        """Each slot's segments, with the stretch of z that each multiplies."""
        for pieces, width, start in segments:
            by_slot: list[list[Matrix]] = [[] for _ in slots]
            for slot, piece in pieces:
                by_slot[slot].append(piece)
            for slot, parts in enumerate(by_slot):
                share = stack(parts) if parts else np.empty((0, width))
                nonzeros = as_matrix(share, "a block").flattened()[0]
                layout[slot].append(Segment(share.shape[0], width, start, nonzeros))
                self.held[slot].append((share, slice(start, start + width)))
        self.entry_ends = np.cumsum([[0, *(a.size for a, _ in b)] for b in self.held], axis=1)
        self.row_ends = np.cumsum([[0, *(each.rows for each in b)] for b in layout], axis=1)
        super().__init__(simulator, columns, layout)
        self.round_type = _Round

    def _release(self) -> None:
        self.held = []


class _Round(Round):
    blocks: _Blocks

    def __init__(self, blocks: _Blocks, z: Array, first: int, stop: int) -> None:
        self.blocks, self._held, self.replies, self.log = blocks, blocks.held, {}, []
        self._simulator, self._z, self._started = blocks.owner, z, blocks.owner.now()
        self._due: list[tuple[float, int, float, float, int, int]] = []
        """The replies to come, latest first: time, slot, compute time, delay and segments."""
        self._ask(list(range(blocks.owner.workers)), first, stop)

    def _ask(self, slots: list[int], first: int, stop: int) -> None:
        simulator, ends, asked = self._simulator, self.blocks.entry_ends, set(slots)
        delays, sent = simulator.next_delays(), simulator.now() + simulator.overhead
        if simulator.delay.per_row:
            rows = self.blocks.row_ends[:, stop] - self.blocks.row_ends[:, first]
            delays = (rows * delays).tolist()
        compute = (simulator.seconds_per_entry * (ends[:, stop] - ends[:, first])).tolist()
        due = [
            (sent + delays[s] + compute[s], s, compute[s], delays[s], first, stop) for s in asked
        ]
        self._due = sorted(due + [old for old in self._due if old[1] not in asked], reverse=True)
        for slot in asked:
            self.replies.pop(slot, None)

    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        deadline = math.inf if timeout is None else self._simulator.now() + timeout
        while len(self.replies) < count and self._due and self._due[-1][0] <= deadline:
            self._receive()
        if len(self.replies) < count:
            if timeout is None:
                raise WorkersLostError(f"needed {count} workers but had only {len(self.replies)}")
            self._simulator.wait_until(deadline)
        return self.replies.copy()

    def wait_for_another(self) -> bool:
        return bool(self._due and self.wait(len(self.replies) + 1))

    def _receive(self) -> None:
        moment, slot, compute, delay, first, stop = self._due.pop()
        products = [share @ self._z[span] for share, span in self._held[slot][first:stop]]
        self.replies[slot] = np.concatenate([self._z[:0], *products])
        self.log.append((slot, moment - self._started, compute, delay))
        self._simulator.wait_until(moment)
