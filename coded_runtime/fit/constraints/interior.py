"""Mehrotra's interior-point method, which finds the right face in a few dozen factorisations."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.constraints.programme import PrimalDual, Programme, Sizes
from coded_runtime.fit.constraints.staircase import Staircase

_STEPS, _IDLE_STEPS = 80, 12
_DAMPING = 1e-11
_TO_THE_BOUNDARY = 0.995
_CLOSE, _USEFUL = 1e-13, 1e-5


def approach(programme: Programme, start: PrimalDual, sizes: Sizes) -> PrimalDual | None:
    """A point on the stairs that is close to the minimum, or None if it has found none."""
    path = _CentralPath(programme, start, sizes)
    best, least, idle = None, np.inf, 0
    for _ in range(_STEPS):
        error = path.error()
        idle = 0 if error < 0.9 * least else idle + 1
        if error < least:
            best, least = path.on_the_stairs() if error < _USEFUL else None, error
        if not error > _CLOSE or idle > (_IDLE_STEPS if best is None else 1):
            break
        try:
            path.advance()
        except np.linalg.LinAlgError:
            break
    return best


class _CentralPath:
    """Each entry of (x, Ax) is a sum of pieces, one for each tread, with a slope and two ends.

    Each finite end has a ``gap`` to its piece, and a ``push`` on it. Their products go to zero.
    """

    def __init__(self, programme: Programme, start: PrimalDual, sizes: Sizes) -> None:
        self._programme, self._sizes, self._count = programme, sizes, len(start.x)
        stairs, v = programme.stairs, np.append(start.x, programme.A @ start.x)
        self._constant = np.where(stairs.first == stairs.second, stairs.first, 0.0)
        self._owner, low, high, self._slope, wanted = _pieces(stairs, v)
        margin = np.minimum((high - low) / 2, sizes.length)
        self._pieces, self._y = wanted.clip(low + margin, high - margin), 0 * start.y
        ends = np.append(low, high)
        finite = np.flatnonzero(np.isfinite(ends))
        self._piece, self._sign = finite % len(low), np.where(finite < len(low), 1.0, -1.0)
        self._gap = np.maximum(
            np.abs(self._pieces[self._piece] - ends[finite]), margin[self._piece]
        )
        self._push = sizes.force * sizes.length / self._gap

    def error(self) -> float:
        """It must be called before each of the other methods."""
        programme, count = self._programme, self._count
        self._v = self._constant + self._by_owner(self._pieces)
        point = PrimalDual(self._v[:count], self._y)
        self._forces = np.append(programme.forces(point), -self._y)
        self._violation = programme.A @ point.x - self._v[count:]
        _, length, force = self._sizes = programme.sizes(programme.tamed(point), 0 * point.x)
        unbalanced = (
            self._forces[self._owner] + self._slope - self._by_piece(self._sign * self._push)
        )
        return float(
            max(
                np.abs(self._violation).max(initial=0.0) / length,
                np.abs(unbalanced).max(initial=0.0) / force,
                (self._gap * self._push).max(initial=0.0) / (length * force),
            )
        )

    def on_the_stairs(self) -> PrimalDual:
        stairs, step = self._programme.stairs, self._sizes.length / self._sizes.force
        v = stairs.prox(self._v - step * self._forces, step)
        return PrimalDual(v[: self._count], np.clip(-self._forces, *stairs.riser(v))[self._count :])

    def advance(self) -> None:
        gap, push, sign, count = self._gap, self._push, self._sign, self._count
        softness = self._sizes.length / self._sizes.force
        give = 1 / (self._by_piece(push / gap) + _DAMPING / softness)
        total = self._by_owner(give)
        moving, rows = np.flatnonzero(total[:count]), np.arange(len(self._y))
        D = 1 / total[moving] + _DAMPING * self._programme.diagonal[moving]
        E = total[count:] + _DAMPING * softness
        solve = self._programme.solver(moving, rows, D, E, self._sizes)

        def direction(products: Array) -> tuple[Array, Array, Array, Array, float]:
            pull = self._by_piece(sign * products / gap) - self._forces[self._owner] - self._slope
            alone = self._by_owner(give * pull)
            z = solve(np.append(alone[moving] / total[moving], alone[count:] - self._violation))
            change, dy = np.zeros(len(total)), z[len(moving) :]
            change[moving], change[count:] = (alone[moving] - z[: len(moving)]) / total[moving], -dy
            move = give * (pull - change[self._owner])
            widening = sign * move[self._piece]
            growth = (products - push * widening) / gap - push
            fastest = max((-widening / gap).max(initial=0.0), (-growth / push).max(initial=0.0))
            return move, dy, widening, growth, _TO_THE_BOUNDARY / max(fastest, _TO_THE_BOUNDARY)

        move, dy, widening, growth, length = direction(0 * gap)
        if len(gap):
            now = gap.dot(push)
            share = ((gap + length * widening).dot(push + length * growth) / now) ** 3
            products = share * now / len(gap) - length * widening * growth
            move, dy, widening, growth, length = direction(products)
        self._pieces, self._y = self._pieces + length * move, self._y + length * dy
        self._gap, self._push = gap + length * widening, push + length * growth

    def _by_owner(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._owner, values, len(self._constant)), np.float64)

    def _by_piece(self, values: Array) -> Array:
        return np.asarray(np.bincount(self._piece, values, len(self._owner)), np.float64)


def _pieces(stairs: Staircase, v: Array) -> tuple[Indices, Array, Array, Array, Array]:
    """For each tread: its entry, its two ends, its slope, and its part of v."""
    lower, first, second, upper, weight = stairs
    left, middle, right = map(np.flatnonzero, (lower < first, first < second, second < upper))
    origin = np.concatenate([first[left], 0.0 * middle, second[right]])
    owner = np.concatenate([left, middle, right])
    low = np.concatenate([lower[left], first[middle], second[right]]) - origin
    high = np.concatenate([first[left], second[middle], upper[right]]) - origin
    slope = np.concatenate([-weight[left], np.zeros(len(middle)), weight[right]])
    return owner, low, high, slope, v[owner] - origin
