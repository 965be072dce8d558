"""Proximal gradient: ISTA, and FISTA with restarts."""

from __future__ import annotations

import math

from coded_runtime.arrays import Array
from coded_runtime.solve.levels import Level
from coded_runtime.solve.penalty import Penalty


class ProximalGradient:
    """x+ = prox(y - gradient(y) / L), and y+ = x+ + momentum (x+ - x).

    ISTA has no momentum. FISTA (Beck and Teboulle, 2009) drops it whenever a step turns against
    the last one (O'Donoghue and Candes, 2015), which gives a linear rate near the optimum.
    """

    def __init__(self, x: Array, penalty: Penalty, lipschitz: float, accelerated: bool) -> None:
        self._penalty, self._step, self.accelerated = penalty, 1 / lipschitz, accelerated
        self.restart(x)

    def restart(self, x: Array) -> None:
        self.x = self.y = x
        self.movement = 0.0 * x
        self.momentum = 0.0
        self._t = 1.0

    def advance(self, gradient_at_y: Array) -> None:
        x = self._penalty.prox(self.y - self._step * gradient_at_y, self._step)
        movement = self.movement = x - self.x
        if not self.accelerated or (self.y - x).dot(movement) > 0:
            self._t, self.momentum, self.y = 1.0, 0.0, x
        else:
            t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
            self._t, self.momentum = t, (self._t - 1) / t
            self.y = x + self.momentum * movement
        self.x = x

    def run(self, level: Level) -> None:
        """Iterate on one level, with one round for each step.

        The round is at x, where the stopping test needs it. Gradients are affine, so the one at y
        follows from the last two.
        """
        self.restart(self.x)
        previous = None
        while not level.is_over:
            (gradient,) = level.gradients([self.x])
            if self.momentum and previous is not None:
                self.advance(gradient + self.momentum * (gradient - previous))
            else:
                self.advance(gradient)
            previous = gradient
            level.monitor.step(self.x, level.replies)
