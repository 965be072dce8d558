"""What solvers multiply by: layers of rows on the workers, coded or copied.

Under the layered code, any l replies give the products of the first l layers. Copies are the usual
remedy for stragglers, and can take a code's place.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from coded_runtime.arrays import Array, as_count, as_number, is_sparse
from coded_runtime.coding.code import LayeredCode
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Parity
from coded_runtime.compat.encoding import CodedOperatorMembers
from coded_runtime.compat.members import OperatorMembers
from coded_runtime.errors import InputError
from coded_runtime.runtime.rounds.activity import Delivery, RoundLog
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.rounds.stored import Arrival, Round, StoredBlocks
from coded_runtime.store.building import Order
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import ColumnReader, Matrix
from coded_runtime.store.placement import Placement, Storage, in_a_circle, place_copies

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

    def matvec(
        self, z: Any, replies: int | None = None, *, deadline: float | None = None
    ) -> list[Array]:
        """``[A_1 z, ..., A_l z]`` for l = ``replies``; by default, up to the last layer with rows.

        ``z`` is a vector, or a matrix of column vectors. With a ``deadline`` in seconds, the list
        has only the layers that have decoded by then, and may be empty.
        """
        level = self._top_level if replies is None else self._check_level(replies)
        if deadline is None:
            return self._decode(self.blocks._product(z, self._layout, level, False), level)
        end = self.blocks.owner.now() + as_number(deadline, "deadline")
        return self._decode_by(self.blocks._product(z, self._layout, level, True), level, end)

    @property
    def arrivals(self) -> list[Arrival]:
        """The replies to the latest product, in the order that they came."""
        return [Arrival(*fields) for fields in self._log]

    @property
    def pieces(self) -> list[Delivery]:
        """The pieces of the latest product, in order of arrival. Whole replies make none."""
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

    def _decode_by(self, pending: Round, level: int, end: float) -> list[Array]:
        """Wait for the first ``level`` layers until the moment ``end``, and give those known."""
        self._log, count, now = pending.log, self._fewest_replies(level), self.blocks.owner.now
        while True:
            replies = pending.wait(count, max(0.0, end - now()))
            known = self._known(pending, replies, level)
            count = max(count, pending._collector.reached) + 1
            if len(known) == level or now() >= end or count > self._workers:
                return known

    def _known(self, pending: Round, replies: dict[int, Array], level: int) -> list[Array]:
        """The leading layers that a round's pieces or whole replies give accurately."""
        collector, known = pending._collector, list[Array]()
        if isinstance(collector, PieceCollector) and (products := collector.products.copy()):
            lacking = min(collector.grid.by_layer.keys() - products.keys(), default=level)
            known = [products.get(index, collector.z[:0]) for index in range(lacking)]
        for top in range(level, len(known), -1):
            if len(replies) >= self._fewest_replies(top):
                recipe = self._layout.decoder.recipe(frozenset(replies), top)
                if recipe.amplification <= WANT_ANOTHER_REPLY or len(replies) == self._workers:
                    return recipe.apply(replies)
        return known

    def _from_pieces(self, pending: Round, level: int) -> list[Array] | None:
        """Wait for layers to decode from pieces. None if only whole replies count by now."""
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
    """Add up the operators' bytes. The sum is NaN if a user's own operator does not tell."""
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


class CodedOperator(Operator, CodedOperatorMembers):
    """Encoded layers on the workers. ``Backend.scatter`` makes one, and stores its ``blocks``."""

    def __init__(
        self,
        layers: Sequence[Matrix],
        stacked: bool,
        parity: Parity | None = None,
        own_first: bool = False,
        *,
        code: LayeredCode | None = None,
    ) -> None:
        """Make the code from ``parity`` and ``own_first``, unless a ``code`` is given."""
        super().__init__([layer.shape for layer in layers], stacked)
        heights = [layer.shape[0] for layer in layers]
        self.code = code or LayeredCode(heights, parity=parity, own_first=own_first)
        self._layout = self.code.layout
        self.lowest_level = self._layout.segments[0][0] + 1

    def stream(self, z: Any, replies: int | None = None) -> Iterator[Array]:
        """Run one round, and yield A_1 z, A_2 z, ... each as soon as it can be decoded."""
        top = self.code.workers if replies is None else self._check_level(replies)
        pending = self.blocks._product(z, self._layout, top, True)
        # Empty layers at the end are known without their replies.
        nothing = np.empty((0, *np.shape(z)[1:]))
        return (
            self._decode(pending, level)[-1] if level <= self.code.top_level else nothing
            for level in range(1, top + 1)
        )


