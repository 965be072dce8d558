"""A backend that only counts what workers would store, so that a plan can give the true bytes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from coded_runtime.arrays import Array
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.segments import Segment
from coded_runtime.store.storage.balance import Balance
from coded_runtime.store.storage.kept import Shares
from coded_runtime.store.storage.shard_files import shelving_for
from coded_runtime.store.storage.stripes import coded_segments


class ByteCount(Backend):
    """The blocks are encoded, since the non-zeros of a parity are not known before, and dropped."""

    takes_files = True

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def store_shares(self, segments: Iterable[Shares], columns: int, needed: int) -> StoredBlocks:
        layout: list[list[Segment]] = [[] for _ in range(self.workers)]
        for shares in segments:
            for block in layout:
                block.append(Segment(0, shares.columns, 0, 0))
            for slot, piece in shares.pieces:
                layout[slot][-1] = layout[slot][-1].extended(piece.shape[0], piece.flattened()[0])
        return _Counted(self, columns, layout)


class CountedMatrix(PreparedMatrix):
    """For a ByteCount. The sizes of files are known without writing them."""

    def _store_copies(self, matrix: Matrix, of_columns: bool = True) -> Operator:
        shelving = shelving_for(matrix, self.backend.workers, self._filed_copies, of_columns)
        return self._counted(matrix.T if of_columns else matrix, shelving.segments())

    def _store_columns(self, lengths: Array | None) -> Operator:
        self._balance = Balance.of(self.matrix, lengths)
        return self._coded(self.matrix.T, self.matrix)

    def _store_coded_rows(self, stored: Matrix) -> Operator:
        return self._coded(stored, stored)

    def _coded(self, layer: Matrix, like: Matrix) -> Operator:
        segments = coded_segments(self._code(layer), layer.shape[1], False, like.packing.dtype)
        return self._counted(layer, segments)

    def _counted(self, layer: Matrix, segments: Sequence[Sequence[Segment]]) -> Operator:
        operator = Operator(self._layers(layer), stacked=False)
        operator.blocks = _Counted(self.backend, layer.shape[1], segments)
        return operator


class _Counted(StoredBlocks):
    def _release(self) -> None:
        """Nothing was kept."""
