"""f(x) = |Fx + intercept - b|^2 / 2, with optional weights on the rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import PIECE_ENTRIES, Array, all_ones, pieces
from coded_runtime.fit.lapack import householder_qr
from coded_runtime.fit.problems.factors import DenseFactor, Factor, SparseRows
from coded_runtime.fit.problems.problem import Evaluation, check_memory
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.losses.squared import Squared
from coded_runtime.store.matrices.centred import Centred


class LeastSquares(Regression):
    """The best intercept for any x is known, so centring F and b takes it out of the problem."""

    least_squares = True
    loss = Squared()

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        super().__init__(F, b, intercept, sample_weight)
        # It goes piece by piece, since a vector with an entry for each row may be large.
        b, weights, spans, self.b_mean = self.b, self.weights, pieces(len(self.b), 1), 0.0
        if self.has_intercept:
            origin = b[0 if all_ones(weights) else weights.argmax()]  # a constant b centres to 0
            moved = sum(float(((b[span] - origin) * weights[span]).sum()) for span in spans)
            self.b_mean = float(origin + moved / self.total_weight)
        centred = (np.sqrt(weights[span]) * (b[span] - self.b_mean) for span in spans)
        self.value_at_zero = 0.5 * sum(float(each.dot(each)) for each in centred)

    def _like(self, b: Any, weights: Array | None) -> Self:
        return type(self)(self.matrix, b, self.has_intercept, weights)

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

    def intercept(self, x: Array) -> float:
        return self.b_mean - float(self.means.dot(x))

    def identity(self) -> list[Any]:
        return ["least squares", self.has_intercept, self.matrix.identity(), self.b, self.roots]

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
