"""A sparse matrix in a file that the master leaves to the workers, for as long as it can."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices, all_ones
from coded_runtime.store.matrices.matrix import ColumnReader, Matrix, Moments
from coded_runtime.store.matrices.sparse import SparseMatrix
from coded_runtime.store.matrices.streamed import FULLEST
from coded_runtime.store.packings.compressed import Compressed, sparse_type
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.sources.sparse_source import SparseSource

_SAMPLES, _SAMPLED_SHARE = 4, 0.004
_FAR = 8.0  # deviations. A column with such a mean has hardly any zeros.


class _OnDemand(Matrix):
    """A sparse matrix that hands every pass to ``loaded``, which is read at its first use."""

    fills_in = on_disk = True

    def __init__(self, shape: tuple[int, int], load: Callable[[], Matrix]) -> None:
        self.shape, self._load = shape, load

    @cached_property
    def loaded(self) -> Matrix:
        return self._load()

    @property
    def _is_loaded(self) -> bool:
        return "loaded" in vars(self)

    @property
    def entries(self) -> int:
        return self.loaded.entries

    @property
    def whole_source(self) -> Any:
        return self.loaded.whole_source if self._is_loaded else None

    @cached_property
    def largest(self) -> float:
        return self.loaded.largest

    @property
    def T(self) -> Matrix:
        return self.loaded.T

    def __getitem__(self, rows: slice) -> Matrix:
        return self.loaded[rows]

    def __matmul__(self, x: Array) -> Array:
        return self.loaded @ x

    def array(self) -> Any:
        return self.loaded.array()

    def row_pieces(self) -> Iterator[tuple[slice, Any]]:
        return self.loaded.row_pieces()

    def packing_of(self, rows: slice, columns: slice) -> Packing:
        return self.loaded.packing_of(rows, columns)

    def packed_tiles(self) -> Iterator[tuple[slice, slice, Any]]:
        return self.loaded.packed_tiles()

    def diagonal(self) -> Array:
        return self.loaded.diagonal()

    def cut(self, count: int) -> list[tuple[slice, Matrix]]:
        return self.loaded.cut(count)

    def row_edges(self, count: int) -> list[int]:
        return self.loaded.row_edges(count)

    def measure(self, weights: Array) -> Moments:
        return self.loaded.measure(weights)

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[Matrix, Array]:
        return self.loaded.adjusted(shifts, row_scales)

    def identity(self) -> Any:
        return self.loaded.identity()


class UnreadSparseMatrix(_OnDemand):
    """Its size comes from its file's index, and its moments and columns from the workers."""

    def __init__(self, source: SparseSource, load: Callable[[], Matrix]) -> None:
        super().__init__(source.shape, load)
        self.source, self.unchecked = source, "the matrix"
        self.single_precision = source.dtype == np.float32
        self._reader: ColumnReader | None = None

    @property
    def entries(self) -> int:
        return self.loaded.entries if self._is_loaded else self.source.entries

    @property
    def nbytes(self) -> int:
        return 12 * self.entries + 4 * (min(self.shape) + 1)

    @property
    def packing(self) -> Packing:
        if self._is_loaded:
            return self.loaded.packing
        source = self.source
        return Compressed(self.shape, source.by_column, sparse_type(source.dtype), self.entries)

    @cached_property
    def height(self) -> float:
        """The entries of the fullest columns. In a file by row they are judged from a sample."""
        if self.source.by_column:
            return max(1.0, float(np.sort(self.source.line_entries)[-FULLEST:].mean()))
        (rows, width), counts = self.shape, np.zeros((2, self.shape[1]))
        length = max(1, int(_SAMPLED_SHARE * rows))
        for number in range(_SAMPLES):
            first = (rows - length) * number // (_SAMPLES - 1)
            for _, band in self.source.crossing(slice(first, first + length), slice(0, width)):
                counts[number % 2] += np.bincount(band.indices, minlength=width)
        # One half chooses the columns and the other counts, or else luck would pass for fullness.
        fullest = counts[1, np.argsort(counts[0])[-FULLEST:]].mean()
        return max(1.0, self.entries / width, float(2 * fullest * rows / (_SAMPLES * length)))

    @cached_property
    def largest(self) -> float:
        self.know(self.loaded.largest, self.loaded.plain_moments)
        return self.loaded.largest

    def read_columns_from(self, reader: ColumnReader) -> None:
        self._reader = reader

    def columns(self, indices: Indices) -> Matrix:
        found = None if self._is_loaded or not self._reader else self._reader(indices)
        return self.loaded.columns(indices) if found is None else SparseMatrix(found)

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[Matrix, Array]:
        if self._is_loaded or self.unchecked:
            return super().adjusted(shifts, row_scales)
        means, squares = self.plain_moments
        applied = np.where(len(row_scales) * means**2 > _FAR**2 * squares, shifts, 0.0)
        plain = not applied.any() and all_ones(row_scales)
        return self if plain else _Adjusted(self, applied, row_scales), shifts - applied

    def __repr__(self) -> str:
        return f"<sparse matrix of shape {self.shape} from {self.source.name}>"


class _Adjusted(_OnDemand):
    """An unread matrix with shifted columns and scaled rows. Its columns need no pass."""

    def __init__(self, whole: Matrix, shifts: Array, row_scales: Array) -> None:
        self._whole, self._shifts, self._row_scales = whole, shifts, row_scales
        super().__init__(whole.shape, lambda: self.columns(np.arange(whole.shape[1])))

    def columns(self, indices: Indices) -> Matrix:
        from scipy import sparse

        values: Any = sparse.csc_array(self._whole.columns(indices).array())
        if (shifts := self._shifts[indices]).any():
            values -= sparse.csc_array(np.ones((self.shape[0], 1))) @ sparse.csc_array([shifts])
        return SparseMatrix(sparse.csc_array(sparse.diags_array(self._row_scales) @ values))
