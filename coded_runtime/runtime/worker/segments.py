"""Products with some rows of one segment of a block, skipping columns where z is zero.

With ``columns``, ``z`` holds the values of only those. A product is None if it was superseded.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import (
    CACHED_ENTRIES,
    FLOAT64,
    WIDENED_ENTRIES,
    Array,
    Indices,
    cached_spans,
    is_sparse,
    pieces,
    reuse_freed_tiles,
)
from coded_runtime.runtime.wire.codec import ProtocolError

Superseded: TypeAlias = Callable[[], bool]

# A product stops to look for a newer request after about a millisecond of work.
_PIECE_ENTRIES = 1 << 21
_VECTORS_PER_PASS = 8  # BLAS multiplies about this many in the time that reading the rows takes
_COLUMNS_PER_PIECE = 128  # with fewer, adding up the pieces costs as much as reading them
_ONE_BY_ONE = 4
_CACHE_FROM_ENTRIES = 1 << 14
_CACHE_SHARE = 8
_FILL_SHARE = 32
_LOOK_UP_SECONDS = 0.01
_TILES_AT_A_STRETCH = 4


class DenseSegment:
    """A dense segment stored by row, which BLAS multiplies fastest.

    Picking columns out of rows is slow, but a sparse iterate keeps to nearly the same ones from
    round to round. So up to an eighth of them are copied side by side, and multiplied there.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self._cache = np.empty((0, 0))
        self._places = np.empty(0, dtype=np.intp)
        self._cached = 0

    def multiply(self, span: slice, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        matrix = self._matrix
        if columns is not None:
            if matrix.size >= _CACHE_FROM_ENTRIES and self._admit(columns):
                matrix, columns = self._cache[:, : self._cached], self._places[columns]
            z = _with_zeros(z, columns, matrix.shape[1])
        matrix = matrix[span]
        row_cost = matrix.shape[1] * math.ceil(math.prod(z.shape[1:]) / _VECTORS_PER_PASS)
        if len(matrix) * row_cost <= _PIECE_ENTRIES:
            return matrix @ z
        product = np.empty((len(matrix), *z.shape[1:]))
        for rows in pieces(len(matrix), row_cost, _PIECE_ENTRIES):
            if rows.start and superseded():
                return None
            product[rows] = matrix[rows] @ z
        return product

    def rows(self, span: slice, superseded: Superseded) -> Array:
        return self._matrix[span]

    def take(self, rows: Indices) -> Array:
        return self._matrix[rows]

    def _admit(self, columns: Any) -> bool:
        """Copy in some of the missing columns, and say whether all are there now.

        Only a few come in for each request, which bounds the loss when z jumps about.
        """
        rows, width = self._matrix.shape
        capacity = width // _CACHE_SHARE
        if len(columns) > capacity:
            return False
        if not len(self._places):
            self._cache, self._places = np.empty((rows, capacity)), np.full(width, -1)
        missing = columns[self._places[columns] < 0]
        if self._cached + len(missing) > min(capacity, 4 * len(columns) + 64):
            self._places[:], self._cached, missing = -1, 0, columns
        admitted = missing[: max(1, min(width // _FILL_SHARE, _PIECE_ENTRIES // rows))]
        if len(admitted):
            start, self._cached = self._cached, self._cached + len(admitted)
            self._cache[:, start : self._cached] = self._matrix.take(admitted, axis=1)
            self._places[admitted] = np.arange(start, self._cached)
        return len(admitted) == len(missing)


class WidenedSegment:
    """A dense segment in any format.

    Each tile is widened to float64 and multiplied in the cache.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        reuse_freed_tiles()

    def multiply(self, span: slice, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        matrix, vectors = self._matrix[span], np.ascontiguousarray(z.T)
        product = np.zeros((*z.shape[1:], matrix.shape[0]))
        by_column = matrix.strides[0] < matrix.strides[1]
        tiles = cached_spans((matrix.shape[0], len(z)), by_column, WIDENED_ENTRIES)
        for number, (rows, own) in enumerate(tiles, 1):
            if not number % _TILES_AT_A_STRETCH and superseded():
                return None
            tile = np.asarray(matrix[rows, own if columns is None else columns[own]], np.float64)
            # BLAS multiplies small matrices without copying them.
            for part in pieces(
                tile.shape[1], len(tile), tile.size if by_column else CACHED_ENTRIES
            ):
                product[..., rows] += _weighted_sums(vectors[..., own][..., part], tile[:, part].T)
        return product.T

    def rows(self, span: slice, superseded: Superseded) -> Any:
        return self._matrix[span]

    def take(self, rows: Indices) -> Array:
        return np.asarray(self._matrix[rows], np.float64)


class PanelSegment:
    """Dense panels one below the other, each stored by column as its source was."""

    def __init__(self, values: Array, heights: list[int], width: int) -> None:
        ends = itertools.pairwise(itertools.accumulate(heights, initial=0))
        self._panels = [
            (start, values[start * width : stop * width].reshape(width, stop - start))
            for start, stop in ends
        ]

    def multiply(self, span: slice, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        product = np.zeros((*z.shape[1:], span.stop - span.start))
        # A few vectors go one by one, over pieces that stay in the cache.
        vectors = math.prod(z.shape[1:])
        passes = _ONE_BY_ONE if vectors <= _ONE_BY_ONE else math.ceil(vectors / _VECTORS_PER_PASS)
        entries = _PIECE_ENTRIES // passes
        begun = False
        for first, whole in self._panels:
            panel = whole[:, max(0, span.start - first) : max(0, span.stop - first)]
            start = max(0, first - span.start)
            for rows in pieces(panel.shape[1], _COLUMNS_PER_PIECE, entries):
                sums = product[..., start + rows.start : start + rows.stop]
                for lines in pieces(len(z), rows.stop - rows.start, entries):
                    if begun and superseded():
                        return None
                    piece = panel[lines if columns is None else columns[lines], rows]
                    sums += _weighted_sums(z[lines].T, piece)
                    begun = True
        return product.T

    def take(self, rows: Indices) -> Array:
        found = (
            panel.take(rows[(first <= rows) & (rows < first + panel.shape[1])] - first, axis=1)
            for first, panel in self._panels
        )
        return np.hstack(list(found)).T


def _weighted_sums(weights: Array, lines: Array) -> Array:
    """Compute ``weights @ lines``, one vector at a time if few, as BLAS would copy ``lines``."""
    if weights.ndim == 1 or len(weights) > _ONE_BY_ONE:
        return weights @ lines
    return (np.ascontiguousarray(weights)[:, np.newaxis] @ lines)[:, 0]


class SparseSegment:
    """A sparse segment stored by column (CSC), so that columns can be picked directly.

    Once only some of its rows are asked for, it is stored by row instead.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._conversion: Future[Any] | None = None

    def multiply(self, span: slice, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        matrix = self._matrix
        if matrix.format == "csc" and span.stop - span.start == matrix.shape[0]:
            return self._by_columns(z, columns, superseded)
        if matrix.format == "csc" and not self._convert(superseded):
            return None
        z = np.ascontiguousarray(z if columns is None else _with_zeros(z, columns, matrix.shape[1]))
        product = np.empty((span.stop - span.start, *z.shape[1:]))
        row_cost = matrix.nnz * math.prod(z.shape[1:]) // max(1, matrix.shape[0])
        for rows in pieces(len(product), row_cost, _PIECE_ENTRIES):
            if rows.start and superseded():
                return None
            product[rows] = self._rows(span.start + rows.start, span.start + rows.stop) @ z
        return product

    def rows(self, span: slice, superseded: Superseded) -> Any:
        if self._matrix.format == "csc" and not self._convert(superseded):
            return None
        return self._rows(span.start, span.stop)

    def take(self, rows: Indices) -> Any:
        return self._matrix[rows]

    def _by_columns(self, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        matrix = self._matrix
        # Slicing a sparse matrix copies it, so its pieces are larger.
        column_cost = matrix.nnz * math.prod(z.shape[1:]) // max(1, matrix.shape[1])
        spans = pieces(len(z), column_cost, 8 * _PIECE_ENTRIES)
        if columns is None and len(spans) == 1:
            return np.asarray(matrix @ z)
        product = np.zeros((matrix.shape[0], *z.shape[1:]))
        for span in spans:
            if span.start and superseded():
                return None
            product += matrix[:, span if columns is None else columns[span]] @ z[span]
        return product

    def _convert(self, superseded: Superseded) -> bool:
        """Convert to CSR on another thread, as that may take longer than a worker may be silent."""
        if self._conversion is None:
            thread = ThreadPoolExecutor(1)
            self._conversion = thread.submit(self._matrix.tocsr)
            thread.shutdown(wait=False)
        while not wait([self._conversion], _LOOK_UP_SECONDS).done:
            if superseded():
                return False
        conversion, self._conversion = self._conversion, None
        self._matrix = conversion.result()
        return True

    def _rows(self, start: int, stop: int) -> Any:
        """A view of some rows. Slicing would copy the entries, and so would SciPy's constructor."""
        matrix = self._matrix
        view, pointers = (
            type(matrix)((stop - start, matrix.shape[1])),
            matrix.indptr[start : stop + 1],
        )
        own = slice(pointers[0], pointers[-1])
        view.data, view.indices, view.indptr = (
            matrix.data[own],
            matrix.indices[own],
            pointers - own.start,
        )
        return view


class JoinedSegment:
    """Chunks one below the other, each of which stays where it was read or mapped."""

    def __init__(self, chunks: Sequence[Any]) -> None:
        self._parts = [segment_of(lines) for lines in chunks]
        self.edges = list(itertools.accumulate((lines.shape[0] for lines in chunks), initial=0))

    def multiply(self, span: slice, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        products = [z[:0]]
        for part, rows in self._crossed(span):
            if products[1:] and superseded():
                return None
            if (product := part.multiply(rows, z, columns, superseded)) is None:
                return None
            products.append(product)
        return np.concatenate(products)

    def rows(self, span: slice, superseded: Superseded) -> Any:
        """The rows of a span that crosses none of the ``edges``."""
        ((part, rows),) = self._crossed(span)
        return part.rows(rows, superseded)

    def take(self, rows: Indices) -> Any:
        return take_rows(self._parts, self.edges, rows)

    def _crossed(self, span: slice) -> Iterator[tuple[Whole, slice]]:
        for part, (first, stop) in zip(self._parts, itertools.pairwise(self.edges), strict=True):
            if first < span.stop and span.start < stop:
                yield part, slice(max(span.start, first) - first, min(span.stop, stop) - first)


Whole: TypeAlias = DenseSegment | SparseSegment | WidenedSegment


def segment_of(lines: Any) -> Whole:
    """The kind of segment that multiplies these rows fastest."""
    if is_sparse(lines):
        return SparseSegment(lines)
    plain = isinstance(lines, np.ndarray) and lines.dtype == FLOAT64 and lines.flags.c_contiguous
    return DenseSegment(lines) if plain else WidenedSegment(lines)


def take_rows(segments: Sequence[Any], edges: Sequence[int], rows: Indices) -> Any:
    """Some rising rows of segments that lie one below the other, as one dense or sparse array."""
    taken = [
        segment.take(own - first)
        for segment, (first, stop) in zip(segments, itertools.pairwise(edges), strict=True)
        if len(own := rows[(first <= rows) & (rows < stop)])
    ]
    if len({each.shape[1] for each in taken}) > 1:
        raise ProtocolError("the rows of a piece differ in length")
    if any(map(is_sparse, taken)):
        from scipy.sparse import csr_array, vstack

        return vstack([csr_array(each) for each in taken], format="csr")
    return np.concatenate(taken)


def _with_zeros(values: Array, columns: Any, width: int) -> Array:
    z = np.zeros((width, *values.shape[1:]))
    z[columns] = values
    return z
