"""The factor A of a problem's Hessian, with H = A'A, and how it is cut into layers."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from coded_runtime.arrays import PIECE_ENTRIES, Array, pieces
from coded_runtime.coding.budget import Config
from coded_runtime.fit.lapack import eigenpairs, householder_qr, pivoted_cholesky
from coded_runtime.fit.problems.problem import Problem, check_memory
from coded_runtime.fit.problems.quadratic import DOUBLE_PRECISION_ROUNDING, Quadratic
from coded_runtime.fit.problems.regression import LeastSquares
from coded_runtime.paper.spectrum import Spectrum, from_gram, from_products
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix

# Up to here A A' is cheaper than subspace iteration.
_GRAM_UP_TO_ROWS = 2048


@dataclass(frozen=True)
class Shape:
    """The size and the form of the matrix to be stored."""

    rows: int
    columns: int
    entries: int
    overlay: bool = False
    """Whether the last layer is the whole sparse matrix, with the earlier ones on top of it."""
    transposed: bool = False
    """Whether the workers do the second product too."""
    noun: str = "rows"
    """What the user calls its rows."""


@dataclass
class CutFactor:
    """A factor that has been cut into layers, ready to be shipped."""

    matrices: list[Matrix]
    head: Array
    """The leading rows, which the cheap levels use."""
    head_targets: Array | None
    targets: Array | None
    """The c of |Ax - c|^2 for the exact level's rows; None for a quadratic programme."""


class Factor(ABC):
    """An A with H = A'A, and for least squares the c that goes with it."""

    symmetric = False
    """Whether the exact layer is H itself, so that it needs no second product."""
    unexplained = 0.0
    """For least squares, the part of f that lies outside the factor's rows."""
    centred: Centred | None = None
    """The true exact layer, if it differs from the stored one."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @abstractmethod
    def spectrum(self, count: int, seed: int) -> Spectrum:
        """The ``count`` leading singular values and directions."""

    @abstractmethod
    def layers(self, config: Config, spectrum: Spectrum, rank: int) -> CutFactor:
        """Cut into layers, the first ``rank`` rows along the leading directions. Call it once."""


class DenseFactor(Factor):
    """A dense factor, which is rotated in place, since |Ax - c| is the same for Q'A and Q'c."""

    def __init__(self, matrix: Array, targets: Array | None, unexplained: float = 0.0) -> None:
        self._matrix, self._targets, self.unexplained = matrix, targets, unexplained

    @property
    def shape(self) -> Shape:
        return Shape(self._matrix.shape[0], self._matrix.shape[1], self._matrix.size)

    def pad(self, rows: int) -> None:
        """Add zero rows, for a configuration that was written before the matrix shrank."""
        extra = rows - len(self._matrix)
        self._matrix = np.pad(self._matrix, ((0, extra), (0, 0)))
        self._targets = None if self._targets is None else np.pad(self._targets, (0, extra))

    def spectrum(self, count: int, seed: int) -> Spectrum:
        a = self._matrix
        if len(a) <= _GRAM_UP_TO_ROWS:
            return from_gram(a @ a.T, count)
        return from_products(lambda y: a @ (a.T @ y), len(a), count, seed)

    def layers(self, config: Config, spectrum: Spectrum, rank: int) -> CutFactor:
        matrix, targets = self._matrix, self._targets
        if rank:
            reflect = _Reflections(spectrum.basis[:, :rank])
            for columns in pieces(matrix.shape[1], len(matrix)):
                matrix[:, columns] = reflect(matrix[:, columns])
            if targets is not None:
                targets = reflect(targets[:, np.newaxis]).ravel()
        head_targets = None if targets is None else targets[:rank]
        return CutFactor(_cut(matrix, config), matrix[:rank], head_targets, targets)


class _SparseFactor(Factor):
    """A factor whose last layer is the whole sparse matrix, under some dense leading rows."""

    def __init__(self, matrix: Matrix, targets: Array | None) -> None:
        self._matrix, self._targets = matrix, targets

    @abstractmethod
    def _gram(self, y: Array) -> Array:
        """Multiply AA' by some columns."""

    @abstractmethod
    def _head(self, basis: Array, values: Array) -> Array:
        """The leading rows, given their left singular vectors and singular values."""

    @property
    def shape(self) -> Shape:
        return Shape(*self._matrix.shape, self._matrix.entries, overlay=True)

    def spectrum(self, count: int, seed: int) -> Spectrum:
        return from_products(self._gram, self.shape.rows, count, seed)

    def layers(self, config: Config, spectrum: Spectrum, rank: int) -> CutFactor:
        basis = spectrum.basis[:, :rank]
        head = np.ascontiguousarray(self._head(basis, spectrum.values[:rank]))
        matrices = _cut(head, config)
        if self.shape.rows in config:
            matrices[config.index(self.shape.rows)] = self._matrix
        head_targets = None if self._targets is None else basis.T @ self._targets
        return CutFactor(matrices, head, head_targets, self._targets)


