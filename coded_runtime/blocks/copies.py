"""The usual remedies for stragglers, as operators that take a coded one's place."""

from __future__ import annotations

import logging
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.operator import Operator
from coded_runtime.blocks.stored import Round, Shares, StoredBlocks
from coded_runtime.coding.code import check_layers
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import Matrix

logger = logging.getLogger(__name__)


class Store(Protocol):
    """The part of a backend that copies need."""

    workers: int

    def store_shares(
        self, segments: Iterable[Shares], columns: int, needed: int
    ) -> StoredBlocks: ...


class CopiedMatrix(Operator):
    """An uncoded matrix, cut into pieces of equally many entries that several workers hold."""

    def __init__(self, backend: Store, layers: Sequence[Any], stacked: bool = False) -> None:
        *empty, matrix = matrices = check_layers(layers, backend.workers, same_width=not stacked)
        if not empty or any(layer.shape[0] for layer in empty) or not matrix.shape[0]:
            raise InputError("copies need two workers or more, and all rows in the last layer")
        super().__init__(matrices, stacked)
        self._held = self._place(backend.workers)
        self._pieces = 1 + max(map(max, self._held))
        self._rows, pieces = zip(*matrix.cut(self._pieces), strict=True)
        blocks = [[pieces[piece] for piece in held] for held in self._held]
        stored = sum(piece.entries for block in blocks for piece in block)
        self.redundancy: float = stored / max(matrix.entries, 1)
        width, start = matrix.shape[1], self.input_starts[-1]
        segments = (Shares(enumerate(each), width, start) for each in zip(*blocks, strict=True))
        self.blocks = backend.store_shares(segments, self.shape[1], 1)

    @abstractmethod
    def _place(self, workers: int) -> list[list[int]]:
        """The pieces that each worker holds. It starts every round on the first."""

    @abstractmethod
    def _backups(self, idle: Iterable[int], found: Mapping[int, Array]) -> list[int]:
        """Which of the workers that have done their first piece now start on their second."""

    def matvec(self, z: Any, replies: int | None = None) -> list[Array]:
        level = self._workers if replies is None else self._check_level(replies)
        product = self._gather(self.blocks.round(z, 0, 1, copy=False))
        return ([product[:0]] * (self._workers - 1) + [product])[:level]

    def _gather(self, pending: Round) -> Array:
        self._log = pending.log
        found: dict[int, Array] = {}
        backups: set[int] = set()
        seen = 0
        while len(found) < self._pieces:
            replies = pending.wait(seen + 1)
            for slot, values in replies.items():
                found[self._held[slot][slot in backups]] = values
            if asked := self._backups(replies.keys() - backups, found):
                pending.ask(asked, 1, 2)
                backups.update(asked)
            seen = len(replies) - len(asked)
        product = np.zeros((self.shape[0], *found[0].shape[1:]))
        for piece, rows in enumerate(self._rows):
            product[rows] += found[piece]
        return product


class Replicated(CopiedMatrix):
    """Pairs of workers do the same piece, and the first reply counts. An odd one joins a pair."""

    def _place(self, workers: int) -> list[list[int]]:
        return [[slot % (workers // 2)] for slot in range(workers)]

    def _backups(self, idle: Iterable[int], found: Mapping[int, Array]) -> list[int]:
        return []


class Speculative(CopiedMatrix):
    """Once half of the pieces are in, a worker that is done runs its neighbour's missing piece too.

    The original goes on, and the first result counts. Each worker holds that piece beforehand, so
    that no data moves during a round.
    """

    def _place(self, workers: int) -> list[list[int]]:
        return [[slot, (slot + 1) % workers] for slot in range(workers)]

    def _backups(self, idle: Iterable[int], found: Mapping[int, Array]) -> list[int]:
        if len(found) < self._pieces // 2:
            return []
        return [slot for slot in idle if self._held[slot][1] not in found]


def prefers_copies(matrix: Matrix, workers: int, redundancy: float | None) -> bool:
    """Whether to store it as ``Speculative`` does, in place of a code.

    A parity has the non-zeros of all its stripes, so its worker would hold about as many as the
    whole matrix. Where supports do not overlap, no code survives a loss on less than two copies.
    """
    if not matrix.fills_in or workers < 2:
        return False
    if redundancy is not None and 1 < redundancy < 2:
        logger.warning(
            "redundancy %g rules out two copies of the sparse matrix, so it is coded. That bounds "
            "its rows but not its bytes, as parities fill in; redundancy 2 often takes less memory",
            redundancy,
        )
    return redundancy is None or redundancy >= 2
