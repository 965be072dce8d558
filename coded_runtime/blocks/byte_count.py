"""A backend that only counts what workers would store, so that a plan can give the true bytes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from coded_runtime.blocks.backend import Backend
from coded_runtime.blocks.coded import CodedOperator
from coded_runtime.blocks.storage.kept import Shares
from coded_runtime.blocks.stored import StoredBlocks
from coded_runtime.coding.placement import Parity
from coded_runtime.wire.blocks import Segment


class ByteCount(Backend):
    """The blocks are encoded, since the non-zeros of a parity are not known before, and dropped."""

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def scatter(
        self,
        layers: Sequence[Any],
        *,
        stacked: bool = False,
        parity: Parity | None = None,
        own_first: bool = False,
    ) -> CodedOperator:
        """Layers that are on disk are dense, so they need not be read to be counted."""
        if not all(getattr(layer, "on_disk", False) for layer in layers):
            return super().scatter(layers, stacked=stacked, parity=parity, own_first=own_first)
        op = CodedOperator(layers, stacked, parity, own_first)
        layout = [[Segment(rows, op.shape[1], 0, 0)] for rows in op.code.block_rows]
        op.blocks = _Counted(self, op.shape[1], layout)
        return op

    def store_shares(self, segments: Iterable[Shares], columns: int, needed: int) -> StoredBlocks:
        layout: list[list[Segment]] = [[] for _ in range(self.workers)]
        for shares in segments:
            for block in layout:
                block.append(Segment(0, shares.columns, 0, 0))
            for slot, piece in shares.pieces:
                layout[slot][-1] = layout[slot][-1].extended(piece.shape[0], piece.flattened()[0])
        return _Counted(self, columns, layout)


class _Counted(StoredBlocks):
    def _release(self) -> None:
        """Nothing was kept."""
