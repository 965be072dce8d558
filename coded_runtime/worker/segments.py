"""Products with one segment of a block, in pieces, skipping columns where z is zero."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, pieces

Superseded: TypeAlias = Callable[[], bool]

# A product stops to look for a newer request after about a millisecond of work.
_PIECE_ENTRIES = 1 << 21
_VECTORS_PER_PASS = 8  # BLAS multiplies about this many in the time that reading the rows takes
_COLUMNS_PER_PIECE = 128  # with fewer, adding up the pieces costs as much as reading them
_ONE_BY_ONE = 4
_CACHE_FROM_ENTRIES = 1 << 14
_CACHE_SHARE = 8
_FILL_SHARE = 32


class DenseSegment:
    """Stored by row, which BLAS multiplies fastest.

    Picking columns out of rows is slow, but a sparse iterate keeps to nearly the same ones from
    round to round. So up to an eighth of them are copied side by side, and multiplied there.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self._cache = np.empty((0, 0))
        self._places = np.empty(0, dtype=np.intp)
        self._cached = 0

    def multiply(self, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        """With ``columns``, ``z`` holds the values of only those. None if superseded."""
        matrix = self._matrix
        if columns is not None:
            if matrix.size >= _CACHE_FROM_ENTRIES and self._admit(columns):
                matrix, columns = self._cache[:, : self._cached], self._places[columns]
            values, z = z, np.zeros((matrix.shape[1], *z.shape[1:]))
            z[columns] = values
        row_cost = matrix.shape[1] * math.ceil(math.prod(z.shape[1:]) / _VECTORS_PER_PASS)
        if len(matrix) * row_cost <= _PIECE_ENTRIES:
            return matrix @ z
        product = np.empty((len(matrix), *z.shape[1:]))
        for rows in pieces(len(matrix), row_cost, _PIECE_ENTRIES):
            if rows.start and superseded():
                return None
            product[rows] = matrix[rows] @ z
        return product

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


class PanelSegment:
    """Dense panels one below the other, each stored by column as its source was."""

    def __init__(self, values: Array, heights: list[int], width: int) -> None:
        self._rows = sum(heights)
        ends = itertools.pairwise(itertools.accumulate(heights, initial=0))
        self._panels = [
            (start, values[start * width : stop * width].reshape(width, stop - start))
            for start, stop in ends
        ]

    def multiply(self, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        """With ``columns``, ``z`` holds the values of only those. None if superseded."""
        product = np.zeros((*z.shape[1:], self._rows))
        # A few vectors go one by one, over pieces that stay in the cache.
        vectors = math.prod(z.shape[1:])
        passes = _ONE_BY_ONE if vectors <= _ONE_BY_ONE else math.ceil(vectors / _VECTORS_PER_PASS)
        entries = _PIECE_ENTRIES // passes
        for start, panel in self._panels:
            for rows in pieces(panel.shape[1], _COLUMNS_PER_PIECE, entries):
                sums = product[..., start + rows.start : start + rows.stop]
                for span in pieces(len(z), rows.stop - rows.start, entries):
                    if (rows.start or span.start) and superseded():
                        return None
                    piece = panel[span if columns is None else columns[span], rows]
                    sums += _weighted_sums(z[span].T, piece)
        return product.T


def _weighted_sums(weights: Array, lines: Array) -> Array:
    """For a few vectors, BLAS's matrix product would spend most of its time copying ``lines``."""
    if weights.ndim == 1 or len(weights) > _ONE_BY_ONE:
        return weights @ lines
    return (np.ascontiguousarray(weights)[:, np.newaxis] @ lines)[:, 0]


class SparseSegment:
    """Stored by column (CSC), so that columns can be picked directly."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def multiply(self, z: Array, columns: Any, superseded: Superseded) -> Array | None:
        """With ``columns``, ``z`` holds the values of only those. None if superseded."""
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
