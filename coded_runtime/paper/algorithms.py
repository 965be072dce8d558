"""The iterations that run on a level: ISTA, FISTA and ADMM."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.momentum import Momentum
from coded_runtime.paper.levels import Level

# Anchored blocks settle near 1.5 times the spectral ratio, and cost about a tenth more iterations
# than exact gradients do. Blocks longer than this gain little more and overshoot the finish.
_STEPS_PER_RATIO = 1.5
_USEFUL_STEPS = 64.0
_EXTRA_ITERATIONS = 1.1

_RELAXATION = 1.6
_CG_REDUCTION = 0.1
_CG_STEPS_AT_MOST = 200
_FIRST_PENALTY = 0.02
_PENALTY_RANGE = (1e-9, 1e3)
_IMBALANCE = 1.5
_LARGEST_CHANGE = 10.0
_USEFUL_RATIO = 64.0
_PRECONDITIONER_POWER = 0.25


class Algorithm(ABC):
    """A way to turn gradients into iterates. Each solve works on its own shallow copy."""

    name: str
    needs_hessian = False
    """Whether it multiplies by the Hessian, which takes a quadratic problem and coded products."""

    @abstractmethod
    def steps(self, x: Array, level: Level) -> Iterator[Array]:
        """Yield one iterate after another, starting from ``x``, with gradients from ``level``."""

    def anchored_cost(self, cheap: float, exact: float, ratio: float) -> float:
        """The seconds of an anchored step, given those of a gradient of each kind."""
        return exact

    def anchored_pace(self, ratio: float) -> str:
        """Say in words how it uses the anchored scheme's cheap rounds."""
        return "It has no use for cheap rounds"


def proximal_step(state: Momentum, gradient_at_y: Array, level: Level) -> None:
    """Move to prox(y - gradient / L), where L is the Lipschitz constant of the gradient."""
    step = 1 / level.lipschitz
    state.move_to(level.penalty.prox(state.y - step * gradient_at_y, step))


class Fista(Algorithm):
    """Proximal gradient with momentum and restarts (Beck and Teboulle, 2009)."""

    name = "fista"
    accelerated = True

    def steps(self, x: Array, level: Level) -> Iterator[Array]:
        """Take one round for each step. The round is at x, where the stopping test needs it."""
        state, previous = Momentum(x, self.accelerated), x
        while True:
            if level.is_linear:
                (gradient,) = level.gradients([state.x])
                at_y, previous = state.gradient_at_y(gradient, previous), gradient
            else:
                at_y = level.gradients([state.x, state.y] if state.weight else [state.x])[-1]
            proximal_step(state, at_y, level)
            yield state.x

    def anchored_cost(self, cheap: float, exact: float, ratio: float) -> float:
        return _EXTRA_ITERATIONS * (cheap + exact / self._cheap_steps(ratio))

    def anchored_pace(self, ratio: float) -> str:
        return f"About {self._cheap_steps(ratio):.0f} cheap rounds for each exact one"

    def _cheap_steps(self, ratio: float) -> float:
        reach = min(ratio, _USEFUL_STEPS) ** (1 if self.accelerated else 2)
        return min(_STEPS_PER_RATIO * (reach - 1) + 1, _USEFUL_STEPS)


class Ista(Fista):
    """Proximal gradient without momentum, as in the paper."""

    name = "ista"
    accelerated = False


