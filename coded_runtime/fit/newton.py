"""The inner solver: proximal Newton steps on the working set (Lee, Sun and Saunders, 2014).

Each step minimises g plus the second-order model of f at the iterate, and a line search then makes
sure that the objective falls. A quadratic f is its own model, so one step solves it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import EPSILON, Array, Indices, norm
from coded_runtime.fit.designs.design import Design, Iterate, NewtonMatrix, Point
from coded_runtime.fit.local.minimise import minimise
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.penalties.penalty import Penalty, Restrictable, Step
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.regression import Likelihood
from coded_runtime.fit.shared_rounds import Asking

_ROUGH_QUADRATIC = 1e-3  # the accuracy to aim for where linear systems are too large to factor
_STEP_REDUCTION, _ROUGH_STEP = 1e-6, 3e-2
_MOST_STEPS, _IDLE_STEPS = 100, 5
_SMALLEST_MATRIX, _SPARE_SHARE = 200, 0.1
_KEEP_BELOW = 0.25  # a Newton matrix is kept while a step leaves this share of the stationarity
_LENGTHS = np.r_[1.0, 0.5, 0.25 ** np.arange(1, 8), 0.01 ** np.arange(3, 15)].tolist()
_LENGTHS_PER_ROUND = 3
_SUFFICIENT_DECREASE = 1e-4
_SURE_BELOW = 1e-2  # of the objective; a step that promises less is rarely too long
_NOISE, _BLUR = 1e-14, 1e4
_RAY_BELOW = 1e-6
_FAR, _BEYOND_BOUNDS = 100.0, 1e8

Evaluate: TypeAlias = Callable[[Sequence[Point]], Asking[list[Iterate]]]


class NewtonStep(NamedTuple):
    """The step from an iterate to the minimum of its model."""

    start: Iterate
    penalty: Restrictable
    end: Point
    decrease: float
    """By how much the objective would fall if f were linear."""
    is_exact: bool
    """Whether the Newton matrix is from the start, and has every variable that would move."""


class ProximalNewton:
    """Minimises f + g on a design's present working set, to which all its vectors are restricted.

    ``units`` is a step length for each variable, about one over its curvature. A Newton matrix is
    kept for as long as it gives good steps, even for another g.
    """

    def __init__(self, problem: Problem, design: Design, units: Array) -> None:
        self._problem, self._design, self._units = problem, design, units
        self.indices = design.indices
        self.unbounded = False
        """Whether it has found that the objective has no minimum."""
        self.is_rough = False
        """Whether a linear system was too large to factor, which makes each solve slow."""
        self._matrix: NewtonMatrix | None = None
        self._step: NewtonStep | None = None

    def solve(self, at: Iterate, g: Restrictable, reduction: float, tol: float) -> Asking[Iterate]:
        """Lower the stationarity by the factor ``reduction``, or as far as rounding allows."""
        if self._problem.quadratic:
            return self._solve_quadratic(at, g, reduction)
        least, idle = self.stationarity(at, g), 0
        goal, evaluate = reduction * least, partial(self._design.evaluate_on_set, checked=True)
        for _ in range(_MOST_STEPS):
            step = yield from self.step(at, g, True, tol)
            if (reached := (yield from self.line_search(step, evaluate))) is None:
                break
            at, left = reached, self.stationarity(reached, g)
            least, idle = min(least, left), 0 if left < 0.9 * least else idle + 1
            if left <= goal or idle == _IDLE_STEPS:
                break
        return at

    def step(self, at: Iterate, g: Restrictable, checked: bool, tol: float) -> Asking[NewtonStep]:
        """Find the Newton step of a loss, and look along it for a ray without a minimum."""
        if not (self._step and self._step.start is at and self._step.penalty is g):
            self._step = self._new_step(at, g, checked)
            yield from self._look_for_ray(self._step, tol)
        return self._step

    def decrement(self, at: Iterate, g: Restrictable, complete: bool, tol: float) -> Asking[float]:
        """The relative Newton decrement at an iterate, which is the test where no gap exists.

        At a checked iterate it is within ``tol`` only if that holds for all variables. The working
        set is ``complete`` if no variable outside it would move.
        """
        step = self._new_step(at, g, at.checked)
        if at.checked and not step.is_exact and self._decrement(step) <= tol:
            self._matrix = None
            step = self._new_step(at, g, at.checked)
        self._step, decrement = step, self._decrement(step)
        yield from self._look_for_ray(step, tol)
        unproved = at.checked and not (complete and step.is_exact)
        return math.inf if self.unbounded or (unproved and decrement <= tol) else decrement

    def line_search(self, step: NewtonStep, evaluate: Evaluate) -> Asking[Iterate | None]:
        """Backtrack until the objective falls enough. None means that no length does that.

        Where each evaluation takes a round, several lengths are tried at once.
        """
        if self.unbounded:
            return None
        at, g, self._step = step.start, step.penalty, None
        start, lengths = at.objective(g), _LENGTHS
        noise = _NOISE * self._likelihood.error_scale(start)
        trials = _LENGTHS_PER_ROUND if self._design.by_rows else 1
        count = 1 if step.decrease < _SURE_BELOW * start else trials
        while lengths:
            tried, lengths, count = lengths[:count], lengths[count:], trials
            found = yield from evaluate([_along(at, step.end, length) for length in tried])
            length, best = min(zip(tried, found, strict=True), key=lambda p: p[1].objective(g))
            fall, promised = start - best.objective(g), length * step.decrease
            # A fall that is lost in the rounding of the values still shows in the gradients.
            hidden = (
                fall > -_BLUR * noise
                and _linear_change(best, at, best.point, g) <= promised / 2 + noise
            )
            if hidden or fall >= _SUFFICIENT_DECREASE * promised:
                if length < 1 or self.stationarity(best, g) > _KEEP_BELOW * self.stationarity(
                    at, g
                ):
                    self._matrix = None
                return best
            if not tried[-1] * step.decrease > noise:
                break
        self._matrix = None
        return None

    def predict(self, at: Iterate, g: Restrictable) -> Point | None:
        """The end of a step with the present Newton matrix, if that covers the support of x."""
        if self._matrix is None or np.delete(at.x, self._matrix.places).any():
            return None
        return self._minimise_model(self._matrix, at, g)[0]

    def stationarity(self, at: Iterate, g: Restrictable) -> float:
        """The length of a proximal-gradient step in x and the intercept. It is 0 at the minimum."""
        curvature = self._likelihood.intercept_curvature
        return math.hypot(norm(self._moves(at, g)), at.intercept_gradient / curvature**0.5)

    @property
    def _likelihood(self) -> Likelihood:
        assert isinstance(self._problem, Likelihood)
        return self._problem

    def _solve_quadratic(self, at: Iterate, g: Restrictable, reduction: float) -> Iterate:
        gram, fit = self._design.gram(), self._problem.least_squares
        model = Model(gram, g, at.x, at.gradient, self._units, len(at.x), least_squares=fit)
        x = minimise(model, at.x, reduction, _ROUGH_QUADRATIC)
        gradient, self.is_rough = model.gradient_at(x), gram.iterated
        value = at.value + 0.5 * float((x - at.x).dot(at.gradient + gradient))
        return at._replace(x=x, value=value, gradient=gradient)

    def _new_step(self, at: Iterate, g: Restrictable, checked: bool) -> NewtonStep:
        moves = self._moves(at, g)
        if self._matrix is not None:
            moves_outside, x_outside = np.delete([moves, at.x], self._matrix.places, axis=1)
            if x_outside.any() or norm(moves_outside) > _KEEP_BELOW * norm(moves):
                self._matrix = None
        fresh = self._matrix is None
        if self._matrix is None:
            self._matrix = self._design.newton_matrix(at.point, self._places(at, g, moves), checked)
        matrix = self._matrix
        end, model = self._minimise_model(matrix, at, g)
        x, self.is_rough = end.x[matrix.places], matrix.curvature.iterated
        move = x - model.centre
        # The first form cancels when the step is short. The second is a bound that does not, and
        # includes what the local solver has left undone.
        decrease = max(
            -_linear_change(at, at, end, g) - _NOISE * g.value(end.x),
            float(move.dot(matrix.curvature.times(move)))
            + at.intercept_gradient**2 * matrix.intercept_step
            + model.stationarity(x, model.gradient_at(x)) ** 2,
        )
        return NewtonStep(at, g, end, decrease, fresh and not np.delete(moves, matrix.places).any())

    def _minimise_model(
        self, matrix: NewtonMatrix, at: Iterate, g: Restrictable
    ) -> tuple[Point, Model]:
        places, slope = matrix.places, at.intercept_gradient
        gradient = at.gradient[places] - slope * matrix.means
        curved = matrix.diagonal * self._units[places] > EPSILON**2
        units = 1 / np.where(curved, matrix.diagonal, 1 / self._units[places])
        centre, x, part = at.x[places], np.zeros_like(at.x), g.restricted(places)
        units = part.allowed_steps(units)
        model = Model(matrix.curvature, part, centre, gradient, units, len(places))
        x[places] = minimise(model, centre, _STEP_REDUCTION, _ROUGH_STEP)
        rise = -slope * matrix.intercept_step - float(matrix.means.dot(x[places] - centre))
        return Point(x, at.intercept + rise), model

    def _places(self, at: Iterate, g: Restrictable, moves: Array) -> Indices:
        """Choose the variables of a Newton matrix: the support, and those that would enter it."""
        design, support = self._design, int(np.count_nonzero(at.x))
        count = design.capacity
        if g.favours_zeros:
            entering = int(np.count_nonzero(moves[at.x == 0])) + int(_SPARE_SHARE * support)
            smallest = design.smallest_set if design.by_rows else _SMALLEST_MATRIX
            count = min(
                count, max(smallest, support + min(entering, support)) + g.largest_block - 1
            )
        if count >= len(at.x):
            return np.arange(len(at.x))
        return np.sort(g.strongest(at.x, at.gradient, self._units, count)[0])

    def _moves(self, at: Iterate, g: Restrictable) -> Array:
        """A proximal-gradient step, with each variable in the units of its column."""
        units = self._units
        return np.asarray((at.x - g.prox(at.x - units * at.gradient, units)) / np.sqrt(units))

    def _decrement(self, step: NewtonStep) -> float:
        """The root of the share of the objective that a step promises to gain."""
        scale = self._likelihood.error_scale(step.start.objective(step.penalty))
        return math.sqrt(step.decrease / scale)

    def _look_for_ray(self, step: NewtonStep, tol: float) -> Asking[None]:
        """Set ``unbounded`` if the objective only levels off along a ray, and so has no minimum.

        Near a minimum, a hundred Newton steps in a line end far above their start. On such a ray
        they gain about what one does. If all rows are separated, the ray of x itself shows it.
        """
        at, g, problem, gain = step.start, step.penalty, self._likelihood, step.decrease
        start, self.unbounded = at.objective(g), False
        near = gain <= _RAY_BELOW * problem.value_at_zero or self._decrement(step) <= tol
        visible = gain > _NOISE * problem.error_scale(start)
        if g.has_conjugate(len(at.x)) or not (step.is_exact and near and visible):
            return
        points = [far_along(at, step.end, g, self._units, share) for share in (0.5, 1.0)]
        points.append(far_along(at, Point(2 * at.x, 2 * at.intercept), g, self._units))
        found = yield from self._design.evaluate_on_set(points, True)
        half, whole, scaled = (each.objective(g) for each in found)
        levels_off = all(gain / 4 < start - each < _FAR / 5 * gain for each in (half, whole))
        # A row with an outlier levels off too, but the other rows then go on falling.
        falling = half - whole > _RAY_BELOW * gain + _NOISE * start
        self.unbounded = (levels_off and not falling) or scaled < _RAY_BELOW * start


def far_along(at: Iterate, end: Point, g: Penalty, units: Step, share: float = 1.0) -> Point:
    """Go up to a hundred times as far as ``end``, leaving out any move that a bound would stop."""
    far = g.project(at.x + _BEYOND_BOUNDS * (end.x - at.x), units)
    return _along(at, Point(at.x + (far - at.x) / _BEYOND_BOUNDS, end.intercept), share * _FAR)


def _along(start: Iterate, end: Point, length: float) -> Point:
    if length == 1:
        return end
    intercept = start.intercept + length * (end.intercept - start.intercept)
    return Point(start.x + length * (end.x - start.x), intercept)


def _linear_change(at: Iterate, start: Iterate, end: Point, g: Restrictable) -> float:
    """The objective's change from start to end, if f were its tangent plane at ``at``."""
    smooth = float(at.gradient.dot(end.x - start.x))
    smooth += at.intercept_gradient * (end.intercept - start.intercept)
    return smooth + g.value(end.x) - g.value(start.x)
