"""A few linear equalities beside a separable penalty."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import scipy.linalg

from coded_runtime.arrays import EPSILON, Array, Indices, as_real, as_vector, dense, is_sparse
from coded_runtime.errors import InputError
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.solve.line_search import step_length
from coded_runtime.solve.penalties.face import Face
from coded_runtime.solve.penalties.penalty import Penalty, Restrictable, Step, hardest
from coded_runtime.solve.penalties.separable import Separable
from coded_runtime.solve.penalties.sets import Simplex

MAX_EQUALITIES = 1000

_BATCHES = 8
_DEPENDENT = 1e-11
_SATISFIED = 1e-9
_LEAST_DAMPING = 1e-12
_LONGEST_STEP = 1e40
_INFEASIBLE = "no x satisfies the equalities and the bounds together"


class WithEqualities(Restrictable):
    """``base``, and the constraint A x = c.

    Its prox is that of ``base`` at v - step A'y, for the multipliers y that satisfy the
    equalities. Newton's method finds them. So every iterate of every algorithm is feasible.
    """

    def __init__(self, base: Separable, A: Array, c: Array) -> None:
        self.base, self._given = base, (A, c)
        self.A, self.c = _independent(*self._given)
        self.multipliers = np.zeros(len(self.c))  # the last ones, which the next search may use
        self._vertex = self._find_vertex()

    def prox(self, v: Array, step: Step) -> Array:
        A, c, base = self.A, self.c, self.base
        y = min(self.multipliers, 0 * c, key=lambda y: self._misfit(v - step * (y @ A), step))
        steps, magnitudes, sizes = np.broadcast_to(step, v.shape), np.abs(A), self.row_sizes(step)
        damping = _LEAST_DAMPING
        for _ in range(100 + 50 * len(c)):
            shifted = v - step * (y @ A)
            x = base.prox(shifted, step)
            residual, (free, scales, _, _) = A @ x - c, base.face(shifted, step, x)
            rows = A[:, free] * scales / sizes[:, np.newaxis]
            terms = np.abs(x)
            terms[free] += (np.abs(v) + steps * (np.abs(y) @ magnitudes))[free]
            rounding = 8 * EPSILON * (magnitudes @ terms + np.abs(c))
            if (np.abs(residual) <= rounding).all():
                break
            direction = _damped_solve(rows, residual / sizes, damping) / sizes
            length = self._length(shifted, step, direction, residual)
            # With fewer free entries than rows, the damping alone sets the direction's length.
            damping = max(_LEAST_DAMPING, min(damping / length / 1.5, 1.0))
            if (y + length * direction == y).all():
                break
            y = y + length * direction
        else:
            if (np.abs(residual) > _SATISFIED / EPSILON * rounding).any():
                raise InputError(f"{_INFEASIBLE}, to working precision")
        self.multipliers = y
        # A long step leaves its rounding in x, so the last correction is made to x itself.
        x[free] -= scales * (_damped_solve(rows, residual / sizes, _LEAST_DAMPING) @ rows)
        return base.clip(x)

    def row_sizes(self, step: Step) -> Array:
        """The length of each row of A, in the units of ``step``."""
        sizes = np.sqrt((self.A**2 * step).sum(axis=1))
        return np.where(sizes > 0, sizes, 1.0)

    def face(self, v: Array, step: Step, x: Array) -> Face:
        free, scales, _, _ = self.base.face(v - step * (self.multipliers @ self.A), step, x)
        rows = self.A[:, free] * scales
        lengths = np.linalg.norm(rows, axis=1)
        if not lengths.any():
            return Face(free, scales)
        unit = rows[lengths > 0].T / lengths[lengths > 0]
        axes, values, _ = np.linalg.svd(unit, full_matrices=False)
        return Face(free, scales, axes[:, values > EPSILON * max(unit.shape) * values[0]])

    def value(self, x: Array) -> float:
        return self.base.value(x)

    def duality_gap(self, x: Array, gradient: Array, step: Step) -> tuple[float, float]:
        scale, gap = self.base.duality_gap(x, self._reduced(x, gradient, step), step)
        return scale, gap + scale * abs(float(self.multipliers.dot(self.A @ x - self.c)))

    def has_conjugate(self, size: int) -> bool:
        return self.base.has_conjugate(size)

    @property
    def has_finite_conjugate(self) -> bool:
        return self.base.has_finite_conjugate

    @property
    def widths(self) -> Step:
        return self.base.widths

    @property
    def favours_zeros(self) -> bool:
        return self.base.favours_zeros

    def sparsest(self, size: int) -> Array:
        return self._vertex

    def strongest(self, x: Array, gradient: Array, step: Step, count: int) -> tuple[Indices, bool]:
        # The hardest pulls may all be one way, which the equalities forbid. So entries are chosen
        # in batches, each under the multipliers that would hold back those chosen before it.
        chosen, more = np.flatnonzero(x), False
        reduced = self._reduced(x, gradient, step)
        for size in np.linspace(len(chosen), count, _BATCHES + 1)[1:]:
            chosen, more = hardest(self.base.pulls(x, reduced), step, chosen, math.ceil(size))
            part = self.restricted(chosen)
            part._reduced(x[chosen], gradient[chosen], step[chosen])
            reduced = gradient + part.multipliers @ self.A
        return chosen, more

    def restricted(self, indices: Indices) -> WithEqualities:
        part = copy.copy(self)
        part.base, part.A = self.base.restricted(indices), self.A[:, indices]
        return part

    def identity(self, size: int) -> list[Any]:
        return [*self.base.identity(size), *self._given]

    def _reduced(self, x: Array, gradient: Array, step: Step) -> Array:
        """The gradient with the force of the equalities added."""
        self.prox(x - step * gradient, step)
        return np.asarray(gradient + self.multipliers @ self.A)

    def _misfit(self, shifted: Array, step: Step) -> float:
        return float(np.abs(self.A @ self.base.prox(shifted, step) - self.c).sum())

    def _length(self, shifted: Array, step: Step, direction: Array, residual: Array) -> float:
        push, target = direction @ self.A, float(direction.dot(self.c))

        def slope_at(length: float) -> float:
            return target - float(push.dot(self.base.prox(shifted - length * step * push, step)))

        return step_length(slope_at, -float(direction.dot(residual)), _LONGEST_STEP)

    def _find_vertex(self) -> Array:
        """A feasible point of least l1 norm, which has few non-zeros."""
        from scipy.optimize import linprog

        A, c = self.A, self.c
        x = self.base.sparsest(A.shape[1])
        if (A @ x == c).all():
            return x
        units = np.where(A.any(axis=0), np.abs(A).max(axis=0), 1.0)
        room = np.concatenate([(self.base.upper - x) * units, (x - self.base.lower) * units])
        missing = c - A @ x
        size = np.abs(missing).max()  # the solver's tolerances are absolute
        found = linprog(
            np.ones(len(room)),
            A_eq=np.hstack([A / units, -A / units]),
            b_eq=missing / size,
            bounds=[(0.0, most) for most in room / size],
        )
        if found.x is None:
            raise InputError(_INFEASIBLE)
        x = self.base.clip(x + size * np.subtract(*np.split(found.x, 2)) / units)
        if (np.abs(A @ x - c) > 1e3 * EPSILON * (abs(A) @ abs(x) + abs(c))).any():
            x = self.prox(x, 1e-30 / units**2)
        if (np.abs(A @ x - c) > _SATISFIED * (abs(A) @ abs(x) + abs(c) + size)).any():
            raise InputError(_INFEASIBLE)
        return x


def _damped_solve(rows: Array, residual: Array, damping: float) -> Array:
    return np.asarray(np.linalg.solve(rows @ rows.T + damping * np.eye(len(rows)), residual))


def with_equalities(penalty: Penalty, equal: Any, size: int) -> Penalty:
    """``penalty`` and the caller's ``equal=(A, c)``, if there is one."""
    if equal is None:
        return penalty
    penalty.check_size(size)
    A, c = _as_equalities(equal, size)
    if type(penalty) is Simplex:
        A, c = np.vstack([A, np.ones(size)]), np.append(c, penalty.total)
        return WithEqualities(Separable(lower=0.0), A, c)
    if not (isinstance(penalty, Separable) and penalty.has_faces):
        raise InputError("equal goes with l1, l2, bounds or the simplex, and with no other g")
    return WithEqualities(penalty, A, c)


