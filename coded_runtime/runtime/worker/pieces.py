"""What is left of a request that is answered piece by piece."""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.runtime.sums import Operation, Rows, shifted
from coded_runtime.runtime.wire import messages as m
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.operations import unpack
from coded_runtime.runtime.wire.segments import pack_lines
from coded_runtime.runtime.worker.block import Block
from coded_runtime.runtime.worker.segments import Superseded


class Pieces:
    """The pieces of a Work, true while any are left.

    No span is sent twice, even if listed again.
    """

    def __init__(self, work: m.Work, find: Callable[[int], Block]) -> None:
        self.id, self._row_seconds, self._block = work.id, work.row_seconds, find(work.matrix_id)
        self._operation: Operation | None = None
        self._inputs: dict[int, Block] = {}
        self._fetches = work.operation in (m.LINES, m.ENTRIES)
        self._squares = work.operation == m.SQUARED
        self._columns: Any = None
        if self._fetches:
            self._block.check_complete()
            if work.operation == m.ENTRIES:
                self._block.check_inputs(())
                within = ((work.values >= 0) & (work.values < self._block.columns)).all()
                if not (within and 0 < len(work.values) <= self._block.columns):
                    raise ProtocolError("a request's columns are out of range")
                self._columns = work.values.astype(np.intp)
        elif work.operation == m.PRODUCT or self._squares:
            self._z, self._columns = self._block.unpack(work)
            if self._squares:
                self._block.check_inputs(())
                if self._columns is not None:
                    raise ProtocolError("a product with squares leaves out some columns")
        else:
            self._operation = unpack(work, self._block.columns)
            self._inputs = {key: find(key) for key in self._operation.inputs}
            self._block.check_inputs(self._inputs.values())
        self.matrix_ids = {work.matrix_id, *self._inputs}
        self._queue: deque[list[tuple[int, int]]] = deque()
        self._current: list[tuple[int, int]] = []
        self._sent: set[tuple[int, int]] = set()
        self._clock = self._due = 0.0
        """When the last piece should have ended.

        Delays count from it, so lateness never adds up.
        """
        self.withdrawn = False
        """Whether the master no longer wants any of the piece that is under way."""
        self.amend(work.pieces, 0.0)

    def __bool__(self) -> bool:
        return bool(self._queue)

    def start(self, moment: float, paced: bool) -> None:
        """Let the first piece begin at ``moment``. Rows have a delay only if ``paced``."""
        self._clock = moment
        self._row_seconds *= paced

    def amend(self, pieces: list[list[int]], now: float) -> None:
        wanted = [list(zip(piece[::2], piece[1::2], strict=True)) for piece in pieces]
        for spans in wanted:
            self._block.check_piece(spans)
            if self._operation and len(spans) * self._operation.size > m.MAX_VALUES:
                raise ProtocolError("the sums of a piece would not fit a message")
            if self._fetches and self._block.values_in(spans) > m.MAX_VALUES:
                raise ProtocolError("the rows of a piece would not fit a message")
        if self._current and set(self._current).isdisjoint(itertools.chain(*wanted)):
            self.withdrawn = True
        if self.withdrawn or not (self._current or self._queue):
            self._clock = max(self._clock, now)
        begun = self._sent.union(() if self.withdrawn else self._current)
        left = ([span for span in spans if span not in begun] for spans in wanted)
        self._queue = deque(filter(None, left))

    @contextlib.contextmanager
    def next(self) -> Iterator[float]:
        """Take on the next piece, and give the time at which its injected delay is over."""
        self._current = self._queue.popleft()
        rows = sum(stop - start for start, stop in self._current)
        self._due = self._clock + rows * self._row_seconds
        try:
            yield self._due
        finally:
            self._current, self.withdrawn = [], False

    def multiply(self, superseded: Superseded) -> Array | None:
        if self._fetches:
            lines = self._block.take(self._current)
            return pack_lines(lines if self._columns is None else lines[:, self._columns])
        if self._squares:
            return self._times_squares(superseded)
        if self._operation is None:
            return self._block.multiply_rows(self._current, self._z, self._columns, superseded)
        sums = np.zeros((len(self._current), self._operation.size))
        for total, span in zip(sums, self._current, strict=True):
            for run in self._block.runs(*span):
                vectors = {k: each.rows(*run, superseded)[:, 0] for k, each in self._inputs.items()}
                if (values := self._block.rows(*run, superseded)) is None:
                    return None
                if (found := self._operation.over(Rows(values, vectors), superseded)) is None:
                    return None
                total += found
        return sums.ravel()

    def _times_squares(self, superseded: Superseded) -> Array | None:
        products = [self._z[:0]]
        for run in (run for span in self._current for run in self._block.runs(*span)):
            if (values := self._block.rows(*run, superseded)) is None:
                return None
            for rows in pieces(values.shape[0], values.size // values.shape[0] + 1):
                if superseded():
                    return None
                tile = shifted(values[rows], None)
                products.append((tile * tile) @ self._z)
        return np.concatenate(products)

    def finish(self, compute: float, delay: float, cpu: float, product: Array) -> m.Piece:
        self._sent.update(self._current)
        self._clock = self._due + compute
        spans = list(itertools.chain(*self._current))
        return m.Piece(self.id, compute, delay, cpu, spans, product)
