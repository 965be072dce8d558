"""Stored blocks and their rounds, on live workers."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from coded_runtime.arrays import Array, Indices
from coded_runtime.compat.members import LiveBlocksMembers, LiveRoundMembers
from coded_runtime.runtime.master.master import Master
from coded_runtime.runtime.master.shipment import Shipment
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.rounds.lines import LineCollector
from coded_runtime.runtime.rounds.stored import Owner, Round, StoredBlocks
from coded_runtime.runtime.wire.messages import MAX_HEADER_BYTES, MAX_VALUES
from coded_runtime.store.packings.packing import Plain

_NARROWEST_RUN = 4096  # BLAS reads shorter runs of a column at down to half its speed


class LiveBlocks(StoredBlocks, LiveBlocksMembers):
    """Blocks on live workers. The master ships a block again whenever its slot changes hands."""

    def __init__(self, cluster: Owner, master: Master, shipment: Shipment, needed: int) -> None:
        super().__init__(cluster, shipment.placement)
        self._master, self._shipment, self.most_vectors = master, shipment, shipment.most_vectors
        self.round_type, self._id = _LiveRound, shipment.matrix_id
        self._kept = shipment.blocks
        first = shipment.placement.packings[0][0]
        if first.by_column and isinstance(first, Plain):
            self._narrowest_span = _NARROWEST_RUN
        self._finalizer = weakref.finalize(self, master.release, shipment.matrix_id)
        try:
            master.store(shipment, needed, cluster.wait_timeout)
            self._checks = shipment.blocks.checks
        except BaseException:
            self.free()
            shipment.close()
            raise

    def absence(self, slot: int) -> str:
        return self._master.absence(slot, self._shipment.matrix_id)

    def _fetch_lines(
        self,
        lines: Indices,
        are_true: Callable[[Indices, Any], bool],
        places: Indices | None = None,
    ) -> dict[int, Any] | None:
        if not self._master.fetches_lines():
            return None
        self.check_span(0, 0)
        collector = LineCollector(self._placement, lines, are_true, places)
        if len(lines):
            _LiveRound(self, collector).wait(self.owner.workers)
        return collector.found if len(collector.found) == len(lines) else None

    def _whole_replies_work(self) -> bool:
        return bool(self._kept.has_parities(wait=True))

    def _share_multiplied(self, z: Array, stop: int) -> float:
        columns = self._shipment.used_columns(z, 0, stop)
        return 1.0 if columns is None else len(columns) / len(z)

    def _takes_pieces(self, z: Array) -> bool:
        return z.size <= MAX_VALUES - MAX_HEADER_BYTES // 8 and self._master.takes_pieces()

    def _release(self) -> None:
        self._finalizer()
        self._master.free_released()


class _LiveRound(Round, LiveRoundMembers):
    def __init__(self, blocks: LiveBlocks, collector: Collector) -> None:
        super().__init__(blocks, collector)
        if not collector.in_pieces:
            blocks._shipment.blocks.has_parities(wait=True)
        self._master = blocks._master
        self._broadcast = blocks._master.new_broadcast(blocks._shipment, collector)

    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        return self._master.wait(self._broadcast, count, timeout, self.blocks.owner.wait_timeout)

    def wait_for_another(self) -> bool:
        return self._master.wait_for_another(self._broadcast)

    def _distrust(self, find_slots: Callable[[], list[int]]) -> None:
        self._master.distrust(self._broadcast.needs, find_slots)

    def _ask(self, slots: list[int], first: int, stop: int) -> None:
        self._master.ask(self._broadcast, slots, first, stop)
