"""A matrix that lies in its workers' files as copies of shards, in its own format."""

from __future__ import annotations

import contextlib
import threading
import weakref
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.blocks.collect.checks import Checks
from coded_runtime.blocks.storage.files import new_block, repair
from coded_runtime.blocks.storage.rows import KeptRows
from coded_runtime.blocks.storage.sharding import Sharding, Shelving
from coded_runtime.blocks.storage.sketches import copies_checks
from coded_runtime.errors import InputError
from coded_runtime.matrices.chunked import ChunkedMatrix
from coded_runtime.matrices.dense import DenseMatrix
from coded_runtime.matrices.files import File
from coded_runtime.matrices.matrix import Matrix, Moments
from coded_runtime.matrices.mosaic import Mosaic, Placed
from coded_runtime.matrices.packing.packing import Packing, narrowly
from coded_runtime.matrices.packing.plain import Plain
from coded_runtime.matrices.progress import report
from coded_runtime.matrices.sources import Lines, count, within
from coded_runtime.matrices.survey import on_threads
from coded_runtime.scratch import CALL_BYTES, ScratchFolder, check_room, room_reported, scratch_kept
from coded_runtime.wire.blocks import BlockFile, Segment


class Shelves:
    """The workers' files. One that is damaged is copied together again from the others."""

    def __init__(
        self,
        shelving: Shelving,
        blocks: Iterable[tuple[Any, str]],
        checksum: Callable[[File], int],
        checksums: Iterable[int] | None = None,
    ) -> None:
        self.shelving, self._checksum, self._lock = shelving, checksum, threading.RLock()
        self.files, self.stamps = map(list, zip(*blocks, strict=True))
        self.checksums = list(checksums or on_threads(checksum, self.files))
        self._states: object = None

    @cached_property
    def parts(self) -> list[Placed]:
        """Each shard, from the file that has it first."""
        pairs = enumerate(zip(self.shelving.packings, self.files, strict=True))
        return [Placed(*self.shelving.region(i), own.source(file, 0)) for i, (own, file) in pairs]

    def verify(self) -> None:
        """Mend them, if any has been written to since the last look."""
        states = [file.state() for file in self.files]
        if self._states not in (None, states):
            self.mend(range(len(self.files)))
        self._states = [file.state() for file in self.files]

    def mend(self, slots: Iterable[int]) -> None:
        with self._lock:
            if all(map(self._is_sound, slots)):
                return
            lost = [slot for slot in range(len(self.files)) if not self._is_sound(slot)]
            repair(self.files, lost, self.rebuild)

    def rebuild(self, lost: Collection[int]) -> bool:
        """Into temporary files, if the others have every shard."""
        shelving, sound = self.shelving, set(range(len(self.files))) - set(lost)
        found = {i: (self.files[slot], at) for slot in sound for i, at in shelving.places(slot)}
        if len(found) < len(self.files):
            return False
        with room_reported(None):
            folder = ScratchFolder()
            weakref.finalize(self, folder.remove)
            for slot in lost:
                file, stamp = new_block(folder.path, slot, shelving.size(slot))
                for shard, start in shelving.places(slot):
                    _copy(*found[shard], file, start, shelving.packings[shard].size)
                self.files[slot], self.stamps[slot] = file, stamp
                self.checksums[slot] = self._checksum(file)
        vars(self).pop("parts", None)
        return True

    def _is_sound(self, slot: int) -> bool:
        with contextlib.suppress(InputError, OSError):
            self.files[slot].check_unchanged(8 * self.shelving.size(slot))
            return self._checksum(self.files[slot]) == self.checksums[slot]
        return False


class ShardFiles(Mosaic):
    """Whole columns that are read from it are compared with their ``moments``."""

    def __init__(
        self, name: str, shelving: Shelving, moments: Moments, open_files: Callable[[], Shelves]
    ) -> None:
        super().__init__(name, shelving.whole.shape, shelving.whole.dtype)
        self.shelving, self.by_column = shelving, shelving.whole.by_column
        self._moments, self._open_files = moments, open_files
        self.checks: Checks | None = None
        """Those of products with its shards, once they have been made."""

    @cached_property
    def shelves(self) -> Shelves:
        return self._open_files()

    @property
    def packing(self) -> Packing:
        return self.shelving.whole

    @property
    def parts(self) -> list[Placed]:
        self.shelves.verify()
        return self.shelves.parts

    def take(self, rows: Lines, columns: Lines) -> Array:
        taken, whole = super().take(rows, columns), count(rows) == self.shape[0]
        if whole and not isinstance(columns, slice) and not self._moments.describe(columns, taken):
            self.shelves.mend(range(len(self.shelves.files)))
            return super().take(rows, columns)
        return taken

    def check_unchanged(self) -> None:
        for file in self.shelves.files:
            file.check_unchanged()


