"""Fetch from a sparse matrix that is stored as the three arrays of CSR or CSC.

Its *lines* are its rows if it is CSR, and its columns if it is CSC.
"""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.store.sources.description import Fields, with_chosen
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.source import Lines, TiledSource, count, within

BAND_ENTRIES = 1 << 21
_EDGES = 1 << 14


class Band(NamedTuple):
    """Some lines of a sparse matrix, over a ``span`` of their length."""

    lines: slice
    span: slice
    read: Callable[[], Any]
    """Reads the lines as the rows of a valid CSR array."""


def open_sparse(fields: Fields, pointers: Any, indices: Any, data: Any) -> TiledSource:
    """Open a described sparse matrix, given its three stored arrays."""
    by_column, (height, width) = fields.get("by_column", bool), fields.shape
    if (
        pointers.shape != (fields.shape[by_column] + 1,)
        or len(data.shape) != 1
        or data.shape != indices.shape
        or data.dtype.kind not in "biuf"
        or {indices.dtype.kind, pointers.dtype.kind} - {"i", "u"}
    ):
        raise invalid_sparse(fields.name, "its arrays do not fit its shape")
    arrays = pointers, indices, data
    source = SparseSource(fields.name, fields.shape, by_column, arrays, fields.files)
    return source.select(fields.chosen("rows", height), fields.chosen("columns", width))


class SparseSource(TiledSource):
    """Its ``arrays`` are the index pointers, the indices and the data, as SciPy has them.

    The last two are read a slice at a time. A tile is a CSR or CSC array without duplicates.
    """

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        by_column: bool,
        arrays: tuple[Any, Any, Any],
        files: Sequence[Location] = (),
    ) -> None:
        self._pointers, self._indices, self._data = arrays
        super().__init__(name, shape, self._data.dtype, files)
        self.by_column, self.entries = by_column, int(self._data.shape[0])

    def select(self, rows: Indices | None, columns: Indices | None) -> TiledSource:
        """A source of only these rows and columns, which are in rising order. None keeps all."""
        if rows is None and columns is None:
            return self
        chosen = _Selection(self, rows, columns)
        if self.description:
            with_rows = with_chosen(self.description, "rows", rows)
            chosen.description = with_chosen(with_rows, "columns", columns)
        return chosen

    def transposed(self) -> SparseSource:
        """The transpose, which has the same three arrays."""
        shape, by_column = self.shape[::-1], not self.by_column
        arrays = self._pointers, self._indices, self._data
        transpose = SparseSource(self.name, shape, by_column, arrays, self._watched)
        if self.description:
            transpose.description = self.description | {"shape": [*shape], "by_column": by_column}
        return transpose

    def edges(self, axis: int) -> Sequence[int]:
        if axis != self.by_column:
            return [0, self.shape[axis]]
        # It can be cut at any line, so these edges are chosen to have equally many entries between.
        pointers = self._checked_pointers
        work = pointers + np.arange(len(pointers))
        return np.unique(np.searchsorted(work, np.linspace(0, work[-1], _EDGES))).tolist()  # type: ignore[no-any-return]

    @property
    def line_entries(self) -> NDArray[np.int64]:
        """How many entries each line has."""
        return np.diff(self._checked_pointers)

    def bands(self) -> list[Band]:
        """Cut the matrix into bands of whole lines, which are read as they are stored."""
        pointers, span = self._checked_pointers, slice(0, self.shape[not self.by_column])
        return [Band(lines, span, partial(self._read, lines)) for lines in cut_lines(pointers)]

    def load(self) -> Any:
        """Read the whole matrix into a SciPy array, whose indices are not yet checked."""
        from scipy.sparse import csc_array, csr_array

        stored = self._data, self._indices, self._pointers
        data, indices, pointers = (np.asarray(array[0 : array.shape[0]]) for array in stored)
        self.check_unchanged()
        form: Any = csc_array if self.by_column else csr_array
        return form((_for_scipy(data), indices, pointers), shape=self.shape)

    def crossing(self, lines: Lines, places: Lines) -> Iterator[tuple[slice, Any]]:
        """Read some lines at some places along them, both rising, a band at a time.

        Each band comes as its span within ``lines``, and a CSR array with a row for each line.
        """
        pointers = self._checked_pointers
        if not count(lines):
            return
        first, stop = (
            (lines.start, lines.stop) if isinstance(lines, slice) else (lines[0], lines[-1] + 1)
        )
        done = 0
        for span in cut_lines(pointers[first : stop + 1]):
            stored = slice(int(first + span.start), int(first + span.stop))
            if count(own := within(lines, stored)[1]):
                band = self._read(stored)
                band = band if count(own) == band.shape[0] else band[own]
                band = band if count(places) == band.shape[1] else band[:, places]
                yield slice(done, done := done + count(own)), canonical(band)

    def _tiles(self, rows: slice, columns: slice) -> Iterator[tuple[slice, slice, Any]]:
        lines, places = (columns, rows) if self.by_column else (rows, columns)
        return _as_tiles(self.crossing(lines, places), lines, places, self.by_column)

    @cached_property
    def _checked_pointers(self) -> NDArray[np.int64]:
        with self.reading():
            pointers = np.array(self._pointers[0 : self._pointers.shape[0]], np.int64)
        stored = min(self._indices.shape[0], self.entries)
        if pointers.shape != (self.shape[self.by_column] + 1,) or not _rise(pointers, stored):
            raise invalid_sparse(
                self.name, "its index pointers do not fit its shape and its entries"
            )
        return pointers

    def _read(self, lines: slice) -> Any:
        pointers = self._checked_pointers[lines.start : lines.stop + 1]
        own, length = slice(int(pointers[0]), int(pointers[-1])), self.shape[not self.by_column]
        with self.reading():
            indices, data = np.asarray(self._indices[own]), np.asarray(self._data[own])
        self.check_unchanged()
        try:
            return checked_lines(pointers - own.start, indices, _for_scipy(data), length)
        except ValueError as error:
            raise invalid_sparse(self.name, str(error)) from None


