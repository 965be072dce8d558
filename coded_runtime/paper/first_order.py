"""FISTA and ISTA on a fit's rows as they are given, under any loss and any scheme of one layer.

The paper's method rotates the rows, which only the squared loss allows, and takes its gradients
from coded products. This is the plain method for the other losses, and for the schemes in which
workers sum the gradient themselves.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.budget import top_level
from coded_runtime.errors import InputError
from coded_runtime.fit.designs.design import Iterate, Point
from coded_runtime.fit.monitor import Finished, Leap, Monitor
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.problems.regression import Likelihood, Regression
from coded_runtime.fit.result import Status
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.fit.solver import Setup, Solver, bracketed
from coded_runtime.paper.gradients import CodedProducts, GradientRounds, WorkerSums, evaluate_from
from coded_runtime.paper.layers import factorise
from coded_runtime.paper.levels import Level
from coded_runtime.paper.planner import SCHEMES, Planner
from coded_runtime.paper.products import plan_rows, scatter_rows
from coded_runtime.paper.schemes import GradientScheme, Partial
from coded_runtime.paper.spectrum import from_products
from coded_runtime.runtime.backend import Backend, ByteCount
from coded_runtime.runtime.rounds.timing import RoundTimes

_VALUE_NOISE = 1e-9  # of a value that was decoded
_FIRST_LOOK, _LOOK_GROWTH, _IDLE_LOOKS = 8, 1.25, 3


class FirstOrderMethod(Setup, Solver):
    """The set-up and solver of one fit. A row's weight and target are stored with the row."""

    problem: Regression

    def __init__(self, problem: Problem, penalty: Penalty, planner: Planner) -> None:
        planner = replace(planner, scheme=planner.scheme or SCHEMES[Partial.name])
        self.problem, self._algorithm = _suitable(problem, penalty, planner), planner.algorithm
        self.algorithm, self.rounds = planner.algorithm.name, Counter()
        self._scheme, self._plan = plan_rows(planner, problem.matrix)
        self.transposed = isinstance(self._scheme, GradientScheme)
        self.replies, self.exact = top_level(self._plan.config), self._scheme.exact
        self.lipschitz = _largest_curvature(problem, planner.preferences.seed) or 1.0
        """The curvature at x = 0. Under a loss it is doubled whenever a step finds more."""
        self.brackets: list[Iterate] = []
        if isinstance(problem, Likelihood) and problem.has_intercept:
            ends = (problem.intercept_at_zero + side for side in (-1, 1))
            self.brackets = evaluate_from(problem, [Point(np.zeros(problem.size), c) for c in ends])

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        return self._plan

    def ship(self, backend: Backend, plan: Plan) -> None:
        problem, scheme = self.problem, self._scheme
        self.source: GradientRounds = (
            WorkerSums(problem, backend, scheme, self.replies)
            if isinstance(scheme, GradientScheme)
            else CodedProducts(problem, scatter_rows(backend, problem.centred.stored, scheme, plan))
        )

    def solver(self, problem: Problem) -> Solver | None:
        return self if problem is self.problem else None

    def planned_bytes(self, plan: Plan) -> float:
        if self.transposed:
            return plan.redundancy * self.problem.matrix.nbytes
        self.ship(ByteCount(len(plan.config)), plan)
        return self.stored_bytes

    @property
    def stored_bytes(self) -> float:
        return self.source.stored_bytes

    def free(self) -> None:
        self.source.free()

    def step(self, penalty: Penalty) -> float:
        return 1 / self.lipschitz

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        yield from ()
        return self.problem.evaluate(x)

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        yield from ()  # its rounds go straight to the workers, and are never shared
        level = _FitLevel(self, monitor)
        for following in copy.copy(self._algorithm).steps(level.variables(x), level):
            monitor.step(following[: len(x)], self.replies)
        return "max_iter"


def _suitable(problem: Problem, penalty: Penalty, planner: Planner) -> Regression:
    """Raise InputError unless this method can solve a problem as the user has asked."""
    assert planner.scheme is not None
    algorithm, scheme = planner.algorithm.name, planner.scheme.name
    if not isinstance(problem, Regression):
        raise InputError(f"{scheme} sums over the rows of a fit, which a programme does not have")
    if problem.loss.predictors > 1:
        raise InputError(
            f"the {problem.loss.name} loss takes working-set or metric, not {algorithm}"
        )
    case = scheme if problem.quadratic else f"the {problem.loss.name} loss"
    if planner.algorithm.needs_hessian:
        raise InputError(
            f"{algorithm} needs the squared loss and coded products; {case} takes fista or ista"
        )
    if not planner.scheme.form:
        raise InputError(f"{scheme} needs the squared loss; {case} takes a scheme of one layer")
    does_both = isinstance(planner.scheme, GradientScheme)
    if planner.preferences.transpose == "workers" and not does_both:
        raise InputError(f"under {case}, {algorithm} does the transposed product on the master")
    if not (problem.quadratic or penalty.has_conjugate(problem.size)):
        raise InputError(
            f"under {case}, {algorithm} stops on a duality gap, which needs a penalty or bounds "
            "on every column; use working-set"
        )
    return problem


