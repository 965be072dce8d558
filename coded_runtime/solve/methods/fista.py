"""Proximal gradient: ISTA, and FISTA with restarts."""

from __future__ import annotations

import math
from collections.abc import Iterator

from coded_runtime.arrays import Array
from coded_runtime.solve.methods.algorithm import Algorithm
from coded_runtime.solve.methods.levels import Level
from coded_runtime.solve.penalties.penalty import Penalty

# Anchored blocks settle near 1.5 times the spectral ratio, and cost about a tenth more iterations
# than exact gradients do. Blocks longer than this gain little more and overshoot the finish.
_STEPS_PER_RATIO = 1.5
_USEFUL_STEPS = 64.0
_EXTRA_ITERATIONS = 1.1


class ProximalGradient:
    """x+ = prox(y - gradient(y) / L), and y+ = x+ + momentum (x+ - x).

    ISTA has no momentum. FISTA (Beck and Teboulle, 2009) drops it whenever a step turns against
    the last one (O'Donoghue and Candes, 2015), which gives a linear rate near the optimum.
    """

    def __init__(self, x: Array, penalty: Penalty, lipschitz: float, accelerated: bool) -> None:
        self._penalty, self._step, self._accelerated = penalty, 1 / lipschitz, accelerated
        self.restart(x)

    def restart(self, x: Array) -> None:
        self.x = self.y = x
        self.movement = 0.0 * x
        self.momentum = 0.0
        self._t = 1.0

    def advance(self, gradient_at_y: Array) -> None:
        x = self._penalty.prox(self.y - self._step * gradient_at_y, self._step)
        movement = self.movement = x - self.x
        if not self._accelerated or (self.y - x).dot(movement) > 0:
            self._t, self.momentum, self.y = 1.0, 0.0, x
        else:
            t = (1 + math.sqrt(1 + 4 * self._t**2)) / 2
            self._t, self.momentum = t, (self._t - 1) / t
            self.y = x + self.momentum * movement
        self.x = x


class Fista(Algorithm):
    name = "fista"
    accelerated = True

    def steps(self, x: Array, level: Level) -> Iterator[Array]:
        """One round for each step.

        The round is at x, where the stopping test needs it. Gradients are affine, so the one at y
        follows from the last two.
        """
        state = ProximalGradient(x, level.penalty, level.lipschitz, self.accelerated)
        previous = None
        while True:
            (gradient,) = level.gradients([state.x])
            if state.momentum and previous is not None:
                state.advance(gradient + state.momentum * (gradient - previous))
            else:
                state.advance(gradient)
            previous = gradient
            yield state.x

    def anchored_cost(self, cheap: float, exact: float, ratio: float) -> float:
        return _EXTRA_ITERATIONS * (cheap + exact / self._cheap_steps(ratio))

    def anchored_pace(self, ratio: float) -> str:
        return f"About {self._cheap_steps(ratio):.0f} cheap rounds for each exact one"

    def _cheap_steps(self, ratio: float) -> float:
        reach = min(ratio, _USEFUL_STEPS) ** (1 if self.accelerated else 2)
        return min(_STEPS_PER_RATIO * (reach - 1) + 1, _USEFUL_STEPS)


class Ista(Fista):
    name = "ista"
    accelerated = False
