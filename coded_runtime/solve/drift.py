"""Tell from the iterates that a quadratic programme has no minimum."""

from __future__ import annotations

from coded_runtime.arrays import Array
from coded_runtime.solve.optimality import norm
from coded_runtime.solve.penalty import Penalty
from coded_runtime.solve.quadratic import SINGLE_PRECISION_ROUNDING, not_semidefinite

_FLAT = 1e-12
_DESCENT = 1e-9
_FAR = 1e100
_MOVED = 1e-3


class DriftWatch:
    """The problem is unbounded if, along some d, H d = 0 and h'd + g falls at a steady rate.

    The iterates of such a problem line up with that direction, so it is tried on their movement.
    """

    def __init__(self, linear: Array, penalty: Penalty, lipschitz: float) -> None:
        self._linear, self._penalty, self._lipschitz = linear, penalty, lipschitz
        self._earlier: tuple[Array, Array] | None = None
        self._checks = 0
        self._next_look = 1

    def is_unbounded(self, x: Array, gradient: Array) -> bool:
        """Call it with every exact gradient. It raises if H curves downwards."""
        self._checks += 1
        if self._checks < self._next_look:
            return False
        self._next_look = self._checks + 1 + self._checks // 3
        earlier, self._earlier = self._earlier, (x, gradient)
        if earlier is None:
            return False
        direction, bend = x - earlier[0], gradient - earlier[1]
        length = norm(direction)
        if length <= _MOVED * norm(x):  # the difference of the gradients would be mostly rounding
            return False
        curvature = float(direction.dot(bend)) / length**2
        if curvature < -SINGLE_PRECISION_ROUNDING * self._lipschitz:
            raise not_semidefinite(curvature)
        if self._penalty.has_finite_conjugate or norm(bend) > _FLAT * self._lipschitz * length:
            return False
        return self._falls_for_ever(x, direction / length)

    def _falls_for_ever(self, x: Array, direction: Array) -> bool:
        # With a tiny step the prox only projects, and so shows whether the ray stays feasible.
        far = self._penalty.prox(x + _FAR * direction, 1 / _FAR)
        reached = (far - x) / _FAR
        rise = (self._penalty.value(far) - self._penalty.value(x)) / _FAR
        slope = float(self._linear.dot(reached)) + rise
        return norm(reached - direction) < _DESCENT and slope < -_DESCENT * norm(self._linear)
