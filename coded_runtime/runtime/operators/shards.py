"""A matrix whose rows lie on the workers in shards, and the rounds that sum over them."""

from __future__ import annotations

import contextlib
import itertools
import logging
import sys
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part
from coded_runtime.errors import TOO_FEW_TRUE, ClusterError, InputError, WorkersLostError
from coded_runtime.runtime.operators.layouts import shares_one_file
from coded_runtime.runtime.rounds.grid import Cell, Cut, PieceGrid
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.sums import Limits, MasterSums, SumCollector
from coded_runtime.runtime.sums import NONE, Gradients, Operation, Rows
from coded_runtime.runtime.wire.messages import MAX_VALUES
from coded_runtime.store.building import Order
from coded_runtime.store.kept import Blocks
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.placement import Placement, Storage, place_beside, place_matrix
from coded_runtime.store.sources.source import count, within
from coded_runtime.store.stored_matrix import encoded_source, read_from_blocks

logger = logging.getLogger(__name__)

ROUNDING = 1e4 * EPSILON
"""How far a sum over rows may be off, as a share of the product of its two vectors' lengths."""

_AUDITS = 2  # two workers can be wrong alike in passing, as with zeros, but damage lasts
_SECONDS_PER_VALUE = 2e-8  # to carry one sum from a worker's total to the master's
_PATIENCE_SECONDS, REMOTE_PATIENCE_SECONDS = 0.02, 5.0


class Vector:
    """An entry for each row, stored beside the rows for as long as this object lives."""

    def __init__(self, blocks: StoredBlocks, values: DenseMatrix) -> None:
        self.blocks, self.id, self.given = blocks, blocks._id, values
        self.stored = _as_stored(values, blocks)
        (mean,), (squares,) = values.plain_moments
        height = values.shape[0]
        used = [
            rows.start + np.flatnonzero(part)[[0, -1]]
            for rows, part in values.row_pieces()
            if part.any()
        ]
        self.span = slice(int(used[0][0]), int(used[-1][1]) + 1) if used else slice(0, height)
        """The span of rows outside which every entry is zero."""
        self.sum, self.limit = (
            height * mean,
            ROUNDING * (height * squares + (height * mean) ** 2) ** 0.5,
        )