class KeptShardFiles(KeptRows):
    """They serve sums over rows, unless ``multiplied``. Shards of columns are stored as rows."""

    def __init__(
        self, matrix: Matrix, source: ShardFiles, release: Callable[[], object], multiplied: bool
    ) -> None:
        self._source, self._shelves, shelving = source, source.shelves, source.shelving
        self.only_sums = not multiplied
        if multiplied and source.checks is None:
            source.checks = copies_checks(matrix, shelving)
        # A caller's later writes to its own array must not reach a worker.
        own = matrix if matrix.fills_in else ChunkedMatrix.of(source, "")
        super().__init__(own.T if shelving.of_columns else own, shelving.sharding, None, release)

    @property
    def checks(self) -> Checks:
        return super().checks if self.only_sums or not self._source.checks else self._source.checks

    def file(self, slot: int) -> BlockFile:
        return BlockFile(self._shelves.files[slot].path.as_posix(), self._shelves.stamps[slot])

    def read_raw(self, slot: int, offset: int, count: int) -> Array:
        count = min(count, self._source.shelving.size(slot) - offset)
        return np.asarray(self._shelves.files[slot].read(8 * offset, count, "<f8"))

    def mend(self, slot: int) -> None:
        self._shelves.mend([slot])

    def check_unchanged(self) -> None:
        self._source.check_unchanged()

    def damage(self) -> InputError:
        return self._source.changed()

    def _segments(self) -> list[list[Segment]]:
        return self._source.shelving.segments()


def shard_files(matrix: object) -> ShardFiles | None:
    """Those of a matrix that was opened from a folder of shards."""
    source = getattr(matrix, "source", None) if getattr(matrix, "is_whole", False) else None
    return source if isinstance(source, ShardFiles) else None


def shelving_for(matrix: Matrix, workers: int, copies: int, of_columns: bool) -> Shelving:
    """That of its folder, if that is the one asked for."""
    if files := shard_files(matrix):
        (shards, own_copies), own_axis, _ = files.shelving
        if (len(shards), own_copies, own_axis) == (workers, copies, of_columns):
            return files.shelving
    return Shelving.of(matrix, workers, copies, of_columns)


def row_shelving(matrix: Matrix, sharding: Sharding) -> Shelving | None:
    """None for plain rows, which workers share one file of, unless its folder has these shards."""
    if (files := shard_files(matrix)) and files.shelving[:2] == (sharding, False):
        return files.shelving
    if isinstance(matrix.packing, Plain):
        return None
    return Shelving.of(matrix, len(sharding.shards), sharding.copies, False)


def keep_shards(
    matrix: Matrix, shelving: Shelving, parent: Path | None, multiplied: bool = False
) -> KeptShardFiles:
    """From its folder, or else from temporary files under ``parent``."""
    if (files := shard_files(matrix)) and files.shelving == shelving:
        files.check_unchanged()
        return KeptShardFiles(matrix, files, lambda: None, multiplied)
    with scratch_kept(parent) as folder:
        shelves = write_shards(folder.path, matrix, shelving, _word_sum)
        files = ShardFiles(
            "the stored blocks", shelves.shelving, matrix.plain_moments, lambda: shelves
        )
        if isinstance(matrix, ChunkedMatrix) and not matrix.is_quick:
            matrix.serve_from(files)
        return KeptShardFiles(matrix, files, folder.remove, multiplied)


def write_shards(
    folder: Path, matrix: Matrix, shelving: Shelving, checksum: Callable[[File], int]
) -> Shelves:
    """A dense matrix is checked and measured in the same pass."""
    slots = range(len(shelving.packings))

    def written(packing: Packing) -> tuple[Shelving, list[tuple[File, str]]]:
        own = shelving._replace(
            packings=[replace(p, dtype=packing.dtype) for p in shelving.packings]
        )
        check_room(folder, 8 * sum(map(own.size, slots)))
        blocks = [new_block(folder, slot, own.size(slot)) for slot in slots]
        parts = [Placed(*own.region(s), own.packings[s].source(blocks[s][0], 0)) for s in slots]
        if isinstance(matrix, DenseMatrix) and isinstance(packing, Plain):
            matrix.copy_out(lambda tile: _put(parts, *tile))
        else:
            for rows, columns, values in matrix.packed_tiles():
                _put(parts, rows, columns, values)
                report("writing the blocks", rows.stop * columns.stop / np.prod(matrix.shape))
        return own, blocks

    def add_copies(slot: int) -> None:
        for shard, start in list(own.places(slot))[1:]:
            _copy(blocks[shard][0], 0, blocks[slot][0], start, own.packings[shard].size)

    own, blocks = narrowly(written, shelving.whole)
    list(on_threads(add_copies, slots))
    return Shelves(own, blocks, checksum)


def _put(parts: list[Placed], rows: slice, columns: slice, values: Any) -> None:
    for part in parts:
        (down, own_rows), (across, own) = within(rows, part.rows), within(columns, part.columns)
        if count(down) and count(across):
            whole = (count(down), count(across)) == values.shape
            part.source.put(own_rows, own, values if whole else values[down, across])


def _copy(source: File, start: int, target: File, position: int, words: int) -> None:
    for span in pieces(8 * words, 1, CALL_BYTES):
        target.write(
            [source.read(start + span.start, count(span), np.uint8)], position + span.start
        )


def _word_sum(file: File) -> int:
    """For files of our own. It takes a fraction of the time of a CRC."""
    return hash(tuple(int(piece.view(np.uint64).sum()) for piece in file.pieces()))
