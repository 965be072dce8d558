"""Shards of rows that the workers have read for themselves."""

from __future__ import annotations

import logging
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, all_finite, is_sparse, pieces
from coded_runtime.errors import TOO_FEW_TRUE, WorkersLostError
from coded_runtime.losses.loss import Loss
from coded_runtime.runtime.operators.read_matrix import ReadMatrix, ReadOperator
from coded_runtime.runtime.operators.shards import REMOTE_PATIENCE_SECONDS, Shards, Vector
from coded_runtime.runtime.operators.weighted_moments import moments_from_rows
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.sums import Limits
from coded_runtime.runtime.sums import Gradients, LossGradients, Operation
from coded_runtime.store.matrices.matrix import Matrix, Moments, set_holders
from coded_runtime.store.placement import Storage
from coded_runtime.store.recipes import Recipe, build_chunk
from coded_runtime.store.sources.source import count

logger = logging.getLogger(__name__)

_REFEREED_ENTRIES = 1 << 22
_DEVIANCE_ROUNDING = 1e-9


class ReadShards(Shards):
    """The targets and weights follow the rows, whenever those move to other workers.

    Until the second copies have been read, no worker can confirm another. A checked round is then
    run twice, and its sums of the columns are compared with those that were found at the reading.
    The first finds a passing fault, and the second a lasting one. After either, the second copies
    are read at once.
    """

    def __init__(self, chunks: ReadMatrix, matrix: Matrix) -> None:
        reading = chunks.reading
        self._describe(chunks.backend, matrix, reading.storage.copies)
        self.chunks, self._stored, self.shared, self._needed = chunks, matrix, reading.in_place, 1
        self._lock, self._has_doubts = chunks.lock, False
        self._prepared: tuple[StoredBlocks | None, dict[int, StoredBlocks]] = None, {}
        """The next placement's blocks, and the vectors that are on their way to lie beside them."""
        chunks.beside = weakref.WeakMethod(self._prepare)
        self._blocks = chunks.blocks()
        self._placement = self._blocks._placement
        if not self.shared:
            self._patience = REMOTE_PATIENCE_SECONDS
        if not (self.shared or reading.supplied):
            set_holders(matrix, self)
        self._products: ReadOperator | None = None

    @property
    def freed(self) -> bool:
        return self.chunks.freed

    @property
    def stored_bytes(self) -> int:
        return self.chunks.stored_bytes

    @property
    def is_protected(self) -> bool:
        return self.chunks.is_protected

    def store(self, values: Array, shift: float = 0.0) -> Vector:
        with self._lock:
            self._follow(self.chunks.blocks())
            vector = super().store(values, shift)
            vector.stored = vector.given  # its values must outlive its first blocks
            return vector

    def sum(self, operation: Operation, limits: Limits | None = None) -> Array:
        def round_on(blocks: StoredBlocks) -> Array | None:
            self._follow(blocks)
            if limits is None or not self._checks_alone(blocks):
                return Shards.sum(self, operation, limits)
            one, other = (Shards.sum(self, operation) for _ in range(2))
            with np.errstate(all="ignore"):
                agree = (np.abs(one - other) <= np.minimum(limits(one), limits(other))).all()
            return one if agree or not (all_finite(one) or all_finite(other)) else None

        with self._lock:
            while (total := self.chunks.run(round_on)) is None:
                self.doubt("two runs of a round gave different sums")
            return total

    def gradients(self, asked: Gradients, limits: Limits | None, audit: bool) -> Array:
        if limits is not None and self._checks_alone(self.chunks.blocks()):
            if (found := self._audited(asked, limits, 1)) is not None:
                return found
            self.doubt("the workers' rows do not add up as they did when they were read")
        return super().gradients(asked, limits, audit)

    def measure(self, weights: Array) -> Moments:
        return moments_from_rows(self, weights)

    def deviances(
        self, loss: Loss, rows: tuple[Vector, Vector | None, Vector], x: Array, intercepts: Array
    ) -> Array:
        """The weighted sum of deviances for each row of x, given targets, offsets and weights."""
        (target, offset, weights), width = rows, self.matrix.shape[1]
        ids = np.full(len(x), target.id), np.full(len(x), weights.id)
        asked = LossGradients(
            np.zeros(width), x, intercepts, *ids, loss, offset.id if offset else 0
        )

        def limits(sums: Array) -> Array:
            allowed = np.full(len(sums), np.inf)  # the gradients are not used
            asked.split(allowed)[0][:, -1] = _DEVIANCE_ROUNDING * np.abs(
                asked.split(sums)[0][:, -1]
            )
            return allowed

        return asked.split(self.sum(asked, limits))[0][:, -1]

    def times(self, x: Array) -> Array:
        """Multiply the matrix by x. The workers make check sums for that, but read nothing."""
        if self._products is None:
            storage = Storage.of_copies(self.backend.workers, 1)._replace(transposed=False)
            reading = self.chunks.reading._replace(storage=storage, elastic=False)
            self._products = ReadOperator(
                ReadMatrix(self.backend, self.matrix, reading, True, True)
            )
        return self._products.matvec(x)[-1]

    def free(self) -> None:
        if self._products is not None:
            self._products.free()
        super().free()
        self.chunks.free()

    def _checks_alone(self, blocks: StoredBlocks) -> bool:
        """Whether a checked round must do without a second worker, and without the master."""
        return not (self.shared or self._has_doubts or self.chunks.has_witnesses(blocks))

    def doubt(self, cause: str) -> None:
        """Have the second copies read now, since some reply has been wrong."""
        logger.warning("%s, so from now on two must agree on each row", cause)
        self._has_doubts = True
        self.chunks.protect()

    def _follow(self, blocks: StoredBlocks) -> None:
        """Store the vectors beside these blocks. Their ids keep their order, as sums rely on it."""
        if blocks is not self._blocks:
            (rows, sent), self._prepared = self._prepared, (None, {})
            for key, vector in sorted(self._vectors.items()):
                ahead = sent.get(key) if rows is blocks else None
                vector.blocks = ahead or self._store_beside(vector.given, blocks, 1)
            self._blocks, self._placement = blocks, blocks._placement

    def _prepare(self, blocks: StoredBlocks) -> list[StoredBlocks]:
        """Start to send the vectors for a placement to come, while rounds use the present one."""
        vectors = sorted(self._vectors.items())
        self._prepared = blocks, {k: self._store_beside(v.given, blocks, 0) for k, v in vectors}
        return list(self._prepared[1].values())

    def _as_sent(self, operation: Operation) -> Operation:
        ids = {key: self._vectors[key].blocks._id for key in operation.inputs}
        return operation if ids.keys() == set(ids.values()) else operation.renumbered(ids)

    def _damage(self) -> Exception:
        source = self.chunks.reading.source
        source.check_unchanged()
        place = f"the rows of {source.name}, or to their targets or weights,"
        return WorkersLostError(f"{TOO_FEW_TRUE}: the damage to {place} is beyond repair")

    def _row_tiles(self, rows: slice) -> Iterator[tuple[slice, Any]]:
        """The master reads the rows from their source, when two workers disagree about them."""
        reading, entries = self.chunks.reading, self.matrix.entries // self.matrix.shape[0]
        for span in pieces(count(rows), entries + 1, _REFEREED_ENTRIES):
            start, stop = rows.start + span.start, rows.start + span.stop
            lines = build_chunk(reading.source, Recipe("", False, start, stop)).lines
            yield slice(start, stop), lines.tocsr() if is_sparse(lines) else lines