def _largest_curvature(problem: Problem, seed: int) -> float:
    if problem.quadratic:  # as in the paper's method, so that every scheme takes the same steps
        return factorise(problem).spectrum(1, seed).lipschitz

    def hessian_times(vectors: Array) -> Array:
        return problem.hessian_times(vectors.reshape(problem.size, -1)).reshape(vectors.shape)

    return from_products(hessian_times, problem.size, 1, seed).lipschitz


class _SparingIntercept:
    """A penalty on all the variables but the last."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty

    def prox(self, v: Array, step: float) -> Array:
        return np.append(self._penalty.prox(v[:-1], step), v[-1])

    def value(self, x: Array) -> float:
        return self._penalty.value(x[:-1])


class _FitLevel(Level):
    """The whole fit, as an algorithm sees it. Under a loss, an intercept is its last variable.

    That is scaled so that its curvature is the largest of the others'.
    """

    is_over = False

    def __init__(self, method: FirstOrderMethod, monitor: Monitor) -> None:
        problem = self._problem = method.problem
        self._method, self.monitor, self.lipschitz = method, monitor, method.lipschitz
        self.rank, self.is_linear = len(problem.b), problem.quadratic and method.exact
        self._scale, penalty = 0.0, monitor.penalty
        if isinstance(problem, Likelihood) and problem.has_intercept:
            self._scale = math.sqrt(self.lipschitz / problem.intercept_curvature)
        extended: Any = _SparingIntercept(penalty)
        self.penalty = extended if self._scale else penalty
        self._last: tuple[Array, float, Array] | None = None
        """The point that the last step was taken from, with its value and gradient."""
        self._next_look, self._least, self._idle_looks = monitor.iterations, math.inf, 0

    def variables(self, x: Array) -> Array:
        if not (self._scale and isinstance(problem := self._problem, Likelihood)):
            return x
        return np.append(x, problem.best_intercept(problem.centred.times(x)) / self._scale)

    def gradients(self, points: list[Array]) -> list[Array]:
        method, scale = self._method, self._scale
        found = method.source.evaluate(
            [Point(v[:-1], scale * v[-1]) if scale else Point(v) for v in points]
        )
        method.rounds[method.replies] += 1
        gradients = [
            np.append(at.gradient, scale * at.intercept_gradient) if scale else at.gradient
            for at in found
        ]
        if not method.exact:
            self._look(found[0].x)
        if not self._problem.quadratic and self._has_overshot(points[0], found):
            method.lipschitz *= 2
            if self.monitor.best is None or self.monitor.remaining <= 0:
                raise Finished("max_iter" if self.monitor.best else "diverged")
            raise Leap(self.monitor.best.x)
        if method.exact:
            self._check(found[0])
        self._last = points[-1], found[-1].value, gradients[-1]
        return gradients

    def _has_overshot(self, point: Array, found: list[Iterate]) -> bool:
        """Whether the last step has met more curvature than its length allows for."""
        if not all(math.isfinite(at.value) for at in found):
            return True
        if self._last is None or not self._method.exact:
            return False
        start, value, gradient = self._last
        step = point - start
        bound = value + gradient.dot(step) + self.lipschitz / 2 * step.dot(step)
        return bool(found[0].value > bound + _VALUE_NOISE * abs(value))

    def _check(self, at: Iterate) -> None:
        """Test an iterate. The workers' sums have no check, so the master confirms the last."""
        try:
            self.monitor.check(at.x, bracketed(self._problem, at, self._method.brackets))
        except Finished as finished:
            if at.checked:
                raise
            self.monitor.best = None
            self.monitor.check(at.x, self._problem.evaluate(at.x))
            if finished.status != "converged":
                raise

    def _look(self, x: Array) -> None:
        """Under an inexact scheme, test x on the master ever more rarely, while it still gains."""
        monitor = self.monitor
        if monitor.iterations < self._next_look and monitor.remaining > 0:
            return
        self._next_look = max(monitor.iterations + _FIRST_LOOK, int(_LOOK_GROWTH * self._next_look))
        objective = monitor.check(x, self._problem.evaluate(x)).objective
        gains = objective < self._least - monitor.tol * abs(objective)
        self._least = min(self._least, objective)
        self._idle_looks = 0 if gains else self._idle_looks + 1
        if self._idle_looks >= _IDLE_LOOKS:
            raise Finished("approximate")
