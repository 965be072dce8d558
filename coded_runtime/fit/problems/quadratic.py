"""f(x) = x'Hx/2 + h'x, for a symmetric positive semidefinite H."""

from __future__ import annotations

from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np

from coded_runtime.arrays import Array, as_vector, pieces
from coded_runtime.errors import InputError
from coded_runtime.fit.lapack import eigenpairs, pivoted_cholesky
from coded_runtime.fit.problems.convexity import ROUNDING, UnitDiagonal
from coded_runtime.fit.problems.factors import DenseFactor, Factor, SparseHessian
from coded_runtime.fit.problems.problem import Evaluation, Problem, check_magnitude, check_memory
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix

_HARMLESS_ASYMMETRY = 1e-13
_SOUND: WeakSet[Matrix] = WeakSet()
"""Prepared matrices that have proved symmetric and semidefinite."""


class Quadratic(Problem):
    least_squares = False
    value_at_zero = 0.0

    def __init__(self, H: Any, h: Any, prepared: bool = False) -> None:
        """A ``prepared`` H may not change, so it is tested only once."""
        matrix = self.matrix = as_matrix(H, "H")
        self.size = matrix.shape[0]
        if matrix.shape[0] != matrix.shape[1] or not self.size:
            raise InputError(f"H must be square and not empty, but has shape {matrix.shape}")
        self._linear = as_vector(h, "h", self.size, f"H has {self.size} rows")
        check_magnitude(np.abs(self._linear).max(), "h")
        check_magnitude(matrix.largest, "H")
        self._given, self._prepared = matrix, prepared
        if matrix not in _SOUND and self._unit.asymmetry() > _HARMLESS_ASYMMETRY:
            check_memory(3 * matrix.entries, "making H exactly symmetric", matrix)
            self.matrix = as_matrix((matrix.array() + matrix.array().T) / 2, "H")

    @cached_property
    def _unit(self) -> UnitDiagonal:
        return UnitDiagonal(self._given)

    @property
    def linear(self) -> Array:
        return self._linear

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def check_convex(self) -> None:
        if self.matrix not in _SOUND:
            self._unit.check_semidefinite()
        if self._prepared:
            _SOUND.add(self.matrix)

    def factor(self) -> Factor:
        if self.matrix.fills_in:
            self.check_convex()
            return SparseHessian(self.matrix, None)
        check_memory(3 * self.size**2, "factoring H", self.matrix)
        factor = self._cholesky()
        if factor is None:
            self.check_convex()
            eigenvalues, vectors = eigenpairs(self._scaled(), 0, self.size)
            kept = eigenvalues > -eigenvalues[0]
            factor = np.ascontiguousarray((vectors[:, kept] * np.sqrt(eigenvalues[kept])).T)
        factor *= np.sqrt(self.diagonal)
        return DenseFactor(factor if len(factor) else np.zeros((1, self.size)), None)

    def evaluate(self, x: Array) -> Evaluation:
        product = self.matrix @ x
        return Evaluation(float(x.dot(0.5 * product + self.linear)), product + self.linear)

    def hessian_times(self, vectors: Array) -> Array:
        return self.matrix @ vectors

    def balancing_lengths(self) -> Array:
        return np.sqrt(self.diagonal)

    def identity(self) -> list[Any]:
        return ["quadratic", self._given.identity(), self.linear]

    def _scaled(self) -> Array:
        """A copy with a unit diagonal, so that no variable of small scale is taken for rounding."""
        values = self._unit.matrix.array()
        return np.asarray((values + values.T) / 2)

    def _cholesky(self) -> Array | None:
        """A factor of the scaled H with as many rows as its rank, or None if that is no factor."""
        triangle, order = pivoted_cholesky(self._scaled())
        rank = len(triangle)
        factor = np.empty((rank, self.size))
        for rows in pieces(rank, self.size):
            factor[rows, order] = np.triu(triangle[rows], rows.start)
        del triangle
        rest = order[rank:]
        outer = factor[:, rest]
        for rows, piece in self._unit.matrix.block(rest).row_pieces():
            if not np.abs(piece - outer[:, rows].T @ outer).max() <= ROUNDING:
                return None
        return factor
