"""Working sets, for sparse answers.

The master keeps the Gram matrix of a working set, and solves the problem on that alone. A round
then gives the whole gradient, which proves the answer or shows which columns to add. Along a path,
one round checks several weights. Sources: Blitz (Johnson and Guestrin, 2015), celer (Massias et
al., 2018) and BASIL (Qian et al., 2020).
"""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.local.model import Model
from coded_runtime.fit.local.solver import minimise
from coded_runtime.fit.methods.few_rounds import FewRounds, FewRoundSolver, Workspace
from coded_runtime.fit.methods.metric import MetricSolver
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.constrained import Constrained
from coded_runtime.fit.penalties.penalty import Penalty, Restrictable
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.products import Asking
from coded_runtime.fit.result import Status

logger = logging.getLogger(__name__)

_SMALLEST_SET = 200
_FEWEST_AHEAD = 8  # a round for 16 vectors takes only two or three times as long as for one
_GROWTH = 1.1
_FULL = 0.8
_INCOMPLETE_REDUCTION = 1e-2
_ROUGH_REDUCTION = 1e-3


class WorkingSet(FewRounds):
    name = "working-set"

    def objection(self, penalty: Penalty) -> str:
        if isinstance(penalty, Restrictable) and penalty.has_faces:
            return ""
        return (
            "needs l1, l2, bounds, linear rows or the simplex; use the metric algorithm for this g"
        )

    def expected_rounds(self, penalty: Penalty) -> float:
        # Under rows each step of any algorithm is a programme, so few steps are best.
        sparse = isinstance(penalty, Restrictable) and penalty.favours_zeros
        return 8 if sparse or isinstance(penalty, Constrained) else math.inf

    def explain(self, problem: Problem, penalty: Penalty, memory: int, capacity: int) -> list[str]:
        likely = isinstance(penalty, Restrictable) and penalty.favours_zeros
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
    """Along a path it keeps its working set and the last gradient."""

    algorithm = WorkingSet.name

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.transposed = not self._design.checks_all
        self._last: _Point | None = None
        self._successor: MetricSolver | None = None
        self._ahead: deque[tuple[Penalty, _Point]] = deque()
        """The next g, each with its answer on the working set, which a checked round has seen."""

    @property
    def has_looked_ahead(self) -> bool:
        return bool(self._ahead)

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        if self._last is not None and x0 is not None and np.array_equal(x0, self._last.x):
            return self._last.x, True
        x, warm = super().start(monitor, x0)
        return self._last.x if self._last and np.array_equal(x, self._last.x) else x, warm

    def _cold_start(self, monitor: Monitor) -> Array:
        assert isinstance(monitor.penalty, Restrictable)
        return monitor.penalty.sparsest(self._problem.size)

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        if self._is_too_dense(np.flatnonzero(x)):
            return (yield from self._design.evaluation(x))
        return (yield from self._evaluate(x, checked=True))

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        penalty, size = monitor.penalty, 0
        assert isinstance(penalty, Restrictable)
        monitor.patience = 2
        last = self._last if self._last is not None and self._last.x is x else None
        # The last solve's gradient can choose the first set. Only a new round may end this one.
        gradient = last.evaluation.gradient if last else None
        if self._ahead and self._ahead[0][0] is penalty:
            x, gradient = self._take_ahead(monitor)
        elif last and monitor.certify(*last).gap <= min(monitor.tol, 1e-12):
            gradient = None
        while not self._successor and not self._is_too_dense(support := np.flatnonzero(x)):
            ahead: list[tuple[Penalty, Array]] = []
            may_end = warm or not penalty.has_conjugate(len(x))
            if gradient is not None:
                size = self._size(len(support), size, penalty)
                x, ahead, may_end = self._improve(x, gradient, size, penalty, monitor)
                monitor.step(x, self._replies)
            checked = may_end or monitor.remaining <= 0 or monitor.idle_checks > 0
            evaluation = yield from self._evaluate(x, checked, ahead)
            unproved = not (checked or self._design.checks_all)
            if unproved and monitor.certify(x, evaluation).gap <= monitor.tol:
                evaluation = yield from self._evaluate(x, checked=True)
            monitor.check(x, evaluation)
            gradient = evaluation.gradient
        return (yield from self._hand_over(monitor, x))

    def _size(self, support: int, before: int, penalty: Restrictable) -> int:
        design = self._design
        if not penalty.favours_zeros and design.capacity == self._problem.size:
            return design.capacity
        smallest = max(_SMALLEST_SET, design.first_size)
        return min(
            int(max(smallest, design.times_the_support * support, _GROWTH * before)),
            design.capacity,
        )

    def _take_ahead(self, monitor: Monitor) -> tuple[Array, Array]:
        """End the solve with the answer that was found ahead, or else go on from that."""
        self._last = x, evaluation = self._ahead.popleft()[1]
        monitor.step(x, self._replies)
        self.rounds[self._replies] += 1  # like any shared round, it counts for each of its solves
        monitor.check(x, evaluation)
        return x, evaluation.gradient

    def _evaluate(
        self, x: Array, checked: bool, ahead: Sequence[tuple[Penalty, Array]] = ()
    ) -> Asking[Evaluation]:
        self._design.hold(np.flatnonzero(x), self._design.capacity)
        points = [x, *(point for _, point in ahead)]
        evaluations = yield from self._design.held_evaluations(points, checked)
        self._last, *found = map(_Point, points, evaluations)
        self._ahead = deque((g, point) for (g, _), point in zip(ahead, found, strict=True))
        return evaluations[0]

    def _improve(
        self, x: Array, gradient: Array, size: int, penalty: Restrictable, monitor: Monitor
    ) -> tuple[Array, list[tuple[Penalty, Array]], bool]:
        """Solve on the support of x and the columns that pull hardest, ``size`` in all.

        If that may be the answer, it also solves for the next few g on the same set.
        """
        design = self._design
        wanted, incomplete = penalty.strongest(x, gradient, monitor.units, size)
        if self._ahead:  # they have failed, and the furthest shows best what they lacked
            g, (far, (_, pulls, *_)) = self._ahead[-1]
            assert isinstance(g, Restrictable)
            more = self._size(int(np.count_nonzero(far)), 0, g)
            joined = np.union1d(wanted, g.strongest(far, pulls, monitor.units, more)[0])
            wanted = joined if len(joined) <= design.capacity else wanted
        design.hold(wanted, int(min(design.kept_share * len(wanted), design.capacity)))
        indices = design.indices
        model = Model(
            design.curvature(),
            penalty.restricted(indices),
            x[indices],
            design.held_gradient(x, gradient),
            monitor.units[indices],
            largest=len(indices),
            least_squares=self._problem.least_squares,
        )
        # While columns that pull are left out, this is not the last set, and need not be exact.
        held = [minimise(model, model.centre, _INCOMPLETE_REDUCTION * incomplete, _ROUGH_REDUCTION)]
        depth = len(self.upcoming) if len(indices) == len(x) else len(self._ahead) + _FEWEST_AHEAD
        later = [] if incomplete or design.is_local else self.upcoming[:depth]
        for g in later:
            assert isinstance(g, Restrictable)
            is_full = np.count_nonzero(held[-1]) > _FULL * len(indices)
            if model.curvature.iterated or (is_full and len(indices) < len(x)):
                break
            held.append(
                minimise(
                    replace(model, penalty=g.restricted(indices)), held[-1], 0.0, _ROUGH_REDUCTION
                )
            )
        points = [np.zeros_like(x) for _ in held]
        for point, values in zip(points, held, strict=True):
            point[indices] = values
        return points[0], list(zip(later, points[1:], strict=False)), not incomplete

    def _is_too_dense(self, support: Indices) -> bool:
        capacity = self._design.capacity
        return capacity < self._problem.size and len(support) >= _FULL * capacity

    def _hand_over(self, monitor: Monitor, x: Array) -> Asking[Status]:
        if self._successor is None:
            self._design.hold(np.empty(0, dtype=np.intp), 0)  # the first layer needs the memory
            self._successor = MetricSolver(self._workspace)
            self.algorithm, self.transposed = self._successor.algorithm, self._successor.transposed
            self.notes = (
                f"With {np.count_nonzero(x)} non-zeros the working set was full, so the solve "
                "went on with the metric algorithm.",
            )
            logger.info("%s", *self.notes)
        return (yield from self._successor.run(monitor, x, True))
