"""A sparse matrix that stays on a disk, and is read a band of lines at a time."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices, all_ones
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.matrices.sparse import SparseMatrix
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.sources.source import Lines, count, shifted, within
from coded_runtime.store.sources.sparse_source import Band, cut_lines

FULLEST = 1000
"""A working set is expected to hold columns like this many fullest ones, which pull hardest."""


class _StoredLines:
    """The bands of a sparse source, which all views of one matrix share."""

    def __init__(self, source: Any) -> None:
        self.source, self.packing = source, source.packing

    @cached_property
    def bands(self) -> list[Band]:
        return sorted(self.source.bands(), key=lambda band: (band.span.start, band.lines.start))

    @cached_property
    def counts(self) -> tuple[Indices, Indices]:
        """The entries in each line, and at each place along the lines."""
        lines, places = (np.zeros(n, np.intp) for n in (self.packing.lines, self.packing.length))
        for band in self.bands:
            values = band.read()
            lines[band.lines] += np.diff(values.indptr)
            places[band.span] += np.bincount(values.indices, minlength=count(band.span))
        return lines, places

    def take(self, lines: Lines, places: Lines) -> Any:
        """Read some places of some lines, as CSR. Indices must rise."""
        strips = []
        for _, same in itertools.groupby(self.bands, lambda band: band.span.start):
            found = ((b, within(lines, b.lines)[1], within(places, b.span)[1]) for b in same)
            if taken := [_picked(b.read(), *own) for b, *own in found if all(map(count, own))]:
                strips.append(sparse.vstack(taken, format="csr") if taken[1:] else taken[0])
        if not strips:
            return sparse.csr_array((count(lines), count(places)), dtype=self.packing.dtype)
        return sparse.csr_array(sparse.hstack(strips, format="csr") if strips[1:] else strips[0])


@dataclass(frozen=True)
class _View:
    """Some stored lines and a span of them. Lines are the view's rows unless ``by_column``."""

    lines: slice
    span: slice
    by_column: bool
    adjustments: tuple[tuple[Callable[[Array, Array], Array], bool, Array], ...] = ()
    """Operations on the stored entries, each with a value for every line or every place."""

    def oriented(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """Turn (rows, columns) into (lines, places), or back again."""
        return (columns, rows) if self.by_column else (rows, columns)


class StreamedMatrix(Matrix):
    """A sparse matrix on disk. ``of`` makes one from a source with clean and finite ``bands``."""

    fills_in = on_disk = True

    def __init__(self, stored: _StoredLines, view: _View) -> None:
        self._stored, self._view = stored, view
        self.shape = view.oriented(count(view.lines), count(view.span))
        self.single_precision = stored.packing.dtype == np.float32

    @classmethod
    def of(cls, source: Any) -> StreamedMatrix:
        stored = _StoredLines(source)
        lines, span = slice(0, stored.packing.lines), slice(0, stored.packing.length)
        return cls(stored, _View(lines, span, source.by_column))

    @property
    def source(self) -> Any:
        return self._stored.source

    @property
    def names(self) -> list[str] | None:
        return self.source.names  # type: ignore[no-any-return]

    @property
    def is_whole(self) -> bool:
        view, source = self._view, self.source
        return (self.shape, view.by_column, view.adjustments) == (
            source.shape,
            source.by_column,
            (),
        )

    @property
    def whole_source(self) -> Any:
        return self.source if self.is_whole else None

    @cached_property
    def entries(self) -> int:
        if self.shape in (self.source.shape, self.source.shape[::-1]):
            return int(self._stored.packing.entries)
        return int(min(each.sum() for each in self._counts))

    @property
    def height(self) -> float:
        return max(1.0, float(np.sort(self._counts[1])[-FULLEST:].mean()))

    @property
    def nbytes(self) -> int:
        return 12 * self.entries + 4 * (min(self.shape) + 1)

    @property
    def packing(self) -> Compressed:
        dtype = np.dtype(np.float64) if self._view.adjustments else self._stored.packing.dtype
        return Compressed(self.shape, self._view.by_column, dtype, self.entries)

    def packing_of(self, rows: slice, columns: slice) -> Compressed:
        return self[rows].T[columns].T.packing

    @cached_property
    def largest(self) -> float:
        return max((SparseMatrix(tile).largest for _, _, tile in self._wide_tiles()), default=0.0)

    @property
    def T(self) -> StreamedMatrix:
        return StreamedMatrix(self._stored, replace(self._view, by_column=not self._view.by_column))

    def __getitem__(self, rows: slice) -> StreamedMatrix:
        view, own = self._view, range(self.shape[0])[rows]
        axis = "span" if view.by_column else "lines"
        moved: Any = shifted(slice(own.start, own.start + len(own)), getattr(view, axis).start)
        return StreamedMatrix(self._stored, replace(view, **{axis: moved}))

    def __matmul__(self, x: Array) -> Array:
        product = np.zeros((self.shape[0], *x.shape[1:]))
        for rows, columns, tile in self._wide_tiles():
            product[rows] += tile @ x[columns]
        return product

    def array(self) -> Any:
        return self._wide(*self._everything)

    def row_pieces(self) -> Iterator[tuple[slice, Any]]:
        for rows in cut_lines(_ends(self._counts[0])):
            yield rows, self._wide(rows, self._everything[1]).tocsr()

    def diagonal(self) -> Array:
        diagonal = np.zeros(min(self.shape))
        for rows, columns, tile in self._wide_tiles():
            found = tile.diagonal(rows.start - columns.start)
            diagonal[max(rows.start, columns.start) :][: len(found)] = found
        return diagonal

    def columns(self, indices: Indices) -> SparseMatrix:
        wanted, places = np.unique(indices, return_inverse=True)
        taken = self._take(self._everything[0], wanted).tocsc()
        taken = taken if np.array_equal(wanted, indices) else taken[:, places]
        return SparseMatrix(_in_float64(taken))

    def cut(self, count: int) -> list[tuple[slice, Matrix]]:
        return SparseMatrix(self.array()).cut(count)

    def row_edges(self, count: int) -> list[int]:
        work = _ends(self._counts[0] + 1)
        edges: list[int] = np.searchsorted(work, work[-1] * np.arange(count + 1) // count).tolist()
        return edges

    def measure(self, weights: Array) -> Moments:
        """Find the moments in a loaded matrix's order of sums, which checkpoints depend on."""
        heaviest, total = int(weights.argmax()), weights.sum()
        origin = self[heaviest : heaviest + 1].array().toarray()[0] * self._is_full(weights)
        sums, squares = np.zeros((2, self.shape[1]))
        for rows, columns, values in self._stored_entries():
            moved, own = values - origin[columns], weights[rows]
            np.add.at(sums, columns, moved * own)
            np.add.at(squares, columns, moved**2 * own)
        return Moments(origin + sums / total, np.maximum(squares - sums**2 / total, 0.0))

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[StreamedMatrix, Array]:
        view = self._view
        applied = shifts * self._is_full(row_scales) if shifts.any() else shifts
        wanted = [(operator.sub, view.by_column, applied)] * bool(applied.any())
        wanted += [(operator.mul, not view.by_column, row_scales)] * (not all_ones(row_scales))
        added = tuple(
            (act, on_lines, np.r_[np.zeros((view.lines if on_lines else view.span).start), by])
            for act, on_lines, by in wanted
        )
        adjusted = StreamedMatrix(self._stored, replace(view, adjustments=view.adjustments + added))
        return adjusted if added else self, shifts - applied

    def identity(self) -> Any:
        return self

    def packed_tiles(self) -> Iterator[tuple[slice, slice, Any]]:
        return self._tiles(self._take)

    def __repr__(self) -> str:
        return f"<sparse matrix of shape {self.shape} from {self.source.name}>"

    @property
    def _counts(self) -> tuple[Indices, Indices]:
        """The entries in each row and each column, counted across the whole stored matrix."""
        view, (lines, places) = self._view, self._stored.counts
        return view.oriented(lines[view.lines], places[view.span])

    @property
    def _everything(self) -> tuple[slice, slice]:
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    def _is_full(self, weights: Array) -> Any:
        """Whether each column has an entry in every row that counts."""
        counts, counted = self._counts[1], weights != 0
        if not (counted.all() and self._keeps_all_rows):
            counts = np.zeros_like(counts)
            for rows, columns, _ in self._stored_entries():
                counts += np.bincount(columns[counted[rows]], minlength=len(counts))
        return counts == counted.sum()

    @property
    def _keeps_all_rows(self) -> bool:
        packing = self._stored.packing
        return bool(self.shape[0] == self._view.oriented(packing.lines, packing.length)[0])

    def _stored_entries(self) -> Iterator[tuple[Indices, Indices, Array]]:
        """Yield the rows, columns and values of the stored entries, a tile at a time."""
        for rows, columns, tile in self._wide_tiles():
            down, across = tile.tocoo(copy=False).coords
            yield down + rows.start, across + columns.start, tile.data

    def _tiles(self, take: Callable[[Lines, Lines], Any]) -> Iterator[tuple[slice, slice, Any]]:
        """Yield tiles of whole lines, in order."""
        view = self._view
        for lines in cut_lines(_ends(self._stored.counts[0][view.lines])):
            rows, columns = view.oriented(lines, slice(0, count(view.span)))
            yield rows, columns, take(rows, columns)

    def _wide_tiles(self) -> Iterator[tuple[slice, slice, Any]]:
        return self._tiles(self._wide)

    def _wide(self, rows: Lines, columns: Lines) -> Any:
        return _in_float64(self._take(rows, columns))

    def _take(self, rows: Lines, columns: Lines) -> Any:
        view = self._view
        lines, places = view.oriented(rows, columns)
        lines, places = shifted(lines, view.lines.start), shifted(places, view.span.start)
        taken = self._stored.take(lines, places)
        for act, on_lines, by in view.adjustments:
            each = (
                np.repeat(by[lines], np.diff(taken.indptr))
                if on_lines
                else by[places][taken.indices]
            )
            taken.data = act(taken.data, each)
        return taken.T if view.by_column else taken


def _picked(values: Any, lines: Lines, places: Lines) -> Any:
    values = values if count(lines) == values.shape[0] else values[lines]
    return values if count(places) == values.shape[1] else values[:, places]


def _in_float64(values: Any) -> Any:
    values.data = values.data.astype(np.float64, copy=False)  # SciPy would copy the indices too
    return values


def _ends(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)])
