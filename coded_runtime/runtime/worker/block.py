"""A worker's block: mapped, received or put together from chunks, and multiplied as requests ask.

A worker maps files only from the one folder that it was given.
"""

from __future__ import annotations

import bisect
import contextlib
import itertools
import logging
import mmap
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, is_sparse
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import (
    MAX_VALUES,
    Allocate,
    Chunk,
    Map,
    MapRows,
    RawChunk,
    Request,
    Work,
)
from coded_runtime.runtime.wire.segments import RowsFile, Segment, sparse_matrix
from coded_runtime.runtime.worker.segments import (
    DenseSegment,
    JoinedSegment,
    PanelSegment,
    SparseSegment,
    Superseded,
    Whole,
    segment_of,
    take_rows,
)
from coded_runtime.store.packings.packing import STAMP_BYTES, Packing

logger = logging.getLogger(__name__)

Stored: TypeAlias = Whole | PanelSegment | JoinedSegment

_SMALL_ENTRIES = 1 << 16
_CHECK_MEMORY_ABOVE = 1 << 23
_DEEPEST = 64
# Opening a pipe must not wait, and a link that appears after the check must not be followed.
_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_NOFOLLOW", 0)


class Block:
    """A worker's segments of one matrix. Making one raises MemoryError at once if it cannot fit."""

    def __init__(self, order: Allocate | Map | MapRows, folder: Path | None = None) -> None:
        self._layout = [Segment.parse(fields) for fields in order.segments]
        self._packed = any(segment.packing for segment in self._layout)
        paneled = isinstance(order, Map) and order.panels
        if self._packed and (paneled or not all(s.packing for s in self._layout)):
            raise ProtocolError("a block with a packing has panels, or a segment without one")
        self.columns = order.columns
        if self.columns > MAX_VALUES or any(
            s.input_start + s.columns > order.columns for s in self._layout
        ):
            raise ProtocolError("a segment does not fit its matrix")
        self.size = sum(segment.size for segment in self._layout)
        self._panels: dict[int, list[int]] = {}
        mapped = self._map(order, folder) if folder and isinstance(order, Map) else None
        self._shards = self._map_rows(order, folder) if folder and type(order) is MapRows else None
        mapped = np.empty(0) if self._shards else mapped
        self.stored = 0 if mapped is None else self.size
        self._values = _allocate(self.size) if mapped is None else mapped
        self._ends = list(itertools.accumulate((s.rows for s in self._layout), initial=0))
        self._complete = False
        if self.stored == self.size:
            self._finish()

    def store(self, chunk: Chunk | RawChunk) -> None:
        if self._packed != (type(chunk) is RawChunk):
            raise ProtocolError("a chunk is not of its block's kind")
        end = chunk.offset + len(chunk.values)
        if chunk.offset != self.stored or not chunk.offset < end <= self.size:
            raise ProtocolError(f"a chunk at {chunk.offset} does not follow on from {self.stored}")
        self._values[chunk.offset : end] = chunk.values
        if end == self.size:
            self._finish()
        self.stored = end

    def check_complete(self) -> None:
        if not self._complete:
            raise ProtocolError("a request came before its block was complete")

    def unpack(self, request: Request | Work) -> tuple[Array, Any]:
        """Check a request, and return its z with the columns that z is restricted to, if any."""
        vectors, nonzero, values = request[-3:]
        self.check_complete()
        if type(request) is Request and not request.first <= request.stop <= len(self._layout):
            raise ProtocolError("a request names segments that its block lacks")
        if not vectors or vectors * max(self._ends[-1], self.columns) > MAX_VALUES:
            raise ProtocolError("a request has too many vectors, or none")
        expected = self.columns * vectors if nonzero is None else nonzero * (vectors + 1)
        if len(values) != expected:
            raise ProtocolError(f"a request has {len(values)} values in place of {expected}")
        columns = None
        if nonzero is not None:
            places, values = values[:nonzero], values[nonzero:]
            if nonzero and not (
                places[0] >= 0 and places[-1] < self.columns and (places[1:] > places[:-1]).all()
            ):
                raise ProtocolError("a request's columns are out of order or out of range")
            columns = places.astype(np.intp)
        return (values if vectors == 1 else values.reshape(-1, vectors)), columns

    def multiply(
        self, request: Request, z: Array, columns: Any, superseded: Superseded
    ) -> Array | None:
        """The product for an unpacked request, or None as soon as ``superseded()``."""
        ends = itertools.pairwise(self._ends[request.first : request.stop + 1])
        return self.multiply_rows([(a, b) for a, b in ends if a < b], z, columns, superseded)

    def check_piece(self, spans: Iterable[tuple[int, int]]) -> None:
        """Check that a piece's spans rise, which bounds its size, and each lie in one segment."""
        last = 0
        for start, stop in spans:
            if not (
                last <= start < self._ends[-1] and stop <= self._ends[self._holding(start) + 1]
            ):
                raise ProtocolError(f"rows {start} up to {stop} are out of order, or in no segment")
            last = stop

    def multiply_rows(
        self, spans: Iterable[tuple[int, int]], z: Array, columns: Any, superseded: Superseded
    ) -> Array | None:
        """The product for the spans of a checked piece, or None as soon as ``superseded()``."""
        joined: list[tuple[int, int]] = []
        for first, stop in spans:  # longer runs are multiplied faster
            follows = joined and joined[-1][1] == first and first not in self._ends
            joined.append((joined.pop()[0] if follows else first, stop))
        products = [z[:0]]
        for first, stop in joined:
            index = self._holding(first)
            (_, width, start, *_), segment = self._layout[index], self._segments[index]
            rows = slice(first - self._ends[index], stop - self._ends[index])
            if columns is None:
                product = segment.multiply(rows, z[start : start + width], None, superseded)
            else:
                low, high = np.searchsorted(columns, (start, start + width))
                product = segment.multiply(rows, z[low:high], columns[low:high] - start, superseded)
            if product is None:
                return None
            products.append(product)
        return np.concatenate(products)

    def check_inputs(self, inputs: Iterable[Block]) -> None:
        """Check that this block has whole rows, and that the ``inputs`` are vectors beside it."""
        for block, width in ((self, self.columns), *((each, 1) for each in inputs)):
            plain = block._complete and not block._panels and block._ends == self._ends
            plain = plain and (block is self or type(block) is Block)
            if not plain or any(
                s.columns != width or (s.nonzeros and block is not self) for s in block._layout
            ):
                raise ProtocolError("an operation names a block that does not suit it")

    def runs(self, first: int, stop: int) -> Iterable[tuple[int, int]]:
        """Cut a checked span where its rows do not follow each other in memory."""
        index = self._holding(first)
        segment, start = self._segments[index], self._ends[index]
        edges = (start + edge for edge in segment.edges) if type(segment) is JoinedSegment else ()
        return itertools.pairwise([first, *(edge for edge in edges if first < edge < stop), stop])

    def rows(self, first: int, stop: int, superseded: Superseded) -> Any:
        """The rows of one of the ``runs``. None if superseded while a sparse block is converted."""
        index = self._holding(first)
        segment, start = self._segments[index], self._ends[index]
        assert not isinstance(segment, PanelSegment)
        return segment.rows(slice(first - start, stop - start), superseded)

    def values_in(self, spans: Iterable[tuple[int, int]]) -> int:
        """At most how many values it takes to send the rows of a checked piece."""
        total = 0
        for first, stop in spans:
            segment = self._layout[self._holding(first)]
            dense = (stop - first) * segment.columns
            total += (
                stop - first + 1 + 2 * min(dense, segment.entries) if segment.nonzeros else dense
            )
        return total

    def take(self, spans: Iterable[tuple[int, int]]) -> Any:
        """The rows of a checked piece themselves, as one dense or sparse array."""
        rows = np.concatenate([np.arange(*span) for span in spans])
        return take_rows(self._segments, self._ends, rows)

    def _holding(self, row: int) -> int:
        return bisect.bisect_right(self._ends, row) - 1

    def small_matrix(self, request: Request) -> Array | None:
        """One dense matrix that serves an unpacked request, if it is too small to cut short."""
        if request.nonzero is not None or request.vectors > 1 or not len(self._values):
            return None
        if self._panels or self._packed:
            return None
        before, asked = self._layout[: request.first], self._layout[request.first : request.stop]
        start, size = (sum(segment.size for segment in part) for part in (before, asked))
        if not 0 < size <= _SMALL_ENTRIES or any(s.columns != self.columns for s in asked):
            return None
        return self._values[start : start + size].reshape(-1, self.columns)

    def _map(self, order: Map, folder: Path) -> Array | None:
        panels = {index: heights for index, heights in enumerate(order.panels) if heights}
        dense_rows = {i: s.rows for i, s in enumerate(self._layout) if not s.nonzeros}
        if any(sum(heights) != dense_rows.get(index) for index, heights in panels.items()):
            raise ProtocolError("a segment's panels do not add up to it")
        values = map_values(folder, order.path, order.stamp, self.size)
        if values is None:
            logger.info("%s is not in %s, so the block will be shipped", order.path, folder)
        else:
            self._panels = panels
        return values

    def _map_rows(self, order: MapRows, folder: Path) -> list[Any] | None:
        if len(order.firsts) != len(self._layout) or any(
            s.nonzeros or s.columns != self.columns or first + s.rows > order.height
            for s, first in zip(self._layout, order.firsts, strict=True)
        ):
            raise ProtocolError("a segment is no part of its file")
        if (matrix := map_matrix(folder, RowsFile(*order[3:]), self.columns)) is None:
            logger.info("%s is not in %s, so its rows will be shipped", order.path, folder)
            return None
        return [matrix[a : a + s.rows] for s, a in zip(self._layout, order.firsts, strict=True)]

    def _finish(self) -> None:
        mixed = not self._packed and any(segment.nonzeros for segment in self._layout)
        segments: list[Stored] = []
        end = 0
        for index, segment in enumerate(self._layout):
            start, end = end, end + segment.size
            values = self._values[start:end]
            if self._shards:
                segments.append(DenseSegment(self._shards[index]))
            elif segment.packing:
                segments.append(_unpacked(segment.packing, values))
            elif segment.nonzeros:
                segments.append(SparseSegment(sparse_matrix(segment, values)))
            elif index in self._panels:
                segments.append(PanelSegment(values, self._panels[index], segment.columns))
            else:
                matrix = values.reshape(segment.rows, segment.columns)
                segments.append(DenseSegment(matrix.copy() if mixed else matrix))
        self._segments, self._complete = segments, True
        if mixed:  # everything has been converted or copied, so the raw values can go
            self._values = np.empty(0)


