"""A matrix whose rows lie on the workers in shards, and the rounds that sum over them."""

from __future__ import annotations

import contextlib
import logging
import sys
import weakref
from typing import Any

import numpy as np

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.errors import ClusterError
from coded_runtime.runtime.rounds.grid import Cell, Cut, Grid
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.sums import Limits, Referee, SumCollector
from coded_runtime.runtime.sums import NONE, Gradients, Operation, Rows
from coded_runtime.runtime.wire.messages import MAX_TEXT
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.sources.source import count
from coded_runtime.store.storage.rows import KeptRows, lies_in_a_file, own_file
from coded_runtime.store.storage.shard_files import shard_files
from coded_runtime.store.storage.sharding import Sharding

logger = logging.getLogger(__name__)

ROUNDING = 1e4 * EPSILON
"""How far a sum over rows may be off, as a share of the product of its two vectors' lengths."""

_MOST_HOLDERS = 8
_AUDITS = 2  # two workers can be wrong alike in passing, as with zeros, but damage lasts
_SECONDS_PER_VALUE = 2e-8  # of a reply, from its worker's total to the master's
_PATIENCE_SECONDS, _REMOTE_PATIENCE_SECONDS = 0.02, 5.0


def shares_one_file(matrix: Matrix, local: bool) -> bool:
    """Whether all workers will map the same copy, so that any of them can do any row."""
    if not (local and lies_in_a_file(matrix)) or shard_files(matrix):
        return False
    path = str(array.file.path) if (array := own_file(matrix)) else ""
    return path.isprintable() and len(path) <= MAX_TEXT


def count_copies(matrix: Matrix, workers: int, redundancy: float | None, local: bool) -> int:
    """How many workers can do each row."""
    if (files := shard_files(matrix)) and not redundancy:
        shards, copies = files.shelving.sharding
        if len(shards) == workers:
            return copies
    if shares_one_file(matrix, local):
        return min(workers, _MOST_HOLDERS)
    return min(workers, 2 if redundancy is None else max(1, int(redundancy)), _MOST_HOLDERS)


class Vector:
    """An entry for each row, stored beside the rows for as long as this object lives."""

    def __init__(self, blocks: StoredBlocks, kept: KeptRows, values: DenseMatrix) -> None:
        self.blocks, self.kept, self.id = blocks, kept, blocks._id
        (mean,), (squares,) = values.plain_moments
        height = values.shape[0]
        used = [
            rows.start + np.flatnonzero(part)[[0, -1]]
            for rows, part in values.row_pieces()
            if part.any()
        ]
        self.span = slice(int(used[0][0]), int(used[-1][1]) + 1) if used else slice(0, height)
        """Outside it, every entry is zero."""
        self.sum, self.limit = (
            height * mean,
            ROUNDING * (height * squares + (height * mean) ** 2) ** 0.5,
        )


