"""FISTA in the metric of the first layer, for dense answers.

The master keeps the first layer A, and each step minimises

    gradient(y)'(x - y) + (x - y)'M(x - y) / 2 + g(x),   with M = A'A + ridge I.

The ridge bounds the rest of the spectrum, so H <= M and FISTA's proof holds. Each step costs one
exact round, and there are about sigma_1 / sigma_(r+1) times fewer of them. Source: Becker, Fadili
and Ochs (2019).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.local.curvature import Factored
from coded_runtime.fit.local.model import Model
from coded_runtime.fit.local.solver import minimise
from coded_runtime.fit.methods.few_rounds import FewRounds, FewRoundSolver, Workspace
from coded_runtime.fit.methods.first_layer import FirstLayer, first_layer, first_layer_rank
from coded_runtime.fit.momentum import Momentum
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.products import Asking
from coded_runtime.fit.result import Status
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.dense import DenseMatrix

_REDUCTION = 1e-4
_RIDGE_MARGIN = 1.2
_NOISE = 1e-10


class Metric(FewRounds):
    name = "metric"

    def expected_rounds(self, penalty: Penalty) -> float:
        return 100

    def explain(self, problem: Problem, penalty: Penalty, memory: int, capacity: int) -> list[str]:
        rank = first_layer_rank(problem, memory)
        held = "the whole Hessian"
        if rank < min(problem.matrix.shape):
            held = f"up to {rank} leading directions of the Hessian"
        return [
            f"metric: this suits any g and a dense answer. The master keeps {held} as the metric "
            "of FISTA, and each step takes one exact gradient."
        ]

    def solver(self, workspace: Workspace) -> MetricSolver:
        return MetricSolver(workspace)


class _Point(NamedTuple):
    gradient: Array
    objective: float


class MetricSolver(FewRoundSolver):
    algorithm = Metric.name

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.transposed = self._design.transposed
        self._layer: FirstLayer | None = None

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        return self._design.evaluation(x)

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        units, state, fit = monitor.units, Momentum(x), self._problem.least_squares
        before = now = yield from self._checked(x, monitor)
        if self._layer is None:
            self._layer = yield from first_layer(self._workspace, units)
        rows, largest, ridge = self._layer
        curvature = Factored(Centred.of(DenseMatrix(rows), 0 * x, np.ones(len(rows))))
        while True:
            exact = not ridge and monitor.penalty.has_faces
            monitor.patience = 2 if exact else 50
            gradient = state.gradient_at_y(now.gradient, before.gradient)
            model = Model(curvature, monitor.penalty, state.y, gradient, units, largest, ridge, fit)
            x = minimise(model, state.x, 0.0 if exact else _REDUCTION)
            monitor.step(x, self._replies)
            reached = yield from self._checked(x, monitor)
            if (needed := _needed_ridge(model, x, reached.gradient)) <= ridge:
                state.move_to(x, model.hessian_times)
                before, now = now, reached
                continue
            # The first layer came from a sketch, and this step has shown that H exceeds M.
            ridge = _RIDGE_MARGIN * needed
            self._layer = FirstLayer(rows, largest, ridge)
            better = reached.objective <= now.objective
            state.restart(x if better else state.x)
            now = reached if better else now

    def _checked(self, x: Array, monitor: Monitor) -> Asking[_Point]:
        evaluation = yield from self.evaluate(x)
        return _Point(evaluation.gradient, monitor.check(x, evaluation).objective)


def _needed_ridge(model: Model, x: Array, gradient: Array) -> float:
    """The least with which M curves as much as H does from the model's centre to x."""
    roots = np.sqrt(model.units)
    move = x - model.centre
    length = norm(move / roots)
    if not length:
        return 0.0
    noise = _NOISE * (model.largest * (length + norm(x / roots)) + norm(gradient * roots))
    return (float(move.dot(gradient - model.bend(x))) / length - noise) / length
