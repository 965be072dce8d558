"""A matrix that lies in its workers' files as copies of shards, as in an encoded folder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.storage.rows import KeptRows, Sharding, shard_arrays
from coded_runtime.errors import InputError
from coded_runtime.matrices.chunked import ChunkedMatrix
from coded_runtime.matrices.files import File, FileArray
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.matrices.sources import Lines, QuickSource, count, within
from coded_runtime.wire.blocks import BlockFile

SoundFiles: TypeAlias = Sequence[tuple[File, str] | None]
"""Each worker's file with its stamp, or None if it is damaged. The others have every shard."""


class ShardFiles(QuickSource):
    def __init__(
        self, name: str, width: int, sharding: Sharding, open_files: Callable[[], SoundFiles]
    ) -> None:
        super().__init__(name, (sharding.shards[-1].stop, width))
        self.sharding, self._open_files = sharding, open_files

    @cached_property
    def files(self) -> SoundFiles:
        return self._open_files()

    def take(self, rows: Lines, columns: Lines) -> Array:
        taken = np.empty((count(rows), count(columns)))
        for shard, array in self._arrays:
            places, own = within(rows, shard)
            if count(own):
                taken[places] = array.take(own, columns)
        return taken

    def check_unchanged(self) -> None:
        for file, _ in filter(None, self.files):
            file.check_unchanged()

    @cached_property
    def _arrays(self) -> list[tuple[slice, FileArray]]:
        found = {
            (rows.start, rows.stop): (rows, array)
            for slot, sound in enumerate(self.files)
            if sound
            for rows, array in shard_arrays(sound[0], self.shape[1], self.sharding.held(slot))
        }
        return list(found.values())


class KeptShardFiles(KeptRows):
    """A worker whose own file is damaged is sent its shards from the others."""

    def __init__(self, matrix: Matrix, source: ShardFiles) -> None:
        super().__init__(matrix, source.sharding)
        self._source, self._files = source, source.files

    def file(self, slot: int) -> BlockFile | None:
        sound = self._files[slot]
        return sound and BlockFile(sound[0].path.as_posix(), sound[1])

    def check_unchanged(self) -> None:
        self._source.check_unchanged()

    def damage(self) -> InputError:
        return self._source.changed()


def shard_files(matrix: object) -> ShardFiles | None:
    """Those of a matrix that was opened from a folder of shards."""
    whole = isinstance(matrix, ChunkedMatrix) and matrix.is_whole
    source = getattr(matrix, "source", None)
    return source if whole and isinstance(source, ShardFiles) else None
