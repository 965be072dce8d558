"""A worker's block: received in chunks, multiplied in pieces."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.wire.blocks import Segment, transposed_matrix
from coded_runtime.wire.codec import ProtocolError
from coded_runtime.wire.messages import MAX_VALUES, Allocate, Chunk, Request

# A product stops to look for a newer request after about a millisecond of work.
_PIECE_ENTRIES = 1 << 21
# Gathered columns are copied, so they come in pieces that stay in the cache.
_GATHER_ENTRIES = 1 << 15
_CHECK_MEMORY_ABOVE = 1 << 23


class Block:
    """Raises MemoryError at once if the block cannot fit."""

    def __init__(self, order: Allocate) -> None:
        if any(len(fields) != len(Segment._fields) for fields in order.segments):
            raise ProtocolError("a segment has the wrong number of fields")
        self._segments = [Segment(*fields) for fields in order.segments]
        self._columns = order.columns
        if self._columns > MAX_VALUES or any(
            s.input_start + s.columns > order.columns or s.rows > MAX_VALUES for s in self._segments
        ):
            raise ProtocolError("a segment does not fit its matrix")
        self.size = sum(segment.size for segment in self._segments)
        self.stored = 0
        self._values = _allocate(self.size)
        self._transposes: list[Any] | None = None
        if not self.size:
            self._finish()

    def store(self, chunk: Chunk) -> None:
        end = chunk.offset + len(chunk.values)
        if chunk.offset != self.stored or not chunk.offset < end <= self.size:
            raise ProtocolError(f"a chunk at {chunk.offset} does not follow on from {self.stored}")
        self._values[chunk.offset : end] = chunk.values
        if end == self.size:
            self._finish()
        self.stored = end

    def unpack(self, request: Request) -> tuple[Array, Any]:
        """Check a request, and return its z with the columns that z is restricted to, if any."""
        _, _, first, stop, vectors, nonzero, values = request
        if self._transposes is None:
            raise ProtocolError("a request came before its block was complete")
        if not first <= stop <= len(self._segments):
            raise ProtocolError("a request names segments that its block lacks")
        if not vectors or vectors * max(self._rows, self._columns) > MAX_VALUES:
            raise ProtocolError("a request has too many vectors, or none")
        expected = self._columns * vectors if nonzero is None else nonzero * (vectors + 1)
        if len(values) != expected:
            raise ProtocolError(f"a request has {len(values)} values in place of {expected}")
        columns = None
        if nonzero is not None:
            places, values = values[:nonzero], values[nonzero:]
            if nonzero and not (
                places[0] >= 0 and places[-1] < self._columns and (places[1:] > places[:-1]).all()
            ):
                raise ProtocolError("a request's columns are out of order or out of range")
            columns = places.astype(np.intp)
        return (values if vectors == 1 else values.reshape(-1, vectors)), columns

    def multiply(
        self, request: Request, z: Array, columns: Any, superseded: Callable[[], bool]
    ) -> Array | None:
        """The product for an unpacked request, or None as soon as ``superseded()``."""
        assert self._transposes is not None
        products = []
        for index in range(request.first, request.stop):
            rows, width, start, sparse = self._segments[index]
            if not rows:
                continue
            transpose = self._transposes[index]
            product: Array | None
            if columns is not None:
                low, high = np.searchsorted(columns, (start, start + width))
                product = _gathered(transpose, z[low:high], columns[low:high] - start, superseded)
            elif not sparse and transpose.size <= _PIECE_ENTRIES:
                product = transpose.T.dot(z[start : start + width])
            else:
                product = _piecewise(transpose, z[start : start + width], superseded)
            if product is None:
                return None
            products.append(product)
        return products[0] if len(products) == 1 else np.concatenate(products or [z[:0]])

    def _finish(self) -> None:
        ends = np.cumsum([segment.size for segment in self._segments], dtype=np.int64)
        runs = np.split(self._values, ends)
        if any(segment.nonzeros for segment in self._segments):
            # Sparse segments are converted; copying the rest lets the raw values go.
            runs = [
                r if s.nonzeros else r.copy() for s, r in zip(self._segments, runs, strict=False)
            ]
        self._transposes = list(map(transposed_matrix, self._segments, runs))
        self._rows = sum(segment.rows for segment in self._segments)
        self._values = np.empty(0)


def _piecewise(transpose: Any, z: Array, superseded: Callable[[], bool]) -> Array | None:
    width, rows = transpose.shape
    # Slicing a sparse matrix copies it, so its pieces are larger.
    entries = _PIECE_ENTRIES if isinstance(transpose, np.ndarray) else 8 * _PIECE_ENTRIES
    spans = pieces(width, transpose.size // max(1, width), entries)
    if len(spans) == 1:
        return np.asarray(transpose.T @ z)
    total = np.zeros((rows, *z.shape[1:]))
    for span in spans:
        if span.start and superseded():
            return None
        total += transpose[span].T @ z[span]
    return total


def _gathered(
    transpose: Any, z: Array, columns: Any, superseded: Callable[[], bool]
) -> Array | None:
    width, rows = transpose.shape
    entries = _GATHER_ENTRIES if isinstance(transpose, np.ndarray) else _PIECE_ENTRIES
    total = np.zeros((rows, *z.shape[1:]))
    spans = pieces(len(columns), transpose.size // max(1, width), entries)
    for number, span in enumerate(spans, start=1):
        if number * entries % _PIECE_ENTRIES == 0 and superseded():
            return None
        total += transpose[columns[span]].T @ z[span]
    return total


def _allocate(size: int) -> Array:
    # Pages are only claimed when written, so without this a block that is too large would be
    # accepted, and the worker killed halfway through it.
    if size > _CHECK_MEMORY_ABOVE:
        from coded_runtime.machine import available_memory

        if 8 * size > (free := available_memory()):
            raise MemoryError(f"its block needs {8 * size >> 20} MiB, and it has {free >> 20} MiB")
    return np.empty(size)
