"""The stopping tests: how close an exactly evaluated point is to optimal."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array, norm
from coded_runtime.fit.penalties.constrained import Constrained
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.penalties.separable import Separable
from coded_runtime.fit.problems.problem import Evaluation, Problem

DUALITY_GAP = "relative duality gap"
RESIDUAL = "relative optimality residual"
BACKWARD_ERROR = "relative backward error"
DECREMENT = "relative Newton decrement"

ROUNDING = 32 * EPSILON

_EXACT, _FLOOR, _CANCELLING = 1e-13, 0.1, 1e4


class Certificate(NamedTuple):
    """The verdict on one point. The tolerance applies to ``gap``, which ``criterion`` names."""

    objective: float
    gap: float
    criterion: str
    stationarity: float
    intercept: float | None = None


class Certifier:
    """The test for a quadratic f: the duality gap where there is one, and otherwise a residual.

    ``step`` is 1 / L, or one for each variable. Lengths are measured in its units.

    The gap is at the dual point s (Ax - c), with s <= 1 just small enough to be feasible:

        (1 - s)^2 |Ax - c|^2 / 2  +  g(x) + g*(-s gradient) + s gradient'x,  over |objective|.

    The residual is the proximal gradient over |Hx|. For least squares the divisor is at most
    |Fx - b|, and with g = 0 it is enough that |Fx - b| / |b| is small, as in LSQR.

    A programme's objective and its Hx grow with the distance from the origin, which says nothing of
    accuracy. So both are also measured from the feasible point nearest to the origin, and an entry
    with two bounds is held to their distance.

    No ratio can close when its divisor is zero at the optimum. So x also passes when the proximal
    gradient over |x| is down to rounding, and is 10,000 times below the tolerance.

    One column of large scale dominates L and |Hx|, and would hide that the others have not been
    fitted. So both tests must also hold entry by entry, each in the units of its column.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        step: Step,
        tol: float,
        linear: Callable[[], Array] | None = None,
        unexplained: float = 0.0,
    ) -> None:
        """Prepare the test for one problem and one penalty.

        ``linear`` and ``unexplained`` are the solver's ``gradient_at_zero`` and ``unexplained``.
        """
        self._linear, self._unexplained = linear or (lambda: problem.linear), unexplained
        self._problem, self._penalty, self._step, self._tol = problem, penalty, step, tol
        self._root = np.sqrt(step)
        self._has_gap = (
            penalty.has_conjugate(problem.size)
            if problem.least_squares
            else penalty.has_finite_conjugate
        )

    def __call__(self, x: Array, evaluation: Evaluation, stalled: bool = False) -> Certificate:
        """Measure how far x is from optimal.

        Once an exact method has ``stalled``, whatever error is left counts as rounding.
        """
        value, gradient = evaluation[:2]
        g, stationarity = self._penalty.value(x), self.stationarity(x, gradient)
        if self._has_gap:
            scale, gap = self._duality_gap(x, gradient)
            gap += (1 - scale) ** 2 * (value - self._unexplained)
            gap, criterion = (
                _ratio(gap, min(abs(value + g), self._gain(x, gradient, g))),
                DUALITY_GAP,
            )
        else:
            gap, criterion = self._residual(x, evaluation, stationarity), RESIDUAL
        if gap <= self._tol and not self._problem.least_squares:
            gap = max(gap, self._share_of_bounds(x, gradient) ** 2)
        if gap > self._tol >= ROUNDING and not self.loses_to_zero((1 - self._tol) * (value + g)):
            error = self._backward_error(x, gradient, stationarity, stalled)
            if error <= max(ROUNDING, 1e-4 * self._tol) and not self._is_blurred(x, evaluation):
                gap, criterion = error, BACKWARD_ERROR
        return Certificate(value + g, gap, criterion, stationarity)

    def stationarity(self, x: Array, gradient: Array) -> float:
        """The length of a proximal-gradient step. It is zero only at an optimum."""
        return norm((x - self._penalty.prox(x - self._step * gradient, self._step)) / self._root)

    def loses_to_zero(self, objective: float) -> bool:
        """Whether x = 0 is known to be feasible, and to reach this objective of least squares."""
        if not self._problem.least_squares or objective < self._problem.value_at_zero:
            return False
        at_zero = self._problem.value_at_zero + self._penalty.value(self._base)
        return not self._base.any() and objective >= at_zero

    @cached_property
    def origin(self) -> Array:
        """The feasible point nearest to zero."""
        return self._penalty.project(np.zeros(self._problem.size), self._step)

    @property
    def _base(self) -> Array:
        """The feasible point from which distances are measured. It is zero if that is feasible."""
        return self.origin

    @cached_property
    def _scales(self) -> Array:
        return self._penalty.scales(self._problem.scales, self._problem.diagonal == 0)

    @cached_property
    def _base_gradient(self) -> Array | None:
        """The gradient at ``_base``, or None where distances are measured from zero alone."""
        if self._problem.least_squares or not self._base.any():
            return None
        return self._problem.evaluate(self._base).gradient

    def _duality_gap(self, x: Array, gradient: Array) -> tuple[float, float]:
        return self._penalty.duality_gap(x, gradient, self._step)

    def _gain(self, x: Array, gradient: Array, g: float) -> float:
        """How far the objective lies below that at ``_base``, computed without cancellation."""
        if self._base_gradient is None:
            return math.inf
        smooth = float((self._base - x).dot(gradient + self._base_gradient)) / 2
        return abs(smooth + self._penalty.value(self._base) - g)

    def _residual(self, x: Array, evaluation: Evaluation, stationarity: float) -> float:
        """The proximal gradient over the size of the problem's own terms."""
        problem, gradient = self._problem, evaluation.gradient
        ways = [(x, gradient - self._linear())]
        if self._base_gradient is not None:
            ways.append((x - self._base, gradient - self._base_gradient))
        misfit = math.sqrt(2 * evaluation.value) if problem.least_squares else math.inf
        size = min(norm(self._root * product) for _, product in ways)
        residual = _ratio(stationarity, min(size, misfit))
        if residual <= self._tol:
            fit = min(math.sqrt(abs(way.dot(product))) for way, product in ways)
            worst = float((self._entry_slopes(x, gradient) / self._scales).max())
            residual = max(residual, _ratio(worst, min(fit, misfit)))
        if problem.least_squares and self._penalty.is_zero:
            return min(residual, math.sqrt(_ratio(evaluation.value, problem.value_at_zero)))
        return residual

    def _share_of_bounds(self, x: Array, gradient: Array) -> float:
        """The furthest that an entry would move by itself, over the distance between its bounds."""
        widths = self._penalty.widths
        if not np.isfinite(widths).any():
            return 0.0
        steps = self._penalty.allowed_steps(self._scales**-2)
        moves = np.abs(x - self._penalty.prox(x - steps * gradient, steps)) - ROUNDING * np.abs(x)
        return max(0.0, float((moves / np.where(widths > 0, widths, np.inf)).max()))

    def _backward_error(
        self, x: Array, gradient: Array, stationarity: float, stalled: bool
    ) -> float:
        """The proximal gradient over the size of x.

        It counts as infinite while the solve may still improve.
        """
        problem = self._problem
        # A residual carries the rounding of b, however small x is.
        data = math.sqrt(2 * problem.value_at_zero) if stalled else 0.0
        error = _ratio(stationarity, norm(x / self._root) + data)
        if error >= min(ROUNDING, 1e-4 * self._tol) and not stalled:
            return math.inf
        # Far along a ray without end, any slope is small beside x.
        may_be_unbounded = not (self._has_gap or problem.least_squares)
        if may_be_unbounded and 0 < norm(self._root * self._linear()) < 1e3 * stationarity:
            return math.inf
        worst = float((self._entry_slopes(x, gradient) / self._scales).max())
        return max(error, _ratio(worst, float(self._scales.dot(np.abs(x))) + data))

    def _is_blurred(self, x: Array, evaluation: Evaluation) -> bool:
        """Whether rounding hides the l1 weights, where they alone choose among exact fits."""
        problem, g = self._problem, self._penalty
        g = g.base if isinstance(g, Constrained) else g
        if not isinstance(g, Separable) or problem.matrix.shape[0] > problem.size:
            return False
        size = math.sqrt(2 * problem.value_at_zero)
        noise = max(self.stationarity(x, evaluation.gradient), EPSILON * size) * self._scales
        hidden = float(np.minimum(g.l1, noise).dot(np.abs(x)))
        misfit = max(0.0, evaluation.value - (_EXACT * size) ** 2)
        return problem.least_squares and hidden > self._tol**0.5 * (misfit + g.value(x))

    def _entry_slopes(self, x: Array, gradient: Array) -> Array:
        """The magnitudes of the proximal gradient, less their rounding."""
        # The usual step may be too short to change x at all, which would read as optimal.
        stretch = norm(x / self._root) / (norm(gradient * self._root) or math.inf)
        step = self._step * max(1.0, stretch)
        slopes = np.abs(x - self._penalty.prox(x - step * gradient, step)) / step
        return np.asarray(slopes - ROUNDING * (np.abs(x) / step + np.abs(gradient)))


