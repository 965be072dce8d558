"""A matrix whose chunks the workers have read for themselves, and the rounds that run on them.

Who holds which chunk may change during a job, as second copies arrive and workers come and go. Each
round runs under one placement, and starts again if that breaks or is overtaken. The next placement
is made ready meanwhile, so that no round waits for it.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from coded_runtime.arrays import Array
from coded_runtime.errors import ClusterError, InputError, WorkersLostError
from coded_runtime.runtime.operators.operator import CopiedMatrix, Operator
from coded_runtime.runtime.operators.weighted_moments import moments_from_columns
from coded_runtime.runtime.rounds.stored import OutdatedError, StoredBlocks
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.reading import CannotReadError, Reading

_Value = TypeVar("_Value")
_PATIENCE = 0.2  # of a round; a long one repays a short wait for a better placement
_MOST_RESTARTS = 20  # and one more for each worker; so workers that keep dying cannot hold a round
_CHOSEN_RESTART = 0.05  # what one counts for if it only makes use of a better placement


class ReadMatrix:
    """Has a cluster's workers read a matrix, and tells the matrix what they have measured.

    It returns once each chunk is on one worker. If half of the workers cannot read the source it
    raises CannotReadError, unless ``may_refuse`` lets the others go on. With ``defer``, second
    copies are read only once they would pay for themselves.
    """

    def __init__(
        self, backend: Any, matrix: Matrix, reading: Reading, may_refuse: bool, defer: bool
    ) -> None:
        if not getattr(backend, "_reads_sources", False):
            raise CannotReadError("the workers of this backend open no files")
        self.backend, self.reading, self.lock = backend, reading, threading.RLock()
        self.matrix = matrix
        self._blocks: StoredBlocks | None = None
        self._next: list[StoredBlocks] = []
        """The blocks of the next placement, and then whatever is to lie beside them."""
        self._is_urgent, self._round_seconds = False, 0.0
        self.beside: Callable[[], Callable[[StoredBlocks], list[StoredBlocks]] | None] = lambda: (
            None
        )
        """A weak reference to a function that starts to store those, given the blocks."""
        self.freed, self._source = False, backend._read(reading, may_refuse)
        try:
            reading.source.check_unchanged()
            matrix.know(self._source.largest, self._source.moments)
            if defer:
                self._source.defer_copies(backend._shares_memory)
            else:
                self.protect()
        except BaseException:
            self.free()
            raise

    @property
    def stored_bytes(self) -> int:
        """What the workers hold, with a file that they all map counted once."""
        if self.reading.in_place:
            return self.reading.stored_bytes
        return (self._blocks or self.blocks()).stored_bytes

    @property
    def is_protected(self) -> bool:
        """Whether every chunk is on a second present worker, if that was planned."""
        return bool(self._source.copies >= min(self.reading.storage.copies, 2))

    def protect(self) -> None:
        """Have the second copies read now, and wait for them."""
        self._source.protect()
        self._is_urgent = True

    def has_witnesses(self, blocks: StoredBlocks) -> bool:
        """Whether two present workers can do each line of these blocks."""
        return bool(self._source.has_witnesses(blocks))

    def blocks(self) -> StoredBlocks:
        """The blocks of the best placement that is to be had without waiting for second copies."""
        with self.lock:
            if self.freed:
                raise InputError("this matrix has been freed; prepare it again")
            source, (urgent, self._is_urgent) = self._source, (self._is_urgent, False)
            patience = _PATIENCE * self._round_seconds
            if self._blocks is None or source.is_outdated(self._blocks, urgent):
                self._blocks, self._next = self._persist(partial(source.assemble, patience)), []
            elif self._next and source.is_outdated(self._next[0], False):
                self._next = []
            elif not self._next and source.is_outdated(self._blocks, True):
                self._next = self._prepare_next()
            if self._next and source.are_stored(self._next, patience / 4):
                self._blocks, self._next = self._next[0], []
            return self._blocks

    def run(self, round_on: Callable[[StoredBlocks], _Value]) -> _Value:
        """Run a round, and again if its placement is overtaken meanwhile."""

        def attempt() -> _Value:
            self._check_mapped()
            try:
                blocks, started = self.blocks(), self.backend.now()
                found = round_on(blocks)
            except ClusterError:
                self._is_urgent = True
                self._check_mapped()  # workers die when their file is cut short
                raise
            self._check_mapped()
            # A short round of another kind, such as a fetch of columns, should not count for much.
            self._round_seconds = max(self.backend.now() - started, self._round_seconds / 2)
            return found

        return self._persist(attempt)

    def free(self) -> None:
        self.freed = True
        for blocks in filter(None, (self._blocks, *self._next)):
            blocks.free()
        self._source.free()

    def _prepare_next(self) -> list[StoredBlocks]:
        if (blocks := self._source.assemble_later()) is None:
            return []
        return [blocks, *(store(blocks) if (store := self.beside()) else ())]

    def _persist(self, attempt: Callable[[], _Value]) -> _Value:
        left: float = _MOST_RESTARTS + self.backend.workers
        while left > 0:
            with contextlib.suppress(OutdatedError):
                return attempt()
            is_broken = self._blocks is None or self._source.is_outdated(self._blocks, False)
            left -= 1 if is_broken else _CHOSEN_RESTART
        raise WorkersLostError(f"the workers that read {self.reading.name} keep coming and going")

    def _check_mapped(self) -> None:
        if self.reading.in_place:
            self.reading.source.check_unchanged()


class ReadOperator(Operator):
    """Multiplies by the lines of a ``ReadMatrix``, as one layer of copies."""

    def __init__(self, chunks: ReadMatrix) -> None:
        reading, workers = chunks.reading, chunks.backend.workers
        self._shapes = [(0, reading.width)] * (workers - 1) + [(reading.edges[-1], reading.width)]
        super().__init__(self._shapes, False)
        self.chunks, self.redundancy = chunks, float(reading.storage.copies)
        self._placed: CopiedMatrix | None = None

    @property
    def blocks(self) -> StoredBlocks:  # type: ignore[override]
        return self.chunks.blocks()

    @property
    def stored_bytes(self) -> int:
        return self.chunks.stored_bytes

    @property
    def freed(self) -> bool:
        return self.chunks.freed

    def matvec(
        self, z: Any, replies: int | None = None, *, deadline: float | None = None
    ) -> list[Array]:
        def multiply(blocks: StoredBlocks) -> list[Array]:
            products = (placed := self._on(blocks)).matvec(z, replies, deadline=deadline)
            self._log = placed._log
            return products

        return self.chunks.run(multiply)

    def measure(self, weights: Array) -> Moments | None:
        """The weighted moments of a matrix whose columns are the lines."""

        def times(z: Array, squared: bool) -> Array:
            def multiply(blocks: StoredBlocks) -> list[Array]:
                placed, level = self._on(blocks), self._workers
                return placed._decode(blocks._squared_product(z, placed._layout, level), level)

            return (self.chunks.run(multiply) if squared else self.matvec(z))[-1]

        return moments_from_columns(self.chunks.matrix, weights, times)

    def free(self) -> None:
        self.chunks.free()

    def _on(self, blocks: StoredBlocks) -> CopiedMatrix:
        if (placed := self._placed) is None or placed.blocks is not blocks:
            placed = CopiedMatrix(blocks._placement, self._shapes, False)
            placed.blocks, self._placed = blocks, placed
        return placed
