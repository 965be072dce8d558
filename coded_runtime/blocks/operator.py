"""What solvers multiply by: layers of rows on the workers, coded or copied."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

from coded_runtime.arrays import Array, as_count
from coded_runtime.blocks.activity import ArrivalLog
from coded_runtime.blocks.stored import Arrival, StoredBlocks
from coded_runtime.compat.members import OperatorMembers
from coded_runtime.errors import InputError
from coded_runtime.matrices.matrix import ColumnReader, Matrix

if TYPE_CHECKING:
    from coded_runtime.blocks.linear_operator import CodedLinearOperator


class Operator(ABC, OperatorMembers):
    """Layers A_1, ..., A_L, stored on L workers as ``blocks``.

    With ``stacked`` input each layer has columns of its own, and multiplies its own stretch of z.
    """

    blocks: StoredBlocks
    read_back: ColumnReader | None = None
    """Gives stored rows, as columns, where that is quicker than going to their source."""

    def __init__(self, layers: Sequence[Matrix], stacked: bool) -> None:
        heights, widths = zip(*(layer.shape for layer in layers), strict=True)
        self.input_starts = [sum(widths[:i]) if stacked else 0 for i in range(len(widths))]
        self.shape: tuple[int, int] = (sum(heights), sum(widths) if stacked else widths[0])
        self._workers = len(layers)
        self._log: ArrivalLog = []  # not the round itself, which would then go on

    @abstractmethod
    def matvec(self, z: Any, replies: int | None = None) -> list[Array]:
        """``[A_1 z, ..., A_l z]`` for l = ``replies``; by default, up to the last layer with rows.

        ``z`` is a vector, or a matrix of column vectors.
        """

    @property
    def arrivals(self) -> list[Arrival]:
        """The replies to the latest product, in the order that they came."""
        return [Arrival(*fields) for fields in self._log]

    @property
    def stored_bytes(self) -> int:
        """What the blocks take on all the workers together."""
        return self.blocks.stored_bytes

    def as_linear_operator(self) -> CodedLinearOperator:
        """The layers, stacked, as a SciPy operator with no transpose.

        That suits ``cg`` and ``eigsh``; ``Backend.linear_operator`` serves ``lsqr`` too.
        """
        from coded_runtime.blocks.linear_operator import CodedLinearOperator

        return CodedLinearOperator(self)

    def free(self) -> None:
        """Release the workers' memory. Further products are refused."""
        self.blocks.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def _check_level(self, replies: int) -> int:
        level = replies if type(replies) is int else as_count(replies, "replies")
        if not 1 <= level <= self._workers:
            raise InputError(f"replies must be from 1 to {self._workers}, not {level}")
        return level


def stored_bytes(operators: Iterable[object]) -> float:
    """Their sum. It is NaN if a backend of the user's own makes operators that do not tell."""
    return math.fsum(getattr(operator, "stored_bytes", math.nan) for operator in operators)