class AssembledBlock(Block):
    """A block of chunks that the worker has read. ``segments`` has the lines of each chunk."""

    def __init__(self, columns: int, segments: Sequence[Sequence[Any]]) -> None:
        if any(lines.shape[1] != columns for chunks in segments for lines in chunks):
            raise ProtocolError("a chunk does not fit its matrix")
        joined = [JoinedSegment(chunks) for chunks in segments]
        stored = ([lines.nnz for lines in chunks if is_sparse(lines)] for chunks in segments)
        self._layout = [
            Segment(segment.edges[-1], columns, 0, sum(entries) + 1 if entries else 0)
            for segment, entries in zip(joined, stored, strict=True)
        ]
        self._ends = list(itertools.accumulate((s.rows for s in self._layout), initial=0))
        self._segments, self._values, self._panels = [*joined], np.empty(0), {}
        self.columns, self.size, self.stored = columns, 0, 0
        self._packed = self._complete = True


def _unpacked(packing: Packing, words: Array) -> Whole:
    try:
        return segment_of(packing.view(words))
    except ValueError as error:
        raise ProtocolError(f"a block is not valid: {error}") from None


def _allocate(size: int) -> Array:
    # Pages are only claimed when written, so without this a block that is too large would be
    # accepted, and the worker killed halfway through it.
    if size > _CHECK_MEMORY_ABOVE:
        from coded_runtime.machine import available_memory

        if 8 * size > (free := available_memory()):
            raise MemoryError(f"its block needs {8 * size >> 20} MiB, and it has {free >> 20} MiB")
    return np.empty(size, "<f8")


