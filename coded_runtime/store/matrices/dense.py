"""A dense matrix, read a piece at a time so that it is never copied whole."""

from __future__ import annotations

import contextvars
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from coded_runtime.arrays import (
    CACHED_ENTRIES,
    FLOAT64,
    Array,
    Indices,
    cached_spans,
    not_finite,
    ones,
    pieces,
)
from coded_runtime.errors import InputError
from coded_runtime.machine import usable_cores
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.packings.packing import Packing, Plain, stored_type

ALL = slice(None)
LARGE_ENTRIES = 1 << 22
"""Above so many entries, checking, measuring and encoding share one pass over a matrix."""

# This tile size sets the order of the moments' sums. Stored checkpoints depend on that order.
_SURVEYED_ENTRIES = 1 << 20
# BLAS threads would save a mid-sized product a fraction of a millisecond, and then spin on cores
# that local workers need. So it goes in pieces that are too small for them.
_UNTHREADED_ENTRIES = 1 << 17
_THREADS_PAY_FROM = 1 << 22

_Adjustment: TypeAlias = tuple[np.ufunc, Array]
Tile: TypeAlias = tuple[slice, slice, Array]
"""Some rows, some columns, and the entries where they cross."""

_MOST_THREADS = 4
_MOST_ENTRIES = 1 << 23

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def on_threads(
    work: Callable[[_Item], _Value],
    items: Iterable[_Item],
    entries: Callable[[_Item], int] = lambda item: 0,
) -> Iterator[_Value]:
    """``map``, with a few items under way at once, and fewer if they hold many ``entries``.

    The calling thread alone draws the items, so their source need not be safe for threads.
    """
    threads = min(_MOST_THREADS, usable_cores())
    under_way: deque[tuple[Future[_Value], int]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            # NumPy keeps its error settings in the context.
            future = pool.submit(contextvars.copy_context().run, work, item)
            under_way.append((future, entries(item)))
            while len(under_way) > 2 * threads or sum(n for _, n in under_way) > _MOST_ENTRIES:
                yield under_way.popleft()[0].result()
        while under_way:
            yield under_way.popleft()[0].result()


def tile_entries(tile: Tile) -> int:
    return tile[2].size


class NotFiniteError(Exception):
    """An entry is NaN or infinite. The arguments are its row and column."""


class Findings(NamedTuple):
    columns: slice
    largest: float
    sums: Array
    squares: Array


class Survey:
    """One pass over a dense matrix, which finds its largest entry and its moments.

    Each column is measured from its ``origin``, which is one of its own entries. A large mean then
    cannot cancel the spread. The origin must be set before a tile is examined.
    """

    def __init__(self, weights: Array, origin: Array) -> None:
        self.origin, self.largest = origin, 0.0
        self._weights = weights
        self._sums, self._squares = np.zeros((2, len(origin)))

    def examine(self, tile: Tile) -> Findings:
        """Measure one tile. Any thread may call this."""
        rows, columns, values = tile
        origin, weights = self.origin[columns], np.ascontiguousarray(self._weights[rows])
        (sums, squares), largest = np.zeros((2, len(origin))), 0.0
        for down, across in cached_spans(
            values.shape, abs(values.strides[0]) < abs(values.strides[1])
        ):
            part = values[down, across]
            moved = part - origin[across]
            extreme = max(float(part.max()), -float(part.min()))
            if not math.isfinite(extreme):
                row, column = np.argwhere(~np.isfinite(values))[0]
                raise NotFiniteError(rows.start + row, columns.start + column)
            largest = max(largest, extreme)
            sums[across] += weights[down] @ moved
            squares[across] += weights[down] @ np.square(moved, out=moved)
        return Findings(columns, largest, sums, squares)

    def add(self, findings: Findings) -> None:
        self.largest = max(self.largest, findings.largest)
        self._sums[findings.columns] += findings.sums
        self._squares[findings.columns] += findings.squares

    @property
    def moments(self) -> Moments:
        means = self._sums / self._weights.sum()
        return Moments(self.origin + means, np.maximum(self._squares - self._sums * means, 0.0))


class DenseMatrix(Matrix):
    """A dense matrix that keeps its dtype and memory order.

    Each piece is adjusted as it is read.
    """

    fills_in = False

    def __init__(self, values: Any, adjustments: Sequence[_Adjustment] = ()) -> None:
        self._values, self._adjustments = values, adjustments
        self.shape = (values.shape[0], values.shape[1])
        self.single_precision = values.dtype == np.float32
        self._plain = not adjustments and values.dtype == FLOAT64 and not self.on_disk

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_large(self) -> bool:
        return self.on_disk or is_large(self.shape)

    @property
    def by_column(self) -> bool:
        """Whether each column's entries lie side by side in memory."""
        return bool(abs(self._values.strides[0]) < abs(self._values.strides[1]))

    @property
    def packing(self) -> Packing:
        narrow = self.is_large and not self._adjustments
        return Plain(
            self.shape, self.by_column, stored_type(self._values.dtype if narrow else float)
        )

    @cached_property
    def largest(self) -> float:
        if self.unchecked:
            return self._first_pass()[0]
        extremes = [(tile.max(), -tile.min()) for _, _, tile in self.tiles()]
        return float(np.max(extremes, initial=0.0))

    @cached_property
    def plain_moments(self) -> Moments:
        return self._first_pass()[1] if self.unchecked else self.measure(ones(self.shape[0]))

    def copy_out(self, write: Callable[[Tile], None]) -> None:
        """Hand all its tiles to ``write``, in their own type and on several threads.

        The same pass measures it.
        """
        before = vars(self).get("plain_moments")
        after = self._first_pass(write)[1]
        if before and not np.allclose(before, after, 1e-6, 1e-9 * self.largest, equal_nan=True):
            raise self._changed()

    def packed_tiles(self) -> Iterator[Tile]:
        return (self.tiles if self._adjustments else self._raw_tiles)(_SURVEYED_ENTRIES, False)

    @property
    def T(self) -> Self:
        return type(self)(self._values.T, [(act, by.T) for act, by in self._adjustments])

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self._values[rows], [(act, by[rows]) for act, by in self._adjustments])

    def __matmul__(self, x: Array) -> Array:
        if self._plain and not _UNTHREADED_ENTRIES < self._values.size <= _THREADS_PAY_FROM:
            return np.asarray(self._values @ x)
        product = np.zeros((self.shape[0], *x.shape[1:]))
        for rows, columns, tile in self.tiles(_UNTHREADED_ENTRIES):
            product[rows] += tile @ x[columns]
        return product

    def read(self, rows: Any = ALL, columns: Any = ALL) -> Array:
        """Some entries in float64. The result may be a view of the caller's memory."""
        return self._finished(self._values[rows, columns], rows, columns)

    def tiles(self, entries: int = CACHED_ENTRIES, last: bool = False) -> Iterator[Tile]:
        """Yield tiles that cover the matrix in memory order. ``last`` marks a pass that copies."""
        return ((r, c, self._finished(raw, r, c)) for r, c, raw in self._raw_tiles(entries, last))

    def array(self) -> Array:
        return self.read()

    def row_pieces(self) -> Iterator[tuple[slice, Array]]:
        return ((rows, self.read(rows)) for rows in pieces(*self.shape))

    def diagonal(self) -> Array:
        places = np.arange(min(self.shape))
        return self.read(places, places)

    def columns(self, indices: Indices) -> DenseMatrix:
        if self._values.flags.c_contiguous:  # unlike indexing, this reads row by row
            taken = np.asarray(self._values.take(indices, axis=1), dtype=np.float64)
            for act, by in self._adjustments:
                act(taken, by[:, :1] if not by.strides[1] else by[:1, indices], out=taken)
            return DenseMatrix(taken)
        return DenseMatrix(self.read(ALL, indices))

    def block(self, indices: Indices) -> DenseMatrix:
        return DenseMatrix(self.read(*np.ix_(indices, indices)))

    def measure(self, weights: Array) -> Moments:
        if self.unchecked:
            self._first_pass()
        return self._survey(weights).moments

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[DenseMatrix, Array]:
        wanted = ((np.subtract, shifts), (np.multiply, row_scales[:, np.newaxis]))
        added = [
            (act, np.broadcast_to(by, self.shape))
            for (act, by), neutral in zip(wanted, (0.0, 1.0), strict=True)
            if ((by if by.strides[0] else by[:1]) != neutral).any()
        ]
        return type(self)(self._values, [*self._adjustments, *added]), np.zeros_like(shifts)

    def identity(self) -> Any:
        return self._values

    def _raw_tiles(self, entries: int, last: bool) -> Iterator[Tile]:
        height, width = self.shape if self.entries else (0, 0)
        if self.by_column:
            spans = ((slice(0, height), span) for span in pieces(width, height, entries))
        else:
            spans = ((span, slice(0, width)) for span in pieces(height, width, entries))
        return ((rows, columns, self._values[rows, columns]) for rows, columns in spans)

    def _finished(self, raw: Any, rows: Any, columns: Any) -> Array:
        piece = np.asarray(raw, dtype=np.float64)
        for act, by in self._adjustments:
            piece = act(piece, by[rows, columns])
        return piece

    def _first_pass(self, write: Callable[[Tile], None] | None = None) -> tuple[float, Moments]:
        with np.errstate(all="ignore"):  # whatever overflows is refused by its magnitude
            survey = self._survey(ones(self.shape[0]), write)
            self.know(survey.largest, survey.moments)
        return self.largest, self.plain_moments

    def _survey(self, weights: Array, write: Callable[[Tile], None] | None = None) -> Survey:
        heaviest = int(weights.argmax()) if weights.strides[0] else 0
        origin = self.read(slice(heaviest, heaviest + 1))[0] if heaviest else None
        survey = Survey(weights, np.zeros(self.shape[1]) if origin is None else origin)

        def tiles() -> Iterator[Tile]:
            for rows, columns, values in self._raw_tiles(_SURVEYED_ENTRIES, write is not None):
                if self._adjustments or values.dtype != stored_type(values.dtype):
                    values = self._finished(values, rows, columns)
                if origin is None and not rows.start:
                    survey.origin[columns] = values[0]
                yield rows, columns, values

        def examine(tile: Tile) -> Findings:
            findings = survey.examine(tile)
            if write is not None:
                write(tile)
            return findings

        found = (
            on_threads(examine, tiles(), tile_entries) if self.is_large else map(examine, tiles())
        )
        try:
            for findings in found:
                survey.add(findings)
        except NotFiniteError as place:
            raise (self._not_finite(*place.args) if self.unchecked else self._changed()) from None
        return survey

    def _not_finite(self, row: int, column: int) -> InputError:
        return not_finite(self.unchecked, row, column)

    def _changed(self) -> InputError:
        return InputError("the matrix changed while it was read")


def is_large(shape: Sequence[int]) -> bool:
    return shape[0] * shape[1] > LARGE_ENTRIES
