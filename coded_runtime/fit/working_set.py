"""The working-set algorithm, which minimises f(x) + g(x) for a sparse x in a few rounds.

    repeat:
        test x by its whole gradient, and stop if it is optimal
        choose a working set: the support of x, and the variables that violate optimality most
        minimise f + g on that set, by proximal Newton steps
        minimise for the next few g of a path too, on the same set
        get the whole gradient at all these points, in one round

Under a loss, a start that is far from the answer first comes down to g's weight by steps.

f is least squares, another loss, or a quadratic programme. The workers are seen only through a
design. Sources: Blitz (Johnson and Guestrin, 2015), celer (Massias, Gramfort and Salmon, 2018) and
BASIL (Qian and others, 2020).
"""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.fit.designs.design import Iterate, Point
from coded_runtime.fit.metric import MetricSolver
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.newton import ProximalNewton
from coded_runtime.fit.penalties.constrained import Constrained
from coded_runtime.fit.penalties.penalty import Penalty, Restrictable
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.regression import Likelihood
from coded_runtime.fit.result import Status
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.fit.solver import FewRounds, FewRoundSolver, Workspace

logger = logging.getLogger(__name__)

_GROWTH = 1.1
_FULL, _FULL_UNDER_A_LOSS = 0.8, 0.95  # the share of a set that its non-zeros may take
_FEWEST_AHEAD = 8  # a round for 16 vectors takes only two or three times as long as for one
_AHEAD_UNDER_A_LOSS = 4  # each takes several Newton steps, which are lost if the set lacks a column
_AHEAD_BY_ROWS = 3  # one Newton matrix serves only so many neighbouring weights
# A set that leaves out some violators is not the last one, so it is solved only roughly.
_INCOMPLETE, _INCOMPLETE_UNDER_A_LOSS = 1e-2, 3e-2
_MARGIN = 1e-2  # of the tolerance, at which Newton steps aim
_NEIGHBOUR_GAP = 0.1  # about the gap of one weight's answer under the next weight
_EXACT = 1e-12
_FAR_EXCESS, _WEIGHT_STEP, _MOST_WEIGHT_STEPS = 40.0, 0.4, 20
_UNCHECKED_STEPS = 25  # wrong sums could slow a solve without ever stopping it


class WorkingSet(FewRounds):
    name = "working-set"
    takes_losses = True

    def objection(self, penalty: Penalty) -> str:
        if isinstance(penalty, Restrictable) and penalty.has_faces:
            return ""
        return (
            "needs l1, l2, groups, bounds, linear rows or the simplex; "
            "use the metric algorithm for this g"
        )

    def expected_rounds(self, penalty: Penalty) -> float:
        # Under linear constraints each step of any algorithm is a programme, so few steps are best.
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
        action = "the master solves"
        if isinstance(problem, Likelihood):
            action = f"under the {problem.loss.name} loss, the master takes Newton steps"
        elif likely:
            action = f"the answer is likely sparse, so {action}"
        return [
            f"working-set: {action} for a few variables, and each round checks all the others. "
            f"{room}"
        ]

    def solver(self, workspace: Workspace) -> WorkingSetSolver:
        return WorkingSetSolver(workspace)


class _Subproblem(NamedTuple):
    """The problem on a working set, with the iterate and the penalty restricted to it."""

    newton: ProximalNewton
    start: Iterate
    penalty: Restrictable
    complete: bool
    """Whether the set has every variable that violates optimality at the start."""


@dataclass
class _State:
    """What the loop remembers during the solve for one g."""

    trusted: Iterate | None
    """The latest iterate from a checked round."""
    check_from: int
    """The iteration from which every round is checked."""
    set_size: int = 0
    gap: float = 1.0
    earlier_gap: float = 1.0
    stalled: bool = False
    """Whether the last step has failed to move the iterate."""
    unbounded: bool = False


