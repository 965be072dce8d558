"""Mehrotra's interior-point method, which finds the right face in a few dozen factorisations."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.constraints.programme import (
    Magnitudes,
    PiecewiseLinear,
    PrimalDual,
    Programme,
)

_STEPS, _IDLE_STEPS = 80, 12
_DAMPING = 1e-11
_TO_THE_BOUNDARY = 0.995
_CLOSE, _USEFUL = 1e-13, 1e-5


def interior_point(programme: Programme, start: PrimalDual, sizes: Magnitudes) -> PrimalDual | None:
    """Find a point close to the minimum, with its entries on their kinks, or None if that fails."""
    path = _CentralPath(programme, start, sizes)
    best, least, idle = None, np.inf, 0
    for _ in range(_STEPS):
        error = path.error()
        idle = 0 if error < 0.9 * least else idle + 1
        if error < least:
            best, least = path.rounded_point() if error < _USEFUL else None, error
        if not error > _CLOSE or idle > (_IDLE_STEPS if best is None else 1):
            break
        try:
            path.advance()
        except np.linalg.LinAlgError:
            break
    return best


class _CentralPath:
    """The iterate of the interior-point method.

    Each entry of (x, Ax) is a sum of variables, one for each linear piece of its penalty. Each
    finite end of a piece has a ``slack`` and a ``dual`` variable, whose products are driven to
    zero.
    """

    def __init__(self, programme: Programme, start: PrimalDual, sizes: Magnitudes) -> None:
        self._programme, self._sizes, self._count = programme, sizes, len(start.x)
        penalty, v = programme.penalty, np.append(start.x, programme.A @ start.x)
        self._constant = np.where(penalty.first == penalty.second, penalty.first, 0.0)
        self._owner, low, high, self._slope, wanted = _pieces(penalty, v)
        margin = np.minimum((high - low) / 2, sizes.length)
        self._pieces, self._y = wanted.clip(low + margin, high - margin), 0 * start.y
        ends = np.append(low, high)
        finite = np.flatnonzero(np.isfinite(ends))
        self._piece, self._sign = finite % len(low), np.where(finite < len(low), 1.0, -1.0)
        self._slack = np.maximum(
            np.abs(self._pieces[self._piece] - ends[finite]), margin[self._piece]
        )
        self._dual = sizes.force * sizes.length / self._slack

    def error(self) -> float:
        """Compute the residuals, and return the largest.

        Call it before each of the other methods.
        """
        programme, count = self._programme, self._count
        self._v = self._constant + self._by_owner(self._pieces)
        point = PrimalDual(self._v[:count], self._y)
        self._forces = np.append(programme.forces(point), -self._y)
        self._violation = programme.A @ point.x - self._v[count:]
        _, length, force = self._sizes = programme.sizes(
            programme.clip_multipliers(point), 0 * point.x
        )
        unbalanced = (
            self._forces[self._owner] + self._slope - self._by_piece(self._sign * self._dual)
        )
        return float(
            max(
                np.abs(self._violation).max(initial=0.0) / length,
                np.abs(unbalanced).max(initial=0.0) / force,
                (self._slack * self._dual).max(initial=0.0) / (length * force),
            )
        )

    def rounded_point(self) -> PrimalDual:
        """The present point, after a proximal step that puts its entries on their kinks."""
        penalty, step = self._programme.penalty, self._sizes.length / self._sizes.force
        v = penalty.prox(self._v - step * self._forces, step)
        return PrimalDual(
            v[: self._count], np.clip(-self._forces, *penalty.subdifferential(v))[self._count :]
        )

    def advance(self) -> None:
        """Take one predictor-corrector step."""
        slack, dual, sign, count = self._slack, self._dual, self._sign, self._count
        softness = self._sizes.length / self._sizes.force
        inverse_hessian = 1 / (self._by_piece(dual / slack) + _DAMPING / softness)
        total = self._by_owner(inverse_hessian)
        moving, rows = np.flatnonzero(total[:count]), np.arange(len(self._y))
        D = 1 / total[moving] + _DAMPING * self._programme.diagonal[moving]
        E = total[count:] + _DAMPING * softness
        solve = self._programme.solver(moving, rows, D, E, self._sizes)

        def direction(products: Array) -> tuple[Array, Array, Array, Array, float]:
            pull = self._by_piece(sign * products / slack) - self._forces[self._owner] - self._slope
            alone = self._by_owner(inverse_hessian * pull)
            z = solve(np.append(alone[moving] / total[moving], alone[count:] - self._violation))
            change, dy = np.zeros(len(total)), z[len(moving) :]
            change[moving], change[count:] = (alone[moving] - z[: len(moving)]) / total[moving], -dy
            move = inverse_hessian * (pull - change[self._owner])
            slack_step = sign * move[self._piece]
            dual_step = (products - dual * slack_step) / slack - dual
            fastest = max(
                (-slack_step / slack).max(initial=0.0), (-dual_step / dual).max(initial=0.0)
            )
            return (
                move,
                dy,
                slack_step,
                dual_step,
                _TO_THE_BOUNDARY / max(fastest, _TO_THE_BOUNDARY),
            )

        move, dy, slack_step, dual_step, length = direction(0 * slack)
        if len(slack):
            now = slack.dot(dual)
            share = ((slack + length * slack_step).dot(dual + length * dual_step) / now) ** 3
            products = share * now / len(slack) - length * slack_step * dual_step
            move, dy, slack_step, dual_step, length = direction(products)
        self._pieces, self._y = self._pieces + length * move, self._y + length * dy
        self._slack, self._dual = slack + length * slack_step, dual + length * dual_step

    def _by_owner(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._owner, values, len(self._constant)), np.float64)

    def _by_piece(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._piece, values, len(self._owner)), np.float64)


def _pieces(penalty: PiecewiseLinear, v: Array) -> tuple[Indices, Array, Array, Array, Array]:
    """For each linear piece: its entry, its two ends, its slope, and its part of v."""
    lower, first, second, upper, weight = penalty
    left, middle, right = map(np.flatnonzero, (lower < first, first < second, second < upper))
    origin = np.concatenate([first[left], 0.0 * middle, second[right]])
    owner = np.concatenate([left, middle, right])
    low = np.concatenate([lower[left], first[middle], second[right]]) - origin
    high = np.concatenate([first[left], second[middle], upper[right]]) - origin
    slope = np.concatenate([-weight[left], np.zeros(len(middle)), weight[right]])
    return owner, low, high, slope, v[owner] - origin