class SparseRows(_SparseFactor):
    """A sparse F. Centring it would fill it in, so that is applied to the products."""

    centred: Centred

    def __init__(self, centred: Centred, targets: Array) -> None:
        super().__init__(centred.stored, targets)
        self.centred = centred

    def _gram(self, y: Array) -> Array:
        return self.centred.times(self.centred.transposed_times(y))

    def _head(self, basis: Array, values: Array) -> Array:
        return self.centred.transposed_times(basis).T


class SparseHessian(_SparseFactor):
    """A sparse H. A factor of it would fill in, so the workers store H itself."""

    symmetric = True

    def _gram(self, y: Array) -> Array:
        return self._matrix @ y

    def _head(self, basis: Array, values: Array) -> Array:
        # The Nystrom approximation, which never exceeds H, so the rest stays convex.
        usable = values > 1e-6 * values.max(initial=0.0)
        scale = np.divide(1.0, values, out=np.zeros_like(values), where=usable)
        return np.asarray((self._gram(basis) * scale).T)


def factorise(problem: Problem) -> Factor:
    """Make a working copy of a problem's matrix, in the form that is layered and shipped."""
    if isinstance(problem, Quadratic):
        return _factor_of_hessian(problem)
    assert isinstance(problem, LeastSquares)
    F = problem.matrix
    if F.fills_in:
        return SparseRows(problem.centred, problem.targets)
    if F.shape[0] > problem.size:
        return _triangle(problem)
    check_memory(F.entries, "a float64 working copy of F", F)
    _ = F.largest  # a large F is checked only now
    matrix = np.empty(F.shape)
    for rows, piece in problem.centred.stored.row_pieces():
        matrix[rows] = piece
    return DenseFactor(matrix, problem.targets)


def _triangle(problem: LeastSquares) -> Factor:
    """Replace a tall F by the triangle of its QR factorisation, built a few rows at a time."""
    F, size = problem.matrix, problem.size
    check_memory(8 * size * size, "the QR factorisation of F", F)
    _ = F.largest  # a large F is checked only now
    triangle = np.empty((0, size + 1))
    for rows in pieces(F.shape[0], size, max(PIECE_ENTRIES, 2 * size * size)):
        piece = np.column_stack([problem.centred.stored[rows].array(), problem.targets[rows]])
        triangle = np.triu(householder_qr(np.vstack([triangle, piece]))[0][: size + 1])
    unexplained = 0.5 * float(triangle[size, size]) ** 2
    return DenseFactor(triangle[:size, :size].copy(), triangle[:size, size].copy(), unexplained)


def _factor_of_hessian(problem: Quadratic) -> Factor:
    """Factor a dense H with a unit diagonal, so that no small variable is taken for rounding."""
    H, size = problem.matrix, problem.size
    if H.fills_in:
        problem.check_convex()
        return SparseHessian(H, None)
    check_memory(3 * size**2, "factoring H", H)
    factor = _cholesky(problem.unit_diagonal.matrix)
    if factor is None:
        problem.check_convex()
        eigenvalues, vectors = eigenpairs(_symmetric(problem.unit_diagonal.matrix), 0, size)
        kept = eigenvalues > -eigenvalues[0]
        factor = np.ascontiguousarray((vectors[:, kept] * np.sqrt(eigenvalues[kept])).T)
    factor *= np.sqrt(problem.diagonal)
    return DenseFactor(factor if len(factor) else np.zeros((1, size)), None)


def _symmetric(H: Matrix) -> Array:
    values = H.array()
    return np.asarray((values + values.T) / 2)


def _cholesky(H: Matrix) -> Array | None:
    """A factor of H with as many rows as its rank, or None if H is not semidefinite enough."""
    triangle, order = pivoted_cholesky(_symmetric(H))
    rank, size = len(triangle), H.shape[0]
    factor = np.empty((rank, size))
    for rows in pieces(rank, size):
        factor[rows, order] = np.triu(triangle[rows], rows.start)
    del triangle
    rest = order[rank:]
    outer = factor[:, rest]
    for rows, piece in H.block(rest).row_pieces():
        if not np.abs(piece - outer[:, rows].T @ outer).max() <= DOUBLE_PRECISION_ROUNDING:
            return None
    return factor


class _Reflections:
    """Q' for an orthogonal Q that starts with the given columns, as Householder reflections."""

    def __init__(self, basis: Array) -> None:
        self._vectors, self._scales = householder_qr(basis)

    def __call__(self, matrix: Array) -> Array:
        workspace = 64 * matrix.shape[1] + 4160
        result: Array = scipy.linalg.lapack.dormqr(
            "L", "T", self._vectors, self._scales, matrix, workspace
        )[0]
        return result


def _cut(matrix: Array, config: Config) -> list[Matrix]:
    ends = itertools.accumulate(config, initial=0)
    return [DenseMatrix(matrix[start:stop]) for start, stop in itertools.pairwise(ends)]