class Shards:
    """A matrix stored as shards of rows, each of which is on ``copies`` workers."""

    def __init__(self, backend: Any, matrix: Matrix, copies: int) -> None:
        self._describe(backend, matrix, copies)
        self._needed = backend.workers - copies + 1
        try:
            self._blocks = backend._store(order_shards(backend, matrix, copies), self._needed)
        finally:
            if (
                matrix.remote
                and not backend.closed
                and not isinstance(sys.exception(), KeyboardInterrupt)
            ):
                _ = matrix.largest  # its own fault comes before any that it has caused
        self._placement, self._stored = self._blocks._placement, _as_stored(matrix, self._blocks)
        self.shared = shares_one_file(matrix, backend._shares_memory)

    def _describe(self, backend: Any, matrix: Matrix, copies: int) -> None:
        self.backend, self.matrix, self.replies = backend, matrix, backend.workers
        self.copies, self._speeds = copies, [1.0] * backend.workers
        self._vectors: weakref.WeakValueDictionary[int, Vector] = weakref.WeakValueDictionary()
        self._patience = REMOTE_PATIENCE_SECONDS if matrix.remote else _PATIENCE_SECONDS

    @property
    def stored_bytes(self) -> int:
        return int(self._blocks.stored_bytes // (self.copies if self.shared else 1))

    @property
    def is_protected(self) -> bool:
        """Whether all the copies exist yet."""
        return True

    def store(self, values: Array, shift: float = 0.0) -> Vector:
        """Store ``values - shift`` as targets or weights."""
        column = DenseMatrix(values[:, np.newaxis]).adjusted(np.full(1, shift), np.ones(1))[0]
        vector = Vector(self._store_beside(column, self._blocks, self._needed), column)
        self._vectors[vector.id] = vector
        return vector

    def _store_beside(self, column: Matrix, rows: StoredBlocks, needed: int) -> StoredBlocks:
        order = Order(place_beside(rows._placement, self.backend.takes_files), [column])
        stored: StoredBlocks = self.backend._store(order, needed)
        return stored

    def sum(self, operation: Operation, limits: Limits | None = None) -> Array:
        """Sum over all rows in one round. With ``limits``, two workers must agree on each row."""
        self._check_unchanged()
        master_sums = MasterSums(lambda cell: self._own_sums(operation, cell), self._patience)
        grid, message = self._grid(operation, limits is not None)
        collector = SumCollector(
            self._as_sent(operation), grid, message, self._speeds, limits, master_sums
        )
        pending = self._blocks._start_sums(collector)
        try:
            pending.wait(self.backend.workers)
        except ClusterError:
            self._check_unchanged()  # workers die when their file is cut short
            raise
        self._check_unchanged()
        if collector.log.wrong:
            pending._distrust(lambda: list(collector.log.wrong))
        return collector.total

    def gradients(self, asked: Gradients, limits: Limits | None, audit: bool) -> Array:
        """Compute a row of sums for each point. With ``limits`` the round is checked.

        Workers that share a file would agree on its damage. So in a checked round with ``audit``
        they add up each column too, which is compared with what the pass that stored it found.
        """
        if limits is None:
            return asked.split(self.sum(asked))[0]
        if not audit:
            return asked.split(self.sum(asked, self._all_limits(asked, limits, np.empty(0))))[0]
        if (found := self._audited(asked, limits, _AUDITS)) is None:
            raise self._damage()
        return found

    def _audited(self, asked: Gradients, limits: Limits, attempts: int) -> Array | None:
        """The sums of a checked round whose columns and inputs add up as they should, or None."""
        height, (means, squares) = self.matrix.shape[0], self.matrix.plain_moments
        vectors, moved = [self._vectors[key] for key in asked.inputs], means - asked.shifts
        known = np.r_[height * moved, height, height, [vector.sum for vector in vectors]]
        rounding = np.r_[ROUNDING * np.sqrt(height * squares + (height * moved) ** 2), 0, 0]
        # The means are rounded too, and their pass measured from one row of the matrix.
        allowed = np.r_[rounding, [vector.limit for vector in vectors]]
        allowed[: len(means)] += 4 * EPSILON * height * (np.abs(means) + np.sqrt(squares))
        with_sums = asked.with_column_sums()
        for _ in range(attempts):
            total = self.sum(with_sums, self._all_limits(asked, limits, rounding))
            if (np.abs(total[-len(known) :] - known) <= allowed).all():
                return with_sums.split(total)[0][:-1]
            logger.warning("two replies agreed on sums that cannot be true")
        return None

    def _all_limits(self, asked: Gradients, limits: Limits, of_columns: Array) -> Limits:
        """Add the limits of any column sums, and of the inputs' sums, to those of the points."""
        further = np.r_[of_columns, [self._vectors[key].limit for key in asked.inputs]]
        shape = len(asked.points), len(asked.shifts) + 2
        return lambda sums: np.append(limits(sums[: shape[0] * shape[1]].reshape(shape)), further)

    def free(self) -> None:
        with contextlib.ExitStack() as stack:
            for blocks in (self._blocks, *(each.blocks for each in self._vectors.values())):
                stack.callback(blocks.free)

    def _as_sent(self, operation: Operation) -> Operation:
        return operation

    def _check_unchanged(self) -> None:
        if isinstance(kept := self._blocks._kept, Blocks):
            kept.check_unchanged()

    def _damage(self) -> Exception:
        """The error for rows that no longer add up as they did when they were stored."""
        place = "the stored rows"
        if isinstance(kept := self._blocks._kept, Blocks):
            file = kept.files.files[0]
            if not file.is_ours:
                name = file.path.name if self._placement.shared else file.path.parent
                return InputError(f"{name} changed while it was read")
            place = str(file.path) if self._placement.shared else place
        return WorkersLostError(f"{TOO_FEW_TRUE}: the damage to {place} is beyond repair")

    def _span(self, operation: Operation) -> slice:
        """The rows that may have a weight."""
        if NONE in operation.weight_ids:
            return slice(0, self.matrix.shape[0])
        spans = [self._vectors[key].span for key in operation.weight_ids]
        return slice(min(span.start for span in spans), max(span.stop for span in spans))

    def _grid(self, operation: Operation, checked: bool) -> tuple[PieceGrid, float]:
        """Cut a round into cells, and estimate the seconds that a reply for one takes."""
        pace, height, span = self.backend._pace, self.matrix.shape[0], self._span(operation)
        pace = pace._replace(
            message=pace.message + _SECONDS_PER_VALUE * operation.size * bool(pace.entry)
        )
        rows = 2 * count(span) / self._blocks._holding  # its own, and as many that it may help with
        entries = rows * operation.cost(self.matrix.entries / height)
        cut = pace.cut(rows, entries, 0.5, np.inf) or Cut(
            1, 1, pace.entry * entries / rows + pace.row
        )
        cut = cut._replace(stride=1) if operation.size > 1 << 16 else cut
        cut = cut._replace(most_cells=max(1, MAX_VALUES // 2 // operation.size))
        return PieceGrid(
            _round_layout(self._placement, 1 + checked, span), self.backend.workers, cut
        ), pace.message

    def _own_sums(self, operation: Operation, cell: Cell) -> Array:
        first, total = cell.part.rows.start + cell.start, np.zeros(operation.size)
        for rows, values in self._row_tiles(slice(first, first + cell.rows)):
            vectors = {k: self._vectors[k].stored[rows].array()[:, 0] for k in operation.inputs}
            with np.errstate(all="ignore"):
                total += np.asarray(operation.over(Rows(values, vectors)))
        return total

    def _row_tiles(self, rows: slice) -> Iterator[tuple[slice, Any]]:
        """Yield some rows a few at a time, with their places in the matrix."""
        for span, values in self._stored[rows].row_pieces():
            tile = values.tocsr() if self._stored.fills_in else values
            yield slice(rows.start + span.start, rows.start + span.stop), tile


def order_shards(backend: Any, matrix: Matrix, copies: int) -> Order:
    """The order for shards of rows. An encoded folder that has these very shards supplies them."""
    storage, encoded = Storage.of_shards(backend.workers, copies), encoded_source(matrix)
    if encoded and encoded.storage == storage and backend.takes_files:
        return Order(encoded.placement, [matrix])
    return Order(*place_matrix(matrix, storage, backend.takes_files))


def _as_stored(matrix: Matrix, blocks: StoredBlocks) -> Matrix:
    """The master's own access to the rows, which a caller's later writes cannot reach."""
    if matrix.fills_in or not isinstance(blocks._kept, Blocks):
        return matrix
    return read_from_blocks(matrix, blocks._kept)


def _round_layout(placement: Placement, replies: int, span: slice) -> Layout:
    """The parts of a round in which ``replies`` holders, or all there are, do each row of a span.

    A span that leaves out some shards would leave their workers idle. So each of the others is then
    shared out between its holders.
    """
    shards, parts = [group.part for group in placement.groups], []
    inside = [within(span, shard.rows)[1] for shard in shards]
    takes_turns = not all(map(count, inside))
    for shard, own in zip(shards, inside, strict=True):
        assert isinstance(own, slice)
        slots, first = list(shard.holders), shard.rows.start
        needed, turns = min(replies, len(slots)), len(slots) if takes_turns else 1
        spare = np.ones((len(slots) - needed, needed))
        edges = [own.start + count(own) * turn // turns for turn in range(turns + 1)]
        for turn, (low, high) in enumerate(itertools.pairwise(edges)):
            order = enumerate(slots[turn:] + slots[:turn])
            holders = {slot: (rank, shard.holders[slot][1] + low) for rank, slot in order}
            if low < high:
                parts.append(Part(slice(first + low, first + high), high - low, spare, holders))
    empty = placement.workers - 1
    return Layout([[]] * empty + [parts], [0] * empty + [count(span)], own_first=True)