class Shards:
    """Each shard is on ``copies`` workers."""

    def __init__(self, backend: Any, matrix: Matrix, copies: int) -> None:
        self.backend, self.matrix, self.replies = backend, matrix, backend.workers
        self._sharding = Sharding.of(matrix, backend.workers, copies)
        try:
            self._blocks, self._kept = backend._store_rows(matrix, self._sharding)
        finally:
            if (
                matrix.remote
                and not backend.closed
                and not isinstance(sys.exception(), KeyboardInterrupt)
            ):
                _ = matrix.largest  # its own fault comes before any that it has caused
        self._vectors: weakref.WeakValueDictionary[int, Vector] = weakref.WeakValueDictionary()
        self._speeds = [1.0] * backend.workers
        self.shared = shares_one_file(matrix, getattr(backend, "_shares_memory", False))
        self.stored_bytes: int = self._blocks.stored_bytes // (copies if self.shared else 1)

    @property
    def copies(self) -> int:
        return self._sharding.copies

    def store(self, values: Array, shift: float = 0.0) -> Vector:
        """Store ``values - shift`` as targets or weights."""
        column = DenseMatrix(values[:, np.newaxis]).adjusted(np.full(1, shift), np.ones(1))[0]
        blocks, kept = self.backend._store_rows(column, self._sharding)
        vector = Vector(blocks, kept, column)
        self._vectors[vector.id] = vector
        return vector

    def sum(self, operation: Operation, limits: Limits | None = None) -> Array:
        """One round. With ``limits``, two workers do each row, and their sums are compared."""
        self._kept.check_unchanged()
        patience = _REMOTE_PATIENCE_SECONDS if self.matrix.remote else _PATIENCE_SECONDS
        referee = Referee(lambda cell: self._own_sums(operation, cell), patience)
        grid, message = self._grid(operation, limits is not None)
        collector = SumCollector(operation, grid, message, self._speeds, limits, referee)
        pending = self._blocks._start_sums(collector)
        try:
            pending.wait(self.backend.workers)
        except ClusterError:
            self._kept.check_unchanged()  # workers die when their file is cut short
            raise
        self._kept.check_unchanged()
        if collector.log.wrong:
            pending._distrust(lambda: list(collector.log.wrong))
        return collector.total

    def gradients(self, asked: Gradients, limits: Limits | None, audit: bool) -> Array:
        """A row of sums for each point. With ``limits`` the round is checked.

        Workers that share a file would agree on its damage. So in a checked round with ``audit``
        they add up each column too, which is compared with what the pass that stored it found.
        """
        if limits is None:
            return asked.split(self.sum(asked))[0]
        height, (means, squares) = self.matrix.shape[0], self.matrix.plain_moments
        vectors, points = [self._vectors[key] for key in asked.inputs], len(asked.points)
        known, rounding = np.array([(v.sum, v.limit) for v in vectors]).reshape(-1, 2).T
        if audit:
            moved = means - asked.shifts
            lengths = np.sqrt(height * squares + (height * moved) ** 2)
            known = np.r_[height * moved, height, height, known]
            rounding = np.r_[ROUNDING * lengths, 0, 0, rounding]
            asked = asked.with_column_sums()

        def sums_limits(sums: Array) -> Array:
            return np.append(limits(asked.split(sums)[0][:points]), rounding)

        if not audit:
            return asked.split(self.sum(asked, sums_limits))[0][:points]
        # The means are rounded too, and their pass measured from one row of the matrix.
        allowed = rounding.copy()
        allowed[: len(means)] += 4 * EPSILON * height * (np.abs(means) + np.sqrt(squares))
        for _ in range(_AUDITS):
            total = self.sum(asked, sums_limits)
            if (np.abs(total[-len(known) :] - known) <= allowed).all():
                return asked.split(total)[0][:points]
            logger.warning("two workers agreed on sums that cannot be true")
        raise self._kept.damage()

    def free(self) -> None:
        with contextlib.ExitStack() as stack:
            for blocks in (self._blocks, *(each.blocks for each in self._vectors.values())):
                stack.callback(blocks.free)

    def _span(self, operation: Operation) -> slice:
        """The rows that may have a weight."""
        if NONE in operation.weight_ids:
            return slice(0, self.matrix.shape[0])
        spans = [self._vectors[key].span for key in operation.weight_ids]
        return slice(min(span.start for span in spans), max(span.stop for span in spans))

    def _grid(self, operation: Operation, checked: bool) -> tuple[Grid, float]:
        """The cells, and the seconds that a reply for one of them takes."""
        pace, height, span = self.backend._pace, self.matrix.shape[0], self._span(operation)
        pace = pace._replace(
            message=pace.message + _SECONDS_PER_VALUE * operation.size * bool(pace.entry)
        )
        rows = 2 * count(span) / self.backend.workers  # its own, and as many that it may help with
        entries = rows * operation.cost(self.matrix.entries / height)
        cut = pace.cut(rows, entries, 0.5, np.inf) or Cut(
            1, 1, pace.entry * entries / rows + pace.row
        )
        cut = cut._replace(stride=1) if operation.size > 1 << 16 else cut
        return Grid(
            self._sharding.layout(1 + checked, span), self.backend.workers, cut
        ), pace.message

    def _own_sums(self, operation: Operation, cell: Cell) -> Array:
        first, total = cell.part.rows.start + cell.start, np.zeros(operation.size)
        for rows, values in self._kept.tiles(slice(first, first + cell.rows)):
            vectors = {
                k: self._vectors[k].kept.matrix[rows].array()[:, 0] for k in operation.inputs
            }
            with np.errstate(all="ignore"):
                total += np.asarray(operation.over(Rows(values, vectors)))
        return total
