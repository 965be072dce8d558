"""What solvers multiply by: layers of rows on the workers, coded or copied."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from coded_runtime.arrays import Array, as_count, is_sparse
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY
from coded_runtime.coding.layout import Layout
from coded_runtime.compat.members import OperatorMembers
from coded_runtime.errors import InputError
from coded_runtime.runtime.rounds.activity import Delivery, RoundLog
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.rounds.stored import Arrival, Round, StoredBlocks
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import ColumnReader, Matrix

if TYPE_CHECKING:
    from coded_runtime.runtime.operators.linear_operator import CodedLinearOperator


class Operator(OperatorMembers):
    """Layers A_1, ..., A_L, stored on L workers as ``blocks``.

    With ``stacked`` input each layer has columns of its own, and multiplies its own stretch of z.
    """

    blocks: StoredBlocks
    _layout: Layout
    read_back: ColumnReader | None = None
    """Gives stored rows as columns, where the workers are nearer than the source."""

    def __init__(self, shapes: Sequence[tuple[int, int]], stacked: bool) -> None:
        heights, widths = zip(*shapes, strict=True)
        self.input_starts = [sum(widths[:i]) if stacked else 0 for i in range(len(widths))]
        self.shape: tuple[int, int] = (sum(heights), sum(widths) if stacked else widths[0])
        self._workers = len(shapes)
        self._top_level = max((i for i, rows in enumerate(heights, 1) if rows), default=0)
        self._log = RoundLog()  # not the round itself, which would then go on

    def matvec(self, z: Any, replies: int | None = None) -> list[Array]:
        """``[A_1 z, ..., A_l z]`` for l = ``replies``; by default, up to the last layer with rows.

        ``z`` is a vector, or a matrix of column vectors.
        """
        level = self._top_level if replies is None else self._check_level(replies)
        return self._decode(self.blocks._product(z, self._layout, level, False), level)

    @property
    def arrivals(self) -> list[Arrival]:
        """The replies to the latest product, in the order that they came."""
        return [Arrival(*fields) for fields in self._log]

    @property
    def pieces(self) -> list[Delivery]:
        """Those of the latest product, in the order that they came. Whole replies make none."""
        return list(self._log.pieces)

    @property
    def stored_bytes(self) -> int:
        """What the blocks take on all the workers together."""
        return self.blocks.stored_bytes

    def as_linear_operator(self) -> CodedLinearOperator:
        """The layers, stacked, as a SciPy operator with no transpose.

        That suits ``cg`` and ``eigsh``; ``Backend.linear_operator`` serves ``lsqr`` too.
        """
        from coded_runtime.runtime.operators.linear_operator import CodedLinearOperator

        return CodedLinearOperator(self)

    def free(self) -> None:
        """Release the workers' memory. Further products are refused."""
        self.blocks.free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.free()

    def _decode(self, pending: Round, level: int) -> list[Array]:
        """Wait until the first ``level`` layers are known."""
        self._log, collector, count = pending.log, pending._collector, self._fewest_replies(level)
        if collector.in_pieces and (products := self._from_pieces(pending, level)):
            return products
        while True:
            replies = pending.wait(count)
            recipe = self._layout.decoder.recipe(frozenset(replies), level)
            if recipe.amplification <= WANT_ANOTHER_REPLY:
                break
            if recipe.lacks_replies:
                count = len(replies) + 1
            # The last reply of all may have come while the recipe was worked out.
            elif not pending.wait_for_another() and len(pending.replies) == len(replies):
                break
        products = recipe.apply(replies)
        if isinstance(collector, PieceCollector):
            pending._distrust(partial(collector.culprits, products, recipe.amplification))
        return products

    def _from_pieces(self, pending: Round, level: int) -> list[Array] | None:
        """None if the round has turned wary, and goes by whole replies."""
        collector = pending._collector
        assert isinstance(collector, PieceCollector)
        wanted = [index for index in collector.grid.by_layer if index < level]
        if wanted:
            pending.wait(self._fewest_replies(wanted[-1] + 1))
        if not all(index in collector.products for index in wanted):
            return None
        return [collector.products.get(index, collector.z[:0]) for index in range(level)]

    def _fewest_replies(self, level: int) -> int:
        return level

    def _check_level(self, replies: int) -> int:
        level = replies if type(replies) is int else as_count(replies, "replies")
        if not 1 <= level <= self._workers:
            raise InputError(f"replies must be from 1 to {self._workers}, not {level}")
        return level


def stored_bytes(operators: Iterable[object]) -> float:
    """Their sum. It is NaN if a backend of the user's own makes operators that do not tell."""
    return math.fsum(getattr(operator, "stored_bytes", math.nan) for operator in operators)


def check_layers(layers: Sequence[Any], workers: int, *, same_width: bool = True) -> list[Matrix]:
    """Check one finite matrix for each number of replies."""
    if is_sparse(layers) or not isinstance(layers, Iterable):
        raise InputError(f"layers must be a list of {workers} matrices")
    layers = list(layers)
    if len(layers) != workers:
        raise InputError(
            f"{workers} workers need {workers} layers, but got {len(layers)}; "
            "an empty layer has shape (0, columns)"
        )
    matrices = [as_matrix(layer, f"layer {i}") for i, layer in enumerate(layers, start=1)]
    widths = [matrix.shape[1] for matrix in matrices]
    if same_width and len(set(widths)) > 1:
        raise InputError(f"all layers need the same number of columns, but have {widths}")
    if any(matrix.shape[0] and not matrix.shape[1] for matrix in matrices):
        raise InputError("a layer with rows needs at least one column")
    return matrices