class WorkingSetSolver(FewRoundSolver):
    """The working-set loop for one problem.

    Along a path it keeps its working set, its Hessian and its last iterate.
    """

    algorithm = WorkingSet.name

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.transposed = self._design.by_rows
        self._last: Iterate | None = None
        self._ahead: deque[tuple[Restrictable, Iterate]] = deque()
        """The next few g, each with the point that has been found and evaluated for it."""
        self._newton: ProximalNewton | None = None
        self._successor: MetricSolver | None = None

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        if self._successor:
            return (yield from self._successor.run(monitor, x, True))
        monitor.patience = 2
        resumed = self._last is not None and self._last.checked and self._last.x is x
        state = _State(self._last if resumed else None, monitor.iterations + _UNCHECKED_STEPS)
        at, tol = yield from self._begin(monitor, x, warm)
        at = yield from self._come_down(monitor, state, at)
        while True:
            at, subproblem = yield from self._test(monitor, state, at, tol)
            if state.unbounded:
                self._last = self._newton = None
                self._ahead.clear()
                return "unbounded"
            if self._is_full(at.x, monitor.penalty):
                return (yield from self._hand_over(monitor, at))
            subproblem = subproblem or self._choose_set(monitor, state, at)
            if self._steps_take_rounds:
                at = yield from self._newton_round(monitor, state, subproblem)
            else:
                at = yield from self._solve_and_evaluate(monitor, state, subproblem)
            state.unbounded, tol = subproblem.newton.unbounded, monitor.tol

    @property
    def has_looked_ahead(self) -> bool:
        return bool(self._ahead)

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        if self._last is not None and x0 is not None and np.array_equal(x0, self._last.x):
            return self._last.x, True
        return super().start(monitor, x0)

    def _begin(self, monitor: Monitor, x: Array, warm: bool) -> Asking[tuple[Iterate, float]]:
        """The first iterate of a solve, and the gap at which that may be its answer."""
        g, last = monitor.penalty, self._last
        if last is not None and self._ahead and self._ahead[0][0] is g:
            at = self._ahead.popleft()[1]
            if self.problem.quadratic or at.objective(g) <= last.objective(g):
                monitor.step(at.x, self._design.replies)
                self.rounds[self._design.replies] += 1  # a shared round counts for each solve
                return at, monitor.tol
        if last is not None and last.checked and np.array_equal(x, last.x):
            # A quadratic has its exact answer one round away, which is worth more than a near one.
            return last, min(monitor.tol, _EXACT) if self.problem.quadratic else monitor.tol
        may_end = warm or not g.has_conjugate(len(x)) or self._is_full(x, g)
        return (yield from self._first_iterate(monitor, x, may_end)), monitor.tol

    def _come_down(self, monitor: Monitor, state: _State, at: Iterate) -> Asking[Iterate]:
        """Approach a small weight from above, with one rough solve and one round for each step.

        At that weight itself, a first small set would be fitted so well that its coefficients grew
        huge, its rows saturated, and the Newton matrix lost its curvature.
        """
        g, design = monitor.penalty, self._design
        assert isinstance(g, Restrictable)
        if self.problem.quadratic or design.by_rows or self._set_size(at.x, g) == len(at.x):
            return at
        if at.value == math.inf or (factor := g.excess(at.gradient)) < _FAR_EXCESS:
            return at
        step = min(_WEIGHT_STEP, factor ** (-1 / _MOST_WEIGHT_STEPS))
        while (factor := factor * step) > 1 and monitor.remaining > 1:
            if self._is_full(at.x, g):
                break
            subproblem = self._choose_set(monitor, state, at, g.strengthened(factor))
            at = yield from self._solve_and_evaluate(
                monitor, state, subproblem._replace(complete=False)
            )
            if subproblem.newton.unbounded:
                break
        return at

    def _test(
        self, monitor: Monitor, state: _State, at: Iterate, tol: float
    ) -> Asking[tuple[Iterate, _Subproblem | None]]:
        """Show an iterate to the monitor, which raises Finished if the solve is over.

        Only a checked round may end a solve, so the iterate may first be evaluated again. Where
        the test needs a Newton step, the subproblem that it has chosen for that is returned too.
        """
        g = monitor.penalty
        while True:
            self._last, subproblem, decrement = at, None, math.inf
            stuck = state.unbounded or at.value == math.inf or self._is_full(at.x, monitor.penalty)
            lacks_gap = monitor.idle_checks > 0 or not g.has_conjugate(len(at.x))
            if lacks_gap and not (stuck or self.problem.quadratic):
                newton, start, part, complete = subproblem = self._choose_set(monitor, state, at)
                decrement = yield from newton.decrement(start, part, complete, monitor.tol)
                stuck = state.unbounded = newton.unbounded
            evaluation = self._evaluation(at, decrement)
            ending = stuck or state.stalled or monitor.remaining <= 0
            if at.checked or not (ending or monitor.certify(at.x, evaluation).gap <= tol):
                break
            at = yield from self._confirm(monitor, state, at)
        if at.checked:
            state.trusted = at
        gap = monitor.check(at.x, evaluation, tol).gap
        state.earlier_gap, state.gap = state.gap, min(gap, 1.0)
        if monitor.idle_checks or state.stalled:
            state.check_from = 0
        return at, subproblem

    def _confirm(self, monitor: Monitor, state: _State, at: Iterate) -> Asking[Iterate]:
        """Evaluate an iterate in a checked round, and go back if wrong sums have led to it."""
        (at,) = yield from self._design.evaluate([at.point], True)
        monitor.best, state.unbounded = None, False  # both may rest on wrong sums
        g, trusted = monitor.penalty, state.trusted
        if trusted and at.objective(g) > (1 + _MARGIN) * trusted.objective(g):
            state.check_from = 0
            return trusted
        return at

    def _choose_set(
        self, monitor: Monitor, state: _State, at: Iterate, g: Penalty | None = None
    ) -> _Subproblem:
        """Hold the support of x, and the variables that violate optimality most."""
        g, design, units, incomplete = g or monitor.penalty, self._design, monitor.units, False
        assert isinstance(g, Restrictable)
        if not self._steps_take_rounds:
            state.set_size, room = self._set_size(at.x, g, state.set_size), self._room(at.x, g)
            wanted, incomplete = g.strongest(at.x, at.gradient, units, state.set_size)
            if self._ahead:  # they have failed too, and the furthest shows best what they lacked
                later, far = self._ahead[-1]
                more = later.strongest(far.x, far.gradient, units, self._set_size(far.x, later))[0]
                joined = np.union1d(wanted, more)
                wanted = joined if len(joined) <= room else wanted
            design.hold(wanted, int(min(design.kept_share * len(wanted), room)))
        indices = design.indices
        if self._newton is None or self._newton.indices is not indices or self.problem.quadratic:
            self._newton = ProximalNewton(self.problem, design, units[indices])
        return _Subproblem(self._newton, design.restrict(at), g.restricted(indices), not incomplete)

    def _set_size(self, x: Array, g: Restrictable, before: int = 0) -> int:
        design, room = self._design, self._room(x, g)
        if not g.favours_zeros and room == len(x):
            return room
        for_support = design.set_per_nonzero * np.count_nonzero(x) + 2 * (g.largest_block - 1)
        return min(int(max(design.smallest_set, for_support, _GROWTH * before)), room)

    def _room(self, x: Array, g: Restrictable) -> int:
        """The most variables for the set. It outgrows the fast size only if x has filled that.

        With more non-zeros than F has rows, the slower way is no longer slower.
        """
        design = self._design
        whole = not g.favours_zeros and design.capacity == len(x)
        many = np.count_nonzero(x) > self.problem.matrix.height
        crowded = whole or many or self._fills(x, g, design.fast_capacity)
        return design.capacity if crowded else design.fast_capacity

    def _solve_and_evaluate(
        self, monitor: Monitor, state: _State, subproblem: _Subproblem
    ) -> Asking[Iterate]:
        """Solve on the working set, for this g and the next few, and evaluate all in one round."""
        newton, start, g, complete = subproblem
        design, tol, quadratic = self._design, monitor.tol, self.problem.quadratic
        accuracy = 0.0 if quadratic else _MARGIN * tol
        rough = _INCOMPLETE if quadratic else _INCOMPLETE_UNDER_A_LOSS
        reduction = accuracy / max(state.gap, EPSILON) if complete else rough
        solutions = [(yield from newton.solve(start, g, reduction, tol))]
        unbounded, size = newton.unbounded, len(design.indices)
        whole = size == self.problem.size
        depth = len(self._ahead) + _FEWEST_AHEAD if quadratic else _AHEAD_UNDER_A_LOSS
        later = self._upcoming(None if whole else depth) if complete and not design.is_local else []
        for each in later:
            crowded = not whole and np.count_nonzero(solutions[-1].x) > _FULL * size
            if crowded or newton.is_rough or newton.unbounded:
                break
            part = each.restricted(design.indices)
            solution = yield from newton.solve(solutions[-1], part, accuracy / _NEIGHBOUR_GAP, tol)
            solutions.append(solution)
        newton.unbounded = unbounded  # a later g finds that out for itself, in its turn
        points = [Point(np.zeros(self.problem.size), each.intercept) for each in solutions]
        for point, solution in zip(points, solutions, strict=True):
            point.x[design.indices] = solution.x
        monitor.step(points[0].x, design.replies)
        checked = complete or monitor.remaining <= 0 or monitor.iterations > state.check_from
        at, *ahead = yield from design.evaluate(points, checked)
        self._ahead = deque(zip(later, ahead, strict=False))
        return at

    def _newton_round(
        self, monitor: Monitor, state: _State, subproblem: _Subproblem
    ) -> Asking[Iterate]:
        """Take one Newton step, whose line search is a round that gives the whole gradient.

        The next few g each take a step with the same Newton matrix, and join that round.
        """
        newton, at, g, _ = subproblem
        # If the gap shrinks as it last did, this round may end the solve.
        may_end = state.gap * min(1.0, state.gap / state.earlier_gap) <= monitor.tol
        checked = may_end or monitor.iterations >= state.check_from
        step = yield from newton.step(at, g, checked, monitor.tol)
        earlier = {id(each): iterate for each, iterate in self._ahead}
        later, points = [], []
        for each in self._upcoming(_AHEAD_BY_ROWS):
            own = earlier.get(id(each), at)
            start = own if own.objective(each) < at.objective(each) else at
            if (point := newton.predict(start, each)) is None:
                break
            later.append(each)
            points.append(point)

        def evaluate(trials: Sequence[Point]) -> Asking[list[Iterate]]:
            found = yield from self._design.evaluate([*trials, *points], checked)
            if points:  # they join only the first round of the line search
                self._ahead = deque(zip(later, found[len(trials) :], strict=True))
                points.clear()
            return found[: len(trials)]

        reached = yield from newton.line_search(step, evaluate)
        state.stalled = reached is None
        monitor.step((reached or at).x, self._design.replies)
        return reached or at

    def _hand_over(self, monitor: Monitor, at: Iterate) -> Asking[Status]:
        """Go on with the metric algorithm, which needs no working set, for this g and all later."""
        self._ahead.clear()
        self._newton = None
        self._design.hold(np.empty(0, dtype=np.intp), 0)  # the metric needs that memory
        self._successor = MetricSolver(self._workspace, self._brackets)
        self.algorithm, self.transposed = self._successor.algorithm, self._successor.transposed
        self.notes = (
            f"With {np.count_nonzero(at.x)} non-zeros the working set was full, so the solve "
            "went on with the metric algorithm.",
        )
        logger.info("%s", *self.notes)
        return self._successor.descend(monitor, at)

    def _cold_start(self, monitor: Monitor) -> Array:
        assert isinstance(monitor.penalty, Restrictable)
        return monitor.penalty.sparsest(self.problem.size)

    def _iterate_at(self, x: Array, checked: bool) -> Asking[Iterate]:
        if not (self._successor or self._is_full(x)):
            self._design.hold(np.flatnonzero(x), self._design.capacity)
        self._ahead.clear()
        self._last = yield from super()._iterate_at(x, checked)
        return self._last

    def _upcoming(self, count: int | None) -> list[Restrictable]:
        return [g for g in self.upcoming[:count] if isinstance(g, Restrictable)]

    @property
    def _steps_take_rounds(self) -> bool:
        """Whether the master cannot solve on the working set alone, as for a loss on shards."""
        return self._design.by_rows and not self.problem.quadratic

    def _is_full(self, x: Array, g: Penalty | None = None) -> bool:
        return self._fills(x, g, self._design.capacity)

    def _fills(self, x: Array, g: Penalty | None, capacity: int) -> bool:
        share = _FULL if self.problem.quadratic else _FULL_UNDER_A_LOSS
        entering = g.largest_block - 1 if isinstance(g, Restrictable) else 0
        return capacity < len(x) and int(np.count_nonzero(x)) + entering >= share * capacity
