"""Proximal gradient: ISTA, and FISTA with restarts."""

from __future__ import annotations

from collections.abc import Iterator

from coded_runtime.arrays import Array
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.levels import Level
from coded_runtime.fit.momentum import Momentum

# Anchored blocks settle near 1.5 times the spectral ratio, and cost about a tenth more iterations
# than exact gradients do. Blocks longer than this gain little more and overshoot the finish.
_STEPS_PER_RATIO = 1.5
_USEFUL_STEPS = 64.0
_EXTRA_ITERATIONS = 1.1


def proximal_step(state: Momentum, gradient_at_y: Array, level: Level) -> None:
    step = 1 / level.lipschitz
    state.move_to(level.penalty.prox(state.y - step * gradient_at_y, step))


class Fista(Algorithm):
    name = "fista"
    accelerated = True

    def steps(self, x: Array, level: Level) -> Iterator[Array]:
        """One round for each step. It is at x, where the stopping test needs it."""
        state, previous = Momentum(x, self.accelerated), x
        while True:
            (gradient,) = level.gradients([state.x])
            proximal_step(state, state.gradient_at_y(gradient, previous), level)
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