class _Selection(TiledSource):
    """Some rows and columns of a sparse source."""

    def __init__(self, whole: SparseSource, rows: Indices | None, columns: Indices | None) -> None:
        self._whole, self._chosen, self.by_column = whole, (rows, columns), whole.by_column
        shape = [n if c is None else len(c) for n, c in zip(whole.shape, self._chosen, strict=True)]
        super().__init__(whole.name, shape, whole.dtype)

    def edges(self, axis: int) -> Sequence[int]:
        edges, chosen = self._whole.edges(axis), self._chosen[axis]
        return edges if chosen is None else np.unique(np.searchsorted(chosen, edges)).tolist()

    def check_unchanged(self) -> None:
        self._whole.check_unchanged()

    def _tiles(self, rows: slice, columns: slice) -> Iterator[tuple[slice, slice, Any]]:
        order = -1 if self.by_column else 1
        lines, places = (rows, columns)[::order]
        pairs = zip((lines, places), self._chosen[::order], strict=True)
        stored = (span if chosen is None else chosen[span] for span, chosen in pairs)
        return _as_tiles(self._whole.crossing(*stored), lines, places, self.by_column)


def _as_tiles(
    bands: Iterator[tuple[slice, Any]], lines: slice, places: slice, by_column: bool
) -> Iterator[tuple[slice, slice, Any]]:
    for span, band in bands:
        own = slice(lines.start + span.start, lines.start + span.stop)
        yield (places, own, band.T) if by_column else (own, places, band)


def invalid_sparse(name: str, cause: str) -> InputError:
    return InputError(f"{name} is not a valid sparse matrix: {cause}")


def canonical(lines: Any) -> Any:
    """A CSR array with sorted indices and no duplicates. ``lines`` is never changed in place."""
    if not lines.has_canonical_format:
        lines = lines.sorted_indices()
    if not lines.has_canonical_format:
        lines = lines.astype(np.float64)  # the sums may not fit a narrow type
        lines.sum_duplicates()
    return lines


def cut_lines(pointers: NDArray[Any]) -> list[slice]:
    """Cut lines into runs of at most BAND_ENTRIES entries. A longer line is a run of its own."""
    spans, first = [], 0
    while first < len(pointers) - 1:
        last = max(first + 1, bisect.bisect_right(pointers, pointers[first] + BAND_ENTRIES) - 1)
        spans.append(slice(first, first := last))
    return spans


def checked_lines(
    pointers: Any, indices: Any, data: Any, length: int, by_column: bool = False
) -> Any:
    """Wrap three arrays as CSR or CSC. A wrong index raises ValueError, as SciPy would crash."""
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


def _for_scipy(data: NDArray[Any]) -> NDArray[Any]:
    """SciPy takes neither float16 nor a foreign byte order."""
    native = data.dtype.newbyteorder("=")
    return data.astype(np.float32 if native == np.float16 else native, copy=False)
