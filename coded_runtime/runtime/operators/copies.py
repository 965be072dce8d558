"""The usual remedies for stragglers, as operators that take a coded one's place."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np

from coded_runtime.coding.code import check_layers
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part, deal_out
from coded_runtime.errors import InputError
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.plain import Plain
from coded_runtime.store.sources.source import count
from coded_runtime.store.storage.encoded import encoded_already
from coded_runtime.store.storage.kept import Shares
from coded_runtime.store.storage.shard_files import KeptShardFiles, shard_files

logger = logging.getLogger(__name__)


class Store(Protocol):
    """The part of a backend that copies need."""

    workers: int

    def store_shares(
        self, segments: Iterable[Shares], columns: int, needed: int
    ) -> StoredBlocks: ...


class CopiedMatrix(Operator):
    """An uncoded matrix, cut into parts of equally many entries that several workers hold."""

    _own_first: ClassVar[bool]

    def __init__(self, backend: Store, layers: Sequence[Any], stacked: bool = False) -> None:
        *empty, matrix = matrices = check_layers(layers, backend.workers, same_width=not stacked)
        if not empty or any(layer.shape[0] for layer in empty) or not matrix.shape[0]:
            raise InputError("copies need two workers or more, and all rows in the last layer")
        super().__init__(matrices, stacked)
        holders = self._place(backend.workers)
        held = {
            Part(rows, piece.shape[0], np.ones((len(workers) - 1, 1)), {}): (piece, workers)
            for (rows, piece), workers in zip(matrix.cut(len(holders)), holders, strict=True)
            if piece.shape[0]
        }
        parts = list(held)
        deal_out([(part, held[part][1]) for part in parts], [0] * backend.workers, self._own_first)
        heights = [layer.shape[0] for layer in matrices]
        self._layout = Layout([[]] * len(empty) + [parts], heights, self._own_first)
        stored = sum(piece.entries * len(workers) for piece, workers in held.values())
        self.redundancy: float = stored / max(matrix.entries, 1)
        segments = []
        for kind in self._layout.kinds:
            shares = [
                (slot, piece)
                for part, (piece, workers) in held.items()
                for number, slot in enumerate(workers)
                if part.is_of(kind, number)
            ]
            segments.append(Shares(shares, matrix.shape[1], self.input_starts[-1], parts))
        self.blocks = backend.store_shares(segments, self.shape[1], 1)

    def _place(self, workers: int) -> list[list[int]]:
        """The workers that hold each part. It is the first one's own."""
        raise NotImplementedError

    def _fewest_replies(self, level: int) -> int:
        return min(level, math.ceil(len(self._layout.layers[-1]) / len(self._layout.kinds)))


class Replicated(CopiedMatrix):
    """Pairs of workers do the same part, and the first reply counts. An odd one joins a pair."""

    _own_first = False

    def _place(self, workers: int) -> list[list[int]]:
        return [list(range(part, workers, workers // 2)) for part in range(workers // 2)]


class Speculative(CopiedMatrix):
    """Each worker does its own part from the front, and then a late neighbour's from the back.

    It holds that part beforehand, so that no data moves during a round.
    """

    _own_first = True

    def _place(self, workers: int) -> list[list[int]]:
        return [[slot, (slot - 1) % workers] for slot in range(workers)]


class FiledCopies(CopiedMatrix):
    """Shards of columns that lie in files already, as for ``Speculative`` or without a copy."""

    def __init__(self, backend: Any, layers: Sequence[Matrix], kept: KeptShardFiles) -> None:
        Operator.__init__(self, layers, False)
        (shards, copies), workers = kept.sharding, backend.workers
        parts = [
            (Part(rows, count(rows), np.ones((copies - 1, 1)), {}), [slot, (slot - 1) % workers])
            for slot, rows in enumerate(shards)
            if count(rows)
        ]
        deal_out([(part, holders[:copies]) for part, holders in parts], [0] * workers, copies > 1)
        layered: list[list[Part]] = [[]] * (workers - 1) + [[part for part, _ in parts]]
        self._layout = Layout(layered, [layer.shape[0] for layer in layers], copies > 1)
        self.redundancy = float(copies)
        self.blocks = backend.store_kept(kept, self.shape[1], 1)


def prefers_copies(matrix: Matrix, workers: int, redundancy: float | None) -> bool:
    """Whether to store it as ``Speculative`` does, in place of a code.

    A parity has the non-zeros of all its stripes, so its worker would hold about as many as the
    whole matrix. Where supports do not overlap, no code survives a loss on less than two copies.
    And a parity takes float64, which is more than a second copy of values of two bytes or less.
    """
    packing = matrix.packing
    if workers < 2:
        return False
    if isinstance(packing, Plain) and not matrix.fills_in:
        # A bound that is given is spent on surviving more losses.
        return packing.dtype.itemsize <= 2 and redundancy is None and not encoded_already(matrix)
    if redundancy is None and (files := shard_files(matrix)) and files.shelving.of_columns:
        return files.shelving.sharding.copies > 1
    if redundancy is not None and 1 < redundancy < 2:
        logger.warning(
            "redundancy %g rules out two copies of the %s, so it is coded. That bounds its rows "
            "but not its bytes, as parities %s; redundancy 2 often takes less memory",
            redundancy,
            *(
                ("sparse matrix", "fill in")
                if matrix.fills_in
                else ("genotype matrix", "are float64")
            ),
        )
    return redundancy is None or redundancy >= 2