def map_values(folder: Path, path: str, stamp: str, count: int) -> Array | None:
    """The values of the file that the master has at ``path``, or None if it is not in ``folder``.

    The stamp tells the right file from any other.
    """
    for mapped in _maps(folder, path, lambda status: status.st_size == 8 * count + STAMP_BYTES):
        if mapped[-STAMP_BYTES:].hex() == stamp:
            return np.frombuffer(mapped, "<f8", count)
    return None


def map_matrix(folder: Path, file: RowsFile, width: int) -> Any:
    """Map a plain array from ``folder``. None unless its file is exactly as the master found it."""
    if not re.fullmatch(r"[<>|](b1|[iu][1248]|f[248])", file.dtype):
        return None
    for mapped in _maps(folder, file.path, lambda s: [s.st_size, abs(s.st_mtime_ns)] == file.state):
        with contextlib.suppress(ValueError, OverflowError):
            values = np.frombuffer(mapped, file.dtype, file.height * width, file.start)
            return values.reshape((file.height, width), order="F" if file.by_column else "C")
    return None


def _maps(folder: Path, path: str, fits: Callable[[os.stat_result], bool]) -> Iterator[mmap.mmap]:
    """Map each file that fits. Every tail of the path is tried, as machines' mounts may differ."""
    root, names = Path(os.path.realpath(folder)), path.split("/")[-_DEEPEST:]
    for start in range(len(names)):
        with contextlib.suppress(OSError, ValueError):
            candidate = Path(os.path.realpath(root.joinpath(*names[start:])))
            if not candidate.is_relative_to(root):
                continue
            if stat.S_ISREG((status := candidate.lstat()).st_mode) and fits(status):
                descriptor = os.open(candidate, _FLAGS)
                try:
                    mapped = mmap.mmap(descriptor, status.st_size, access=mmap.ACCESS_READ)
                finally:
                    os.close(descriptor)
                yield mapped
