"""Sparse values, line by line, as CSR or CSC has them."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coded_runtime.errors import InputError
from coded_runtime.store.packings.packing import Form, Packing, stored_type
from coded_runtime.store.sources.files import FileArray
from coded_runtime.store.sources.source import Origin, count

BAND_ENTRIES = 1 << 21


class Compressed(Packing):
    """It has ``count`` entries. For a part of it, the caller must count them."""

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


class Band(NamedTuple):
    """Some lines of a sparse matrix, over a ``span`` of their length."""

    lines: slice
    span: slice
    read: Callable[[], Any]
    """Gives them as the rows of a valid CSR array."""


class CompressedSource(Origin):
    """Three arrays as SciPy has them. The long two are read a slice at a time."""

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        by_column: bool,
        arrays: tuple[Any, Any, Any],
        watched: Path | None = None,
    ) -> None:
        self._pointers, self._indices, self._data = arrays
        super().__init__(name, shape, self._data.dtype, watched)
        self.by_column = by_column

    @property
    def packing(self) -> Compressed:
        return Compressed(self.shape, self.by_column, sparse_type(self.dtype), len(self._data))

    def bands(self) -> list[Band]:
        pointers, span = self._checked_pointers, slice(0, self.shape[not self.by_column])
        return [Band(lines, span, partial(self._read, lines)) for lines in cut_lines(pointers)]

    @cached_property
    def _checked_pointers(self) -> NDArray[np.int64]:
        with self.reading():
            pointers = np.array(self._pointers[0 : len(self._pointers)], np.int64)
        stored = min(len(self._indices), len(self._data))
        if pointers.shape != (self.shape[self.by_column] + 1,) or not _rise(pointers, stored):
            raise self._invalid("its index pointers do not fit its shape and its entries")
        return pointers

    def _read(self, lines: slice) -> Any:
        pointers = self._checked_pointers[lines.start : lines.stop + 1]
        own = slice(int(pointers[0]), int(pointers[-1]))
        with self.reading():
            indices, data = np.asarray(self._indices[own]), np.asarray(self._data[own])
        self.check_unchanged()
        data = data.astype(self.packing.dtype, copy=False)
        try:
            return checked_lines(pointers - own.start, indices, data, self.packing.length)
        except ValueError as error:
            raise self._invalid(str(error)) from None

    def _invalid(self, cause: str) -> InputError:
        return InputError(f"{self.name} is not a valid sparse matrix: {cause}")


class _Vector:
    def __init__(self, array: FileArray) -> None:
        self.array, self.dtype = array, array.dtype

    def __len__(self) -> int:
        return self.array.shape[0]

    def __getitem__(self, span: slice) -> NDArray[Any]:
        return self.array[span, 0:1][:, 0]


class SparseFile(CompressedSource):
    def __init__(self, packing: Compressed, *arrays: FileArray) -> None:
        self._arrays, self._written = arrays, 0
        vectors: Any = tuple(map(_Vector, arrays))
        super().__init__(arrays[0].name, packing.shape, packing.by_column, vectors)

    def put(self, rows: slice, columns: slice, tile: Any) -> None:
        """Tiles must have whole lines, and come in order."""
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
    """SciPy has no float16."""
    return np.dtype("<f4") if (own := stored_type(dtype)) == "<f2" else own


def cut_lines(pointers: NDArray[Any]) -> list[slice]:
    """Runs of lines with a bounded number of entries, unless one line has more."""
    spans, first = [], 0
    while first < len(pointers) - 1:
        last = max(first + 1, bisect.bisect_right(pointers, pointers[first] + BAND_ENTRIES) - 1)
        spans.append(slice(first, first := last))
    return spans


def checked_lines(
    pointers: Any, indices: Any, data: Any, length: int, by_column: bool = False
) -> Any:
    """A CSR or CSC array over these, or ValueError. SciPy would crash on a wrong index."""
    from scipy.sparse import csc_array, csr_array

    if not _rise(pointers, len(data)) or not pointers[-1] == len(indices) == len(data):
        raise ValueError("its index pointers do not fit its entries")
    whole = indices.dtype.kind in "iu"
    if len(indices) and not (whole and 0 <= indices.min() <= indices.max() < length):
        raise ValueError("an index is out of range")
    index = np.int32 if max(len(data), len(pointers), length) < 1 << 31 else np.int64
    # SciPy's constructor would copy arrays that are a small part of a mapped file.
    shape = len(pointers) - 1, length
    lines: Any = csc_array(shape[::-1]) if by_column else csr_array(shape)
    lines.indptr, lines.indices = (each.astype(index, copy=False) for each in (pointers, indices))
    lines.data = data
    return lines


def _rise(pointers: Any, most: int) -> bool:
    return bool(pointers[0] == 0 and pointers[-1] <= most and (pointers[1:] >= pointers[:-1]).all())
