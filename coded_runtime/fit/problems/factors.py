"""The matrix that workers store for a problem, and how it is cut into layers."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from coded_runtime.arrays import Array, pieces
from coded_runtime.coding.feasibility import Config
from coded_runtime.fit.lapack import householder_qr
from coded_runtime.fit.plan import Shape
from coded_runtime.fit.problems.spectrum import Spectrum, from_gram, from_products
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix

# Up to here A A' is cheaper than subspace iteration.
_GRAM_UP_TO_ROWS = 2048


@dataclass
class Layers:
    """A factor in the form that is shipped."""

    matrices: list[Matrix]
    head: Array
    """The leading rows, which the cheap levels use."""
    head_targets: Array | None
    targets: Array | None
    """The c of |Ax - c|^2 for the exact level's rows; None for a quadratic programme."""


class Factor(ABC):
    """An A with H = A'A, and for least squares the c that goes with it."""

    symmetric = False
    """The exact layer is H itself, so it needs no second product."""
    centred: Centred | None = None
    """The true exact layer, if it differs from the stored one."""

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @abstractmethod
    def spectrum(self, count: int, seed: int) -> Spectrum:
        """The ``count`` leading singular values and directions."""

    @abstractmethod
    def layers(self, config: Config, spectrum: Spectrum, rank: int) -> Layers:
        """Cut into layers, the first ``rank`` rows along the leading directions. Call it once."""


class DenseFactor(Factor):
    """Owns ``matrix``, and rotates it in place: |Ax - c| is the same for Q'A and Q'c."""

    def __init__(self, matrix: Array, targets: Array | None) -> None:
        self._matrix, self._targets = matrix, targets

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

    def layers(self, config: Config, spectrum: Spectrum, rank: int) -> Layers:
        matrix, targets = self._matrix, self._targets
        if rank:
            reflect = _Reflections(spectrum.basis[:, :rank])
            for columns in pieces(matrix.shape[1], len(matrix)):
                matrix[:, columns] = reflect(matrix[:, columns])
            if targets is not None:
                targets = reflect(targets[:, np.newaxis]).ravel()
        head_targets = None if targets is None else targets[:rank]
        return Layers(_cut(matrix, config), matrix[:rank], head_targets, targets)


class _SparseFactor(Factor):
    """The last layer is the sparse matrix, whole; dense leading rows come on top of it."""

    def __init__(self, matrix: Matrix, targets: Array | None) -> None:
        self._matrix, self._targets = matrix, targets

    @abstractmethod
    def _gram(self, y: Array) -> Array: ...

    @abstractmethod
    def _head(self, basis: Array, values: Array) -> Array: ...

    @property
    def shape(self) -> Shape:
        return Shape(*self._matrix.shape, self._matrix.entries, overlay=True)

    def spectrum(self, count: int, seed: int) -> Spectrum:
        return from_products(self._gram, self.shape.rows, count, seed)

    def layers(self, config: Config, spectrum: Spectrum, rank: int) -> Layers:
        basis = spectrum.basis[:, :rank]
        head = np.ascontiguousarray(self._head(basis, spectrum.values[:rank]))
        matrices = _cut(head, config)
        if self.shape.rows in config:
            matrices[config.index(self.shape.rows)] = self._matrix
        head_targets = None if self._targets is None else basis.T @ self._targets
        return Layers(matrices, head, head_targets, self._targets)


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
