"""The design on coded columns. The master makes a residual r, and a round gives F'r.

The master holds the working set's columns, so it evaluates f on the working set without a round.
For a programme the stored matrix is H, a round gives Hx, and the master holds a block of H.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import PIECE_ENTRIES, Array, Indices, pieces
from coded_runtime.fit.designs.design import (
    SQUARE_COPIES,
    Design,
    GramCache,
    Iterate,
    NewtonMatrix,
    Point,
    eliminate_intercept,
    gram_capacity,
    mirror,
)
from coded_runtime.fit.local.curvature import Curvature, Explicit, Factored
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.quadratic import Quadratic
from coded_runtime.fit.problems.regression import Likelihood, Regression
from coded_runtime.fit.shared_rounds import Asking, Request
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.sums import ClassGram, GramRows, Rows
from coded_runtime.store.matrices.centred import Centred

# Beyond this many times the columns' own entries, a Gram matrix is slower than they are.
_GRAM_SHARE = 8
_BANDS = 8  # columns that the cache has no room for are read in so many shares of the memory
_WEIGHTS_ID = 1


class ColumnDesign(Design):
    """The design of a matrix that is stored as coded columns.

    Every round is checked. Unless ``transposed``, the master multiplies F by a dense x.
    """

    kept_share = 1.5

    def __init__(
        self, problem: Problem, prepared: PreparedMatrix, memory: int, transposed: bool
    ) -> None:
        super().__init__()
        self._problem, self._prepared, self._memory = problem, prepared, memory
        self.capacity, self.replies = column_capacity(problem, memory), prepared.columns.replies
        self.transposed = transposed and isinstance(problem, Regression)
        # Under a loss, Newton matrices leave out the spare columns, which therefore cost less.
        self.set_per_nonzero = 2.5 if problem.quadratic else 3.0
        self._gram = GramCache(self.fast_capacity)
        self._block: Explicit | None = None

    @property
    def smallest_set(self) -> int:
        return 200 if self._problem.quadratic else 400

    @cached_property
    def fast_capacity(self) -> int:
        fit = self._problem.least_squares
        return _gram_columns(self._problem, self._memory) if fit else self.capacity

    def evaluate(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        x = np.column_stack([point.x for point in points])
        on_set = np.count_nonzero(x[self.indices]) == np.count_nonzero(x)
        if isinstance(self._problem, Quadratic):
            products = yield from self._transposed_times(x)
            if on_set:
                self._replace(products, self.gram().times(x[self.indices]), x)
            linear = self._problem.linear[:, np.newaxis]
            values = np.einsum("ij,ij->j", x, 0.5 * products + linear)
            return _iterates(points, values, products + linear, np.zeros(len(points)))
        image = self._columns.times(x[self.indices]) if on_set else (yield from self._times(x))
        values, residuals, totals = self._fit.residuals(image, [each.intercept for each in points])
        gradients = yield from self._transposed_times(residuals)
        sent = self._fit.centred.roots[:, np.newaxis] * residuals
        if on_set:
            own = self._columns.transposed_times(residuals, gradients[self.indices])
            self._replace(gradients, own, sent)
        else:  # x'(F'r) and r'(Fx) agree only if the master's F is still the workers' F
            differences = np.vecdot(x.T, gradients.T) - np.vecdot(residuals.T, image.T)
            for point, difference, vector in zip(points, differences, sent.T, strict=True):
                self._prepared.check_combination(point.x, float(difference), vector)
        return _iterates(points, values, gradients, totals)

    def hessian_times(self, vectors: Array) -> Asking[Array]:
        if isinstance(self._problem, Quadratic):
            return (yield from self._transposed_times(vectors))
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], self._fit.matrix.shape[0], 4 * PIECE_ENTRIES):
            image = yield from self._times(vectors[:, span])
            product[:, span] = yield from self._transposed_times(self._fit.curved(image))
        return product

    def best_intercept(self, x: Array) -> Asking[float]:
        if np.count_nonzero(x[self.indices]) == np.count_nonzero(x):
            return self._likelihood.best_intercept(self._columns.times(x[self.indices]))
        return self._likelihood.best_intercept((yield from self._times(x[:, np.newaxis]))[:, 0])

    def gradient_at_zero(self) -> Array:
        return self._problem.linear

    def restrict(self, at: Iterate) -> Iterate:
        """Restrict an iterate to the working set, and recompute its gradient on the master.

        That gradient is free of the rounding that decoding adds.
        """
        at = super().restrict(at)
        if isinstance(self._problem, Quadratic):
            linear = self._problem.linear[self.indices]
            return at._replace(gradient=self.gram().times(at.x) + linear)
        return self._evaluate_here([at.point], at.gradient[:, np.newaxis])[0]

    def gram(self) -> Curvature:
        if isinstance(self._problem, Quadratic):
            self._block = self._block or Explicit(self._problem.matrix.block(self.indices))
            return self._block
        too_wide = self._columns.all_fit and self._is_too_wide_for_gram(len(self.indices))
        if too_wide or len(self.indices) > self.fast_capacity:
            self._gram.clear()
            return Factored(self._columns.joined())
        return self._gram.extended(len(self.indices), self._columns.fill_gram)

    def evaluate_on_set(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        yield from ()
        return self._evaluate_here(points, np.empty((len(self.indices), len(points))))

    def newton_matrix(self, at: Point, places: Indices, checked: bool) -> NewtonMatrix:
        problem = self._likelihood
        weights = problem.second_derivatives(self._columns.times(at.x), at.intercept)
        entries = len(self.indices) * problem.matrix.height + SQUARE_COPIES * len(places) ** 2
        if self._is_too_wide_for_gram(len(places)) or 8 * entries > self._memory:
            return self._factored_newton_matrix(places, weights)
        gram, sums, shifts = self._columns.weighted_gram(places, weights)
        total, empty = float(weights.sum()), problem.diagonal[self.indices[places]] == 0
        return eliminate_intercept(places, gram, sums, total * problem.has_intercept, shifts, empty)

    def class_gram(
        self, places: Indices, classes: Indices, x: Array, levels: Array, checked: bool
    ) -> tuple[Array, Array]:
        """The sums of ``ClassGram``, and the shifts that would centre their columns."""
        used, own = np.unique(places, return_inverse=True)
        shifts, size = self._columns.shifts[places], len(places) + len(levels)
        levels = levels - np.bincount(classes, x * shifts, len(levels))
        operation = ClassGram(own, 0 * shifts, len(levels), _WEIGHTS_ID, classes, x, levels)
        gram = np.zeros((size, size))
        for rows, tile in self._columns.tiles(used):
            products = operation.over(Rows(tile, {_WEIGHTS_ID: self._fit.weights[rows]}))
            gram += np.asarray(products).reshape(size, size)
        return gram, shifts

    def columns_without_gram(self, variables: int, most_in_gram: int) -> Centred | None:
        """The set's columns, if they serve so many variables better than a Gram matrix does."""
        better = variables > most_in_gram or self._is_too_wide_for_gram(variables)
        return self._columns.joined() if better and len(self.indices) else None

    def _factored_newton_matrix(self, places: Indices, weights: Array) -> NewtonMatrix:
        """Give the Hessian as A'A, for columns whose Gram matrix would be larger than they are."""
        problem, columns = self._likelihood, self._columns.joined().columns(places)
        weights = np.maximum(weights, np.finfo(float).tiny * (problem.weights > 0))
        (means, squares), total = columns.stored.measure(weights), float(weights.sum())
        if not problem.has_intercept:
            means, squares = 0 * means, squares + total * means**2
        factor = Centred.of(columns.stored, means, np.sqrt(weights)).columns(np.arange(len(places)))
        step = problem.has_intercept / total
        return NewtonMatrix(places, Factored(factor), squares, means - columns.shifts, step)

    def _keep(self, places: Indices) -> None:
        self._block = None
        self._gram.keep(places)
        if isinstance(self._problem, Regression):
            self._columns.keep(places)

    def _add(self, indices: Indices) -> None:
        self._block = None
        if isinstance(self._problem, Regression):
            self._columns.add(indices)

    @property
    def _fit(self) -> Regression:
        assert isinstance(self._problem, Regression)
        return self._problem

    @property
    def _likelihood(self) -> Likelihood:
        assert isinstance(self._problem, Likelihood)
        return self._problem

    @cached_property
    def _columns(self) -> _ColumnCache:
        return _ColumnCache(self._fit, self._memory)

    def _is_too_wide_for_gram(self, count: int) -> bool:
        return count > _GRAM_SHARE * self._problem.matrix.height

    def _evaluate_here(self, points: Sequence[Point], gradients: Array) -> list[Iterate]:
        """Evaluate f on the working set. A column that is not cached keeps its ``gradients``."""
        image = self._columns.times(np.column_stack([point.x for point in points]))
        values, residuals, totals = self._fit.residuals(image, [each.intercept for each in points])
        gradients = self._columns.transposed_times(residuals, gradients)
        gradients[self._fit.diagonal[self.indices] == 0] = 0.0
        return _iterates(points, values, gradients, totals)

    def _replace(self, products: Array, own: Array, sent: Array) -> None:
        """Put the master's products for the working set in place of the workers', if they agree."""
        for difference, vector in zip((products[self.indices] - own).T, sent.T, strict=True):
            self._prepared.check_unchanged(self.indices, difference, vector)
        products[self.indices] = own
        products[self._problem.diagonal == 0] = 0.0

    def _times(self, x: Array) -> Asking[Array]:
        """Multiply the centred F by the columns of x."""
        problem = self._fit
        if not self.transposed:
            return problem.centred.times(x)
        raw = yield Request(self._prepared.rows, x, self.rounds)  # its first use stores F again
        return np.asarray(problem.centred.roots[:, np.newaxis] * (raw - problem.means @ x))

    def _transposed_times(self, vectors: Array) -> Asking[Array]:
        """Multiply the transpose of the centred F, or else H, by some columns, in one round."""
        problem = self._problem
        if isinstance(problem, Regression):
            vectors = problem.centred.roots[:, np.newaxis] * vectors
        product: Array = yield Request(self._prepared.columns, vectors, self.rounds)
        if isinstance(problem, Regression):
            product -= np.outer(problem.means, vectors.sum(axis=0))
        product[problem.diagonal == 0] = 0.0  # decoding would leave rounding noise there
        return product


