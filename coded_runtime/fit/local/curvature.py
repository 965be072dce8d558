"""The Hessian G of a small problem, and the linear systems that Newton's method needs of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg

from coded_runtime.arrays import Array, Indices, dense, pieces
from coded_runtime.fit.penalties.penalty import Face
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.matrix import Matrix

# A factorisation of size m takes m^3 / 3 fast operations. Conjugate gradients take some hundred
# slow ones for each stored entry.
_FACTOR_UP_TO_CUBE_PER_ENTRY = 1e4
_ALWAYS_FACTOR_UP_TO = 400
_BAND_WORK_PER_ENTRY = 2e4
_CG_REDUCTION = 1e-3
_CG_STEPS = 2000
# A dense factorisation takes about as long as one product for every twelve of its rows.
_ROWS_PER_PRODUCT, _FEWEST_PRODUCTS = 12, 60
_TRIAL_REDUCTION = 1e-4

_BAND = 64
_SMALLEST_PIVOT = 1e-10  # of its diagonal entry
_IDLE_SHARE, _FEWEST_IDLE = 0.15, 16


class Curvature(ABC):
    """A positive semidefinite matrix G, in whatever form is cheapest."""

    factor: KeptFactor | None = None
    """The factor that pivoting keeps between solves, if G is dense."""
    iterated = False
    """Whether some system was too large to factor, and was solved only roughly."""
    _trial_failed = False
    """Whether conjugate gradients have run out of steps on a system that could be factored."""

    @property
    def is_too_large(self) -> bool:
        """Whether it is known that systems in G cannot be factored in good time."""
        return False

    @abstractmethod
    def times(self, v: Array) -> Array:
        """Multiply G by a vector."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def part(self, indices: Indices) -> Curvature:
        """The block of G for some of the variables."""

    @abstractmethod
    def written_out(self, indices: Indices) -> tuple[Any, Array | None]:
        """Return a block of G as a matrix, or else rows whose Gram matrix it is.

        Both are None if the block is too large.
        """

    def solve(self, face: Face, rhs: Array, diagonal: Array) -> Array:
        """Solve (I + B'GB) z = rhs, where B belongs to the face.

        ``diagonal`` is roughly that of G, for the face's free variables.

        The norms of groups add curvature, so conjugate gradients often beat a factorisation there.
        They are given as much time as it would take, until they have once failed.
        """
        part = self.part(face.free)
        if not (size := part._factor_size()):
            self.iterated = True
            return part._iterate(face, rhs, diagonal, _CG_REDUCTION, _CG_STEPS)[0]
        steps = size // _ROWS_PER_PRODUCT
        if face.axes is not None and steps >= _FEWEST_PRODUCTS and not self._trial_failed:
            solution, self._trial_failed = part._iterate(
                face, rhs, diagonal, _TRIAL_REDUCTION, steps
            )
            if not self._trial_failed:
                return solution
        return part._solve_directly(face, rhs)

    def _factor_size(self) -> int:
        """The rows of the matrix that ``_solve_directly`` factors, or 0 if it is too large."""
        return 0

    def _solve_directly(self, face: Face, rhs: Array) -> Array:
        """Solve by a factorisation, where G has only the face's variables. This uses G up."""
        raise NotImplementedError

    def _factor(self, gram: Array, face: Face, rhs: Array) -> Array:
        if face.axes is not None:
            _on_face(face, _on_face(face, gram, gram).T, gram.T)
        else:
            gram *= face.scales
            gram *= face.scales[:, np.newaxis]
        return _solve_shifted(gram.T, rhs)  # LAPACK reads by column

    def _iterate(
        self, face: Face, rhs: Array, diagonal: Array, reduction: float, steps: int
    ) -> tuple[Array, bool]:
        """Run conjugate gradients. The flag is true if the steps ran out."""
        system, inverse = (
            LinearOperator((len(rhs), len(rhs)), matvec=matvec, dtype=np.float64)
            for matvec in (
                lambda z: z + face.transposed_times(self.times(face.times(z))),
                face.preconditioner(diagonal),
            )
        )
        solution, unfinished = cg(system, rhs, rtol=reduction, maxiter=steps, M=inverse)
        return solution, bool(unfinished)


class Explicit(Curvature):
    """A G that is stored entry by entry."""

    def __init__(self, matrix: Matrix) -> None:
        self.factor = None if matrix.fills_in else KeptFactor()
        self.grow(matrix)

    def grow(self, matrix: Matrix) -> None:
        """Replace G by a larger matrix that begins with it."""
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

    def _factor_size(self) -> int:
        size = self._matrix.shape[0]
        return size if _worth_factoring(size, self._matrix.entries) else 0

    def _solve_directly(self, face: Face, rhs: Array) -> Array:
        return self._factor(dense(self._matrix.array()), face, rhs)


