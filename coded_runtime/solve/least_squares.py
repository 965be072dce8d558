"""f(x) = |Fx + intercept - b|^2 / 2, with optional weights on the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from coded_runtime.arrays import (
    PIECE_ENTRIES,
    Array,
    Sparse,
    as_matrix,
    as_vector,
    is_sparse,
    pieces,
)
from coded_runtime.errors import InputError
from coded_runtime.solve.factors import DenseFactor, Factor, SparseRows
from coded_runtime.solve.problem import (
    Evaluation,
    Problem,
    check_magnitude,
    check_memory,
    row_pieces,
)


class LeastSquares(Problem):
    """The best intercept for any x is known, so centring F and b takes it out of the problem."""

    least_squares = True

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        self._matrix = as_matrix(F, "F")
        rows, self.size = map(int, self._matrix.shape)
        self.given_rows = rows
        if not rows or not self.size:
            raise InputError(f"F is empty: its shape is {self._matrix.shape}")
        self._b = as_vector(b, "b", rows, f"F has {rows} rows")
        check_magnitude(self._matrix, "F")
        check_magnitude(self._b, "b")
        weights = _check_weights(sample_weight, rows)
        self._roots, self.total_weight = np.sqrt(weights), float(weights.sum())
        self._centred = bool(intercept)
        self._means: Array = np.zeros(self.size)
        self._b_mean = 0.0
        self._constant = np.zeros(self.size, dtype=bool)
        if intercept:
            self._find_means(weights / weights.sum())
        self._targets = self._roots * (self._b - self._b_mean)
        self._sparse = self._weighted_sparse() if is_sparse(self._matrix) else None
        self.value_at_zero, self.linear = self.evaluate(np.zeros(self.size))

    def factor(self) -> Factor:
        if self._sparse is not None:
            return SparseRows(self._sparse, self._targets, self._centring())
        if self.given_rows > self.size:
            return self._shrink()
        check_memory(self.given_rows * self.size, "a float64 working copy of F")
        matrix = np.empty(self._matrix.shape)
        for rows in pieces(self.given_rows, self.size):
            matrix[rows] = self._dense_rows(rows)
        return DenseFactor(matrix, self._targets)

    def evaluate(self, x: Array) -> Evaluation:
        if self._sparse is not None:
            u, v = self._centring() or (self._roots, np.zeros(self.size))
            residual = self._sparse @ x - u * v.dot(x) - self._targets
            gradient = self._sparse.T @ residual - v * u.dot(residual)
            return Evaluation(0.5 * float(residual.dot(residual)), gradient)
        value, gradient = 0.0, np.zeros(self.size)
        for rows in pieces(self.given_rows, self.size):
            piece = self._dense_rows(rows)
            residual = piece @ x - self._targets[rows]
            value += 0.5 * float(residual.dot(residual))
            gradient += piece.T @ residual
        return Evaluation(value, gradient)

    def diagonal(self) -> Array:
        if self._sparse is None:
            parts = map(self._dense_rows, pieces(self.given_rows, self.size))
            return sum((np.einsum("ij,ij->j", part, part) for part in parts), np.zeros(self.size))
        # Stored and absent entries are summed apart, so that a large mean does not cancel.
        u, v = self._centring() or (self._roots, np.zeros(self.size))
        columns, roots = self._sparse.indices, np.repeat(u, np.diff(self._sparse.indptr))
        stored = np.bincount(columns, (self._sparse.data - roots * v[columns]) ** 2, self.size)
        absent = np.maximum(self.total_weight - np.bincount(columns, roots**2, self.size), 0.0)
        return np.asarray(stored + absent * v**2)

    def intercept(self, x: Array) -> float:
        return self._b_mean - float(self._means.dot(x)) if self._centred else 0.0

    def identity(self) -> list[Any]:
        return ["least squares", self._centred, self._matrix, self._b, self._roots]

    def _find_means(self, shares: Array) -> None:
        matrix: Any = self._matrix
        counted = shares > 0
        if is_sparse(matrix):
            self._means = np.asarray(matrix.T @ shares)
            kept: Any = matrix if counted.all() else matrix[counted]
            low, high = (np.ravel(m.toarray()) for m in (kept.min(axis=0), kept.max(axis=0)))
        else:
            low, high = np.full(self.size, np.inf), np.full(self.size, -np.inf)
            for rows, piece in row_pieces(matrix):
                self._means += shares[rows] @ piece
                kept = piece[counted[rows]]
                low = np.minimum(low, kept.min(axis=0, initial=np.inf))
                high = np.maximum(high, kept.max(axis=0, initial=-np.inf))
        # A mean is off by rounding, and a constant column must centre to exactly zero.
        self._constant = low == high
        self._means[self._constant] = low[self._constant]
        b = self._b[counted]
        self._b_mean = float(shares.dot(self._b) if np.ptp(b) else b[0])

    def _dense_rows(self, rows: slice) -> Array:
        piece: Array = np.subtract(self._matrix[rows], self._means, dtype=np.float64)  # type: ignore[arg-type]
        piece *= self._roots[rows, np.newaxis]
        return piece

    def _weighted_sparse(self) -> Sparse:
        assert is_sparse(self._matrix)
        if not self._constant.any() and (self._roots == 1).all():
            return self._matrix
        matrix = self._matrix.copy()
        matrix.data *= np.repeat(self._roots, np.diff(matrix.indptr))
        matrix.data[self._constant[matrix.indices]] = 0.0
        matrix.eliminate_zeros()
        return matrix

    def _centring(self) -> tuple[Array, Array] | None:
        return (self._roots, np.where(self._constant, 0.0, self._means)) if self._centred else None

    def _shrink(self) -> Factor:
        """A tall F becomes the triangle of its QR factorisation, built a few rows at a time."""
        size = self.size
        check_memory(8 * size * size, "the QR factorisation of F")
        triangle = np.empty((0, size + 1))
        for rows in pieces(self.given_rows, size, max(PIECE_ENTRIES, 2 * size * size)):
            piece = np.column_stack([self._dense_rows(rows), self._targets[rows]])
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
    check_magnitude(weights, "sample_weight")
    return weights