class Admm(Algorithm):
    """ADMM for f(x) + g(z) with x = z, with penalty rho and multiplier y (Boyd et al., 2011):

        (H + rho I) x = rho z - y - h;   z = prox(x + y / rho);   y += rho (x - z).

    The reported iterate is z, which is feasible and exactly sparse. The penalty balances the
    relative primal and dual residuals, and is revised ever more rarely so that it settles.
    Under the anchored scheme, the first layer preconditions the conjugate gradients.
    """

    name = "admm"
    needs_hessian = True
    _multiplier: Array | None = None

    def steps(self, x: Array, level: Level) -> Iterator[Array]:
        if self._multiplier is None:  # a later level goes on with the state of the one before
            self._z = self._smooth_x = x
            self._rho = _FIRST_PENALTY * level.lipschitz
        iteration, next_revision = 0, 2
        while True:
            z, x, rho = self._z, self._smooth_x, self._rho
            # One round tests z, and gives the conjugate gradients a fresh residual at x.
            gradient = level.gradients([z, x])[1]
            if self._multiplier is None:
                # The subgradient that a proximal step finds: exact if the start is optimal.
                trial = z - gradient / rho
                self._multiplier = rho * (trial - level.penalty.prox(trial, 1 / rho))
            y = self._multiplier
            x = x + self._solve(level, rho * (z - x) - y - gradient)
            relaxed = _RELAXATION * x + (1 - _RELAXATION) * z
            self._z = level.penalty.prox(relaxed + y / rho, 1 / rho)
            self._smooth_x, self._multiplier = x, y + rho * (relaxed - self._z)
            iteration += 1
            if iteration >= next_revision:
                next_revision = iteration + 2 + iteration // 5
                self._balance(z, level.monitor.certify.origin, level.lipschitz)
            yield self._z

    def anchored_cost(self, cheap: float, exact: float, ratio: float) -> float:
        # Each conjugate-gradient step costs a round of both kinds, and fewer are needed. The
        # penalty already damps the spectrum, so the saving is far below the full ratio.
        return (cheap + exact) / math.pow(min(ratio, _USEFUL_RATIO), _PRECONDITIONER_POWER)

    def anchored_pace(self, ratio: float) -> str:
        return "Cheap rounds precondition the exact ones"

    def _solve(self, level: Level, residual: Array) -> Array:
        """Solve (H + rho I) d = residual roughly, by conjugate gradients over coded products."""
        oracle, rho = level.oracle, self._rho
        precondition: Callable[[Array], Array] = np.copy
        if level.head_rank:
            rest = float(oracle.singular_values[level.head_rank]) ** 2
            precondition = oracle.preconditioner(level.head_rank, rho + rest)
        return conjugate_gradients(
            lambda v: oracle.curvature(v, level.rank) + rho * v, residual, precondition
        )

    def _balance(self, previous_z: Array, origin: Array, lipschitz: float) -> None:
        """Change rho so that the relative primal and dual residuals come closer together."""
        assert self._multiplier is not None
        x, z = self._smooth_x, self._z
        primal = norm(x - z) * norm(self._multiplier)
        dual = self._rho * norm(z - previous_z) * max(norm(x - origin), norm(z - origin))
        if not primal and not dual:
            return
        change = math.sqrt(primal / dual) if dual else math.inf
        if not 1 / _IMBALANCE < change < _IMBALANCE:
            rho = self._rho * min(max(change, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
            low, high = (limit * lipschitz for limit in _PENALTY_RANGE)
            self._rho = min(max(rho, low), high)


def conjugate_gradients(
    multiply: Callable[[Array], Array], residual: Array, precondition: Callable[[Array], Array]
) -> Array:
    """Find a d with |multiply(d) - residual| well below |residual|.

    The caller passes the residual of its last solution, so each solve starts warm, and its
    error shrinks along with the outer iteration's.
    """
    solution = np.zeros_like(residual)
    target = _CG_REDUCTION * norm(residual)
    direction, previous = solution, 1.0
    for _ in range(_CG_STEPS_AT_MOST):
        if norm(residual) <= target:
            break
        smoothed = precondition(residual)
        alignment = float(residual.dot(smoothed))
        direction = smoothed + (alignment / previous) * direction
        image = multiply(direction)
        curvature = float(direction.dot(image))
        if curvature <= 0 or alignment <= 0:  # only rounding is left
            break
        solution = solution + (alignment / curvature) * direction
        residual = residual - (alignment / curvature) * image
        previous = alignment
    return solution
