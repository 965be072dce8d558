"""Shards of a matrix's rows, as plain copies. Workers that can map one file share that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import FLOAT64, Array, all_finite
from coded_runtime.errors import TOO_FEW_TRUE, WorkersLostError
from coded_runtime.scratch import check_room, scratch_kept
from coded_runtime.store.checks import Checks
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.packing import Packing, narrowly, stored_type
from coded_runtime.store.packings.plain import Plain
from coded_runtime.store.segments import BlockFile, RowsFile, Segment, locate
from coded_runtime.store.sources.files import File, FileArray, plain_file
from coded_runtime.store.sources.source import count
from coded_runtime.store.storage.kept import KeptBlocks
from coded_runtime.store.storage.sharding import Sharding

_IN_MEMORY_ENTRIES = 1 << 18


class KeptRows(KeptBlocks):
    """``matrix`` must not change. ``array`` is its file, if it has one that workers may map."""

    only_sums = True

    def __init__(
        self,
        matrix: Matrix,
        sharding: Sharding,
        array: FileArray | None = None,
        release: Callable[[], object] = lambda: None,
    ) -> None:
        self.matrix, self.sharding, self._array, self._release = matrix, sharding, array, release
        self.segments = self._segments()
        self._flattened: dict[int, tuple[int, Array]] = {}

    def _segments(self) -> list[list[Segment]]:
        dtype = stored_type(self._array.dtype) if self._array else FLOAT64
        return shard_segments(self.matrix, self.sharding, dtype)

    @property
    def checks(self) -> Checks:
        return Checks.none(len(self.segments))

    def file(self, slot: int) -> BlockFile | RowsFile | None:
        if (array := self._array) is None:
            return None
        place = (array.file.path.as_posix(), list(array.file.first_state), array.start)
        firsts = [rows.start for rows in self.sharding.held(slot)]
        return RowsFile(*place, array.dtype.str, array.by_column, array.shape[0], firsts)

    def read(self, slot: int, offset: int, count: int) -> Array:
        index, offset = locate([each.plain for each in self.segments[slot]], offset)
        segment, rows = self.segments[slot][index], self.sharding.held(slot)[index]
        if segment.nonzeros:
            held, run = self._flattened.pop(slot, (None, None))
            if run is None or held != index:
                run = np.concatenate(list(self.matrix[rows].flattened()[1]))
            if offset + count < len(run):
                self._flattened[slot] = index, run
            return run[offset : offset + count]
        first, inside = divmod(offset, segment.columns)
        values = self.matrix[rows][first : first + count // segment.columns + 1].array()
        if not all_finite(values):
            raise self.damage()
        return np.asarray(values.ravel()[inside : inside + count])

    def read_raw(self, slot: int, offset: int, count: int) -> Array:
        index, offset = locate(self.segments[slot], offset)
        segment, rows = self.segments[slot][index], self.sharding.held(slot)[index]
        assert segment.packing
        dtype, count = segment.packing.dtype, min(count, segment.size - offset)
        first, inside = divmod(8 * offset // dtype.itemsize, segment.columns)
        words = np.zeros(count, "<f8")
        own = words.view(dtype)
        values = self.matrix[rows][first : first + len(own) // segment.columns + 2].array()
        values = values.ravel()[inside : inside + len(own)]
        own[: len(values)] = values
        return words

    def tiles(self, rows: slice) -> Iterator[tuple[slice, Any]]:
        """Some rows, a few at a time, with their places in the matrix."""
        for span, values in self.matrix[rows].row_pieces():
            tile = values.tocsr() if self.matrix.fills_in else values
            yield slice(rows.start + span.start, rows.start + span.stop), tile

    def mend(self, slot: int) -> None:
        self.check_unchanged()

    def check_unchanged(self) -> None:
        if self._array is not None:
            self._array.check_unchanged()

    def damage(self) -> Exception:
        """For rows that no longer add up as they did when they were stored."""
        if self._array is not None and not self._array.file.is_ours:
            return self._array.changed()
        place = self._array.file.path if self._array else "the stored rows"
        return WorkersLostError(f"{TOO_FEW_TRUE}: the damage to {place} is beyond repair")

    def close(self) -> None:
        self._flattened.clear()
        self._release()


def shard_segments(matrix: Matrix, sharding: Sharding, dtype: Any) -> list[list[Segment]]:
    """Those of each worker, where dense rows are sent in ``dtype``."""
    own = [
        Segment.of(Plain((count(rows), matrix.shape[1]), False, dtype))
        if dtype != FLOAT64
        else Segment(
            count(rows), matrix.shape[1], 0, matrix[rows].entries + 1 if matrix.fills_in else 0
        )
        for rows in sharding.shards
    ]
    return [[own[number] for number in sharding.numbers(slot)] for slot in range(len(own))]


def own_file(matrix: Matrix) -> FileArray | None:
    """The file of a matrix that lies in one as a plain array."""
    if isinstance(matrix, ChunkedMatrix) and matrix.is_whole:
        return plain_file(matrix.source)
    return None


def lies_in_a_file(matrix: Matrix) -> bool:
    """Whether ``keep_rows`` will give it one."""
    plain = isinstance(matrix, DenseMatrix) and isinstance(matrix.packing, Plain)
    return plain and matrix.entries > _IN_MEMORY_ENTRIES


def keep_rows(matrix: Matrix, sharding: Sharding, parent: Path | None) -> KeptRows:
    """One pass checks and measures it, and copies it unless it is sparse or in a file already.

    So a caller's later writes to its own array cannot reach a worker.
    """
    if not isinstance(matrix, DenseMatrix):
        return KeptRows(matrix, sharding)
    if not lies_in_a_file(matrix):
        return KeptRows(DenseMatrix(np.array(matrix.array())), sharding)
    if (array := own_file(matrix)) is not None:
        _ = matrix.plain_moments
        _serve(matrix, array)
        return KeptRows(matrix, sharding, array)

    def copied(packing: Packing) -> FileArray:
        check_room(folder.path, 8 * packing.size)
        array: FileArray = packing.source(File(folder.path / "rows", new=True), 0)
        matrix.copy_out(lambda tile: array.put(*tile))
        return array

    with scratch_kept(parent) as folder:
        copy = narrowly(copied, matrix.packing)
    copy.file.seal()
    _serve(matrix, copy)
    return KeptRows(ChunkedMatrix.of(copy, ""), sharding, copy, folder.remove)


def _serve(matrix: Matrix, array: FileArray) -> None:
    if isinstance(matrix, ChunkedMatrix):
        matrix.serve_from(array)