class Factored(Curvature):
    """A G that is stored as the factor A of G = A'A."""

    def __init__(self, factor: Centred) -> None:
        self._rows = factor
        # SciPy takes as long to make a sparse transpose as to do a small product, so it is kept.
        self._transpose = factor.stored.T

    @property
    def is_too_large(self) -> bool:
        stored = self._rows.stored
        return not (_is_wide(stored) or _worth_factoring(stored.shape[1], stored.entries))

    def times(self, v: Array) -> Array:
        image = self._rows.times(v)
        return self._rows.transposed_times(image, self._transpose @ image)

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

    def _factor_size(self) -> int:
        return 0 if self.is_too_large else min(self._rows.stored.shape)

    def _solve_directly(self, face: Face, rhs: Array) -> Array:
        if _is_wide(stored := self._rows.stored):
            # By Woodbury's identity, the system is only as large as A has rows.
            tall = _on_face(face, self._rows.dense().T, np.empty(stored.shape[::-1]))
            return np.asarray(rhs - tall @ _solve_shifted(tall.T @ tall, rhs @ tall))
        return self._factor(self._rows.gram(self._rows), face, rhs)


def _on_face(face: Face, columns: Array, out: Array) -> Array:
    """Write B' times ``columns`` to ``out``. It goes in bands, since B' makes several copies."""
    for band in pieces(columns.shape[1], len(columns)):
        out[:, band] = face.transposed_times(columns[:, band])
    return out


def _is_wide(matrix: Matrix) -> bool:
    rows, size = matrix.shape
    return rows < size and rows * size <= max(4 * matrix.entries, 1 << 22)


def _stays_sparse(matrix: Any) -> bool:
    """Whether a matrix has sparse factors, judged by the band that it can be ordered into."""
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


class KeptFactor:
    """Solves systems on a face of a dense G that changes by a few variables at a time.

    It keeps W, the inverse of the Cholesky factor of G + diag(l2) on the variables in ``_order``. A
    new variable adds a row to W, by matrix products alone. One that leaves stays in W, and is held
    at zero by a projection, until so many are idle that W is better made again.
    """

    def __init__(self) -> None:
        self.gram = np.empty((0, 0))
        """G, which may be replaced by a larger matrix that begins with it."""
        self._order: Indices = np.empty(0, dtype=np.intp)
        self._inverse, self._l2 = np.empty((0, 0)), np.empty(0)

    def solve(self, face: Indices, l2: Array, rhs: Array) -> Array:
        """Solve (G + diag(l2)) z = rhs on the ``face``, or raise LinAlgError if it is singular."""
        if not len(face):
            return rhs
        wanted = np.zeros(len(self.gram), dtype=bool)
        wanted[face] = True
        idle = np.flatnonzero(~wanted[self._order])
        if (l2[self._order] != self._l2).any():
            self._order = self._order[:0]
        elif len(idle) > max(_FEWEST_IDLE, _IDLE_SHARE * len(face)):
            self._order = self._order[: idle[0]]  # the rows before the first of them still hold
        try:
            self._extend(wanted, l2)
        except np.linalg.LinAlgError:
            if wanted[self._order].all():
                raise
            self._order = self._order[: np.argmin(wanted[self._order])]
            self._extend(wanted, l2)
        order, spread = self._order, np.zeros(len(wanted))
        inverse, spread[face] = self._inverse[: len(order), : len(order)], rhs
        half = inverse @ spread[order]
        if len(idle := np.flatnonzero(~wanted[order])):
            held = inverse[idle[0] :, idle]
            held /= np.linalg.norm(held, axis=0)
            half[idle[0] :] -= held @ np.linalg.solve(held.T @ held, half[idle[0] :] @ held)
        spread[order] = half @ inverse
        return spread[face]

    def _extend(self, wanted: Array, l2: Array) -> None:
        missing = wanted.copy()
        missing[self._order] = False
        new, known = np.flatnonzero(missing), len(self._order)
        if (count := known + len(new)) > len(self._inverse):
            room = min(count + count // 2, len(self.gram) + count // 4)
            old, self._inverse = self._inverse, np.zeros((room, room))
            self._inverse[:known, :known] = old[:known, :known]
        try:
            for span in pieces(len(new), 1, _BAND):
                self._add(new[span], l2[new[span]])
        finally:
            self._l2 = l2[self._order]

    def _add(self, new: Indices, l2: Array) -> None:
        known, rows = len(self._order), self.gram[new]
        inverse, own = self._inverse[:known, :known], rows[:, new] + np.diag(l2)
        below = rows[:, self._order] @ inverse.T
        corner = np.linalg.cholesky(own - below @ below.T)
        if not (corner.diagonal() ** 2 > _SMALLEST_PIVOT * own.diagonal()).all():
            raise np.linalg.LinAlgError
        scales = np.sqrt(own.diagonal())
        corner = np.tril(np.linalg.inv(corner / scales[:, np.newaxis])) / scales
        added = self._inverse[known : known + len(new)]
        added[:, :known] = -(corner @ below) @ inverse
        added[:, known : known + len(new)] = corner
        self._order = np.concatenate([self._order, new])
