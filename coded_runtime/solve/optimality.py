"""How close an exactly evaluated point is to optimal."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.problems.problem import Evaluation, Problem

DUALITY_GAP = "relative duality gap"
RESIDUAL = "relative optimality residual"
BACKWARD_ERROR = "relative backward error"

_ROUNDING = 32 * float(np.finfo(np.float64).eps)
_SMALLEST_SCALE = 1e-30


class Certificate(NamedTuple):
    """``gap`` is the quantity that ``criterion`` names. It is what the tolerance applies to."""

    objective: float
    gap: float
    criterion: str
    stationarity: float
    """The length of the gradient mapping G(x)."""


def norm(v: Array) -> float:
    return math.sqrt(v.dot(v))


def gradient_mapping(penalty: Penalty, lipschitz: float, x: Array, gradient: Array) -> float:
    """|G(x)|, where G(x) = L (x - prox(x - gradient / L)). It is zero only at an optimum."""
    return lipschitz * norm(x - penalty.prox(x - gradient / lipschitz, 1 / lipschitz))


class Certifier:
    """Uses the duality gap where there is one, and otherwise a residual.

    The gap is at the dual point s (Ax - c), with s <= 1 just small enough to be feasible:

        (1 - s)^2 |Ax - c|^2 / 2  +  g(x) + g*(-s gradient) + s gradient'x,  over |objective|.

    The residual is |G(x)| / |Hx|. For least squares the divisor is at most sigma_1 |Fx - b|, and
    with g = 0 it is enough that |Fx - b| / |b| is small, as in LSQR.

    Neither ratio can close when its divisor is zero at the optimum. So x also passes when
    |G(x)| / (L |x|) is down to rounding, and is 10,000 times below the tolerance.

    One column of large scale dominates L, |Hx| and sigma_1, and would hide that the others have
    not been fitted. So both tests must also hold entry by entry, each in the units of its column.
    """

    def __init__(self, problem: Problem, penalty: Penalty, lipschitz: float, tol: float) -> None:
        self._problem, self._penalty, self._lipschitz, self._tol = problem, penalty, lipschitz, tol
        self._has_gap = (
            penalty.has_conjugate(problem.size)
            if problem.least_squares
            else penalty.has_finite_conjugate
        )

    def __call__(self, x: Array, evaluation: Evaluation) -> Certificate:
        value, gradient = evaluation
        g = self._penalty.value(x)
        stationarity = gradient_mapping(self._penalty, self._lipschitz, x, gradient)
        if self._has_gap:
            scale, conjugate = self._penalty.conjugate(-gradient)
            gap = g + conjugate + scale * float(gradient.dot(x))
            gap += (1 - scale) ** 2 * (value - self._problem.unexplained)
            gap, criterion = _ratio(gap, abs(value + g)), DUALITY_GAP
        else:
            gap, criterion = self._residual(x, evaluation, stationarity), RESIDUAL
        if gap > self._tol >= _ROUNDING:
            error = _ratio(stationarity, self._lipschitz * norm(x))
            if error < min(_ROUNDING, 1e-4 * self._tol):
                reach = float(self.scales.dot(np.abs(x)))
                error = max(error, _ratio(self._worst_entry(x, gradient), reach))
                if error <= max(_ROUNDING, 1e-4 * self._tol):
                    gap, criterion = error, BACKWARD_ERROR
        return Certificate(value + g, gap, criterion, stationarity)

    def _residual(self, x: Array, evaluation: Evaluation, stationarity: float) -> float:
        problem = self._problem
        product = evaluation.gradient - problem.linear
        misfit = math.sqrt(2 * evaluation.value) if problem.least_squares else math.inf
        residual = _ratio(stationarity, min(norm(product), math.sqrt(self._lipschitz) * misfit))
        if residual <= self._tol:
            fit = math.sqrt(abs(x.dot(product)))
            worst = self._worst_entry(x, evaluation.gradient)
            residual = max(residual, _ratio(worst, min(fit, misfit)))
        if problem.least_squares and self._penalty.is_zero:
            return min(residual, math.sqrt(_ratio(evaluation.value, problem.value_at_zero)))
        return residual

    def _worst_entry(self, x: Array, gradient: Array) -> float:
        """The largest |G_i| / sqrt(H_ii), less its rounding."""
        # A step of 1 / L may be too short to change x at all, which would read as G = 0.
        step = max(1 / self._lipschitz, norm(x) / (norm(gradient) or math.inf))
        mapping = np.abs(x - self._penalty.prox(x - step * gradient, step)) / step
        rounding = _ROUNDING * (np.abs(x) / step + np.abs(gradient))
        return float(((mapping - rounding) / self.scales).max())

    @cached_property
    def scales(self) -> Array:
        """sqrt(H_ii), the length of each column. An empty one counts as the shortest."""
        scales = np.sqrt(np.maximum(self._problem.diagonal, 0.0))
        longest = math.sqrt(self._lipschitz)
        real = scales > _SMALLEST_SCALE * longest
        return np.where(real, scales, scales[real].min(initial=longest))


def _ratio(top: float, bottom: float) -> float:
    if top <= 0:
        return 0.0
    return top / bottom if bottom else math.inf
