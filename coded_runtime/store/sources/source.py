"""Where the entries of a matrix that is not in memory come from, and in which pieces."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import FLOAT64, Indices, as_real
from coded_runtime.errors import CodedRuntimeError, InputError
from coded_runtime.store.sources.progress import report

Lines: TypeAlias = slice | Indices
"""Rows or columns: a slice with its start and stop, or their indices."""

_PIECE_ENTRIES = 1 << 20
_EFFICIENT_WRITE = 1 << 13


class Origin:
    """Where a matrix comes from."""

    by_column = False
    """Its pieces come with each column's entries side by side."""
    names: list[str] | None = None

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any = FLOAT64, watched: Path | None = None
    ) -> None:
        """``watched`` is the file or folder that must not change while it is read."""
        self.name, self.shape = name, (int(shape[0]), int(shape[1]))
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self._watched, self._state = watched, watched and _state(watched)

    @property
    def packing(self) -> Any:
        """Its format, if that is not just its dtype."""
        return None

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except (CodedRuntimeError, MemoryError):
            raise
        except Exception as error:  # each library has its own
            self.check_unchanged()
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(f"cannot read {self.name}: {cause}") from error

    def check_unchanged(self) -> None:
        if self._watched and self._state and (now := _state(self._watched)) != self._state:
            raise self.changed() if now else InputError(f"{self.name} vanished while it was read")

    def changed(self) -> InputError:
        return InputError(f"{self.name} changed while it was read")


class Source(Origin, ABC):
    """A dense matrix that is slow to slice, except along its own chunks."""

    @abstractmethod
    def fetch(self, rows: slice, columns: slice) -> Any:
        """Some entries, as anything that NumPy can make an array of."""

    def edges(self, axis: int) -> Sequence[int]:
        """Where its chunks begin along an axis, and where the last one ends."""
        return range(self.shape[axis] + 1)

    def place(self) -> tuple[Path, int] | None:
        """The file and the byte at which it begins, if it lies there as a plain array."""
        return None

    def select(self, columns: Indices) -> Source:
        """Only these columns, which are in rising order."""
        return self if len(columns) == self.shape[1] else _Selection(self, columns)

    def read(self, rows: slice, columns: slice) -> NDArray[Any]:
        with self.reading():
            piece = as_real(self.fetch(rows, columns), self.name)
        if piece.shape != (rows.stop - rows.start, columns.stop - columns.start):
            raise self.changed()
        return piece

    def pieces(self) -> Iterator[tuple[slice, slice, NDArray[Any]]]:
        """One pass, which reads each chunk once."""
        done, (down, across) = 0, self._spans(self.by_column)
        for rows, columns in itertools.product(down, across):
            yield rows, columns, (piece := self.read(rows, columns))
            done += piece.size
            report(f"reading {self.name}", done / (self.shape[0] * self.shape[1]))
        self.check_unchanged()

    @property
    def written_by_column(self) -> bool:
        """The order for a file of its pieces: their own, unless that takes many short writes."""
        down, across = self._spans(self.by_column)
        if not down or not across:
            return False
        height, width = down[0].stop, across[0].stop
        runs = (width * (1 if across[1:] else height), height * (1 if down[1:] else width))
        return self.by_column if runs[self.by_column] >= _EFFICIENT_WRITE else runs[1] > runs[0]

    def _spans(self, by_column: bool) -> tuple[list[slice], list[slice]]:
        """Whole chunks are joined into pieces, first along the lines that lie side by side."""
        slow, fast = self.edges(int(by_column)), self.edges(int(not by_column))
        along = _joined(fast, _PIECE_ENTRIES // max(1, slow[1] if slow[1:] else 1))
        between = _joined(slow, _PIECE_ENTRIES // (along[0].stop if along else 1))
        return (along, between) if by_column else (between, along)


class QuickSource(Source):
    """One that is quick to slice in any way, and may be read any number of times."""

    @abstractmethod
    def take(self, rows: Lines, columns: Lines) -> NDArray[Any]:
        """A new array of the entries where these rows and columns cross."""

    def fetch(self, rows: slice, columns: slice) -> Any:
        return self.take(rows, columns)


class ArraySource(Source):
    """Anything with a shape that can be sliced, such as an HDF5, Zarr or Dask array."""

    def __init__(
        self, array: Any, name: str, watched: Path | None = None, transposed: bool = False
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
        return self._watched, array.offset - array.offset % mmap.ALLOCATIONGRANULARITY + inside


class _Selection(Source):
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


def count(lines: Lines) -> int:
    return int(lines.stop - lines.start) if isinstance(lines, slice) else len(lines)


def shifted(lines: Lines, by: int) -> Lines:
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


def _joined(edges: Sequence[int], length: int) -> list[slice]:
    spans, first = [], 0
    while first < len(edges) - 1:
        last = max(first + 1, bisect.bisect_right(edges, edges[first] + length) - 1)
        spans.append(slice(edges[first], edges[last]))
        first = last
    return spans


def _state(path: Path) -> int | None:
    """It differs once a file, or any file in a folder, is written or removed. None if absent."""
    try:
        inside = (Path(home, name) for home, _, names in os.walk(path) for name in names)
        found = map(os.stat, inside if path.is_dir() else [path])
        return hash(frozenset((s.st_ino, s.st_size, s.st_mtime_ns) for s in found))
    except OSError:
        return None
