"""The usual remedies for stragglers, as backends that a solver takes in a cluster's place."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.coded import CodedOperator, Replies
from coded_runtime.coding.code import check_layers
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import Matrix


class BlockRound(Protocol):
    def wait(self, count: int) -> Mapping[int, Array]: ...

    def ask(self, slots: Iterable[int], first: int, stop: int) -> None: ...


class Blocks(Protocol):
    def round(self, z: Array, first: int, stop: int) -> BlockRound: ...

    def free(self) -> None: ...


class BlockStore(Protocol):
    """Workers that hold uncoded blocks: a Cluster or a Simulator."""

    @property
    def workers(self) -> int: ...

    def store(self, blocks: Sequence[Sequence[Any]]) -> Blocks: ...


class CopiedMatrix(CodedOperator):
    """An uncoded matrix, cut into pieces of rows that several workers hold."""

    def __init__(self, pool: BlockStore, layers: Sequence[Any], stacked: bool = False) -> None:
        matrices = check_layers(layers, pool.workers, same_width=not stacked)
        if pool.workers < 2 or any(matrix.shape[0] for matrix in matrices[:-1]):
            raise InputError("copies need two workers or more, and all rows in the last layer")
        super().__init__(matrices, stacked)
        self._held = self._place(pool.workers)
        self._pieces = 1 + max(map(max, self._held))
        pieces = _cut(matrices[-1], self._pieces)
        blocks = [[pieces[piece] for piece in held] for held in self._held]
        stored = sum(matrix.shape[0] for block in blocks for matrix in block)
        self.redundancy: float = stored / self.shape[0]
        self._blocks = pool.store(blocks)

    @abstractmethod
    def _place(self, workers: int) -> list[list[int]]:
        """The pieces that each worker holds. It starts every round on the first."""

    @abstractmethod
    def _backups(self, idle: Iterable[int], found: Mapping[int, Array]) -> list[int]:
        """Which of the workers that have done their first piece now start on their second."""

    def _broadcast(self, z: Array, level: int) -> Replies:
        pending = self._blocks.round(z, 0, 1)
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
        return _Pieces(found)

    def _decode(self, pending: Replies, level: int) -> list[Array]:
        pieces = pending.wait(self._pieces)
        product = np.concatenate([pieces[piece] for piece in range(self._pieces)])
        return ([product[:0]] * (self.code.workers - 1) + [product])[:level]

    def free(self) -> None:
        self._blocks.free()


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


BASELINES: dict[str, type[CopiedMatrix]] = {"replication": Replicated, "speculative": Speculative}


class _Pieces:
    def __init__(self, found: Mapping[int, Array]) -> None:
        self._found = found

    def wait(self, count: int) -> Mapping[int, Array]:
        return self._found

    def wait_for_another(self) -> bool:
        return False


def _cut(matrix: Matrix, count: int) -> list[Matrix]:
    edges = [matrix.shape[0] * piece // count for piece in range(count + 1)]
    return [matrix[start:stop] for start, stop in itertools.pairwise(edges)]
