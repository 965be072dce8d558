"""f(x) = |Fx + intercept - b|^2 / 2, with optional weights on the rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from coded_runtime.arrays import PIECE_ENTRIES, Array, as_vector, pieces
from coded_runtime.errors import InputError
from coded_runtime.matrices.centred import Centred
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.matrices.matrix import Moments
from coded_runtime.solve.problems.factors import DenseFactor, Factor, SparseRows
from coded_runtime.solve.problems.problem import Evaluation, Problem, check_magnitude, check_memory


class LeastSquares(Problem):
    """The best intercept for any x is known, so centring F and b takes it out of the problem."""

    least_squares = True

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        self.matrix = as_matrix(F, "F")
        rows, self.size = self.matrix.shape
        if not rows or not self.size:
            raise InputError(f"F is empty: its shape is {self.matrix.shape}")
        b = self._b = as_vector(b, "b", rows, f"F has {rows} rows")
        check_magnitude(self.matrix.largest, "F")
        check_magnitude(np.abs(b).max(), "b")
        weights = self._weights = _check_weights(sample_weight, rows)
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
        check_memory(self.matrix.entries, "a float64 working copy of F")
        matrix = np.empty(self.matrix.shape)
        for rows, piece in self._centred.stored.row_pieces():
            matrix[rows] = piece
        return DenseFactor(matrix, self._targets)

    def evaluate(self, x: Array) -> Evaluation:
        residual = self._centred.times(x) - self._targets
        gradient = self._centred.transposed_times(residual)
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def intercept(self, x: Array) -> float:
        return self._b_mean - float(self._moments.means.dot(x)) if self._has_intercept else 0.0

    def identity(self) -> list[Any]:
        return ["least squares", self._has_intercept, self.matrix.identity(), self._b, self._roots]

    @cached_property
    def _moments(self) -> Moments:
        return self.matrix.moments(self._weights)

    @cached_property
    def _centred(self) -> Centred:
        means = self._moments.means if self._has_intercept else np.zeros(self.size)
        return Centred.of(self.matrix, means, self._roots)

    def _shrink(self) -> Factor:
        """A tall F becomes the triangle of its QR factorisation, built a few rows at a time."""
        size = self.size
        check_memory(8 * size * size, "the QR factorisation of F")
        triangle = np.empty((0, size + 1))
        for rows in pieces(self.matrix.shape[0], size, max(PIECE_ENTRIES, 2 * size * size)):
            piece = np.column_stack([self._centred.stored[rows].array(), self._targets[rows]])
            stacked = np.vstack([triangle, piece])
            triangle = scipy.linalg.qr(stacked, mode="raw", overwrite_a=True, check_finite=False)[1]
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
