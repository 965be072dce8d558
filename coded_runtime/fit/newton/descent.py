"""Proximal Newton steps with a line search, on a surface (Lee, Sun and Saunders, 2014)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array, norm
from coded_runtime.fit.designs.surfaces import NewtonMatrix, Place, Surface, Tangent
from coded_runtime.fit.local.model import Model
from coded_runtime.fit.local.solver import minimise
from coded_runtime.fit.penalties.penalty import Restrictable
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.products import Asking

_SMALLEST_SET = 200
_SPARE_SHARE = 0.1
_KEEP_BELOW = 0.25  # a Newton matrix is kept while a step leaves this share of the stationarity
_REDUCTION, _ROUGH_REDUCTION = 1e-6, 1e-2
_LENGTHS = np.r_[1.0, 0.5, 0.25 ** np.arange(1, 8), 0.01 ** np.arange(3, 15)].tolist()
_SUFFICIENT = 1e-4
_SURE_BELOW = 1e-2  # of the objective. A step that promises less is rarely too long.
_NOISE, _BLUR = 1e-14, 1e4
_RAY_BELOW = 1e-6
_FAR, _BEYOND_BOUNDS = 100.0, 1e8


class Step(NamedTuple):
    """To the minimum of the Newton model."""

    end: Place
    gain: float
    """By how much the objective would fall if the loss were linear."""
    is_whole: bool
    """Its Newton matrix is that of its start, and no variable outside it wants to move."""


class Descent:
    """It keeps its Newton matrix for as long as that gives good steps, even for another g."""

    def __init__(self, problem: Likelihood, surface: Surface, units: Array, capacity: int) -> None:
        self._problem, self.surface, self._units = problem, surface, units
        self._capacity = min(capacity, len(units))
        self._matrix: NewtonMatrix | None = None

    def forget(self) -> None:
        self._matrix = None

    def decrement(self, at: Tangent, step: Step, g: Restrictable) -> float:
        """Its square is about twice the share of the objective that is still to be gained."""
        return math.sqrt(step.gain / self._problem.yardstick(at.value + g.value(at.x)))

    def stationarity(self, at: Tangent, g: Restrictable) -> float:
        return math.hypot(norm(self._moves(at, g)), at.slope / self._problem.curvature**0.5)

    def step(self, at: Tangent, g: Restrictable, checked: bool) -> Step:
        moves = self._moves(at, g)
        if self._matrix is not None:
            outside = np.delete([moves, at.x], self._matrix.indices, axis=1)
            if outside[1].any() or norm(outside[0]) > _KEEP_BELOW * norm(moves):
                self.forget()
        fresh = self._matrix is None
        matrix = self._matrix = self._matrix or self._newton_matrix(at, g, moves, checked)
        held, part = matrix.indices, g.restricted(matrix.indices)
        gradient = at.gradient[held] - at.slope * matrix.means
        bent = matrix.diagonal * self._units[held] > EPSILON**2
        units = 1 / np.where(bent, matrix.diagonal, 1 / self._units[held])
        model = Model(matrix.curvature, part, at.x[held], gradient, units, largest=len(held))
        x = np.zeros_like(at.x)
        x[held] = minimise(model, model.centre, _REDUCTION, _ROUGH_REDUCTION)
        move = x - at.x
        rise = -at.slope * matrix.level_step - float(matrix.means.dot(move[held]))
        # The first form cancels when the step is short. The second is a bound that does not, and
        # holds what the local solver has left undone.
        end, bend = Place(x, at.level + rise), model.bend(x[held])
        gain = max(
            -_slope(at, at, end, g) - _NOISE * g.value(x),
            float(move[held].dot(matrix.curvature.times(move[held])))
            + at.slope**2 * matrix.level_step
            + model.stationarity(x[held], bend) ** 2,
        )
        whole = fresh and not np.delete(moves, held).any()
        return Step(end, gain, whole)

    def take(
        self, at: Tangent, step: Step, g: Restrictable, checked: bool
    ) -> Asking[Tangent | None]:
        """The best of the first few lengths that lower the objective enough, if any does."""
        start = at.value + g.value(at.x)
        noise, lengths = _NOISE * self._problem.yardstick(start), _LENGTHS
        count = 1 if step.gain < _SURE_BELOW * start else self.surface.trials
        while lengths:
            tried, lengths, count = lengths[:count], lengths[count:], self.surface.trials
            places = [step.end if t == 1 else _along(at, step.end, t) for t in tried]
            found = yield from self.surface.tangents(places, checked)
            falls = [start - each.value - g.value(each.x) for each in found]
            best = int(np.argmax(falls))
            promised = tried[best] * step.gain
            # A fall that is lost in the rounding of the values still shows in the slopes.
            flat = (
                falls[best] > -_BLUR * noise
                and _slope(found[best], at, places[best], g) <= promised / 2 + noise
            )
            if flat or falls[best] >= _SUFFICIENT * promised:
                left = self.stationarity(found[best], g)
                if tried[best] < 1 or left > _KEEP_BELOW * self.stationarity(at, g):
                    self.forget()
                return found[best]
            if not tried[-1] * step.gain > noise:
                break
        self.forget()
        return None

    def is_endless(self, at: Tangent, step: Step, g: Restrictable, tol: float) -> Asking[bool]:
        """Whether the objective only levels off along a ray, so that no point is its minimum.

        Near a minimum, a hundred Newton steps in a line end far above their start. On such a ray
        they gain about what one does. If all rows are separated, the ray of x itself shows it.
        """
        start, problem = at.value + g.value(at.x), self._problem
        near = step.gain <= _RAY_BELOW * problem.value_at_zero or self.decrement(at, step, g) <= tol
        if not (step.is_whole and near and step.gain > _NOISE * problem.yardstick(start)):
            return False
        ends = []
        for x, level in (step.end, Place(2 * at.x, 2 * at.level)):
            far = g.project(at.x + _BEYOND_BOUNDS * (x - at.x), self._units)
            ends.append(Place(at.x + (far - at.x) / _BEYOND_BOUNDS, level))
        places = [_along(at, ends[0], _FAR / 2), *(_along(at, end, _FAR) for end in ends)]
        found = yield from self.surface.tangents(places, True)
        *stepped, scaled = (each.value + g.value(each.x) for each in found)
        levels_off = all(step.gain / 4 < start - each < _FAR / 5 * step.gain for each in stepped)
        # A row with an outlier levels off too, but the other rows then go on falling.
        falling = stepped[0] - stepped[1] > _RAY_BELOW * step.gain + _NOISE * start
        return (levels_off and not falling) or scaled < _RAY_BELOW * start

    def _moves(self, at: Tangent, g: Restrictable) -> Array:
        """A proximal-gradient step, in the units of the columns."""
        units = self._units
        return np.asarray((at.x - g.prox(at.x - units * at.gradient, units)) / np.sqrt(units))

    def _newton_matrix(
        self, at: Tangent, g: Restrictable, moves: Array, checked: bool
    ) -> NewtonMatrix:
        count, support = self._capacity, int(np.count_nonzero(at.x))
        if g.favours_zeros:
            entering = int(np.count_nonzero(moves[at.x == 0])) + int(_SPARE_SHARE * support)
            wanted = max(_SMALLEST_SET, self.surface.smallest, support + min(entering, support))
            count = min(count, wanted)
        indices = np.arange(len(at.x))
        if count < len(at.x):
            indices = np.sort(g.strongest(at.x, at.gradient, self._units, count)[0])
        return self.surface.newton_matrix(Place(at.x, at.level), indices, checked)


def _along(start: Tangent, end: Place, length: float) -> Place:
    level = start.level + length * (end.level - start.level)
    return Place(start.x + length * (end.x - start.x), level)


def _slope(at: Tangent, start: Tangent, end: Place, g: Restrictable) -> float:
    """The objective's change from start to end, if the loss were the plane that touches ``at``."""
    smooth = float(at.gradient.dot(end.x - start.x)) + at.slope * (end.level - start.level)
    return smooth + g.value(end.x) - g.value(start.x)
