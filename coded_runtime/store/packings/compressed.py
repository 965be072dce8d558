"""Sparse values, line by line, as CSR or CSC has them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from coded_runtime.store.packings.packing import Form, Packing, stored_type
from coded_runtime.store.sources.files import FileArray
from coded_runtime.store.sources.source import count
from coded_runtime.store.sources.sparse_source import SparseSource, checked_lines


class Compressed(Packing):
    """The sparse format, with ``count`` entries. The caller must count the entries of a part."""

    name = "sparse"

    @property
    def forms(self) -> list[Form]:
        index = np.dtype("<i4" if max(self.count, *self.shape) < 1 << 31 else "<i8")
        return [
            ((self.lines + 1, 1), index),
            ((self.count, 1), index),
            ((self.count, 1), self.dtype),
        ]

    @property
    def is_valid(self) -> bool:
        return self.dtype == sparse_type(self.dtype)

    @property
    def entries(self) -> int:
        return self.count

    def _view(self, *arrays: NDArray[Any]) -> Any:
        pointers, indices, data = (array[:, 0] for array in arrays)
        return checked_lines(pointers, indices, data, self.length, self.by_column)

    def _source(self, *arrays: FileArray) -> SparseFile:
        return SparseFile(self, *arrays)


class CompressedSource(SparseSource):
    """A sparse source that knows the packing in which it would be stored."""

    @property
    def packing(self) -> Compressed:
        return Compressed(self.shape, self.by_column, sparse_type(self.dtype), self.entries)


class _Vector:
    def __init__(self, array: FileArray) -> None:
        self.array, self.dtype, self.shape = array, array.dtype, array.shape[:1]

    def __getitem__(self, span: slice) -> NDArray[Any]:
        return self.array[span, 0:1][:, 0]


class SparseFile(CompressedSource):
    def __init__(self, packing: Compressed, *arrays: FileArray) -> None:
        self._arrays, self._written = arrays, 0
        vectors: Any = tuple(map(_Vector, arrays))
        super().__init__(arrays[0].name, packing.shape, packing.by_column, vectors)

    def put(self, rows: slice, columns: slice, tile: Any) -> None:
        """Write a tile. Tiles must have whole lines, and come in order."""
        lines, tile = (columns, tile.tocsc()) if self.by_column else (rows, tile.tocsr())
        own = slice(self._written, self._written + tile.nnz)
        places = (slice(lines.start, lines.stop + 1), own, own)
        runs = (tile.indptr.astype(np.int64) + own.start, tile.indices, tile.data)
        for array, place, run in zip(self._arrays, places, runs, strict=True):
            array.put(
                place, slice(0, 1), run[: count(place), np.newaxis].astype(array.dtype, copy=False)
            )
        self._written = own.stop


def sparse_type(dtype: Any) -> np.dtype[Any]:
    """The type in which sparse values are stored. SciPy has no float16, so that becomes float32."""
    return np.dtype("<f4") if (own := stored_type(dtype)) == "<f2" else own
