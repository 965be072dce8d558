"""f(x) = |Fx + intercept - b|^2 / 2, with optional weights on the rows."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from coded_runtime.arrays import PIECE_ENTRIES, Array, as_vector, pieces
from coded_runtime.errors import InputError
from coded_runtime.matrices.centred import Centred
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.matrices.matrix import Moments
from coded_runtime.solve.lapack import householder_qr
from coded_runtime.solve.problems.factors import DenseFactor, Factor, SparseRows
from coded_runtime.solve.problems.problem import Evaluation, Problem, check_magnitude, check_memory
from coded_runtime.solve.problems.subproblems import HeldColumns
from coded_runtime.solve.products import Asking, Products


class LeastSquares(Problem):
    """The best intercept for any x is known, so centring F and b takes it out of the problem."""

    least_squares = True

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        self.matrix = as_matrix(F, "F", check_later=True)
        rows, self.size = self.matrix.shape
        if not rows or not self.size:
            raise InputError(f"F is empty: its shape is {self.matrix.shape}")
        b = self._b = as_vector(b, "b", rows, f"F has {rows} rows")
        self.matrix.check_largest(partial(check_magnitude, name="F"))
        check_magnitude(np.abs(b).max(), "b")
        weights = self.weights = _check_weights(sample_weight, rows)
        self._roots, self.total_weight = np.sqrt(weights), float(weights.sum())
        self._has_intercept = bool(intercept)
        origin = b[weights.argmax()]  # so that a constant b centres to exactly zero
        self._b_mean = float(origin + np.average(b - origin, weights=weights)) if intercept else 0.0
        self._targets = self._roots * (b - self._b_mean)
        self.value_at_zero = 0.5 * float(self._targets.dot(self._targets))

    @cached_property
    def linear(self) -> Array:
        return -self._centred.transposed_times(self._targets)

    @cached_property
    def diagonal(self) -> Array:
        means, squares = self._moments
        return squares if self._has_intercept else squares + self.total_weight * means**2

    def factor(self) -> Factor:
        if self.matrix.fills_in:
            return SparseRows(self._centred, self._targets)
        if self.matrix.shape[0] > self.size:
            return self._shrink()
        check_memory(self.matrix.entries, "a float64 working copy of F", self.matrix)
        _ = self.matrix.largest  # a large F is checked only now
        matrix = np.empty(self.matrix.shape)
        for rows, piece in self._centred.stored.row_pieces():
            matrix[rows] = piece
        return DenseFactor(matrix, self._targets)

    def evaluate(self, x: Array) -> Evaluation:
        residual = self._centred.times(x) - self._targets
        gradient = self._centred.transposed_times(residual)
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def evaluation(self, x: Array, products: Products) -> Asking[Evaluation]:
        image = (yield from self._image(x, products)) if x.any() else 0 * self._targets
        residual = image - self._targets
        gradient = yield from self._pulled_back(residual, products)
        if x.any():  # these agree only if the master's F is still the workers' F
            difference = float(x.dot(gradient) - residual.dot(image))
            products.prepared.check_combination(x, difference, self._roots * residual)
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def hessian_times(self, vectors: Array, products: Products | None) -> Asking[Array]:
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], len(self._roots), 4 * PIECE_ENTRIES):
            image = yield from self._image(vectors[:, span], products)
            product[:, span] = yield from self._pulled_back(image, products)
        return product

    def subproblem(self, memory: int) -> HeldColumns:
        return HeldColumns(self._centred, self._means, self._targets, memory)

    def capacity(self, memory: int) -> int:
        zeros = np.zeros(self.size)  # the means would take a pass, and make no difference
        uncentred = Centred(self.matrix, self._roots, zeros)
        return HeldColumns(uncentred, zeros, self._targets, memory).capacity

    def balancing_lengths(self) -> None:
        """Their own, which the pass that encodes them finds."""

    @property
    def deviations(self) -> Array:
        """Each column's standard deviation, under the row weights."""
        return np.sqrt(self._moments.squares / self.total_weight)

    def with_target(self, b: Any) -> LeastSquares:
        twin = LeastSquares(self.matrix, b, self._has_intercept, self.weights)
        twin._moments = self._moments
        return twin

    def with_shares(self, shares: Array) -> LeastSquares:
        """The same problem with each row's weight multiplied by its share."""
        return LeastSquares(self.matrix, self._b, self._has_intercept, self.weights * shares)

    def squared_errors(self, predictions: Array, shares: Array) -> Array:
        """The weighted mean for each column of ``predictions``, over the rows in ``shares``."""
        weights = self.weights * shares
        return np.asarray(weights @ (predictions - self._b[:, np.newaxis]) ** 2 / weights.sum())

    def intercept(self, x: Array) -> float:
        return self._b_mean - float(self._means.dot(x))

    def identity(self) -> list[Any]:
        return ["least squares", self._has_intercept, self.matrix.identity(), self._b, self._roots]

    @cached_property
    def _moments(self) -> Moments:
        return self.matrix.moments(self.weights)

    @cached_property
    def _means(self) -> Array:
        return self._moments.means if self._has_intercept else np.zeros(self.size)

    @cached_property
    def _centred(self) -> Centred:
        return Centred.of(self.matrix, self._means, self._roots)

    def _image(self, x: Array, products: Products | None) -> Asking[Array]:
        if products is None or not products.both_ways:
            return self._centred.times(x)
        raw = yield from products.times(x)
        return np.asarray((self._roots * (raw - self._means @ x).T).T)

    def _pulled_back(self, y: Array, products: Products | None) -> Asking[Array]:
        if products is None:
            return self._centred.transposed_times(y)
        weighted = (self._roots * y.T).T
        product = yield from products.transposed_times(weighted)
        product -= np.multiply.outer(self._means, weighted.sum(axis=0))
        product[self.diagonal == 0] = 0.0  # decoding would leave rounding noise there
        return product

    def _shrink(self) -> Factor:
        """A tall F becomes the triangle of its QR factorisation, built a few rows at a time."""
        size = self.size
        check_memory(8 * size * size, "the QR factorisation of F", self.matrix)
        _ = self.matrix.largest  # a large F is checked only now
        triangle = np.empty((0, size + 1))
        for rows in pieces(self.matrix.shape[0], size, max(PIECE_ENTRIES, 2 * size * size)):
            piece = np.column_stack([self._centred.stored[rows].array(), self._targets[rows]])
            triangle = np.triu(householder_qr(np.vstack([triangle, piece]))[0][: size + 1])
        self.unexplained = 0.5 * float(triangle[size, size]) ** 2
        return DenseFactor(triangle[:size, :size].copy(), triangle[:size, size].copy())


def _check_weights(sample_weight: Any, rows: int) -> Array:
    if sample_weight is None:
        return np.ones(rows)
    weights = as_vector(sample_weight, "sample_weight", rows, f"F has {rows} rows")
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must not be negative, nor all zero")
    check_magnitude(weights.max(), "sample_weight")
    return weights
