"""f(x) = x'Hx/2 + h'x, for a symmetric positive semidefinite H."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lobpcg

from coded_runtime.arrays import Array, as_vector, pieces
from coded_runtime.errors import InputError
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.solve.problems.factors import DenseFactor, Factor, SparseHessian
from coded_runtime.solve.problems.problem import Evaluation, Problem, check_magnitude, check_memory

# Relative to the size of H, asymmetry and negative eigenvalues up to this count as rounding.
_ROUNDING = 1e-9
SINGLE_PRECISION_ROUNDING = 1e-5
_DENSE_CHECK_UP_TO = 2000
_SEARCH_ITERATIONS = 300


class Quadratic(Problem):
    least_squares = False
    value_at_zero = 0.0

    def __init__(self, H: Any, h: Any) -> None:
        matrix = self.matrix = as_matrix(H, "H")
        self.size = matrix.shape[0]
        if matrix.shape[0] != matrix.shape[1] or not self.size:
            raise InputError(f"H must be square and not empty, but has shape {matrix.shape}")
        self._linear = as_vector(h, "h", self.size, f"H has {self.size} rows")
        check_magnitude(np.abs(self._linear).max(), "h")
        check_magnitude(matrix.largest, "H")
        self._largest = matrix.largest
        self._rounding = SINGLE_PRECISION_ROUNDING if matrix.single_precision else _ROUNDING
        self._check_symmetric()

    @property
    def linear(self) -> Array:
        return self._linear

    @property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def factor(self) -> Factor:
        if self.matrix.fills_in:
            matrix = self._symmetrised()
            self._check_sparse(matrix)
            return SparseHessian(as_matrix(matrix, "H"), None)
        check_memory(3 * self.size**2, "factoring H")
        factor = self._cholesky()
        if factor is None:
            eigenvalues, vectors = scipy.linalg.eigh(self._symmetrised(), overwrite_a=True)
            self._check_eigenvalues(eigenvalues[0], eigenvalues[-1])
            kept = eigenvalues > -eigenvalues[0]
            factor = np.ascontiguousarray((vectors[:, kept] * np.sqrt(eigenvalues[kept])).T)
        return DenseFactor(factor if len(factor) else np.zeros((1, self.size)), None)

    def evaluate(self, x: Array) -> Evaluation:
        product = self.matrix @ x
        return Evaluation(float(x.dot(0.5 * product + self.linear)), product + self.linear)

    def identity(self) -> list[Any]:
        return ["quadratic", self.matrix.identity(), self.linear]

    def _check_symmetric(self) -> None:
        for rows, piece in self.matrix.row_pieces():
            mirrored = self.matrix.T[rows].array()
            difference = abs(piece - mirrored)
            if difference.max() > self._rounding * self._largest:
                place = divmod(int(difference.argmax()), self.size)
                row, column = rows.start + place[0], place[1]
                raise InputError(
                    f"H is not symmetric: H[{row}, {column}] is {piece[place]:.10g}, "
                    f"but H[{column}, {row}] is {mirrored[place]:.10g}"
                )

    def _symmetrised(self) -> Any:
        values = self.matrix.array()
        total = values + values.T
        total *= 0.5
        return total

    def _cholesky(self) -> Array | None:
        """A factor with as many rows as H has rank, or None if it does not reproduce H."""
        scaled = self._symmetrised()
        # A unit diagonal keeps variables of small scale from being taken for rounding.
        diagonal = scaled.diagonal()
        scales = np.sqrt(np.where(diagonal > 0, diagonal, self._largest or 1.0))
        scaled /= scales
        scaled /= scales[:, np.newaxis]
        triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(scaled.T, overwrite_a=True)
        order = pivots - 1
        factor = np.empty((rank, self.size))
        for rows in pieces(rank, self.size):
            factor[rows, order] = np.triu(triangle[rows], rows.start)
        factor *= scales
        rest, source = order[rank:], self.matrix.array()
        outer = factor[:, rest]
        for span in pieces(len(rest), len(rest)):
            error = source[np.ix_(rest[span], rest)] - outer[:, span].T @ outer
            if not np.abs(error).max() <= _ROUNDING * self._largest:
                return None
        return factor

    def _check_sparse(self, matrix: Any) -> None:
        diagonal, row_sums = matrix.diagonal(), abs(matrix).sum(axis=1)
        bound = float(row_sums.max())
        if (2 * diagonal - row_sums >= -_ROUNDING * self._largest).all():  # diagonally dominant
            return
        if self.size <= _DENSE_CHECK_UP_TO:
            eigenvalues = np.linalg.eigvalsh(matrix.toarray())
            self._check_eigenvalues(eigenvalues[0], eigenvalues[-1])
            return
        # A proof would need a factorisation, which may fill in. This looks for a counterexample,
        # and the solver goes on looking along its own path.
        start = np.random.default_rng(0).standard_normal((self.size, 2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it need not converge
            search: Any = lobpcg
            found = search(
                matrix / bound, start, largest=False, maxiter=_SEARCH_ITERATIONS, tol=1e-9
            )
        self._check_eigenvalues(min(bound * found[0].min(), diagonal.min()), bound)

    def _check_eigenvalues(self, smallest: float, largest: float) -> None:
        if smallest < -self._rounding * max(largest, self._largest):
            raise not_semidefinite(smallest)


def not_semidefinite(eigenvalue: float) -> InputError:
    return InputError(
        f"H is not positive semidefinite: it has an eigenvalue of {eigenvalue:.3g} or below, "
        "so the problem is not convex; if H was rounded, keep more digits or raise its diagonal"
    )
