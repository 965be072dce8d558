"""FISTA's extrapolation, with restarts."""

from __future__ import annotations

import math
from collections.abc import Callable

from coded_runtime.arrays import Array


class Momentum:
    """y = x + weight (x - the x before), after Beck and Teboulle (2009).

    The weight drops to zero whenever a step turns against the last one (O'Donoghue and Candes,
    2015), which gives a linear rate near the optimum. Unless ``accelerated``, it is always zero.
    """

    def __init__(self, x: Array, accelerated: bool = True) -> None:
        self._accelerated = accelerated
        self.restart(x)

    def restart(self, x: Array) -> None:
        self.x = self.y = x
        self.movement = 0.0 * x
        self.weight = 0.0
        self._t = 1.0

    def move_to(self, x: Array, metric: Callable[[Array], Array] | None = None) -> None:
        """Accept x, the result of a step from y. ``metric`` multiplies by that step's metric."""
        movement = self.movement = x - self.x
        if not self._accelerated or (self.y - x).dot(metric(movement) if metric else movement) > 0:
            self._t, self.weight, self.y = 1.0, 0.0, x
        else:
            t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
            self._t, self.weight = t, (self._t - 1) / t
            self.y = x + self.weight * movement
        self.x = x

    def gradient_at_y(self, gradient: Array, previous: Array) -> Array:
        """The gradient of a quadratic at y, which follows from those at the last two iterates."""
        return gradient + self.weight * (gradient - previous) if self.weight else gradient
