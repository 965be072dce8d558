"""Write copies of shards into the workers' files, and mend those from each other."""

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

from coded_runtime.arrays import pieces
from coded_runtime.errors import InputError
from coded_runtime.scratch import CALL_BYTES, ScratchFolder, check_room, room_reported
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.matrices.survey import on_threads
from coded_runtime.store.packings.packing import Packing, narrowly
from coded_runtime.store.packings.plain import Plain
from coded_runtime.store.sources.files import File
from coded_runtime.store.sources.mosaic import Placed
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.source import count, within
from coded_runtime.store.storage.files import new_block, repair
from coded_runtime.store.storage.sharding import Shelving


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


def word_sum(file: File) -> int:
    """For files of our own. It takes a fraction of the time of a CRC."""
    return hash(tuple(int(piece.view(np.uint64).sum()) for piece in file.pieces()))