class ConstrainedCertifier(Certifier):
    """The test under linear constraints. It takes x with its multipliers, term by term.

    So no test rests on the length of a step, which a variable without curvature does not have.
    """

    _penalty: Constrained

    def __call__(self, x: Array, evaluation: Evaluation, stalled: bool = False) -> Certificate:
        self._multipliers = self._penalty.best_multipliers(x, evaluation.gradient, self._step)
        self._slopes = np.abs(self._penalty.slopes(x, self._multipliers))
        certificate = super().__call__(x, evaluation, stalled)
        return (
            certificate
            if self._multipliers.slack < math.inf
            else certificate._replace(gap=math.inf)
        )

    @property
    def _base(self) -> Array:
        return self._penalty.polyhedron.vertex

    def stationarity(self, x: Array, gradient: Array) -> float:
        return norm(self._slopes * self._root)

    def _entry_slopes(self, x: Array, gradient: Array) -> Array:
        return self._slopes

    def _duality_gap(self, x: Array, gradient: Array) -> tuple[float, float]:
        scale, gap = self._penalty.base.duality_gap(x, self._multipliers.reduced, self._step)
        return scale, gap + scale * self._multipliers.slack

    def _residual(self, x: Array, evaluation: Evaluation, stationarity: float) -> float:
        problem, g = self._problem, self._penalty.value(x)
        size = min(abs(evaluation.value + g), self._gain(x, evaluation.gradient, g))
        flat = (problem.diagonal == 0) & (self._linear() != 0)
        worst = float((self._slopes[flat] / np.add(*self._terms(x))[flat]).max(initial=0.0))
        residual = super()._residual(x, evaluation, stationarity)
        return max(residual, worst, _ratio(self._multipliers.slack, size))

    def _backward_error(
        self, x: Array, gradient: Array, stationarity: float, stalled: bool
    ) -> float:
        problem, polyhedron = self._problem, self._penalty.polyhedron
        lengths, (own, rows) = np.sqrt(problem.diagonal), self._terms(x)
        # Far along a ray without end, any slope is small beside x.
        if not (self._has_gap or problem.least_squares):
            linear = float((own / self._scales).max())
            if 0 < linear < 1e3 * float((self._slopes / self._scales).max()):
                return math.inf
        own = own + lengths * (lengths.dot(np.abs(x)) + math.sqrt(2 * problem.value_at_zero))
        usual = (own / self._scales).max() * self._scales
        terms = own + np.minimum(rows, _CANCELLING * usual)  # huge multipliers excuse nothing
        work = terms.dot(np.abs(x)) + np.abs(self._multipliers.y).dot(polyhedron.terms(x))
        worst = float(
            (self._slopes / np.where(self._slopes > 0, terms + _FLOOR * usual, 1.0)).max()
        )
        error = max(worst, _ratio(self._multipliers.slack, float(work)))
        return error if stalled or error < min(_EXACT, 1e-4 * self._tol) else math.inf

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """The sizes of the terms in each entry's optimality condition, apart from Hx.

        The first array is for h and the penalty, and the second for the constraints.
        """
        base, A = self._penalty.base, self._penalty.polyhedron.A
        own = np.abs(self._linear()) + base.l1 + base.l2 * np.abs(x)
        return own, abs(A).T @ np.abs(self._multipliers.y)


class LossCertifier(Certifier):
    """The test for a loss that is not quadratic. It has a gap wherever least squares has one.

    The loss lies above the evaluation's plane and above 0, and so above s times the plane. Hence

        (1 - s) f(x)  +  s slack  +  g(x) + g*(-s gradient) + s gradient'x,  over the objective.

    Without a gap, or when rounding keeps it open, the test is the Newton decrement.
    """

    def __call__(self, x: Array, evaluation: Evaluation, stalled: bool = False) -> Certificate:
        value, gradient, intercept, slack, gap = evaluation
        objective, criterion = value + self._penalty.value(x), DECREMENT
        if self._penalty.has_conjugate(len(x)) and not (stalled and gap <= self._tol):
            scale, gap = self._penalty.duality_gap(x, gradient, self._step)
            gap, criterion = (
                _ratio(gap + (1 - scale) * value + scale * slack, objective),
                DUALITY_GAP,
            )
        gap = gap if value < math.inf else math.inf
        return Certificate(objective, gap, criterion, self.stationarity(x, gradient), intercept)


def _ratio(top: float, bottom: float) -> float:
    if top <= 0:
        return 0.0
    return top / bottom if bottom else math.inf