def _as_equalities(equal: Any, size: int) -> tuple[Array, Array]:
    if not isinstance(equal, tuple | list) or len(equal) != 2:
        raise InputError("equal must be a pair (A, c), for the constraint A x = c")
    given = dense(equal[0]) if is_sparse(equal[0]) else as_real(equal[0], "equal's A")
    A = np.array(as_matrix(np.atleast_2d(given), "equal's A").array())
    if A.shape[1] != size:
        raise InputError(f"equal's A has {A.shape[1]} columns, but x has {size} entries")
    if not 0 < len(A) <= MAX_EQUALITIES:
        raise InputError(f"equal's A must have from 1 to {MAX_EQUALITIES} rows, not {len(A)}")
    c = equal[1] if is_sparse(equal[1]) else np.atleast_1d(as_real(equal[1], "equal's c"))
    return A, as_vector(c, "equal's c", len(A), f"A has {len(A)} rows")


def _independent(A: Array, c: Array) -> tuple[Array, Array]:
    """Rows of unit size, without those that the others imply."""
    sizes = np.where(A.any(axis=1), np.abs(A).max(axis=1), 1.0)
    A, c = A / sizes[:, np.newaxis], c / sizes
    balanced = A / np.where(A.any(axis=0), np.abs(A).max(axis=0), 1.0)  # whatever the units of x
    triangle, order = scipy.linalg.qr(balanced.T, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    rank = np.count_nonzero(pivots > _DEPENDENT * pivots[0])
    kept, implied = order[:rank], order[rank:]
    weights = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
    wrong = np.abs(weights @ c[kept] - c[implied]) > _SATISFIED * np.abs(c).max()
    if wrong.any():
        raise InputError(f"the equalities contradict each other, at row {implied[wrong][0]} of A")
    return A[kept], c[kept]
