"""f(x) = |Fx + intercept - b|^2 / 2, with optional weights on the rows."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from coded_runtime.arrays import PIECE_ENTRIES, Array, all_ones, as_vector, ones, pieces
from coded_runtime.errors import InputError
from coded_runtime.matrices.centred import Centred
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.matrices.matrix import Moments
from coded_runtime.solve.lapack import householder_qr
from coded_runtime.solve.problems.factors import DenseFactor, Factor, SparseRows
from coded_runtime.solve.problems.problem import Evaluation, Problem, check_magnitude, check_memory


class LeastSquares(Problem):
    """The best intercept for any x is known, so centring F and b takes it out of the problem."""

    least_squares = True
    part_of: LeastSquares | None = None
    """The problem whose row weights it has multiplied."""
    _same_columns: LeastSquares | None = None

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        self.matrix = as_matrix(F, "F", check_later=True)
        rows, self.size = self.matrix.shape
        if not rows or not self.size:
            raise InputError(f"F is empty: its shape is {self.matrix.shape}")
        self.b = as_vector(b, "b", rows, f"F has {rows} rows")
        self.matrix.check_largest(partial(check_magnitude, name="F"))
        self._has_intercept = bool(intercept)
        self._weigh(_check_weights(sample_weight, rows))

    def _weigh(self, weights: Array) -> None:
        """It goes piece by piece, since a vector with an entry for each row may be large."""
        b, spans = self.b, pieces(len(self.b), 1)
        check_magnitude(max(b.max(), -b.min()), "b")
        self.weights, self.total_weight, self.b_mean = weights, float(weights.sum()), 0.0
        if self._has_intercept:
            origin = b[0 if all_ones(weights) else weights.argmax()]  # a constant b centres to 0
            moved = sum(float(((b[span] - origin) * weights[span]).sum()) for span in spans)
            self.b_mean = float(origin + moved / self.total_weight)
        centred = (np.sqrt(weights[span]) * (b[span] - self.b_mean) for span in spans)
        self.value_at_zero = 0.5 * sum(float(each.dot(each)) for each in centred)

    @cached_property
    def roots(self) -> Array:
        return np.sqrt(self.weights)

    @cached_property
    def targets(self) -> Array:
        """b, centred and weighted as the rows are."""
        return self.roots * (self.b - self.b_mean)

    @cached_property
    def linear(self) -> Array:
        return -self.centred.transposed_times(self.targets)

    @cached_property
    def diagonal(self) -> Array:
        means, squares = self.moments
        return squares if self._has_intercept else squares + self.total_weight * means**2

    def factor(self) -> Factor:
        if self.matrix.fills_in:
            return SparseRows(self.centred, self.targets)
        if self.matrix.shape[0] > self.size:
            return self._shrink()
        check_memory(self.matrix.entries, "a float64 working copy of F", self.matrix)
        _ = self.matrix.largest  # a large F is checked only now
        matrix = np.empty(self.matrix.shape)
        for rows, piece in self.centred.stored.row_pieces():
            matrix[rows] = piece
        return DenseFactor(matrix, self.targets)

    def evaluate(self, x: Array) -> Evaluation:
        residual = self.centred.times(x) - self.targets
        gradient = self.centred.transposed_times(residual)
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def hessian_times(self, vectors: Array) -> Array:
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], len(self.b), 4 * PIECE_ENTRIES):
            product[:, span] = self.centred.transposed_times(self.centred.times(vectors[:, span]))
        return product

    def balancing_lengths(self) -> None:
        """Their own, which the pass that encodes them finds."""

    @property
    def deviations(self) -> Array:
        """Each column's standard deviation, under the row weights."""
        return np.sqrt(self.moments.squares / self.total_weight)

    def with_target(self, b: Any) -> LeastSquares:
        twin = LeastSquares(self.matrix, b, self._has_intercept)
        twin._weigh(self.weights)
        twin._same_columns = self
        return twin

    def with_shares(self, shares: Array) -> LeastSquares:
        """The same problem with each row's weight multiplied by its share."""
        part = LeastSquares(self.matrix, self.b, self._has_intercept, self.weights * shares)
        part.b, part.part_of = self.b, self
        return part

    def intercept(self, x: Array) -> float:
        return self.b_mean - float(self.means.dot(x))

    def identity(self) -> list[Any]:
        return ["least squares", self._has_intercept, self.matrix.identity(), self.b, self.roots]

    @cached_property
    def moments(self) -> Moments:
        twin = self._same_columns
        return twin.moments if twin else self.matrix.moments(self.weights)

    @cached_property
    def means(self) -> Array:
        return self.moments.means if self._has_intercept else np.zeros(self.size)

    @cached_property
    def centred(self) -> Centred:
        return Centred.of(self.matrix, self.means, self.roots)

    def _shrink(self) -> Factor:
        """A tall F becomes the triangle of its QR factorisation, built a few rows at a time."""
        size = self.size
        check_memory(8 * size * size, "the QR factorisation of F", self.matrix)
        _ = self.matrix.largest  # a large F is checked only now
        triangle = np.empty((0, size + 1))
        for rows in pieces(self.matrix.shape[0], size, max(PIECE_ENTRIES, 2 * size * size)):
            piece = np.column_stack([self.centred.stored[rows].array(), self.targets[rows]])
            triangle = np.triu(householder_qr(np.vstack([triangle, piece]))[0][: size + 1])
        self.unexplained = 0.5 * float(triangle[size, size]) ** 2
        return DenseFactor(triangle[:size, :size].copy(), triangle[:size, size].copy())


def _check_weights(sample_weight: Any, rows: int) -> Array:
    if sample_weight is None:
        return ones(rows)
    weights = as_vector(sample_weight, "sample_weight", rows, f"F has {rows} rows")
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must not be negative, nor all zero")
    check_magnitude(weights.max(), "sample_weight")
    return weights
