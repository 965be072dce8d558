"""Sources: where the entries of a matrix that is not in memory come from, a tile at a time."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import mmap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import FLOAT64, Indices, as_real
from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.store.sources.description import Description, Fields, with_chosen
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.progress import report

Lines: TypeAlias = slice | Indices
"""Rows or columns: a slice with its start and stop, or their indices."""
Watched: TypeAlias = Path | Sequence[Location] | None
"""The files that must not change: a path as it is now, or files as they were described."""

_PIECE_ENTRIES = 1 << 20
_EFFICIENT_WRITE = 1 << 13


class Origin:
    """The name, shape and type of a stored matrix, and the files that it depends on."""

    by_column = False
    """Whether the entries of each column lie side by side in its tiles."""
    names: list[str] | None = None
    description: Description | None = None
    """What ``open_source`` needs to open it again, or None if it has no lasting file."""

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any = FLOAT64, watched: Watched = None
    ) -> None:
        self.name, self.shape = name, (int(shape[0]), int(shape[1]))
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self._watched = [Location.of(watched)] if isinstance(watched, Path) else watched or ()

    @property
    def packing(self) -> Any:
        """The packing in which it is stored, or None if it is a plain array of its dtype."""
        return None

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Turn whatever a library raises inside the block into a one-line InputError."""
        try:
            yield
        except (CodedRuntimeError, MemoryError):
            raise
        except Exception as error:  # each library has its own exceptions
            self.check_unchanged()
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(f"cannot read {self.name}: {cause}") from error

    def check_unchanged(self) -> None:
        """Raise InputError if one of its files has changed or vanished."""
        for file in self._watched:
            file.check_unchanged(self.name)

    def changed(self) -> InputError:
        return InputError(f"{self.name} changed while it was read")


class TiledSource(Origin, ABC):
    """A dense or sparse matrix that gives the tiles of any range of rows and columns."""

    @abstractmethod
    def edges(self, axis: int) -> Sequence[int]:
        """Where the file's own chunks begin along an axis, and where the last one ends."""

    def tiles(
        self, rows: slice = slice(None), columns: slice = slice(None)
    ) -> Iterator[tuple[slice, slice, Any]]:
        """Cover a range with tiles, each given as its rows, its columns and its values.

        Rows and columns count from the start of the matrix. The files are checked for changes
        after the last tile, so no tile is to be trusted before the iterator is exhausted.
        """
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        if down.step != 1 or across.step != 1:
            raise InputError(f"a range of {self.name} must have consecutive rows and columns")
        if down and across:
            yield from self._tiles(slice(down.start, down.stop), slice(across.start, across.stop))
        self.check_unchanged()

    @abstractmethod
    def _tiles(self, rows: slice, columns: slice) -> Iterator[tuple[slice, slice, Any]]:
        """The tiles of a range that is not empty, and that lies inside the matrix."""


