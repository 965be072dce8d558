"""The Hessian G of a small problem, and the linear systems that Newton's method needs of it."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import LinearOperator, cg

from coded_runtime.arrays import Array, Indices, dense
from coded_runtime.matrices.centred import Centred
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.solve.local.kept_factor import KeptFactor
from coded_runtime.solve.penalties.face import Face

# A factorisation of size m takes m^3 / 3 fast operations. Conjugate gradients take some hundred
# slow ones for each stored entry.
_FACTOR_UP_TO_CUBE_PER_ENTRY = 1e4
_ALWAYS_FACTOR_UP_TO = 400
_CG_REDUCTION = 1e-3
_CG_STEPS = 2000


class Curvature(ABC):
    """G, which is the subclass's matrix plus E'E for a few dense rows E, the ``extra`` ones."""

    extra: Array | None = None
    factor: KeptFactor | None = None
    """For a dense G."""
    iterated = False
    """Some system was too large to factor, and was solved only roughly."""

    def times(self, v: Array) -> Array:
        """G v."""
        return (
            self._times(v) if self.extra is None else self._times(v) + self.extra @ v @ self.extra
        )

    def part(self, indices: Indices) -> Curvature:
        """The same for some of the variables."""
        part = self._part(indices)
        part.extra = None if self.extra is None else self.extra[:, indices]
        return part

    def with_rows(self, extra: Array) -> Curvature:
        stiffer = copy.copy(self)
        stiffer.extra, stiffer.factor = extra, None
        return stiffer

    @abstractmethod
    def solve(self, face: Face, rhs: Array) -> Array:
        """The z with (I + B'GB) z = rhs, for a G of the face's free variables alone."""

    @abstractmethod
    def _times(self, v: Array) -> Array: ...

    @abstractmethod
    def _part(self, indices: Indices) -> Curvature: ...

    def _factor(self, gram: Array, face: Face, rhs: Array) -> Array:
        if self.extra is not None:
            gram = gram + self.extra.T @ self.extra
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

    def _times(self, v: Array) -> Array:
        return self._matrix @ v

    def _part(self, indices: Indices) -> Explicit:
        return Explicit(self._matrix.block(indices))

    def solve(self, face: Face, rhs: Array) -> Array:
        if not _worth_factoring(len(rhs), self._matrix.entries):
            return self._iterate(face, rhs)
        return self._factor(dense(self._matrix.array()), face, rhs)


class Factored(Curvature):
    """G = A'A."""

    def __init__(self, factor: Centred) -> None:
        self._rows = factor

    def _times(self, v: Array) -> Array:
        return self._rows.transposed_times(self._rows.times(v))

    def _part(self, indices: Indices) -> Factored:
        return Factored(self._rows.columns(indices))

    def solve(self, face: Face, rhs: Array) -> Array:
        stored = self._rows.stored
        rows, size = stored.shape
        if rows < size and rows * size <= max(4 * stored.entries, 1 << 22):
            # By Woodbury's identity, the system is only as large as A has rows.
            wide = self._rows.dense()
            wide = wide if self.extra is None else np.vstack([wide, self.extra])
            tall = face.transposed_times(wide.T)
            return np.asarray(rhs - tall @ _solve_shifted(tall.T @ tall, rhs @ tall))
        if not _worth_factoring(size, stored.entries):
            return self._iterate(face, rhs)
        return self._factor(self._rows.gram(self._rows), face, rhs)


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
