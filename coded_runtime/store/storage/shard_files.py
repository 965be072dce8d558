"""A matrix that lies in its workers' files as copies of shards, in its own format."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.scratch import scratch_kept
from coded_runtime.store.checks import Checks
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.packings.plain import Plain
from coded_runtime.store.segments import BlockFile, Segment
from coded_runtime.store.sources.mosaic import Mosaic, Placed
from coded_runtime.store.sources.source import Lines, count
from coded_runtime.store.storage.rows import KeptRows
from coded_runtime.store.storage.sharding import Sharding, Shelving
from coded_runtime.store.storage.shelves import Shelves, word_sum, write_shards
from coded_runtime.store.storage.sketches import copies_checks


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
        shelves = write_shards(folder.path, matrix, shelving, word_sum)
        files = ShardFiles(
            "the stored blocks", shelves.shelving, matrix.plain_moments, lambda: shelves
        )
        if isinstance(matrix, ChunkedMatrix) and not matrix.is_quick:
            matrix.serve_from(files)
        return KeptShardFiles(matrix, files, folder.remove, multiplied)
