"""Encode a large dense matrix straight into files, which then serve its entries too."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.coding.code import LayeredCode
from coded_runtime.errors import InputError
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.matrices.survey import Tile, on_threads
from coded_runtime.store.packings.packing import Packing, narrowly
from coded_runtime.store.sources.source import Lines, QuickSource, count
from coded_runtime.store.storage.balance import Balance
from coded_runtime.store.storage.stripes import CodedFiles

_TILE_ENTRIES = 1 << 20


class EncodedColumns(QuickSource):
    """The matrix whose balanced columns are the layer of some coded files.

    The files may be damaged at any time, so what is read from them is checked as replies are.
    """

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        code: LayeredCode,
        by_column: bool,
        balance: Balance,
        moments: Moments,
        open_files: Callable[[], CodedFiles],
    ) -> None:
        super().__init__(name, shape)
        self.code, self.by_column, self.balance = code, by_column, balance
        self._open_files, self._plain = open_files, not balance.changed.any()
        self._moments = moments

    @cached_property
    def coded(self) -> CodedFiles:
        return self._open_files()

    def take(self, rows: Lines, columns: Lines) -> Array:
        """Chosen columns are read whole, so that their moments can vouch for them."""
        if isinstance(columns, slice):
            self.coded.verify()
            return self._take(rows, columns)
        if isinstance(rows, slice) and count(rows) == self.shape[0]:
            return self._whole_columns(columns)
        bands = pieces(len(columns), self.shape[0])
        return np.hstack(
            [np.empty((count(rows), 0)), *(self._whole_columns(columns[b])[rows] for b in bands)]
        )

    def _whole_columns(self, columns: Indices) -> Array:
        down = slice(0, self.shape[0])
        with contextlib.suppress(InputError):
            if self._moments.describe(columns, taken := self._take(down, columns)):
                return taken
        self.coded.mend(range(self.code.workers))
        return self._take(down, columns)

    def _take(self, rows: Lines, columns: Lines) -> Array:
        taken = self.coded.take(columns, rows).T
        if not self._plain:
            taken /= self.balance.scales[columns]
            taken += self.balance.shifts[columns]
        return taken

    def check_unchanged(self) -> None:
        for file in self.coded.files:
            file.check_unchanged()


def encoded_already(matrix: object) -> EncodedColumns | None:
    """The blocks of a matrix that was opened from an encoded folder."""
    if isinstance(matrix, ChunkedMatrix) and isinstance(matrix.source, EncodedColumns):
        return matrix.source if matrix.is_whole else None
    return None


def encoded_code(matrix: Matrix, workers: int) -> LayeredCode | None:
    """The code of its folder, if that is one for so many workers."""
    encoded = encoded_already(matrix)
    return encoded.code if encoded and encoded.code.workers == workers else None


def encode_columns(
    matrix: DenseMatrix, code: LayeredCode, folder: Path, lengths: Array | None = None
) -> EncodedColumns:
    """One pass checks, measures and writes it. The few columns that need it are balanced after.

    The parities are left to the caller.
    """

    def written(packing: Packing) -> tuple[CodedFiles, Balance]:
        coded = CodedFiles.create(
            folder, code, matrix.shape[0], not packing.by_column, packing.dtype
        )
        matrix.copy_out(lambda tile: coded.put((tile[1], tile[0], tile[2].T)))
        balance = Balance.of(matrix, lengths)
        # Subtracting a nearby number of the same type is exact.
        balance = balance._replace(shifts=balance.shifts.astype(coded.dtype).astype(float))
        if balance.changed.any():
            _apply(balance, coded)
            coded.see_again()
        return coded, balance

    coded, balance = narrowly(written, matrix.packing)
    coded.seal()
    # A matrix on disk is about to be served from these files, so they must look past it.
    original = matrix
    if isinstance(matrix, ChunkedMatrix) and matrix.is_whole:
        original = ChunkedMatrix.of(matrix.source, "the matrix")
    coded.source = partial(_balanced_tiles, original, balance)
    about = (matrix.shape, code, not coded.by_column, balance, matrix.plain_moments)
    encoded = EncodedColumns("the stored blocks", *about, lambda: coded)
    encoded.dtype = coded.dtype
    return encoded


def encode_rows(matrix: DenseMatrix, code: LayeredCode, folder: Path) -> CodedFiles:
    """Likewise, for a matrix that is checked and balanced already."""

    def written(packing: Packing) -> CodedFiles:
        coded = CodedFiles.create(folder, code, matrix.shape[1], packing.by_column, packing.dtype)
        for _ in on_threads(coded.put, matrix.tiles(_TILE_ENTRIES)):
            pass
        return coded

    coded = narrowly(written, matrix.packing)
    coded.seal()
    coded.source = partial(matrix.tiles, _TILE_ENTRIES)
    return coded


def _balanced_tiles(matrix: DenseMatrix, balance: Balance) -> Iterator[Tile]:
    for rows, columns, values in matrix.tiles(_TILE_ENTRIES, last=True):
        yield columns, rows, ((values - balance.shifts[columns]) * balance.scales[columns]).T


def _apply(balance: Balance, coded: CodedFiles) -> None:
    for panel, stripes in coded.stripes.items():
        own = np.r_[tuple(stripe.rows for stripe in stripes)]
        shifts, scales, changed = balance.shifts[own], balance.scales[own], balance.changed[own]
        for rows, columns, values in coded.scan(panel) if changed.any() else ():
            if changed[rows].any():
                values = values - shifts[rows, np.newaxis]
                values *= scales[rows, np.newaxis]
                coded.array(panel).put(rows, columns, values)
