"""A small programme with rows, in units in which no entry of A is above 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from coded_runtime.arrays import Array, Indices, norm
from coded_runtime.fit.constraints.saddle import LinearSolve, iterative_solver, saddle_solver
from coded_runtime.fit.constraints.scaling import rescaled
from coded_runtime.fit.constraints.staircase import Staircase

_LARGE = 100.0


class Hessian(Protocol):
    def times(self, v: Array) -> Array: ...

    def diagonal(self) -> Array: ...

    def written_out(self, indices: Indices) -> tuple[Any, Array | None]:
        """A block of it, or else rows whose Gram matrix that is. Neither, if it is too large."""


class PrimalDual(NamedTuple):
    x: Array
    y: Array


class Sizes(NamedTuple):
    """What the residuals at a point must be compared with."""

    terms: Array
    """For each equation, the sum of its terms' magnitudes."""
    length: float
    """Of x and Ax."""
    force: float
    """Of gradients and multipliers."""


@dataclass(frozen=True)
class Programme:
    """With d = x - centre:  gradient'd + d'(G + diag(ridge))d / 2 + stairs(x, Ax).

    G is the ``hessian``, if there is one, with its rows and columns times ``units``. At the minimum
    there are slopes (u, y) of the stairs with  gradient at x + A'y + u = 0.
    """

    hessian: Hessian | None
    units: Array
    ridge: Array
    centre: Array
    gradient: Array
    A: Any
    stairs: Staircase

    @cached_property
    def diagonal(self) -> Array:
        """Of G."""
        if self.hessian is None:
            return np.zeros(len(self.units))
        return np.maximum(self.hessian.diagonal(), 0.0) * self.units**2

    @cached_property
    def stiffest(self) -> float:
        return float((self.diagonal + self.ridge).max())

    @cached_property
    def transposed(self) -> Any:
        return self.A.T

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.A)

    @cached_property
    def _usual_bound(self) -> float:
        knots = np.abs(np.concatenate(self.stairs[:4]))
        knots = knots[(knots > 0) & (knots < np.inf)]
        return float(np.median(knots)) if len(knots) else np.inf

    def bend(self, move: Array) -> Array:
        """By how much the gradient changes."""
        return self._times(move) + self.ridge * move

    def forces(self, point: PrimalDual) -> Array:
        """The gradient, with the rows' part."""
        return np.asarray(
            self.gradient + self.bend(point.x - self.centre) + self.transposed @ point.y
        )

    def tamed(self, point: PrimalDual) -> PrimalDual:
        """Where the rows leave no room, multipliers can be huge and cancel, which hides all else.

        So they are cut down. Their signs keep the face, on which any that must be large grow again.
        """
        x, y = point
        most = _LARGE * self.sizes(PrimalDual(x, 0 * y), np.zeros(len(x))).force
        return PrimalDual(x, y.clip(-most, most))

    def sizes(self, point: PrimalDual, residual: Array) -> Sizes:
        """Far from the minimum, the ``residual`` says more of its size than the point does."""
        x, y, count = np.abs(point.x), np.abs(point.y), len(point.x)
        reach, roots = np.maximum(x, np.abs(self.centre)), np.sqrt(self.diagonal)
        forces = np.abs(self.gradient) + roots * norm(roots * reach) + self.ridge * reach
        forces += self.magnitudes.T @ y + self.stairs.weight[:count]
        pull, violation = np.abs(residual[:count]).max(), np.abs(residual[count:]).max(initial=0)
        pull = max(pull, forces.max() / _LARGE)
        move = min(pull / self.stiffest if self.stiffest else np.inf, self._usual_bound)
        length = max(x.max(), violation, move if move < np.inf else 0.0) or 1.0
        force = max(forces.max(), self.stairs.weight.max(), self.stiffest * violation) or 1.0
        return Sizes(np.append(forces, self.magnitudes @ x), float(length), float(force))

    def solver(
        self, moving: Indices, held: Indices, D: Array, E: Array, sizes: Sizes
    ) -> LinearSolve:
        """For [G + diag(ridge + D), A'; A, -diag(E)], on some of the variables and rows."""
        root = (sizes.length / sizes.force) ** 0.5  # so that pivots of both kinds can be compared
        B, units = self.A[held][:, moving], root * self.units[moving]
        D, E = (D + self.ridge[moving]) * root**2, E / root**2
        curved = self.hessian is not None and self.diagonal[moving].any()
        square, factor = self.hessian.written_out(moving) if self.hessian and curved else [None] * 2
        if curved and square is None and factor is None:

            def times(v: Array) -> Array:
                spread = np.zeros(len(self.units))
                spread[moving] = v
                return np.asarray(root**2 * self._times(spread)[moving])

            solve = iterative_solver(times, root**2 * self.diagonal[moving], D, B, E)
        else:
            square = None if square is None else rescaled(square, units, units)
            solve = saddle_solver(square, None if factor is None else factor * units, D, B, E)
        scales = np.repeat([root, 1 / root], [len(D), len(E)])
        return lambda rhs: scales * solve(scales * rhs)

    def _times(self, v: Array) -> Array:
        if self.hessian is None:
            return np.zeros(len(v))
        return self.units * self.hessian.times(self.units * v)