def _iterates(
    points: Sequence[Point], values: Array, gradients: Array, intercept_gradients: Array
) -> list[Iterate]:
    """Pair each point with its value, and with its column of ``gradients``."""
    rows = np.ascontiguousarray(gradients.T)
    found = zip(points, values.tolist(), rows, intercept_gradients.tolist(), strict=True)
    return [Iterate(*point, value, gradient, last, True) for point, value, gradient, last in found]


@dataclass
class _Band:
    """Columns that joined the working set together, with their values if there is room for them."""

    indices: Indices
    cached: Centred | None


class _ColumnCache:
    """The centred columns of a working set. Those that do not fit the memory are read again."""

    def __init__(self, problem: Regression, memory: int) -> None:
        self._problem, self._memory = problem, memory
        self._most_cached = _cached_columns(problem, memory)
        self._bands: list[_Band] = []

    @property
    def all_fit(self) -> bool:
        return self._count <= self._most_cached

    def add(self, indices: Indices) -> None:
        count, height = self._count + len(indices), self._problem.matrix.height
        if count <= self._most_cached:
            self._bands.append(_Band(indices, self._problem.centred.columns(indices)))
            return
        width = max(1, int(self._memory / (8 * _BANDS * height)))
        self._bands += [_Band(indices[span], None) for span in pieces(len(indices), 1, width)]
        room = (self._memory / 8 - SQUARE_COPIES * count**2) / height - 2 * width
        for band in self._bands:
            room -= len(band.indices)
            band.cached = self._read(band) if room >= 0 else None

    def keep(self, places: Indices) -> None:
        """Drop all columns but those at these rising places."""
        start, kept = 0, []
        while self._bands:  # one at a time, so that they are never held twice
            band = self._bands.pop(0)
            own = _within(places, slice(start, start + len(band.indices)))
            start += len(band.indices)
            if len(own) == len(band.indices):
                kept.append(band)
            elif len(own):
                kept.append(_Band(band.indices[own], band.cached and band.cached.columns(own)))
        self._bands = kept

    def joined(self) -> Centred:
        """All the columns as one matrix, which is then cached in place of its parts."""
        joined = Centred.side_by_side([self._read(band) for band in self._bands])
        self._bands = [_Band(np.concatenate([band.indices for band in self._bands]), joined)]
        return joined

    def times(self, x: Array) -> Array:
        """Multiply the columns by a vector, or by each column of a matrix."""
        image = np.zeros((self._problem.matrix.shape[0], *x.shape[1:]))
        for span, band in self._spans():
            if x[span].any():
                image += self._read(band).times(x[span])
        return image

    def transposed_times(self, vectors: Array, otherwise: Array) -> Array:
        """Multiply the cached columns by ``vectors``. Others keep their rows of ``otherwise``."""
        products = otherwise.copy()
        for span, band in self._spans():
            if band.cached:
                products[span] = band.cached.transposed_times(vectors)
        return products

    def fill_gram(self, gram: Array, first: int) -> None:
        """Write the rows of the Gram matrix from ``first`` on, up to the diagonal."""
        spans = self._spans()
        for number, (span, band) in enumerate(spans):
            if span.stop > first:
                new = self._read(band)
                for other_span, other in spans[: number + 1]:
                    gram[span, other_span] = new.gram(new if other is band else self._read(other))

    def weighted_gram(self, places: Indices, weights: Array) -> tuple[Array, Array, Array]:
        """Z'WZ, Z'W1 and the shifts, where the columns at these rising places are Z - shifts."""
        count = len(places)
        operation = GramRows(np.arange(count), np.zeros(count), count, _WEIGHTS_ID)
        gram, sums = np.zeros((count, count)), np.zeros(count)
        for rows, tile in self.tiles(places):
            products = operation.over(Rows(tile, {_WEIGHTS_ID: weights[rows]}))
            gram += np.asarray(products).reshape(count, count)
            sums += weights[rows] @ tile
        mirror(gram)
        return gram, sums, self.shifts[places]

    def tiles(self, places: Indices) -> Iterator[tuple[slice, Any]]:
        """The stored columns at these rising places, a few rows at a time.

        A second copy of long columns might not fit the memory.
        """
        parts = [(self._read(band), _within(places, span)) for span, band in self._spans()]
        matrix, height = self._problem.matrix, self._problem.matrix.shape[0]
        for rows in pieces(
            height, math.ceil(len(places) * matrix.height / height), 2 * PIECE_ENTRIES
        ):
            tiles = [part.stored[rows].columns(own).array() for part, own in parts if len(own)]
            if not tiles:
                yield rows, np.empty((rows.stop - rows.start, 0))
            else:
                yield (
                    rows,
                    sparse.hstack(tiles, format="csr") if matrix.fills_in else np.hstack(tiles),
                )

    @property
    def shifts(self) -> Array:
        """What remains to be subtracted from each stored column."""
        return np.concatenate([np.empty(0), *(self._read(band).shifts for band in self._bands)])

    @property
    def _count(self) -> int:
        return sum(len(band.indices) for band in self._bands)

    def _read(self, band: _Band) -> Centred:
        return band.cached or self._problem.centred.columns(band.indices)

    def _spans(self) -> list[tuple[slice, _Band]]:
        """Each band, with its places in the working set."""
        ends = np.cumsum([0, *(len(band.indices) for band in self._bands)]).tolist()
        return [(slice(ends[i], ends[i + 1]), band) for i, band in enumerate(self._bands)]


