"""A backend that only counts what workers would store, so that a plan can give the true bytes."""

from __future__ import annotations

from collections.abc import Iterable

from coded_runtime.blocks.backend import Backend
from coded_runtime.blocks.stored import Shares, StoredBlocks
from coded_runtime.wire.blocks import Segment


class Tally(Backend):
    """The blocks are encoded, since the non-zeros of a parity are not known before, and dropped."""

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def store_shares(self, segments: Iterable[Shares], columns: int, needed: int) -> StoredBlocks:
        layout: list[list[Segment]] = [[] for _ in range(self.workers)]
        for shares in segments:
            for slot, piece in shares.pieces:
                layout[slot].append(Segment(*piece.shape, 0, piece.flattened()[0]))
        return _Counted(self, columns, layout)


class _Counted(StoredBlocks):
    def _release(self) -> None:
        """Nothing was kept."""
