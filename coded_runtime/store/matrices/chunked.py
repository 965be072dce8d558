"""A dense matrix that stays where it is, and is passed over at most twice."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.errors import InputError
from coded_runtime.scratch import ScratchFolder, check_room, room_reported
from coded_runtime.store.matrices.dense import ALL, DenseMatrix, Tile
from coded_runtime.store.matrices.matrix import ColumnReader
from coded_runtime.store.packings.packing import Packing, Plain, narrowly, stored_type
from coded_runtime.store.sources.files import File, FileArray, plain_file
from coded_runtime.store.sources.source import Lines, QuickSource, Source, count

_DIAGONAL_ROWS = 512


class _SharedSource:
    """The source that all views of one matrix share, which limits the passes over it.

    A slow source gives one pass to anyone, and a second to whoever will serve the matrix from then
    on. That is usually the encoding. Any other need copies it to a temporary file, unless it lies
    in a plain one already.
    """

    def __init__(self, source: Source) -> None:
        self.original = self.source = source
        self._passed = False
        self.column_reader: ColumnReader | None = None

    def for_pass(self, last: bool) -> Source:
        if self._passed and not last:
            return self.quick()
        self._passed = True
        return self.source

    def quick(self) -> QuickSource:
        if not isinstance(source := self.source, QuickSource):
            source = self.source = plain_file(source) or _copy_to_file(source)
        return source


@dataclass(frozen=True)
class _Window:
    """Some rows and columns of a source. It stands in for a NumPy view."""

    shared: _SharedSource
    rows: range
    columns: range
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.shared.original.dtype

    @property
    def T(self) -> _Window:
        return _Window(self.shared, self.columns, self.rows, not self.transposed)

    def __getitem__(self, rows: slice) -> _Window:
        return replace(self, rows=self.rows[rows])

    def take(self, rows: Lines, columns: Lines) -> NDArray[Any]:
        if self.transposed:
            return self.T.take(columns, rows).T
        rows, columns = _shifted(rows, self.rows), _shifted(columns, self.columns)
        if not (count(rows) and count(columns)):
            return np.empty((count(rows), count(columns)))
        reader = self.shared.column_reader
        if reader and not isinstance(columns, slice) and (found := reader(columns)) is not None:
            return np.asarray(found[rows])
        return self.shared.quick().take(rows, columns)

    def pieces(self, last: bool) -> Iterator[tuple[slice, slice, NDArray[Any]]]:
        if self.transposed:
            return ((down, across, piece.T) for across, down, piece in self.T.pieces(last))
        if self.shape == self.shared.source.shape:
            return self.shared.for_pass(last).pieces()
        across = slice(0, self.shape[1])
        return ((rows, across, self.take(rows, across)) for rows in pieces(*self.shape))


class ChunkedMatrix(DenseMatrix):
    """A dense matrix that is read from a source as needed. ``ChunkedMatrix.of`` reads nothing."""

    on_disk = True

    @classmethod
    def of(cls, source: Source, name: str) -> ChunkedMatrix:
        matrix = cls(_Window(_SharedSource(source), *map(range, source.shape)))  # type: ignore[arg-type]
        matrix.unchecked = name
        return matrix

    @property
    def source(self) -> Source:
        """The source that the matrix was made from."""
        return self._shared.original

    @property
    def names(self) -> list[str] | None:
        """The names of the columns, if the file has any."""
        return self.source.names

    @property
    def by_column(self) -> bool:
        return bool(self._values.transposed != self._shared.source.written_by_column)

    @property
    def packing(self) -> Packing:
        return (self.is_whole and self.source.packing) or super().packing

    @property
    def is_whole(self) -> bool:
        """Whether the matrix is its whole source, and not a slice, transpose or adjusted view."""
        plain = not self._adjustments and not self._values.transposed
        return plain and self.shape == self.source.shape

    @property
    def whole_source(self) -> Any:
        return self.source if self.is_whole else None

    @property
    def is_quick(self) -> bool:
        """Whether the matrix can be sliced in any way without a copy."""
        source = self._shared.source
        return isinstance(source, QuickSource) or source.place() is not None

    def serve_from(self, copy: QuickSource) -> None:
        """Read from ``copy`` from now on. It has the same entries, and is quicker to slice."""
        if self.is_whole:
            self._shared.source = copy

    def read_columns_from(self, reader: ColumnReader) -> None:
        if self.is_whole:
            self._shared.column_reader = reader

    def read(self, rows: Any = ALL, columns: Any = ALL) -> Array:
        """Read where ``rows`` and ``columns`` cross. Each is a slice or an array of indices."""
        return self._finished(self._values.take(rows, columns), rows, columns)

    def tiles(self, entries: int = 0, last: bool = False) -> Iterator[Tile]:
        """Yield tiles that follow the source's chunks, whatever ``entries`` is."""
        return super().tiles(entries, last)

    def packed_tiles(self) -> Iterator[Tile]:
        source: Any = self.source
        plain = isinstance(self.packing, Plain)
        return super().packed_tiles() if plain else source.packed_tiles()

    def diagonal(self) -> Array:
        spans = pieces(min(self.shape), 1, _DIAGONAL_ROWS)
        return np.concatenate([self.read(span, span).diagonal().copy() for span in spans])

    def columns(self, indices: Indices) -> DenseMatrix:
        return DenseMatrix(self.read(ALL, indices))

    def block(self, indices: Indices) -> DenseMatrix:
        return DenseMatrix(self.read(indices, indices))

    def identity(self) -> Any:
        return self

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        values = np.empty(self.shape, dtype)
        for rows, columns, tile in self.tiles():
            values[rows, columns] = tile
        return values

    def __repr__(self) -> str:
        return f"<matrix of shape {self.shape} from {self.source.name}>"

    @property
    def _shared(self) -> _SharedSource:
        shared: _SharedSource = self._values.shared
        return shared

    def _not_finite(self, row: int, column: int) -> InputError:
        place = f"row {row + 1}, column {column + 1} of {self.source.name}"
        return InputError(f"{super()._not_finite(row, column)}: {place}")

    def _changed(self) -> InputError:
        return self.source.changed()

    def _raw_tiles(self, entries: int, last: bool) -> Iterator[Tile]:
        return self._values.pieces(last)  # type: ignore[no-any-return]

    def _finished(self, raw: Any, rows: Lines, columns: Lines) -> Array:
        piece = np.asarray(raw, dtype=np.float64)
        for act, by in self._adjustments:  # each varies along one axis only
            piece = act(piece, by[rows, :1] if by.strides[0] else by[:1, columns])
        return piece


def _shifted(lines: Lines, window: range) -> Lines:
    if isinstance(lines, slice):
        return slice(window[lines].start, window[lines].start + len(window[lines]))
    return lines + window.start


def nameless_file(nbytes: int) -> File:
    """Open a temporary file with room for ``nbytes``. It lasts for as long as it is open."""
    folder = ScratchFolder()
    try:
        check_room(folder.path, nbytes)
        return File(folder.path / "copy", new=True)
    finally:
        folder.remove()


def _copy_to_file(source: Source) -> FileArray:
    def copied(packing: Packing) -> FileArray:
        copy: FileArray = packing.source(nameless_file(8 * packing.size), 0)
        copy.name = f"the copy of {source.name}"
        for rows, columns, piece in source.pieces():
            copy.put(rows, columns, piece)
        return copy

    with room_reported(None):
        return narrowly(
            copied, Plain(source.shape, source.written_by_column, stored_type(source.dtype))
        )
