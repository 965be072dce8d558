"""Shards of a matrix's rows, as plain copies. Workers that can map one file share that."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, all_finite, pieces
from coded_runtime.blocks.collect.checks import Checks
from coded_runtime.blocks.storage.kept import KeptBlocks
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.placement import Part
from coded_runtime.errors import TOO_FEW_TRUE, WorkersLostError
from coded_runtime.matrices.chunked import ChunkedMatrix
from coded_runtime.matrices.dense import DenseMatrix
from coded_runtime.matrices.files import File, FileArray, plain_file
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.matrices.sources import count, within
from coded_runtime.scratch import ScratchFolder, check_room, room_reported
from coded_runtime.wire.blocks import BlockFile, RowsFile, Segment

_IN_MEMORY_ENTRIES = 1 << 18


class Sharding(NamedTuple):
    """Worker i holds shard i, and then the next ones, ``copies`` in all."""

    shards: list[slice]
    copies: int

    @classmethod
    def of(cls, matrix: Matrix, workers: int, copies: int) -> Sharding:
        return cls([slice(*pair) for pair in itertools.pairwise(matrix.row_edges(workers))], copies)

    @classmethod
    def even(cls, rows: int, workers: int, copies: int) -> Sharding:
        """That of a dense matrix."""
        edges = (rows * slot // workers for slot in range(workers + 1))
        return cls([slice(*pair) for pair in itertools.pairwise(edges)], copies)

    def sizes(self, width: int) -> list[int]:
        """The values in each worker's block, for a dense matrix."""
        return [sum(segment.size for segment in block) for block in self.segments(width)]

    def held(self, slot: int) -> list[slice]:
        return [self.shards[(slot + step) % len(self.shards)] for step in range(self.copies)]

    def layout(self, replies: int, span: slice) -> Layout:
        """For a round in which so many holders, or all if there are fewer, do each row of a span.

        A span that leaves out some shards would leave their workers idle. So each of the others
        is then shared out between its holders.
        """
        workers, replies = len(self.shards), min(replies, self.copies)
        spare, parts = np.ones((self.copies - replies, replies)), []
        inside = [within(span, rows)[1] for rows in self.shards]
        turns = 1 if all(map(count, inside)) else self.copies
        for number, (rows, own) in enumerate(zip(self.shards, inside, strict=True)):
            assert isinstance(own, slice)
            slots = [(number - step) % workers for step in range(self.copies)]
            firsts = {s: sum(map(count, self.held(s)[:step])) for step, s in enumerate(slots)}
            edges = [own.start + count(own) * turn // turns for turn in range(turns + 1)]
            for turn, (low, high) in enumerate(itertools.pairwise(edges)):
                order = slots[turn:] + slots[:turn]
                holders = {slot: (rank, firsts[slot] + low) for rank, slot in enumerate(order)}
                part = Part(slice(rows.start + low, rows.start + high), high - low, spare, holders)
                parts += [part] * (low < high)
        heights = [0] * (workers - 1) + [count(span)]
        return Layout([[]] * (workers - 1) + [parts], heights, own_first=True)

    def segments(self, width: int) -> list[list[Segment]]:
        """Those of each worker, for a dense matrix."""
        slots = range(len(self.shards))
        return [[Segment(count(rows), width, 0, 0) for rows in self.held(s)] for s in slots]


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
        self.segments = sharding.segments(matrix.shape[1])
        if matrix.fills_in:
            stored = {(r.start, r.stop): matrix[r].entries + 1 for r in sharding.shards}
            for slot, block in enumerate(self.segments):
                for index, rows in enumerate(sharding.held(slot)):
                    block[index] = block[index]._replace(nonzeros=stored[rows.start, rows.stop])
        self._flattened: dict[int, tuple[int, Array]] = {}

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
        for index, segment in enumerate(self.segments[slot]):  # noqa: B007
            if offset < segment.size:
                break
            offset -= segment.size
        rows = self.sharding.held(slot)[index]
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


def own_file(matrix: Matrix) -> FileArray | None:
    """The file of a matrix that lies in one as a plain array."""
    if isinstance(matrix, ChunkedMatrix) and matrix.is_whole:
        return plain_file(matrix.source)
    return None


def lies_in_a_file(matrix: Matrix) -> bool:
    """Whether ``keep_rows`` will give it one."""
    return isinstance(matrix, DenseMatrix) and matrix.entries > _IN_MEMORY_ENTRIES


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
    with room_reported(parent):
        folder = ScratchFolder(parent)
        try:
            check_room(folder.path, matrix.nbytes)
            copy = FileArray(
                File(folder.path / "rows", new=True), 0, matrix.shape, matrix.by_column
            )
            matrix.copy_out(lambda tile: copy.put(*tile))
        except BaseException:
            folder.remove()
            raise
    copy.file.seal()
    _serve(matrix, copy)
    return KeptRows(ChunkedMatrix.of(copy, ""), sharding, copy, folder.remove)


def _serve(matrix: Matrix, array: FileArray) -> None:
    if isinstance(matrix, ChunkedMatrix):
        matrix.serve_from(array)


def write_shards(files: Sequence[File], matrix: DenseMatrix, sharding: Sharding) -> None:
    """Each worker's shards, row by row, in the pass that checks and measures the matrix."""
    places = [shard_arrays(file, matrix.shape[1], sharding.held(s)) for s, file in enumerate(files)]

    def write(tile: tuple[slice, slice, Array]) -> None:
        rows, columns, values = tile
        for shard, array in itertools.chain(*places):
            start, stop = max(rows.start, shard.start), min(rows.stop, shard.stop)
            for span in pieces(stop - start, count(columns)):
                low, high = start + span.start, start + span.stop
                own = values[low - rows.start : high - rows.start]
                array.put(slice(low - shard.start, high - shard.start), columns, own)

    matrix.copy_out(write)


def shard_arrays(file: File, width: int, held: Sequence[slice]) -> list[tuple[slice, FileArray]]:
    """The shards in a worker's file, each with its rows in the matrix."""
    starts = itertools.accumulate((8 * width * count(rows) for rows in held), initial=0)
    return [
        (rows, FileArray(file, start, (count(rows), width), False))
        for rows, start in zip(held, starts, strict=False)
    ]
