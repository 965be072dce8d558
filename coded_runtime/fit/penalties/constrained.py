"""Linear equalities and inequalities beside a separable penalty."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.fit.constraints.linear import LinearConstraints
from coded_runtime.fit.constraints.polyhedron import Objective, Polyhedron
from coded_runtime.fit.constraints.programme import Hessian, PiecewiseLinear, PrimalDual
from coded_runtime.fit.constraints.strategy import Answer
from coded_runtime.fit.penalties.penalty import Penalty, Restrictable, Step, most_violating
from coded_runtime.fit.penalties.separable import Separable
from coded_runtime.fit.penalties.sets import Simplex

_BATCHES = 8
_FEW_EQUALITIES = 0.1  # of the variables
_PARALLEL = 1e-9


class Multipliers(NamedTuple):
    """The multipliers y of the linear constraints at some x, and what follows from them."""

    y: Array
    reduced: Array
    """The gradient plus A'y."""
    slack: float
    """Each multiplier times its row's distance from the limit, summed. Infinite if a row fails."""


class Constrained(Restrictable):
    """A separable penalty on a polyhedron.

    Its prox is a small programme, so every iterate is feasible.
    """

    def __init__(self, base: Separable, polyhedron: Polyhedron) -> None:
        self._given, self.polyhedron, self.has_faces = base, polyhedron, True
        self.base = Separable(base.l1, base.l2, polyhedron.lower, polyhedron.upper)

    def prox(self, v: Array, step: Step) -> Array:
        polyhedron, y = self.polyhedron, self.polyhedron.multipliers
        x = self.base.prox(v - step * (polyhedron.A.T @ y), step)
        return self.minimise(v, 0 * v, 1 / step, step, PrimalDual(x, y)).point.x

    def minimise(
        self,
        centre: Array,
        gradient: Array,
        ridge: Step,
        step: Step,
        start: PrimalDual,
        hessian: Hessian | None = None,
    ) -> Answer:
        """Minimise g plus a quadratic about ``centre``.

        ``step`` is about the inverse of the quadratic's diagonal.
        """
        base = self.base
        objective = Objective(
            centre, gradient + base.l2 * centre, ridge + base.l2, base.l1, hessian
        )
        sizes = np.broadcast_to(np.sqrt(step / (1 + step * base.l2)), centre.shape)
        answer = self.polyhedron.minimise(objective, sizes, start)
        self.polyhedron.multipliers[:] = answer.point.y
        return answer

    def project(self, x: Array, step: Step) -> Array:
        start = PrimalDual(self.base.clip(x), 0 * self.polyhedron.multipliers)
        sizes = np.broadcast_to(np.sqrt(step), x.shape)
        return self.polyhedron.minimise(Objective(x, 0 * x, 1 / step, 0.0), sizes, start).point.x

    def best_multipliers(self, x: Array, gradient: Array, step: Step) -> Multipliers:
        """Take the local solver's multipliers if they fit x, or else those of a proximal step."""
        polyhedron = self.polyhedron
        y = self.minimise(x, gradient, 1 / step, step, polyhedron.start_at(x)).point.y
        distances = polyhedron.A @ x - np.where(y > 0, polyhedron.high, polyhedron.low)
        slack = float(np.abs(y[y != 0] * distances[y != 0]).sum())
        return Multipliers(
            y, gradient + polyhedron.A.T @ y, slack if polyhedron.holds(x) else math.inf
        )

    def multipliers(self, x: Array, gradient: Array, step: Step) -> Array:
        found = self.best_multipliers(x, gradient, step)
        pull = -found.reduced - self.base.l2 * x
        excess = pull - pull.clip(*_piecewise(self._given).subdifferential(x))
        spread = self.polyhedron.of_all_rows(found.y, excess - self.slopes(x, found))
        return spread[: self.polyhedron.rows.given] + 0.0

    def slopes(self, x: Array, found: Multipliers) -> Array:
        """The part of the gradient that neither the constraints nor ``base`` can balance."""
        pull = -found.reduced - self.base.l2 * x
        return np.asarray(pull - pull.clip(*_piecewise(self.base).subdifferential(x)))

    def value(self, x: Array) -> float:
        return self.base.value(x)

    def duality_gap(self, x: Array, gradient: Array, step: Step) -> tuple[float, float]:
        found = self.best_multipliers(x, gradient, step)
        scale, gap = self.base.duality_gap(x, found.reduced, step)
        return scale, gap + scale * found.slack

    def has_conjugate(self, size: int) -> bool:
        return self.base.has_conjugate(size)

    @property
    def has_finite_conjugate(self) -> bool:
        return self.base.has_finite_conjugate

    @property
    def widths(self) -> Step:
        return self.base.widths

    def scales(self, lengths: Array, empty: NDArray[np.bool_]) -> Array:
        if not empty.any():
            return lengths
        units = self.polyhedron.units(np.where(empty, 0.0, 1 / lengths))
        usual = 1.0 if empty.all() else np.exp(np.log((lengths * units)[~empty]).mean())
        return np.where(empty, usual / units, lengths)

    def falls_for_ever(self, x: Array, direction: Array, linear: Array, step: Step) -> bool:
        polyhedron = self.polyhedron
        image = polyhedron.A @ direction
        limited = np.isfinite(np.where(image > 0, polyhedron.high, polyhedron.low))
        if (limited & (np.abs(image) > _PARALLEL * polyhedron.terms(direction))).any():
            return False
        return self.base.falls_for_ever(x, direction, linear, step)

    @property
    def favours_zeros(self) -> bool:
        # Many equalities tie the variables together, so that few can move without the others.
        equalities = int((self.polyhedron.low == self.polyhedron.high).sum())
        return self.base.favours_zeros and equalities <= _FEW_EQUALITIES * len(self.base.lower)

    def sparsest(self, size: int) -> Array:
        return self.polyhedron.vertex

    def strongest(self, x: Array, gradient: Array, step: Step, count: int) -> tuple[Indices, bool]:
        if count >= len(x):
            return np.arange(len(x)), False
        # The worst violators may all move one way, which the rows forbid. So entries are chosen in
        # batches, each under the multipliers that would hold back those chosen before it.
        chosen, more = np.flatnonzero(x), False
        reduced = self.best_multipliers(x, gradient, step).reduced
        for size in np.linspace(len(chosen), count, _BATCHES + 1)[1:]:
            chosen, more = most_violating(
                self.base.pulls(x, reduced), step, chosen, math.ceil(size)
            )
            y = (
                self.restricted(chosen)
                .best_multipliers(x[chosen], gradient[chosen], step[chosen])
                .y
            )
            reduced = gradient + self.polyhedron.A.T @ y
        return chosen, more

    def restricted(self, indices: Indices) -> Constrained:
        return Constrained(self._given.restricted(indices), self.polyhedron.restricted(indices))

    def identity(self, size: int) -> list[Any]:
        return [*self._given.identity(size), *self.polyhedron.rows.identity()]


