"""The smooth term of a quadratic programme, and the test that it is convex."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np
from scipy.sparse.linalg import lobpcg

from coded_runtime.arrays import Array, as_vector, dense
from coded_runtime.errors import InputError
from coded_runtime.fit.lapack import eigenpairs
from coded_runtime.fit.problems.problem import Evaluation, Problem, check_magnitude, check_memory
from coded_runtime.machine import available_memory
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix

_HARMLESS_ASYMMETRY = 1e-13
_SOUND: WeakSet[Matrix] = WeakSet()
"""Prepared matrices that have proved symmetric and semidefinite."""

DOUBLE_PRECISION_ROUNDING = 1e-9
SINGLE_PRECISION_ROUNDING = 1e-5

_ALWAYS_PROVE_UP_TO = 2000
_SEARCH_ITERATIONS = 300
_SMALLEST_ROOT = 1e-100  # beside a zero on the diagonal, any other entry then looks huge


class Quadratic(Problem):
    """f(x) = x'Hx / 2 + h'x, for a symmetric positive semidefinite H."""

    least_squares = False
    value_at_zero = 0.0

    def __init__(self, H: Any, h: Any, prepared: bool = False) -> None:
        """Check H and h. A ``prepared`` H may not change, so it is tested only once."""
        matrix = self.matrix = as_matrix(H, "H")
        self.size = matrix.shape[0]
        if matrix.shape[0] != matrix.shape[1] or not self.size:
            raise InputError(f"H must be square and not empty, but has shape {matrix.shape}")
        self._linear = as_vector(h, "h", self.size, f"H has {self.size} rows")
        check_magnitude(np.abs(self._linear).max(), "h")
        check_magnitude(matrix.largest, "H")
        self._given, self._prepared = matrix, prepared
        if matrix not in _SOUND and self.unit_diagonal.asymmetry() > _HARMLESS_ASYMMETRY:
            check_memory(3 * matrix.entries, "making H exactly symmetric", matrix)
            self.matrix = as_matrix((matrix.array() + matrix.array().T) / 2, "H")

    @cached_property
    def unit_diagonal(self) -> UnitDiagonal:
        return UnitDiagonal(self._given)

    @property
    def linear(self) -> Array:
        return self._linear

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def check_convex(self) -> None:
        if self.matrix not in _SOUND:
            self.unit_diagonal.check_semidefinite()
        if self._prepared:
            _SOUND.add(self.matrix)

    def evaluate(self, x: Array) -> Evaluation:
        product = self.matrix @ x
        return Evaluation(float(x.dot(0.5 * product + self.linear)), product + self.linear)

    def hessian_times(self, vectors: Array) -> Array:
        return self.matrix @ vectors

    def balancing_lengths(self) -> Array:
        return np.sqrt(self.diagonal)

    def identity(self, with_matrix: bool = True) -> list[Any]:
        return ["quadratic", self._given.identity() if with_matrix else self.size, self.linear]


class UnitDiagonal:
    """H with each row and column divided by ``roots``, the square root of its diagonal.

    Symmetry and convexity are tested in this form, so that no verdict depends on a variable's
    units.
    """

    def __init__(self, H: Matrix) -> None:
        diagonal = H.diagonal()
        if diagonal.min() < 0:
            raise not_semidefinite(diagonal.min())
        self.roots = np.maximum(np.sqrt(diagonal), _SMALLEST_ROOT)
        none, scales = np.zeros_like(diagonal), 1 / self.roots
        self.matrix = H.adjusted(none, scales)[0].T.adjusted(none, scales)[0].T
        self._given = H
        self._rounding = (
            SINGLE_PRECISION_ROUNDING if H.single_precision else DOUBLE_PRECISION_ROUNDING
        )

    def asymmetry(self) -> float:
        """The largest difference from the transpose. More than rounding raises InputError."""
        worst, given = 0.0, self._given
        for rows, piece in self.matrix.row_pieces():
            difference = abs(piece - self.matrix.T[rows].array())
            worst = max(worst, float(difference.max()))
            if worst > self._rounding:
                row, column = divmod(int(difference.argmax()), len(self.roots))
                row += rows.start
                pair = dense(given.block(np.array([row, column])).array())
                raise InputError(
                    f"H is not symmetric: H[{row}, {column}] is {pair[0, 1]:.10g}, "
                    f"but H[{column}, {row}] is {pair[1, 0]:.10g}"
                )
        return worst

    def check_semidefinite(self) -> None:
        """Prove H semidefinite by a factorisation, or search for a fault if that is too dear."""
        size = len(self.roots)
        sums = np.concatenate([abs(piece).sum(axis=1) for _, piece in self.matrix.row_pieces()])
        if _is_dominant(self._given) or sums.max() <= 2:
            return
        allowance = self._rounding * min(float(sums.max()), size)
        affordable = not self.matrix.fills_in and 24 * size**2 < available_memory()
        if size <= _ALWAYS_PROVE_UP_TO or affordable:
            check_memory(3 * size**2, "proving that H is convex", self._given)
            direction = self._factor_or_refute(allowance)
        else:
            direction = self._search(float(sums.max()))
        if direction is not None and (bend := direction.dot(self.matrix @ direction)) < -allowance:
            x = direction / self.roots
            raise not_semidefinite(bend / np.abs(x).max() ** 2 / np.sum((x / np.abs(x).max()) ** 2))

    def _factor_or_refute(self, allowance: float) -> Array | None:
        """Return None if the shifted matrix has a Cholesky factor, else its lowest eigenvector."""
        shifted = np.array(dense(self.matrix.array()))
        shifted[np.diag_indices_from(shifted)] += allowance
        try:
            np.linalg.cholesky(shifted)
        except np.linalg.LinAlgError:
            return eigenpairs(shifted, 0, 1)[1][:, 0]
        return None

    def _search(self, bound: float) -> Array:
        """Look for a direction of negative curvature.

        One that is missed here may still show in the solve.
        """
        start = np.random.default_rng(0).standard_normal((len(self.roots), 2))
        search: Any = lobpcg
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it need not converge
            values, vectors = search(
                lambda v: self.matrix @ v / bound,
                start,
                largest=False,
                maxiter=_SEARCH_ITERATIONS,
                tol=1e-9,
            )
        return np.asarray(vectors[:, values.argmin()])


def _is_dominant(H: Matrix) -> bool:
    sums = np.concatenate([abs(piece).sum(axis=1) for _, piece in H.row_pieces()])
    return bool((sums <= (2 + DOUBLE_PRECISION_ROUNDING) * H.diagonal()).all())


def not_semidefinite(eigenvalue: float) -> InputError:
    return InputError(
        f"H is not positive semidefinite: it has an eigenvalue of {eigenvalue:.3g} or below, "
        "so the problem is not convex; if H was rounded, keep more digits or raise its diagonal"
    )
