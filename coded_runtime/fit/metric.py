"""FISTA in the metric of the Hessian's leading directions, for dense answers.

The master keeps those directions as the rows of a *first layer* A, and each step minimises

    gradient(y)'(x - y) + (x - y)'M(x - y) / 2 + g(x),   with M = A'A + ridge I.

The ridge bounds the rest of the spectrum, so H <= M and FISTA's proof holds. Each step costs one
exact round, and there are about sigma_1 / sigma_(r+1) times fewer of them than without the metric.
A large ridge regression first tries plain conjugate gradients, which often end it sooner.

Source: Becker, Fadili and Ochs (2019).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.designs.design import Iterate, Point
from coded_runtime.fit.local.curvature import Factored
from coded_runtime.fit.local.minimise import minimise
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.momentum import Momentum
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.newton import far_along
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.penalties.separable import Separable
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.regression import Likelihood
from coded_runtime.fit.result import Status
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.fit.solver import FewRounds, FewRoundSolver, Workspace
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import holders_of

_REDUCTION = 1e-4
_RIDGE_MARGIN = 1.2
_NOISE = 1e-10
_RELAXATION, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 2.0, 100.0
_NO_MINIMUM_BELOW = 1e-6

_CONJUGATE_STEPS = 100
_RANK = 256
_WHOLE_UP_TO = 512
_COPIES = 6
_OVERSAMPLING = 8
_POWER_STEPS = 2
_ROUNDS_FROM_ENTRIES = 1 << 22
_NEGLIGIBLE = 1e-15
_NO_BETTER = 1.2
_UNDERESTIMATE = 1.1


class Metric(FewRounds):
    name = "metric"
    takes_losses = True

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


class MetricSolver(FewRoundSolver):
    """The metric algorithm's solver for one problem. Along a path it keeps its metric."""

    algorithm = Metric.name

    def __init__(self, workspace: Workspace, brackets: Sequence[Iterate] = ()) -> None:
        super().__init__(workspace, brackets)
        self.transposed = self._design.transposed
        self._layer: FirstLayer | None = None
        self._scale = 1.0
        """Under a loss, the factor by which the metric is multiplied."""

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        at = yield from self._first_iterate(monitor, x, checked=True)
        monitor.check(at.x, self._evaluation(at))
        return (yield from self.descend(monitor, at))

    def descend(self, monitor: Monitor, at: Iterate) -> Asking[Status]:
        """Iterate from a point that the monitor has tested already."""
        if self._layer is None and self._suits_conjugate_gradients(g := monitor.penalty):
            assert isinstance(g, Separable)
            at = yield from self._conjugate_gradients(monitor, g, at)
        if self._layer is None:
            self._layer = yield from first_layer(self._workspace, monitor.units)
        if isinstance(self.problem, Likelihood):
            return (yield from self._descend_loss(monitor, at, self.problem, self._layer))
        return (yield from self._descend_quadratic(monitor, at, self._layer))

    def _suits_conjugate_gradients(self, g: Penalty) -> bool:
        """Whether it is a ridge regression whose Hessian is too large for the first layer."""
        problem, memory = self.problem, self._workspace.memory
        is_ridge = (
            isinstance(g, Separable) and g.has_faces and g.is_smooth and g.has_finite_conjugate
        )
        is_large = first_layer_rank(problem, memory) < min(problem.matrix.shape)
        return problem.least_squares and is_ridge and is_large

    def _conjugate_gradients(self, monitor: Monitor, g: Separable, at: Iterate) -> Asking[Iterate]:
        """Try conjugate gradients, for about as long as finding the first layer would take.

        Each round evaluates a guess at the end of a step. That gives the Hessian's product with
        the step, and is the point that the monitor tests.
        """
        scales, x, gradient = 1 / (1 / monitor.units + g.l2), at.x, at.gradient
        direction, length, size = np.zeros(len(x)), 1.0, math.inf
        for _ in range(_CONJUGATE_STEPS):
            slope = gradient + g.l2 * x
            before, size = size, float(slope.dot(scales * slope))
            direction = size / before * direction - scales * slope
            monitor.step(guess := x + length * direction, self._design.replies)
            (reached,) = yield from self._design.evaluate([Point(guess)], True)
            monitor.check(guess, self._evaluation(reached))
            at = min(at, reached, key=lambda each: each.objective(g))
            image = (reached.gradient - gradient) / length
            if not (bend := float(direction.dot(image + g.l2 * direction))) > 0:
                break
            length = size / bend
            x, gradient = x + length * direction, gradient + length * image
        return at

    def _descend_quadratic(
        self, monitor: Monitor, at: Iterate, layer: FirstLayer
    ) -> Asking[Status]:
        """Iterate on a quadratic f, with one point in each round.

        The gradient at y follows from those at the last two iterates.
        """
        g, state, before = monitor.penalty, Momentum(at.x), at
        while True:
            exact = not layer.ridge and g.has_faces
            monitor.patience = 2 if exact else 50
            gradient = state.gradient_at_y(at.gradient, before.gradient)
            model = self._model(monitor, layer, state.y, gradient)
            x = minimise(model, state.x, 0.0 if exact else _REDUCTION)
            monitor.step(x, self._design.replies)
            (reached,) = yield from self._design.evaluate([Point(x)], True)
            monitor.check(x, self._evaluation(reached))
            if (needed := _needed_ridge(model, x, reached.gradient)) <= layer.ridge:
                state.move_to(x, model.hessian_times)
                before, at = at, reached
                continue
            # The first layer came from a sketch, and this step has shown that H exceeds M.
            layer = self._layer = layer._replace(ridge=_RIDGE_MARGIN * needed)
            at = min(reached, at, key=lambda each: each.objective(g))
            state.restart(at.x)

    def _descend_loss(
        self, monitor: Monitor, at: Iterate, problem: Likelihood, layer: FirstLayer
    ) -> Asking[Status]:
        """Iterate under a loss, whose curvature varies with x, so that M is scaled by backtracking.

        The intercept is one more variable, at the end of the momentum's vectors. Each round
        evaluates the new iterate, and the point y from which the next step will start.
        """
        g, y, monitor.patience = monitor.penalty, at, 50
        state = Momentum(np.append(at.x, at.intercept))
        while True:
            model = self._model(monitor, layer, y.x, y.gradient, self._scale)
            curvature = self._scale * problem.intercept_curvature

            def metric(v: Array, model: Model = model, curvature: float = curvature) -> Array:
                return np.append(model.hessian_times(v[:-1]), curvature * v[-1])

            intercept = y.intercept - y.intercept_gradient / curvature
            end = np.append(minimise(model, at.x, _REDUCTION), intercept)
            move = end - state.y
            state.move_to(end, metric)
            monitor.step(end[:-1], self._design.replies)
            points = [Point(each[:-1], float(each[-1])) for each in (end, state.y)]
            found = yield from self._design.evaluate(points if state.weight else points[:1], True)
            reached, assumed = found[0], float(move.dot(metric(move)))
            change = np.append(
                reached.gradient - y.gradient, reached.intercept_gradient - y.intercept_gradient
            )
            actual = float(move.dot(change)) if reached.value < math.inf else math.inf
            if actual <= assumed:
                self._scale *= _RELAXATION
                at, y = reached, found[-1]
                decrement = math.sqrt(assumed / problem.error_scale(at.objective(g)))
                if (yield from self._separates_rows(monitor, at, problem)):
                    monitor.check(at.x, self._evaluation(at))
                    return "unbounded"
            else:
                growth = actual / assumed if assumed else 1.0
                self._scale *= min(max(_RIDGE_MARGIN * growth, _LEAST_GROWTH), _MOST_GROWTH)
                at, decrement = min(reached, at, key=lambda each: each.objective(g)), math.inf
            if actual > assumed or y.value == math.inf:
                y = at
                state.restart(np.append(at.x, at.intercept))
            monitor.check(at.x, self._evaluation(at, decrement))

    def _separates_rows(self, monitor: Monitor, at: Iterate, problem: Likelihood) -> Asking[bool]:
        """Whether a nearly perfect fit gets far better still when it is scaled up."""
        g, objective = monitor.penalty, at.objective(monitor.penalty)
        if g.has_conjugate(len(at.x)) or objective > _NO_MINIMUM_BELOW * problem.value_at_zero:
            return False
        point = far_along(at, Point(2 * at.x, 2 * at.intercept), g, monitor.units)
        (far,) = yield from self._design.evaluate([point], True)
        return far.objective(g) < _NO_MINIMUM_BELOW * objective

    def _model(
        self, monitor: Monitor, layer: FirstLayer, y: Array, gradient: Array, scale: float = 1.0
    ) -> Model:
        """The problem of one step from y, in the metric of the first layer times ``scale``."""
        rows = DenseMatrix(layer.rows if scale == 1 else layer.rows * scale**0.5)
        curvature = Factored(Centred.of(rows, 0 * y, np.ones(len(layer.rows))))
        units, fit = monitor.units / scale, self.problem.least_squares
        return Model(
            curvature, monitor.penalty, y, gradient, units, layer.largest, layer.ridge, fit
        )


