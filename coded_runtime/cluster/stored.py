"""Blocks that live on the workers, and the coded operator built on them."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import TYPE_CHECKING

from coded_runtime.arrays import Array
from coded_runtime.blocks.coded import CodedOperator
from coded_runtime.cluster.master import Master
from coded_runtime.cluster.patience import Patience, workers_lost
from coded_runtime.cluster.rounds import Round
from coded_runtime.cluster.spool import Spool
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.wire.messages import MAX_VALUES

if TYPE_CHECKING:
    from coded_runtime.cluster.cluster import Cluster


class StoredBlocks:
    """One block of segments on each worker, shipped again whenever a slot changes hands.

    ``fill`` writes the segments. The constructor returns once ``needed`` workers hold their
    blocks and no other responsive worker is still receiving one.
    """

    def __init__(
        self, cluster: Cluster, columns: int, fill: Callable[[Spool], None], needed: int
    ) -> None:
        self._cluster = cluster  # a cluster lives as long as anything stored on it
        self.master: Master = cluster.master
        self.matrix = self.master.shipping.new_id()
        self._release = weakref.finalize(self, self.master.released.append, self.matrix)
        spool = Spool(cluster.workers, columns)
        try:
            fill(spool)
            self.row_ends = [_ends([s.rows for s in block]) for block in spool.segments]
            self.entry_ends = _ends([segment.size for segment in spool.segments[0]])
            rows = max(ends[-1] for ends in self.row_ends)
            if rows > MAX_VALUES:
                raise InputError(f"a worker may hold {MAX_VALUES} rows, not {rows}; add workers")
            self.longest_vector = max(columns, rows)
            self._ship(spool, needed)
        except BaseException:
            self.free()
            spool.close()
            raise

    @property
    def wait_timeout(self) -> float:
        return self._cluster.wait_timeout

    def round(self, z: Array, first: int, stop: int) -> Round:
        """A round over segments ``first`` up to ``stop``; ``z`` must be finite float64."""
        return Round(self, z, first, stop)

    def free(self) -> None:
        """Release the workers' memory."""
        self._release()
        with self.master.lock:
            if not self.master.closed:
                self.master.begin()
                self.master.free_released()

    def check_alive(self) -> None:
        if self.matrix not in self.master.shipping.spools:
            raise InputError("this matrix has been freed; scatter it again")

    def absence(self, slot: int) -> str:
        """Why no product can be expected from a slot; empty if one can."""
        member = self.master.roster.slots[slot]
        absence = self.master.roster.absence(slot, perf_counter())
        if absence or member is None or self.matrix in member.ready:
            return absence
        if refusal := self.master.shipping.refusal(member, self.matrix):
            return f"{member} refused its block ({refusal})"
        return f"{member} does not take in its block" if member.faulty else ""

    def _ship(self, spool: Spool, needed: int) -> None:
        master = self.master
        with master.lock:
            master.begin()
            master.shipping.add(self.matrix, spool)
            master.drain()
            for member in master.responsive():
                master.shipping.advance(member)
            patience = Patience(self.wait_timeout, master.listened)
            while True:
                if all(w and self.matrix in w.ready for w in master.roster.slots):
                    return
                if master.step() and self._shipped(needed, patience):
                    return

    def _shipped(self, needed: int, patience: Patience) -> bool:
        slots = self.master.roster.slots
        absences = [self.absence(slot) for slot in range(len(slots))]
        able = [w for w, absence in zip(slots, absences, strict=True) if w and not absence]
        missing = [absence for absence in absences if absence]
        refusals = sum(bool(w and self.master.shipping.refusal(w, self.matrix)) for w in slots)
        if len(slots) - refusals < needed:
            raise workers_lost("the workers cannot store this matrix", missing)
        patience.check(self.master.listened, needed, len(able), missing)
        return len(able) >= needed and all(self.matrix in member.ready for member in able)


class ScatteredMatrix(CodedOperator):
    """Layers encoded over a live cluster. ``Cluster.scatter`` makes one."""

    def __init__(self, cluster: Cluster, layers: Sequence[Matrix], stacked: bool) -> None:
        super().__init__(layers, stacked)
        config = self.code.config
        self._segments_at = _ends([1 if rows else 0 for rows in config])
        lowest_level = self._segments_at.index(1)
        self.blocks = StoredBlocks(
            cluster, self.shape[1], lambda spool: spool.add_coded(self, layers), lowest_level
        )

    def _broadcast(self, z: Array, level: int) -> Round:
        return Round(self.blocks, z, 0, self._segments_at[level])

    def free(self) -> None:
        self.blocks.free()


def _ends(sizes: list[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))