class Source(TiledSource):
    """A dense matrix that is slow to slice, except along its own chunks."""

    @abstractmethod
    def fetch(self, rows: slice, columns: slice) -> Any:
        """Fetch a range of entries, as anything that NumPy can make an array of."""

    def edges(self, axis: int) -> Sequence[int]:
        return range(self.shape[axis] + 1)

    def place(self) -> tuple[Path, int] | None:
        """The file and the byte at which it begins, if it lies there as a plain array."""
        return None

    def select(self, columns: Indices) -> Source:
        """A source of only these columns, which are in rising order."""
        if len(columns) == self.shape[1]:
            return self
        chosen = self._selected(columns)
        chosen.description = self.description and with_chosen(self.description, "columns", columns)
        return chosen

    def transposed(self) -> Source:
        """The transpose. It has a description only if no columns have been chosen yet."""
        transpose, description = _Transpose(self), self.description
        if description and description.get("columns") is None:
            transpose.description = {**description, "transposed": not description.get("transposed")}
        return transpose

    def read(self, rows: slice, columns: slice) -> NDArray[Any]:
        """Fetch a range as one array of real numbers."""
        with self.reading():
            piece = as_real(self.fetch(rows, columns), self.name)
        if piece.shape != (rows.stop - rows.start, columns.stop - columns.start):
            raise self.changed()
        return piece

    def pieces(self) -> Iterator[tuple[slice, slice, NDArray[Any]]]:
        """Pass over the whole matrix, reading each chunk once, and report the progress."""
        done = 0
        for rows, columns, piece in self.tiles():
            yield rows, columns, piece
            done += piece.size
            report(f"reading {self.name}", done / (self.shape[0] * self.shape[1]))

    @property
    def written_by_column(self) -> bool:
        """Whether a copy in a file should lie by column. It follows the tiles if runs are long."""
        down, across = self._spans(slice(0, self.shape[0]), slice(0, self.shape[1]))
        if not down or not across:
            return False
        height, width = down[0].stop, across[0].stop
        runs = (width * (1 if across[1:] else height), height * (1 if down[1:] else width))
        return self.by_column if runs[self.by_column] >= _EFFICIENT_WRITE else runs[1] > runs[0]

    def _selected(self, columns: Indices) -> Source:
        return _Selection(self, columns)

    def _tiles(self, rows: slice, columns: slice) -> Iterator[tuple[slice, slice, Any]]:
        for down, across in itertools.product(*self._spans(rows, columns)):
            yield down, across, self.read(down, across)

    def _spans(self, rows: slice, columns: slice) -> tuple[list[slice], list[slice]]:
        """Join the chunks of a range into tiles, first along the axis that is contiguous."""
        edges = _clipped(self.edges(0), rows), _clipped(self.edges(1), columns)
        slow, fast = edges[::-1] if self.by_column else edges
        along = _joined(fast, _PIECE_ENTRIES // max(1, slow[1] - slow[0] if slow[1:] else 1))
        between = _joined(slow, _PIECE_ENTRIES // (count(along[0]) if along else 1))
        return (along, between) if self.by_column else (between, along)


class QuickSource(Source):
    """A source that is quick to slice in any way, and may be read any number of times."""

    @abstractmethod
    def take(self, rows: Lines, columns: Lines) -> NDArray[Any]:
        """A new array of the entries where these rows and columns cross."""

    def fetch(self, rows: slice, columns: slice) -> Any:
        return self.take(rows, columns)


class ArraySource(Source):
    """Anything with a shape that can be sliced, such as an HDF5, Zarr or Dask array."""

    def __init__(
        self, array: Any, name: str, watched: Watched = None, transposed: bool = False
    ) -> None:
        shape = array.shape[::-1] if transposed else array.shape
        dtype = getattr(array, "dtype", None)
        super().__init__(name, shape, dtype if isinstance(dtype, np.dtype) else FLOAT64, watched)
        self.array, self._transposed = array, transposed
        fortran = isinstance(array, np.ndarray) and array.strides[0] < array.strides[1]
        self.by_column = transposed != (fortran or getattr(array, "order", "C") == "F")

    def fetch(self, rows: slice, columns: slice) -> Any:
        if self._transposed:
            return np.asarray(self.array[columns, rows]).T
        return self.array[rows, columns]

    def edges(self, axis: int) -> Sequence[int]:
        chunks = getattr(self.array, "chunks", None)
        if not isinstance(chunks, tuple | list) or len(chunks) != 2:
            return super().edges(axis)
        sizes, length = chunks[axis != self._transposed], self.shape[axis]
        if isinstance(sizes, tuple | list):
            return sorted({0, *itertools.accumulate(sizes)})
        return [*range(0, length, max(1, int(sizes))), length]


class MappedSource(ArraySource):
    """A ``numpy.memmap``. Its pages are let go once read, so that they do not pile up."""

    def __init__(self, array: np.memmap[Any, Any], name: str) -> None:
        super().__init__(array, name, Path(array.filename) if array.filename else None)

    def fetch(self, rows: slice, columns: slice) -> Any:
        self.check_unchanged()  # to touch a page that was cut off would kill the process
        piece = np.array(self.array[rows, columns])
        if hasattr(mmap, "MADV_DONTNEED"):
            self.array._mmap.madvise(mmap.MADV_DONTNEED)
        return piece

    def place(self) -> tuple[Path, int] | None:
        array = self.array
        if not (self._watched and array.flags.forc):
            return None
        # A view keeps the offset of the whole map, which begins at a multiple of the granularity.
        inside = array.ctypes.data - np.frombuffer(array._mmap, np.uint8).ctypes.data
        start = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY + inside
        return Path(self._watched[0].address), start


class _Selection(Source):
    """Some columns of a source."""

    def __init__(self, whole: Source, columns: Indices) -> None:
        super().__init__(whole.name, (whole.shape[0], len(columns)), whole.dtype)
        self._whole, self._columns, self.by_column = whole, columns, whole.by_column

    def fetch(self, rows: slice, columns: slice) -> Any:
        wanted = self._columns[columns]
        piece = self._whole.read(rows, slice(int(wanted[0]), int(wanted[-1]) + 1))
        return piece if piece.shape[1] == len(wanted) else piece[:, wanted - wanted[0]]

    def edges(self, axis: int) -> Sequence[int]:
        edges = self._whole.edges(axis)
        return np.unique(np.searchsorted(self._columns, edges)).tolist() if axis else edges

    def check_unchanged(self) -> None:
        self._whole.check_unchanged()


class _Transpose(Source):
    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.shape[::-1], source.dtype)
        self._source, self.by_column = source, not source.by_column

    def fetch(self, rows: slice, columns: slice) -> Any:
        return self._source.read(columns, rows).T

    def edges(self, axis: int) -> Sequence[int]:
        return self._source.edges(1 - axis)

    def check_unchanged(self) -> None:
        self._source.check_unchanged()


def as_described(source: Source, fields: Fields) -> Source:
    """Transpose a stored dense matrix and choose its columns, if its description says so."""
    source = source.transposed() if fields.flag("transposed") else source
    columns = fields.chosen("columns", source.shape[1])
    return source if columns is None else source.select(columns)


def count(lines: Lines) -> int:
    """How many rows or columns there are in ``lines``."""
    return int(lines.stop - lines.start) if isinstance(lines, slice) else len(lines)


def shifted(lines: Lines, by: int) -> Lines:
    """Add ``by`` to the number of each row or column."""
    return slice(lines.start + by, lines.stop + by) if isinstance(lines, slice) else lines + by


def within(lines: Lines, span: slice) -> tuple[Lines, Lines]:
    """The places in ``lines`` of those that lie in ``span``, and their places in the span."""
    if isinstance(lines, slice):
        start = max(lines.start, span.start)
        stop = max(start, min(lines.stop, span.stop))
        return slice(start - lines.start, stop - lines.start), slice(
            start - span.start, stop - span.start
        )
    places = np.flatnonzero((span.start <= lines) & (lines < span.stop))
    return places, lines[places] - span.start


def _clipped(edges: Sequence[int], span: slice) -> Sequence[int]:
    """The ends of ``span``, and the edges between them."""
    if isinstance(edges, range) or not count(span):
        return range(span.start, span.stop + 1)
    inside = edges[bisect.bisect_right(edges, span.start) : bisect.bisect_left(edges, span.stop)]
    return [span.start, *inside, span.stop]


def _joined(edges: Sequence[int], length: int) -> list[slice]:
    """Join neighbouring chunks into spans of at most ``length``. A longer chunk stays whole."""
    spans, first = [], 0
    while first < len(edges) - 1:
        last = max(first + 1, bisect.bisect_right(edges, edges[first] + length) - 1)
        spans.append(slice(edges[first], edges[last]))
        first = last
    return spans
