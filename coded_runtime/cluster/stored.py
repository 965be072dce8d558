"""Stored blocks and their rounds, on live workers."""

from __future__ import annotations

import weakref

from coded_runtime.arrays import Array
from coded_runtime.blocks.stored import Owner, Round, StoredBlocks
from coded_runtime.cluster.master import Master
from coded_runtime.cluster.spool import Spool
from coded_runtime.compat.members import LiveBlocksMembers, LiveRoundMembers


class LiveBlocks(StoredBlocks, LiveBlocksMembers):
    """The master ships a block again whenever its slot changes hands."""

    def __init__(self, cluster: Owner, master: Master, spool: Spool, needed: int) -> None:
        super().__init__(cluster, spool.columns, spool.segments)
        self._master, self._spool, self.most_vectors = master, spool, spool.most_vectors
        self.round_type = _LiveRound
        self._finalizer = weakref.finalize(self, master.release, spool.matrix_id)
        try:
            master.store(spool, needed, cluster.wait_timeout)
        except BaseException:
            self.free()
            spool.close()
            raise

    def absence(self, slot: int) -> str:
        return self._master.absence(slot, self._spool.matrix_id)

    def _release(self) -> None:
        self._finalizer()
        self._master.free_released()


class _LiveRound(Round, LiveRoundMembers):
    def __init__(self, blocks: LiveBlocks, z: Array, first: int, stop: int) -> None:
        self.blocks, self._master = blocks, blocks._master
        self._broadcast = broadcast = blocks._master.new_broadcast(blocks._spool, z, first, stop)
        self.replies, self.log = broadcast.replies, broadcast.log

    def wait(self, count: int, timeout: float | None = None) -> dict[int, Array]:
        return self._master.wait(self._broadcast, count, timeout, self.blocks.owner.wait_timeout)

    def wait_for_another(self) -> bool:
        return self._master.wait_for_another(self._broadcast)

    def _ask(self, slots: list[int], first: int, stop: int) -> None:
        self._master.ask(self._broadcast, slots, first, stop)
