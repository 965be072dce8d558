"""The Hessian G of a small problem, and the linear systems that Newton's method needs of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from coded_runtime.arrays import Array, Indices, dense
from coded_runtime.fit.local.kept_factor import KeptFactor
from coded_runtime.fit.penalties.face import Face
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.matrix import Matrix

# A factorisation of size m takes m^3 / 3 fast operations. Conjugate gradients take some hundred
# slow ones for each stored entry.
_FACTOR_UP_TO_CUBE_PER_ENTRY = 1e4
_ALWAYS_FACTOR_UP_TO = 400
_BAND_WORK_PER_ENTRY = 2e4
_CG_REDUCTION = 1e-3
_CG_STEPS = 2000


class Curvature(ABC):
    factor: KeptFactor | None = None
    """For a dense G."""
    iterated = False
    """Some system was too large to factor, and was solved only roughly."""

    @abstractmethod
    def times(self, v: Array) -> Array:
        """G v."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def part(self, indices: Indices) -> Curvature:
        """The same for some of the variables."""

    @abstractmethod
    def written_out(self, indices: Indices) -> tuple[Any, Array | None]:
        """That part as a matrix, or else rows whose Gram matrix it is. Neither, if too large."""

    @abstractmethod
    def solve(self, face: Face, rhs: Array) -> Array:
        """The z with (I + B'GB) z = rhs, for a G of the face's free variables alone."""

    def _factor(self, gram: Array, face: Face, rhs: Array) -> Array:
        if face.axes is not None:
            return _solve_shifted(face.transposed_times(face.transposed_times(gram).T), rhs)
        scaled = gram * face.scales
        scaled *= face.scales[:, np.newaxis]
        return _solve_shifted(scaled.T, rhs)  # LAPACK reads by column

    def _iterate(self, face: Face, rhs: Array) -> Array:
        self.iterated = True
        system = LinearOperator(
            (len(rhs), len(rhs)),
            matvec=lambda z: z + face.transposed_times(self.times(face.times(z))),
            dtype=np.float64,
        )
        return np.asarray(cg(system, rhs, rtol=_CG_REDUCTION, maxiter=_CG_STEPS)[0])


class Explicit(Curvature):
    """G itself."""

    def __init__(self, matrix: Matrix) -> None:
        self.factor = None if matrix.fills_in else KeptFactor()
        self.grow(matrix)

    def grow(self, matrix: Matrix) -> None:
        """G gains variables at its end."""
        self._matrix = matrix
        if self.factor is not None:
            self.factor.gram = matrix.array()

    def times(self, v: Array) -> Array:
        return self._matrix @ v

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def part(self, indices: Indices) -> Explicit:
        return Explicit(self._matrix.block(indices))

    def written_out(self, indices: Indices) -> tuple[Any, None]:
        block = self._matrix.block(indices)
        if block.fills_in and _stays_sparse(values := csr_array(block.array())):
            return values, None
        return dense(block.array()) if _worth_factoring(len(indices), block.entries) else None, None

    def solve(self, face: Face, rhs: Array) -> Array:
        if not _worth_factoring(len(rhs), self._matrix.entries):
            return self._iterate(face, rhs)
        return self._factor(dense(self._matrix.array()), face, rhs)


class Factored(Curvature):
    """G = A'A."""

    def __init__(self, factor: Centred) -> None:
        self._rows = factor

    def times(self, v: Array) -> Array:
        return self._rows.transposed_times(self._rows.times(v))

    def diagonal(self) -> Array:
        stored, roots, shifts = self._rows
        values = stored.array()
        squares = dense((values * values).sum(axis=0)).ravel()
        return np.asarray(squares + shifts * (shifts * roots.dot(roots) - 2 * (stored.T @ roots)))

    def part(self, indices: Indices) -> Factored:
        return Factored(self._rows.columns(indices))

    def written_out(self, indices: Indices) -> tuple[Any, Array | None]:
        rows = self._rows.columns(indices)
        if _is_wide(rows.stored):
            return None, rows.dense()
        return rows.gram(rows) if _worth_factoring(
            len(indices), rows.stored.entries
        ) else None, None

    def solve(self, face: Face, rhs: Array) -> Array:
        if _is_wide(stored := self._rows.stored):
            # By Woodbury's identity, the system is only as large as A has rows.
            tall = face.transposed_times(self._rows.dense().T)
            return np.asarray(rhs - tall @ _solve_shifted(tall.T @ tall, rhs @ tall))
        if not _worth_factoring(len(rhs), stored.entries):
            return self._iterate(face, rhs)
        return self._factor(self._rows.gram(self._rows), face, rhs)


def _is_wide(matrix: Matrix) -> bool:
    rows, size = matrix.shape
    return rows < size and rows * size <= max(4 * matrix.entries, 1 << 22)


def _stays_sparse(matrix: Any) -> bool:
    """Whether its factors do. The band that it can be ordered into bounds their cost."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    entries, places = matrix.tocoo(), np.argsort(order)
    widths = np.zeros(len(order))
    np.maximum.at(widths, entries.row, 1.0 * (places[entries.row] - places[entries.col]))
    return bool(widths.dot(widths) <= min(_BAND_WORK_PER_ENTRY * entries.nnz, len(order) ** 3 / 50))


def _worth_factoring(size: int, entries: int) -> bool:
    if size <= _ALWAYS_FACTOR_UP_TO or size**2 <= entries:
        return True
    return size**3 <= _FACTOR_UP_TO_CUBE_PER_ENTRY * entries and size**2 <= 1 << 23


def _solve_shifted(matrix: Array, rhs: Array) -> Array:
    """Solve with I + matrix, writing over it. LinAlgError means that rounding has swamped the I."""
    np.einsum("ii->i", matrix)[:] += 1.0
    # NumPy's factorisation, since SciPy's threads would compete with NumPy's for the cores.
    upper = np.linalg.cholesky(matrix).T
    return np.asarray(dtrsv(upper, dtrsv(upper, rhs, trans=1)))
