"""A small programme with linear constraints, in units in which no entry of A is above 1."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from coded_runtime.arrays import Array, Indices, norm
from coded_runtime.fit.constraints.saddle import LinearSolve, iterative_solver, saddle_solver
from coded_runtime.fit.constraints.scaling import rescaled

_LARGE = 100.0


class PiecewiseLinear(NamedTuple):
    """For each entry, ``weight`` times the distance from [first, second], on [lower, upper].

    Bounds, l1 weights and the limits of rows all have this form. On a linear piece the argument v
    is free and the slope u is fixed. At a kink v is fixed and u is free.
    """

    lower: Array
    first: Array
    second: Array
    upper: Array
    weight: Array

    @classmethod
    def of(
        cls, lower: Any, upper: Any, weight: Any, first: Any = 0, second: Any = 0
    ) -> PiecewiseLinear:
        first = np.where(weight > 0, np.clip(first, lower, upper), lower)
        second = np.where(weight > 0, np.clip(second, lower, upper), upper)
        return cls(*np.broadcast_arrays(lower, first, second, upper, weight))

    def joined(self, other: PiecewiseLinear) -> PiecewiseLinear:
        """The function of this one's entries followed by the other's."""
        return PiecewiseLinear(*map(np.concatenate, zip(self, other, strict=True)))

    def subdifferential(self, v: Array) -> tuple[Array, Array]:
        """The least and the greatest subgradient at v."""
        lower, first, second, upper, weight = self
        left = np.where(v > second, weight, np.where(v > first, 0.0, -weight))
        right = np.where(v < first, -weight, np.where(v < second, 0.0, weight))
        return np.where(v > lower, left, -np.inf), np.where(v < upper, right, np.inf)

    def inverse_subdifferential(self, u: Array) -> tuple[Array, Array]:
        """The least and the greatest v at which u is a subgradient."""
        lower, first, second, upper, weight = self
        left = np.where(u > 0, np.where(u > weight, upper, second), first)
        right = np.where(u < 0, np.where(u < -weight, lower, first), second)
        return np.where(u > -weight, left, lower), np.where(u < weight, right, upper)

    def prox(self, v: Array, step: Array | float) -> Array:
        near, reach = v.clip(self.first, self.second), step * self.weight
        beyond = v - near
        moved: Array = near + (beyond - beyond.clip(-reach, reach))
        return moved.clip(self.lower, self.upper)


class Hessian(Protocol):
    """What a programme needs of its Hessian."""

    def times(self, v: Array) -> Array: ...

    def diagonal(self) -> Array: ...

    def written_out(self, indices: Indices) -> tuple[Any, Array | None]:
        """A block of the Hessian, or else rows whose Gram matrix that block is.

        Both are None if the block is too large to factor.
        """


class PrimalDual(NamedTuple):
    """The variables x, with a multiplier y for each row."""

    x: Array
    y: Array


class Magnitudes(NamedTuple):
    """The sizes with which the residuals at a point must be compared."""

    terms: Array
    """For each equation, the sum of its terms' magnitudes."""
    length: float
    """The size of x and Ax."""
    force: float
    """The size of gradients and multipliers."""


@dataclass(frozen=True)
class Programme:
    """Minimise gradient'd + d'(G + diag(ridge))d / 2 + penalty(x, Ax), where d = x - centre.

    G is the ``hessian``, if there is one, with its rows and columns times ``units``. At the minimum
    the penalty has subgradients (u, y) with gradient at x + A'y + u = 0.
    """

    hessian: Hessian | None
    units: Array
    ridge: Array
    centre: Array
    gradient: Array
    A: Any
    penalty: PiecewiseLinear

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of G."""
        if self.hessian is None:
            return np.zeros(len(self.units))
        return np.maximum(self.hessian.diagonal(), 0.0) * self.units**2

    @cached_property
    def largest_curvature(self) -> float:
        return float((self.diagonal + self.ridge).max())

    @cached_property
    def transposed(self) -> Any:
        return self.A.T

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.A)

    @cached_property
    def _usual_bound(self) -> float:
        knots = np.abs(np.concatenate(self.penalty[:4]))
        knots = knots[(knots > 0) & (knots < np.inf)]
        return float(np.median(knots)) if len(knots) else np.inf

    def hessian_times(self, move: Array) -> Array:
        """The change of the gradient that a move of x causes."""
        return self._times(move) + self.ridge * move

    def forces(self, point: PrimalDual) -> Array:
        """The gradient of the Lagrangian, which is the gradient at x plus A'y."""
        return np.asarray(
            self.gradient + self.hessian_times(point.x - self.centre) + self.transposed @ point.y
        )

    def clip_multipliers(self, point: PrimalDual) -> PrimalDual:
        """Cut down huge multipliers, which cancel where the rows leave no room and hide all else.

        Their signs keep the face, on which any that must be large grow again.
        """
        x, y = point
        most = _LARGE * self.sizes(PrimalDual(x, 0 * y), np.zeros(len(x))).force
        return PrimalDual(x, y.clip(-most, most))

    def sizes(self, point: PrimalDual, residual: Array) -> Magnitudes:
        """The magnitudes at a point.

        Far from the minimum, the ``residual`` says more about them than the point does.
        """
        x, y, count = np.abs(point.x), np.abs(point.y), len(point.x)
        reach, roots = np.maximum(x, np.abs(self.centre)), np.sqrt(self.diagonal)
        forces = np.abs(self.gradient) + roots * norm(roots * reach) + self.ridge * reach
        forces += self.magnitudes.T @ y + self.penalty.weight[:count]
        pull, violation = np.abs(residual[:count]).max(), np.abs(residual[count:]).max(initial=0)
        pull = max(pull, forces.max() / _LARGE)
        move = min(
            pull / self.largest_curvature if self.largest_curvature else np.inf, self._usual_bound
        )
        length = max(x.max(), violation, move if move < np.inf else 0.0) or 1.0
        force = (
            max(forces.max(), self.penalty.weight.max(), self.largest_curvature * violation) or 1.0
        )
        return Magnitudes(np.append(forces, self.magnitudes @ x), float(length), float(force))

    def solver(
        self, moving: Indices, held: Indices, D: Array, E: Array, sizes: Magnitudes
    ) -> LinearSolve:
        """Factor the system [G + diag(ridge + D), A'; A, -diag(E)].

        It has only the ``moving`` variables and the ``held`` rows.
        """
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
