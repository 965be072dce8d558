"""Encoded blocks, kept so that any of them can be shipped again.

They live in an unnamed temporary file, unless small. So the master holds no coded copy in
memory, and a caller's later writes to its own arrays cannot reach a replacement worker.
"""

from __future__ import annotations

import bisect
import itertools
import tempfile
from collections.abc import Iterable

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.blocks.stored import Shares
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.wire.blocks import Segment
from coded_runtime.wire.messages import MAX_VALUES

_IN_MEMORY_BYTES = 16 << 20


class Spool:
    """For each slot, its segments and the run of values that holds them."""

    def __init__(
        self, matrix_id: int, workers: int, columns: int, segments: Iterable[Shares]
    ) -> None:
        if columns > MAX_VALUES:
            raise InputError(f"a matrix may have {MAX_VALUES} columns, not {columns}")
        self.matrix_id, self.columns = matrix_id, columns
        self.segments: list[list[Segment]] = [[] for _ in range(workers)]
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._written = 0
        # Slots are written in turns, so each is a list of extents: where each ends in the
        # block, and where it starts in the file.
        self._ends: list[list[int]] = [[0] for _ in range(workers)]
        self._places: list[list[int]] = [[] for _ in range(workers)]
        try:
            for shares in segments:
                self._add_segment(shares)
            self.row_ends = [_ends(segment.rows for segment in block) for block in self.segments]
            self.entry_ends = _ends(segment.size for segment in self.segments[0])
            if (rows := max(ends[-1] for ends in self.row_ends)) > MAX_VALUES:
                raise InputError(f"a worker may hold {MAX_VALUES} rows, not {rows}; add workers")
        except BaseException:
            self.close()
            raise
        self.most_vectors = MAX_VALUES // max(columns, rows, 1)

    def size(self, slot: int) -> int:
        return self._ends[slot][-1]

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

    def read(self, slot: int, offset: int, count: int) -> Array:
        """Up to ``count`` values of a block, from ``offset`` on."""
        ends = self._ends[slot]
        stop = min(offset + count, ends[-1])
        runs = []
        while offset < stop:
            extent = bisect.bisect_right(ends, offset) - 1
            length = min(stop, ends[extent + 1]) - offset
            self._file.seek(self._places[slot][extent] + 8 * (offset - ends[extent]))
            runs.append(self._file.read(8 * length))
            offset += length
        return np.frombuffer(b"".join(runs))

    def close(self) -> None:
        self._file.close()

    def _append(self, slot: int, values: Array) -> None:
        if not values.size:
            return
        values = np.ascontiguousarray(values, dtype=np.float64)
        if not all_finite(values):
            raise InputError("the matrix is so large in magnitude that encoding it overflows")
        try:
            self._file.write(values.data)
            self._file.flush()
        except OSError as error:
            raise ClusterError(
                f"cannot keep the encoded blocks in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None
        self._places[slot].append(self._written)
        self._ends[slot].append(self.size(slot) + values.size)
        self._written += values.nbytes


def _ends(sizes: Iterable[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))
