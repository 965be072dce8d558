"""A dense matrix, read a piece at a time so that it is never copied whole."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import FLOAT64, Array, Indices, pieces
from coded_runtime.matrices.matrix import Matrix, Mixing, Moments

ALL = slice(None)

_TILE_ENTRIES = 1 << 16  # several passes over one tile then find it in the cache
# BLAS threads would save a mid-sized product a fraction of a millisecond, and then spin on cores
# that local workers need. So it goes in pieces that are too small for them.
_UNTHREADED_ENTRIES = 1 << 17
_THREADS_PAY_FROM = 1 << 22

_Adjustment: TypeAlias = tuple[np.ufunc, Array]


class DenseMatrix(Matrix):
    """``values`` keeps its dtype and memory order. Adjustments are made to each piece as read."""

    fills_in = False

    def __init__(self, values: NDArray[Any], adjustments: Sequence[_Adjustment] = ()) -> None:
        self._values, self._adjustments = values, adjustments
        self.shape = (values.shape[0], values.shape[1])
        self.single_precision = values.dtype == np.float32
        self._plain = not adjustments and values.dtype == FLOAT64

    @property
    def entries(self) -> int:
        return self._values.size

    @cached_property
    def largest(self) -> float:
        extremes = [(tile.max(), -tile.min()) for _, _, tile in self.tiles()]
        return float(np.max(extremes, initial=0.0))

    @property
    def T(self) -> DenseMatrix:
        return DenseMatrix(self._values.T, [(act, by.T) for act, by in self._adjustments])

    def __getitem__(self, rows: slice) -> DenseMatrix:
        return DenseMatrix(self._values[rows], [(act, by[rows]) for act, by in self._adjustments])

    def __matmul__(self, x: Array) -> Array:
        if self._plain and not _UNTHREADED_ENTRIES < self._values.size <= _THREADS_PAY_FROM:
            return np.asarray(self._values @ x)
        product = np.zeros((self.shape[0], *x.shape[1:]))
        for rows, columns, tile in self.tiles(_UNTHREADED_ENTRIES):
            product[rows] += tile @ x[columns]
        return product

    def read(self, rows: Any = ALL, columns: Any = ALL) -> Array:
        """Some entries in float64. The result may be a view of the caller's memory."""
        piece = np.asarray(self._values[rows, columns], dtype=np.float64)
        for act, by in self._adjustments:
            piece = act(piece, by[rows, columns])
        return piece

    def tiles(self, entries: int = _TILE_ENTRIES) -> Iterator[tuple[slice, slice, Array]]:
        """Pieces that cover it, in the order in which it lies in memory."""
        height, width = self.shape
        if not self._values.size:
            return iter(())
        if abs(self._values.strides[0]) < abs(self._values.strides[1]):
            return ((ALL, span, self.read(ALL, span)) for span in pieces(width, height, entries))
        return ((span, ALL, self.read(span)) for span in pieces(height, width, entries))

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
        # Measured from one of its own rows, a large mean cannot cancel the spread.
        origin = self.read(int(weights.argmax()))
        sums, squares = np.zeros((2, self.shape[1]))
        for rows, columns, tile in self.tiles():
            moved = tile - origin[columns]
            sums[columns] += weights[rows] @ moved
            squares[columns] += weights[rows] @ np.square(moved, out=moved)
        means = sums / weights.sum()
        return Moments(origin + means, np.maximum(squares - sums * means, 0.0))

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[DenseMatrix, Array]:
        wanted = ((np.subtract, shifts), (np.multiply, row_scales[:, np.newaxis]))
        added = [
            (act, np.broadcast_to(by, self.shape))
            for (act, by), neutral in zip(wanted, (0.0, 1.0), strict=True)
            if (by != neutral).any()
        ]
        return DenseMatrix(self._values, [*self._adjustments, *added]), np.zeros_like(shifts)

    def mixed(self, mixings: Sequence[Mixing]) -> Iterator[tuple[int, Matrix]]:
        width = self.shape[1]
        for rows, parity, holders in mixings:
            height = (rows.stop - rows.start) // parity.shape[1]
            starts = range(rows.start, rows.stop, height)
            for span in pieces(height, len(holders) * width):
                stripes = np.empty((len(starts), span.stop - span.start, width))
                for stripe, start in zip(stripes, starts, strict=True):
                    stripe[:] = self.read(slice(start + span.start, start + span.stop))
                coded = [*stripes, *np.tensordot(parity, stripes, 1)]
                yield from zip(holders, map(DenseMatrix, coded), strict=True)

    def flattened(self) -> tuple[int, Iterable[Array]]:
        return 0, (piece for _, piece in self.row_pieces())

    def identity(self) -> Any:
        return self._values