class CopiedMatrix(Operator):
    """An uncoded matrix, cut into ranges of equally many entries that several workers hold.

    With ``own_first`` each worker does its own range from the front, and then a late neighbour's
    from the back. It holds that range beforehand, so that no data moves during a round.
    """

    def __init__(self, placement: Placement, shapes: Sequence[tuple[int, int]], stacked: bool):
        super().__init__(shapes, stacked)
        parts = [group.part for group in placement.groups if group.part.height]
        heights, own_first = [rows for rows, _ in shapes], len(placement.input_starts) > 1
        self._layout = Layout([[]] * (len(shapes) - 1) + [parts], heights, own_first)
        held = sum(packing.entries for block in placement.packings for packing in block)
        own = sum(
            placement.packings[slot][segment].entries
            for slot, segment, chunk in placement.chunks()
            if chunk.is_stripe
        )
        self.redundancy: float = held / max(own, 1)
        most = Counter(slot for part in parts for slot in part.holders).most_common()
        covered = itertools.accumulate(count for _, count in most)
        self._fewest = 1 + sum(count < len(parts) for count in covered)
        """Fewer workers than this cannot hold all the ranges between them."""

    def _fewest_replies(self, level: int) -> int:
        return min(level, self._fewest)


class OwnCode(Operator, ABC):
    """One layer under a code of a scheme's own, which stores ``blocks`` and decodes for itself.

    ``layers`` and ``stacked`` are those that ``Scheme.scatter`` was given.
    """

    def __init__(self, layers: Sequence[Any], stacked: bool, blocks: StoredBlocks) -> None:
        super().__init__([layer.shape for layer in layers], stacked)
        self.blocks = blocks

    @abstractmethod
    def multiply(self, z: Array) -> Array:
        """Run a round on the blocks, and decode the layer's product with a vector or columns."""

    def matvec(
        self, z: Any, replies: int | None = None, *, deadline: float | None = None
    ) -> list[Array]:
        if deadline is not None:
            raise InputError("a deadline needs the layers of scatter, which decode one by one")
        level = self._top_level if replies is None else self._check_level(replies)
        z = self.blocks._checked(z, False)
        return [self.multiply(z) if at == self._top_level else z[:0] for at in range(1, level + 1)]


def replicate(backend: Any, layers: Sequence[Any], stacked: bool = False) -> CopiedMatrix:
    """Store each range on a pair of workers, whose first reply counts. An odd one joins a pair."""
    workers = backend.workers
    pairs = [list(range(first, workers, workers // 2)) for first in range(workers // 2)]
    return _copy(backend, layers, stacked, pairs)


def speculate(backend: Any, layers: Sequence[Any], stacked: bool = False) -> CopiedMatrix:
    """Store a range on each worker, with a second copy of its neighbour's range."""
    return _copy(backend, layers, stacked, in_a_circle(backend.workers, 2))


def _copy(
    backend: Any, layers: Sequence[Any], stacked: bool, holders: list[list[int]]
) -> CopiedMatrix:
    *empty, matrix = matrices = check_layers(layers, backend.workers, same_width=not stacked)
    if not empty or any(layer.shape[0] for layer in empty) or not matrix.shape[0]:
        raise InputError("copies need two workers or more, and all rows in the last layer")
    storage = Storage.of_copies(backend.workers, 2)._replace(transposed=False)
    placement, sources = place_copies(matrix, holders, storage)
    if stacked:
        placement = placement.after(sum(layer.shape[1] for layer in empty))
    operator = CopiedMatrix(placement, [layer.shape for layer in matrices], stacked)
    operator.blocks = backend._store(Order(placement, sources), 1)
    return operator
