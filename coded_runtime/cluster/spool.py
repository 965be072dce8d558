"""Encoded blocks, kept so that any of them can be mapped or shipped again.

They live in temporary files, unless small. So the master holds no coded copy in memory, and a
caller's later writes to its own arrays cannot reach a replacement worker.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.blocks.stored import KeptBlocks, Shares
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.scratch import CALL_BYTES, ScratchFolder, room_reported
from coded_runtime.wire.blocks import STAMP_BYTES, BlockFile, Segment
from coded_runtime.wire.messages import MAX_VALUES

_IN_MEMORY_BYTES = 16 << 20


class Spool:
    """One matrix's blocks, with the sizes that shipping and rounds go by."""

    def __init__(self, matrix_id: int, columns: int, blocks: KeptBlocks) -> None:
        self.matrix_id, self.columns, self.segments = matrix_id, columns, blocks.segments
        self.read, self.file, self.close = blocks.read, blocks.file, blocks.close
        self.is_ready = blocks.is_ready
        self.row_ends = [_ends(segment.rows for segment in block) for block in self.segments]
        self.entry_ends = _ends(segment.size for segment in self.segments[0])
        rows = max(ends[-1] for ends in self.row_ends)
        if max(rows, columns) > MAX_VALUES:
            self.close()
            check_columns(columns)
            raise InputError(f"a worker may hold {MAX_VALUES} rows, not {rows}; add workers")
        self.most_vectors = MAX_VALUES // max(columns, rows, 1)

    def size(self, slot: int) -> int:
        return sum(segment.size for segment in self.segments[slot])


def check_columns(columns: int) -> None:
    if columns > MAX_VALUES:
        raise InputError(f"a matrix may have {MAX_VALUES} columns, not {columns}")


class SpooledShares(KeptBlocks):
    """For each slot, the run of values that goes on the wire. Files go under ``parent``."""

    def __init__(self, workers: int, segments: Iterable[Shares], parent: Path | None) -> None:
        self.segments = [[] for _ in range(workers)]
        self._parent, self._stamp = parent, os.urandom(STAMP_BYTES)
        self._in_memory = [bytearray() for _ in range(workers)]
        self._bytes = 0
        self._folder: ScratchFolder | None = None
        try:
            for shares in segments:
                self._add_segment(shares)
            for slot in range(workers if self._folder else 0):
                self._write(slot, self._stamp)
        except BaseException:
            self.close()
            raise

    def file(self, slot: int) -> BlockFile | None:
        return BlockFile(self._path(slot).as_posix(), self._stamp.hex()) if self._folder else None

    def read(self, slot: int, offset: int, count: int) -> Array:
        count = min(count, sum(segment.size for segment in self.segments[slot]) - offset)
        if self._folder is None:
            return np.frombuffer(self._in_memory[slot], "<f8", count, 8 * offset)
        try:
            with self._path(slot).open("rb") as file:
                file.seek(8 * offset)
                return np.frombuffer(file.read(8 * count), "<f8", count)
        except (OSError, ValueError):
            raise ClusterError(f"{self._path(slot)} was removed or cut short") from None

    def close(self) -> None:
        self._in_memory = []
        if self._folder is not None:
            self._folder.remove()

    def _add_segment(self, shares: Shares) -> None:
        pieces, columns, input_start = shares
        added = [Segment(0, columns, input_start, 0)] * len(self.segments)
        for slot, piece in pieces:
            nonzeros, runs = piece.flattened()
            added[slot] = Segment(added[slot].rows + piece.shape[0], columns, input_start, nonzeros)
            for run in runs:
                self._append(slot, run)
        for segments, segment in zip(self.segments, added, strict=True):
            segments.append(segment)

    def _append(self, slot: int, values: Array) -> None:
        if not values.size:
            return
        values = np.ascontiguousarray(values, dtype="<f8")
        if not all_finite(values):
            raise InputError("the matrix is so large in magnitude that encoding it overflows")
        self._bytes += values.nbytes
        if self._bytes <= _IN_MEMORY_BYTES:
            self._in_memory[slot] += values.data
            return
        if self._folder is None:
            with room_reported(self._parent):
                self._folder = ScratchFolder(self._parent)
            while self._in_memory:
                earlier = self._in_memory.pop()
                self._write(len(self._in_memory), earlier)
        self._write(slot, values.data)

    def _write(self, slot: int, content: bytes | bytearray | memoryview) -> None:
        with room_reported(self._parent), self._path(slot).open("ab") as file:
            flat = memoryview(content).cast("B")
            for start in range(0, len(flat), CALL_BYTES):
                file.write(flat[start : start + CALL_BYTES])

    def _path(self, slot: int) -> Path:
        assert self._folder is not None
        return self._folder.path / f"block-{slot}"


def _ends(sizes: Iterable[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))
