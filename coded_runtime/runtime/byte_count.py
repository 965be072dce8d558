"""A backend that only counts what workers would store, so that a plan can give the true bytes."""

from __future__ import annotations

from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.store.building import Order


class ByteCount(Backend):
    """A placement knows its sizes, so nothing is built."""

    takes_files = True

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def _store(self, order: Order, needed: int) -> StoredBlocks:
        return _Counted(self, order.placement)


class _Counted(StoredBlocks):
    def _release(self) -> None:
        """Nothing was kept."""