def _needed_ridge(model: Model, x: Array, gradient: Array) -> float:
    """The least ridge with which M curves as much as H does, from the model's centre to x."""
    roots = np.sqrt(model.units)
    move = x - model.centre
    length = norm(move / roots)
    if not length:
        return 0.0
    noise = _NOISE * (model.largest * (length + norm(x / roots)) + norm(gradient * roots))
    return (float(move.dot(gradient - model.gradient_at(x))) / length - noise) / length


class FirstLayer(NamedTuple):
    """The approximation rows'rows + ridge / units of the Hessian.

    In those units, no eigenvalue of the first term is above ``largest``.
    """

    rows: Array
    largest: float
    ridge: float


def first_layer_rank(problem: Problem, memory: int) -> int:
    """How many leading directions the master keeps, given so many bytes."""
    whole = min(problem.matrix.shape)
    affordable = memory // (8 * _COPIES * problem.size) - _OVERSAMPLING
    if whole <= _WHOLE_UP_TO and 8 * _COPIES * whole * problem.size <= memory:
        return whole
    return max(1, min(_RANK, whole, affordable))


def first_layer(workspace: Workspace, units: Step) -> Asking[FirstLayer]:
    """Find the Hessian's leading directions, by subspace iteration in the given units.

    A large matrix is multiplied in coded rounds, and a small one on the master.
    """
    problem, size = workspace.problem, workspace.problem.size

    def hessian_times(vectors: Array) -> Asking[Array]:
        if problem.matrix.entries < _ROUNDS_FROM_ENTRIES and not holders_of(problem.matrix):
            return problem.hessian_times(vectors)
        return (yield from workspace.design.hessian_times(vectors))

    roots = np.sqrt(np.broadcast_to(units, size))[:, np.newaxis]
    rank = first_layer_rank(problem, workspace.memory)
    if rank + _OVERSAMPLING >= size:
        rank, basis, steps = size, np.eye(size), 0
    else:
        basis, steps = workspace.rng.standard_normal((size, rank + _OVERSAMPLING)), _POWER_STEPS
    image = roots * (yield from hessian_times(roots * basis))
    for _ in range(steps):
        basis = np.asarray(np.linalg.qr(image)[0], dtype=np.float64)
        image = roots * (yield from hessian_times(roots * basis))
    squares, rows = _nystrom(basis, image)
    ridge = 0.0
    if len(squares) > rank:
        # On a flat stretch of the spectrum, more rows would cost time and save no round.
        rank = min(rank, int(np.count_nonzero(squares > _NO_BETTER * squares[rank])))
        ridge = _UNDERESTIMATE * float(squares[rank])
        rows = rows[:rank] * np.sqrt(np.maximum(1 - ridge / squares[:rank], 0.0))[:, np.newaxis]
    rows = np.asfortranarray(rows / roots.T) if len(rows) else np.zeros((1, size))
    return FirstLayer(rows, float(squares.max(initial=1.0)), ridge)


def _nystrom(basis: Array, image: Array) -> tuple[Array, Array]:
    """Find orthogonal rows A with A'A <= H, given ``image`` = H ``basis``.

    It returns their squared lengths, in falling order, and the rows.
    """
    core = basis.T @ image
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    # Where rounding has made H indefinite, eigenvalues as small as the negative ones are noise.
    kept = values > max(_NEGLIGIBLE * values[-1], -2 * values[0], 0.0)
    rows = (vectors[:, kept] / np.sqrt(values[kept])).T @ image.T
    squares, rotation = np.linalg.eigh(rows @ rows.T)
    return np.maximum(squares[::-1], np.finfo(np.float64).tiny), rotation.T[::-1] @ rows
