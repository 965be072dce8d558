"""Working sets, for sparse answers.

The master keeps the columns of a working set, and solves the problem on those alone. A coded round
then gives the whole gradient, which proves the answer or shows which columns to add. Sources: Blitz
(Johnson and Guestrin, 2015), celer (Massias et al., 2018) and BASIL (Qian et al., 2020).
"""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.solve.local.model import Model
from coded_runtime.solve.local.solver import minimise
from coded_runtime.solve.methods.few_rounds import FewRounds, FewRoundSolver, Workspace
from coded_runtime.solve.methods.metric import MetricSolver
from coded_runtime.solve.monitor import Monitor
from coded_runtime.solve.penalties.penalty import Penalty, Restrictable
from coded_runtime.solve.problems.problem import Evaluation, Problem
from coded_runtime.solve.products import Asking
from coded_runtime.solve.result import Status

logger = logging.getLogger(__name__)

_SMALLEST_SET = 200
_TIMES_THE_SUPPORT = 2.5
_GROWTH = 1.1
_FULL = 0.8
_KEPT_UP_TO = 1.25  # times the wanted size; columns that are held already cost little
_INCOMPLETE_REDUCTION = 1e-2
_ROUGH_REDUCTION = 1e-3


class WorkingSet(FewRounds):
    name = "working-set"

    def objection(self, penalty: Penalty) -> str:
        if isinstance(penalty, Restrictable) and penalty.has_faces:
            return ""
        return (
            "needs l1, l2, bounds, equalities or the simplex; use the metric algorithm for this g"
        )

    def expected_rounds(self, penalty: Penalty) -> float:
        return 8 if isinstance(penalty, Restrictable) and penalty.favours_zeros else math.inf

    def explain(self, problem: Problem, penalty: Penalty, memory: int) -> list[str]:
        likely = math.isfinite(self.expected_rounds(penalty))
        capacity = problem.capacity(memory)
        room = f"All {capacity} fit the master's {memory / 2**20:.3g} MiB."
        if capacity < problem.size:
            room = (
                f"{capacity} of the {problem.size} fit the master's {memory / 2**20:.3g} MiB; "
                "a denser answer goes on with the metric algorithm."
            )
        return [
            f"working-set: {'the answer is likely sparse, so ' * likely}the master solves for a "
            f"few variables, and each round checks all the others. {room}"
        ]

    def solver(self, workspace: Workspace) -> WorkingSetSolver:
        return WorkingSetSolver(workspace)


class _Point(NamedTuple):
    x: Array
    evaluation: Evaluation


class WorkingSetSolver(FewRoundSolver):
    """Along a path it keeps its columns, their Gram matrix and the last gradient."""

    algorithm = WorkingSet.name

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._held = self._problem.subproblem(workspace.memory)
        self._last: _Point | None = None
        self._successor: MetricSolver | None = None

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        if self._last is not None and x0 is not None and np.array_equal(x0, self._last.x):
            return self._last.x, True
        x, warm = super().start(monitor, x0)
        return self._last.x if self._last and np.array_equal(x, self._last.x) else x, warm

    def _cold_start(self, monitor: Monitor) -> Array:
        assert isinstance(monitor.penalty, Restrictable)
        return monitor.penalty.sparsest(self._problem.size)

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        support = np.flatnonzero(x)
        if self._is_too_dense(support):
            return (yield from self._problem.evaluation(x, self._products))
        self._hold(support, self._held.capacity)
        evaluation = yield from self._held.evaluation(x, self._products)
        self._last = _Point(x, evaluation)
        return evaluation

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        penalty, size = monitor.penalty, 0
        assert isinstance(penalty, Restrictable)
        monitor.patience = 2
        last = self._last if self._last is not None and self._last.x is x else None
        # The last solve's gradient can choose the first set. Only a new round may end this one.
        gradient = last.evaluation.gradient if last else None
        if last and monitor.certify(*last).gap <= min(monitor.tol, 1e-12):
            gradient = None
        while not self._successor and not self._is_too_dense(support := np.flatnonzero(x)):
            if gradient is not None:
                size = int(max(_SMALLEST_SET, _TIMES_THE_SUPPORT * len(support), _GROWTH * size))
                x = self._improve(x, gradient, min(size, self._held.capacity), penalty, monitor)
                monitor.step(x, self._replies)
            evaluation = yield from self.evaluate(x)
            monitor.check(x, evaluation)
            gradient = evaluation.gradient
        return (yield from self._hand_over(monitor, x))

    def _improve(
        self, x: Array, gradient: Array, size: int, penalty: Restrictable, monitor: Monitor
    ) -> Array:
        """Solve on the support of x and the columns that pull hardest, ``size`` in all."""
        wanted, incomplete = penalty.strongest(x, gradient, monitor.units, size)
        self._hold(wanted, min(int(_KEPT_UP_TO * size), self._held.capacity))
        indices = self._held.indices
        model = Model(
            self._held.curvature(),
            penalty.restricted(indices),
            x[indices],
            self._held.gradient(x[indices]),
            monitor.units[indices],
            largest=len(indices),
        )
        # While columns that pull are left out, this is not the last set, and need not be exact.
        improved = np.zeros_like(x)
        improved[indices] = minimise(
            model, model.centre, _INCOMPLETE_REDUCTION * incomplete, _ROUGH_REDUCTION
        )
        return improved

    def _hold(self, wanted: Indices, most: int) -> None:
        """Add the wanted columns. The others go only if there would be more than ``most``."""
        held = self._held.indices
        missing = np.setdiff1d(wanted, held, assume_unique=True)
        if len(held) + len(missing) > most:
            self._held.keep(np.flatnonzero(np.isin(held, wanted, assume_unique=True)))
        if len(missing):
            self._held.add(np.sort(missing))

    def _is_too_dense(self, support: Indices) -> bool:
        capacity = self._held.capacity
        return capacity < self._problem.size and len(support) >= _FULL * capacity

    def _hand_over(self, monitor: Monitor, x: Array) -> Asking[Status]:
        if self._successor is None:
            self._held = self._problem.subproblem(0)  # the first layer needs the memory
            self._successor = MetricSolver(self._workspace)
            self.algorithm, self.transposed = self._successor.algorithm, self._successor.transposed
            self.notes = (
                f"With {np.count_nonzero(x)} non-zeros the working set was full, so the solve "
                "went on with the metric algorithm.",
            )
            logger.info("%s", *self.notes)
        return (yield from self._successor.run(monitor, x, True))