def _within(places: Indices, span: slice) -> Indices:
    """The places that lie in a span, counted from its start."""
    return np.asarray(places[(span.start <= places) & (places < span.stop)] - span.start)


def column_capacity(problem: Problem, memory: int) -> int:
    """The most variables of a working set that fit so many bytes."""
    if not problem.quadratic:  # every Newton step reads the columns, so all must be cached
        return _cached_columns(problem, memory)
    if problem.least_squares:
        return max(_gram_columns(problem, memory), _factored_columns(problem, memory))
    density = max(problem.matrix.entries, problem.size) / problem.size**2
    return min(problem.size, int((memory / (8 * (SQUARE_COPIES + 1) * density)) ** 0.5))


def _cached_columns(problem: Problem, memory: int) -> int:
    """The size of a working set whose columns all fit the memory too."""
    height, width = problem.matrix.height, problem.matrix.shape[1]
    gram_up_to = int(_GRAM_SHARE * height)

    def needed(count: int) -> float:
        # A sparse entry has an index beside it, and is copied to solve without a Gram matrix.
        columns = count * height * (1 if count <= gram_up_to else 3)
        return 8 * (columns + SQUARE_COPIES * min(count, gram_up_to) ** 2)

    most = bisect.bisect_right(range(1, width + 1), float(memory), key=needed)
    return most if problem.quadratic else max(most, _factored_columns(problem, memory))


def _gram_columns(problem: Problem, memory: int) -> int:
    """The size of a least-squares set whose Gram matrix fits, if its columns may be read again."""
    return min(problem.size, max(_cached_columns(problem, memory), gram_capacity(memory)))


def _factored_columns(problem: Problem, memory: int) -> int:
    """The size of a set without a Gram matrix, whose systems are only as large as F has rows."""
    height, width = problem.matrix.height, problem.matrix.shape[1]
    return min(width, int((memory / 8 - 2 * height**2) / (3 * max(height, 1))))
