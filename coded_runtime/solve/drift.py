"""Tell from the iterates that a quadratic programme has no minimum."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from coded_runtime.arrays import Array
from coded_runtime.solve.optimality import Certifier, norm
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.problems.quadratic import (
    SINGLE_PRECISION_ROUNDING,
    Quadratic,
    not_semidefinite,
)

_FLAT = 1e-12
_NEARLY_FLAT = 1e-3
_DESCENT = 1e-9
_FAR = 1e100
_MOVED = 1e-3
_ITERATIONS_PER_PRODUCT = 16
_PRODUCTS_AT_MOST = 500


class DriftWatch:
    """The problem is unbounded if, along some d, H d = 0 and h'd + g falls at a steady rate.

    The iterates of such a problem line up with that direction, though they may do so slowly. So
    their movement is only a candidate, which is cleaned up and tested with H itself.
    """

    def __init__(
        self, problem: Quadratic, penalty: Penalty, lipschitz: float, certifier: Certifier
    ) -> None:
        self._problem, self._penalty, self._lipschitz = problem, penalty, lipschitz
        self._certifier = certifier
        self._earlier: tuple[Array, Array] | None = None
        self._checks = self._next_trial = 0
        self._next_look = 1

    def is_unbounded(self, x: Array, gradient: Array, iterations: int) -> bool:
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
        if (
            self._penalty.has_finite_conjugate
            or iterations < self._next_trial
            or norm(bend) > _NEARLY_FLAT * self._lipschitz * length
            or not self._falls_for_ever(x, direction / length)
        ):
            return False
        # Trials are rationed, since a bounded problem pays for them too.
        self._next_trial = 2 * iterations
        products = min(1 + iterations // _ITERATIONS_PER_PRODUCT, _PRODUCTS_AT_MOST)
        ray = self._flatten(direction / length, products)
        return self._is_flat(ray) and self._falls_for_ever(x, ray / norm(ray))

    def _flatten(self, direction: Array, products: int) -> Array:
        """Take out the part in the range of H. Entries at rest stay so: a bound may hold them."""
        moving = direction != 0
        H = LinearOperator(
            (len(moving), len(moving)),
            matvec=lambda v: moving * (self._problem.matrix @ v) / self._lipschitz,
            dtype=np.float64,
        )
        with np.errstate(all="ignore"):  # a breakdown gives a ray that fails the test
            curved = cg(H, H @ direction, rtol=0, atol=_FLAT / 100, maxiter=products)[0]
        return np.asarray(direction - curved)

    def _is_flat(self, ray: Array) -> bool:
        if not _MOVED < norm(ray) < 2:
            return False
        # Beside a variable of large scale all others look flat, so ask in each one's own units.
        scales = self._certifier.scales
        bend = np.abs(self._problem.matrix @ ray) / scales
        return bool(bend.max() <= _FLAT * scales.dot(np.abs(ray)))

    def _falls_for_ever(self, x: Array, direction: Array) -> bool:
        # With a tiny step the prox only projects, and so shows whether the ray stays feasible.
        far = self._penalty.prox(x + _FAR * direction, 1 / _FAR)
        reached, linear = (far - x) / _FAR, self._problem.linear
        rise = (self._penalty.value(far) - self._penalty.value(x)) / _FAR
        slope = float(linear.dot(reached)) + rise
        return norm(reached - direction) < _DESCENT and slope < -_DESCENT * norm(linear)
