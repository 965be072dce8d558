"""Watch a quadratic programme's iterates for a direction in which H is nearly zero."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.quadratic import SINGLE_PRECISION_ROUNDING, not_semidefinite

_FLAT = 1e-12
_NEARLY_FLAT = 1e-3
_CRAWLING = 1e-6
_MOVED = 1e-3
_ITERATIONS_PER_PRODUCT = 16
_PRODUCTS_AT_MOST = 500
_SHORTEST_LEAP = 100.0
_LEAP_TRIALS = 80


class Unbounded(Exception):
    """Raised when, along some direction d, H d = 0 and h'd + g falls at a steady rate."""


class DriftWatch:
    """Looks for a direction in which H is nearly zero, with which the iterates slowly line up.

    Their movement is only a candidate, which is cleaned up and tested with H itself. If the
    objective falls along it for ever, there is no minimum. If it only falls for very long, the
    solve leaps ahead.
    """

    def __init__(self, problem: Problem, penalty: Penalty, step: Step) -> None:
        self._problem, self._penalty, self._step = problem, penalty, step
        self._root = np.sqrt(step)
        self._earlier: tuple[Array, Array] | None = None
        self._checks = self._next_trial = 0
        self._next_look = 1

    def look(self, x: Array, gradient: Array, iterations: int) -> Array | None:
        """Take note of an exact gradient. It may return a far better point to go on from."""
        self._checks += 1
        if self._checks < self._next_look:
            return None
        self._next_look = self._checks + 1 + self._checks // 3
        earlier, self._earlier = self._earlier, (x, gradient)
        if earlier is None:
            return None
        direction, bend = x - earlier[0], gradient - earlier[1]
        length, size = norm(direction / self._root), norm(x / self._root)
        if length <= _FLAT * size:
            return None
        curvature = float(direction.dot(bend)) / length**2
        # After a short move, the difference of the gradients is mostly rounding.
        if curvature < -SINGLE_PRECISION_ROUNDING * len(x) ** 0.5 and length > _MOVED * size:
            raise not_semidefinite(float(direction.dot(bend) / direction.dot(direction)))
        if iterations < self._next_trial or norm(bend * self._root) > _NEARLY_FLAT * length:
            return None
        ending = not self._falls_for_ever(x, direction)
        if ending and curvature > _CRAWLING:
            return None
        # Trials are rationed, since an ordinary problem pays for them too.
        self._next_trial = 2 * iterations
        if not (ending or self._is_curved(x, direction, iterations)) or curvature > _CRAWLING:
            return None
        leap = self._leap(x, gradient, direction)
        if leap is not None:
            self._earlier, self._checks, self._next_look, self._next_trial = None, 0, 1, 0
        return leap

    def _is_curved(self, x: Array, direction: Array, iterations: int) -> bool:
        """Whether the direction lies in the range of H. Raises Unbounded if the rest is a ray."""
        scales = self._problem.scales
        products = min(2 + iterations // _ITERATIONS_PER_PRODUCT, _PRODUCTS_AT_MOST)
        ray = self._flatten(direction * scales / norm(direction * scales), products)
        if _MOVED < norm(ray) < 2:
            bend = np.abs(self._problem.matrix @ (ray / scales)) / scales
            if bend.max() <= _FLAT * np.abs(ray).sum() and self._falls_for_ever(x, ray / scales):
                raise Unbounded
        return norm(ray) <= _MOVED

    def _flatten(self, direction: Array, products: int) -> Array:
        """Take out the part in the range of H, with each variable in its own units.

        Entries at rest stay so, since a bound may hold them.
        """
        weights = (direction != 0) / self._problem.scales
        H = LinearOperator(
            (len(weights), len(weights)),
            matvec=lambda v: weights * (self._problem.matrix @ (weights * v)),
            dtype=np.float64,
        )
        with np.errstate(all="ignore"):  # a breakdown gives a ray that fails the test
            curved = cg(H, H @ direction, rtol=0, atol=_FLAT / 100, maxiter=products)[0]
        return np.asarray(direction - curved)

    def _falls_for_ever(self, x: Array, direction: Array) -> bool:
        return self._penalty.falls_for_ever(x, direction, self._problem.linear, self._step)

    def _leap(self, x: Array, gradient: Array, direction: Array) -> Array | None:
        """Go ever further along the direction, bent to stay feasible, while the objective falls."""
        penalty, best, lowest = self._penalty, None, self._penalty.value(x)
        for length in _SHORTEST_LEAP * 2.0 ** np.arange(_LEAP_TRIALS):
            point = penalty.project(x + length * direction, self._step)
            move = point - x
            change = float(move.dot(gradient + self._problem.matrix @ move / 2))
            if not (value := change + penalty.value(point)) < lowest:
                break
            best, lowest = point, value
        # A bound close by would have been reached as soon without giving up the momentum.
        far = _SHORTEST_LEAP / 2 * norm(direction / self._root)
        return best if best is not None and norm((best - x) / self._root) > far else None
