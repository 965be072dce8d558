"""What one pass over a chunk finds: its columns' moments, its largest entry and its check sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, cached_spans, is_sparse, pieces
from coded_runtime.store.checks import random_weights, usable_sizes, weighted_sums
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Moments

_LARGEST = 1e140  # the squares of larger entries might overflow when they are added up
LEAST_SPREAD = 1e-2  # of a column's sum of squares; below it, subtracting the mean costs digits
_ALIKE = 2.0**10


class Measures(NamedTuple):
    """With B the chunk's lines as rows, s the ``weights`` and t = s'B, a true y = Bz has s'y = tz.

    A chunk that is only summed over has no weights and no check sums.
    """

    largest: float
    means: Array
    squares: Array
    """The sum of squares of each of the source's columns in the chunk, about its mean there."""
    weights: Array
    check_sums: Array
    check_squares: Array
    """At least each column's sum of squares in diag(s) B."""

    def as_values(self) -> Array:
        return np.concatenate([[self.largest], *self[1:]])

    @classmethod
    def parse(cls, values: Array, shape: tuple[int, int], transposed: bool, checked: bool) -> Any:
        """The inverse of ``as_values``, for lines of this shape. None if the values do not fit."""
        columns, (lines, width) = shape[not transposed], shape if checked else (0, 0)
        ends = np.cumsum([1, columns, columns, lines, width, width])
        if len(values) != ends[-1]:
            return None
        found = cls(float(values[0]), *np.split(values, ends[:-1])[1:])
        sizes = np.r_[found.largest, found.squares, found.check_squares]
        return found if (sizes >= 0).all() and found.weights.all() else None

    def agree_with(self, other: Measures) -> bool:
        """Whether two passes can have seen the same values."""
        spread = np.sqrt(self.squares) + np.abs(self.means)
        return bool(
            self.largest == other.largest
            and (np.abs(self.means - other.means) <= 1e-9 * spread).all()
            and (np.abs(self.squares - other.squares) <= 1e-9 * spread**2).all()
        )


class OutOfRangeError(Exception):
    """A chunk has an entry that is not finite, or is too large to square.

    Its arguments are that entry's line, its place along the line, and its magnitude.
    """

    def as_fault(self, first_line: int) -> tuple[list[int], Array]:
        """The entry's place in the whole source, and its magnitude if that is finite."""
        line, place, size = self.args
        return [first_line + int(line), int(place)], np.array([size] if np.isfinite(size) else [])


def measure(lines: Any, transposed: bool, checked: bool) -> Measures:
    """Pass over a chunk in any packing. Its lines are the source's columns if ``transposed``."""
    drawn = random_weights(lines.shape[0] * checked)
    with np.errstate(all="ignore"):
        largest, moments, totals = (_sparse_pass if is_sparse(lines) else _dense_pass)(
            lines, transposed, drawn
        )
    if not checked:
        return Measures(largest, *moments, drawn, drawn, drawn)
    # The weights are divided by the lines' lengths, so that a long line hides no error elsewhere.
    lengths = usable_sizes(np.sqrt(totals.line_squares))
    if (longest := float(lengths.max())) <= _ALIKE * lengths.min():
        sums, squares = totals.check_sums / longest, totals.place_squares / longest / longest
        return Measures(largest, *moments, drawn / longest, sums, 4 * squares)
    sums, squares = weighted_sums(lines, drawn, 1 / lengths)
    return Measures(largest, *moments, drawn / lengths, sums, 4 * squares)


def joined_moments(measures: Sequence[Measures], edges: Sequence[int], transposed: bool) -> Moments:
    """The moments of a source's columns, from the measures of all its chunks in order."""
    parts = [Moments(each.means, each.squares) for each in measures]
    if transposed:
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))
    pooled = parts[0]
    for part, start, stop in zip(parts[1:], edges[1:], edges[2:], strict=False):
        pooled = pooled.pooled(start, part, stop - start)
    return pooled


class _Totals(NamedTuple):
    line_squares: Array
    place_squares: Array
    """The sum of squares at each place along the lines."""
    check_sums: Array


def _dense_pass(lines: Any, transposed: bool, drawn: Array) -> tuple[float, Moments, _Totals]:
    """Each tile is fetched from memory once, and all sums but one are products that BLAS makes."""
    (height, width), checked = lines.shape, bool(len(drawn))
    totals = _Totals(np.zeros(height), np.zeros(width), np.zeros(width))
    sums, largest = np.zeros(height if transposed else width), 0.0
    by_column = abs(lines.strides[0]) < abs(lines.strides[1])
    ones = np.ones(0)
    for rows, places in cached_spans(lines.shape, by_column):
        tile = np.asarray(lines[rows, places], np.float64)
        squared = np.square(tile)
        if not (extreme := float(squared.max())) < _LARGEST**2:
            row, place = np.argwhere(~(np.abs(tile) < _LARGEST))[0]
            raise OutOfRangeError(rows.start + row, places.start + place, abs(tile[row, place]))
        # The root of a rounded square is exact, unless the square has underflowed.
        largest = max(largest, math.sqrt(extreme) if extreme > 1e-300 else np.abs(tile).max())
        ones = ones if len(ones) >= max(tile.shape) else np.ones(max(tile.shape))
        down, across = ones[: len(tile)], ones[: tile.shape[1]]
        if transposed:
            sums[rows] += tile @ across
        else:
            sums[places] += down @ tile
        if transposed or checked:
            totals.line_squares[rows] += squared @ across
        if not transposed or checked:
            totals.place_squares[places] += down @ squared
        if checked:
            totals.check_sums[places] += drawn[rows] @ tile
    columns, raw = (lines.T, totals.line_squares) if transposed else (lines, totals.place_squares)
    means = sums / columns.shape[0]
    moments = Moments(means, raw - sums * means)
    doubtful = np.flatnonzero(moments.squares <= LEAST_SPREAD * raw)
    for span in pieces(len(doubtful), columns.shape[0]):
        chosen = doubtful[span]
        exact = DenseMatrix(np.asarray(columns[:, chosen])).plain_moments
        moments.means[chosen], moments.squares[chosen] = exact
    return float(largest), moments, totals


def _sparse_pass(lines: Any, transposed: bool, drawn: Array) -> tuple[float, Moments, _Totals]:
    from coded_runtime.store.matrices.sparse import SparseMatrix

    wide = lines.astype(np.float64)
    if not (largest := float(np.abs(wide.data).max(initial=0.0))) < _LARGEST:
        entries = wide.tocoo()
        first = np.flatnonzero(~(np.abs(entries.data) < _LARGEST))[0]
        raise OutOfRangeError(entries.row[first], entries.col[first], abs(entries.data[first]))
    moments = SparseMatrix(wide.T if transposed else wide).plain_moments
    if not len(drawn):
        return largest, moments, _Totals(drawn, drawn, drawn)
    squared = wide.power(2)
    return largest, moments, _Totals(squared.sum(axis=1), squared.sum(axis=0), drawn @ wide)