class Constraints:
    """The caller's ``equal`` and ``between``. Penalties with the same bounds share one search."""

    def __init__(self, equal: Any = None, between: Any = None) -> None:
        self._given = equal, between
        self._known: dict[bytes, Polyhedron] = {}

    @property
    def are_given(self) -> bool:
        return any(each is not None for each in self._given)

    def rows(self, size: int, total: float | None = None) -> LinearConstraints | None:
        return LinearConstraints.of(*self._given, size, total)

    def on(self, penalty: Penalty, size: int) -> Penalty:
        """Put a penalty under the constraints, if there are any."""
        if not self.are_given:
            return penalty
        penalty.check_size(size)
        total = penalty.total if type(penalty) is Simplex else None
        base = penalty if total is None else Separable(lower=0.0)
        if not (isinstance(base, Separable) and base.has_faces):
            name = "between" if self._given[0] is None else "equal"
            raise InputError(f"{name} goes with l1, l2, bounds or the simplex, and with no other g")
        key = np.array([np.full(size, base.lower), np.full(size, base.upper)]).tobytes()
        if key not in self._known:
            rows = self.rows(size, total)
            assert rows is not None
            self._known[key] = Polyhedron(rows, base.lower, base.upper)
        return Constrained(base, self._known[key])


def _piecewise(penalty: Separable) -> PiecewiseLinear:
    return PiecewiseLinear.of(penalty.lower, penalty.upper, penalty.l1)
