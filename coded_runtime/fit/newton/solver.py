"""Working sets under a loss that is not quadratic.

On coded columns the master takes Newton steps on the set's own columns until they have settled, and
a round then gives the whole gradient. On shards of rows every step's line search is a round, and so
is every Newton matrix.
"""

from __future__ import annotations

import math

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.designs.surfaces import LossDesign, Place, Tangent
from coded_runtime.fit.methods.working_set import WorkingSet
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.newton.descent import Descent
from coded_runtime.fit.newton.legs import Leg
from coded_runtime.fit.penalties.penalty import Penalty, Restrictable
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.products import Asking
from coded_runtime.fit.result import Status
from coded_runtime.fit.solver import Solver

_SMALLEST_SET, _TIMES_THE_SUPPORT, _GROWTH = 400, 3.0, 1.1
_FULL = 0.95
_UNCHECKED_STEPS = 25  # wrong sums could slow a solve without ever stopping it
_MARGIN = 1e-2  # of the tolerance, at which the master's own steps aim


class ProximalNewton(WorkingSet):
    """The form that the working-set algorithm takes under a loss."""

    def objection(self, penalty: Penalty) -> str:
        return super().objection(penalty).partition(";")[0]

    def explain(self, problem: Problem, penalty: Penalty, memory: int, capacity: int) -> list[str]:
        assert isinstance(problem, Likelihood)
        share = "All" if capacity == problem.size else f"{capacity} of the"
        return [
            f"working-set: under the {problem.loss.name} loss, the master takes Newton steps for a "
            f"few variables, and each round checks all the others. {share} {problem.size} fit the "
            f"master's {memory / 2**20:.3g} MiB."
        ]


class NewtonSolver(Solver):
    """Along a path it keeps the last tangent, and on rows the Newton matrix too."""

    algorithm = WorkingSet.name

    def __init__(self, problem: Likelihood, design: LossDesign) -> None:
        self._problem, self._design = problem, design
        self.rounds, self.transposed = design.rounds, design.transposed
        self._units = problem.total_weight / problem.curvature / problem.scales**2
        self._last: Tangent | None = None
        self._flanks: list[Tangent] = []
        """At x = 0, on either side of the best level."""
        self._descent: Descent | None = None
        self._size = 0

    @property
    def stored_bytes(self) -> float:
        return self._design.stored_bytes

    @property
    def has_parities(self) -> bool:
        return self._design.has_parities

    def step(self, penalty: Penalty) -> Array:
        return self._units

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        assert isinstance(monitor.penalty, Restrictable)
        if x0 is not None and not self._is_full(x := monitor.feasible(x0)):
            return x, True
        return monitor.penalty.sparsest(self._problem.size), False

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        self._last = yield from self._at_best_level(x)
        return self._evaluation(self._last)

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        g, tol, design = monitor.penalty, monitor.tol, self._design
        assert isinstance(g, Restrictable)
        monitor.patience, self._size = 2, 0
        safe = at = yield from self._first(x, g, warm)
        patient = monitor.iterations + _UNCHECKED_STEPS
        before, doubt, endless = 1.0, False, False
        while True:
            self._last, evaluation, leg = at, self._evaluation(at), None
            stuck = endless or at.value == math.inf or self._is_full(at.x)
            if not stuck and (monitor.idle_checks or not g.has_conjugate(len(x))):
                leg = self._leg(at, g, tol)
                evaluation = evaluation._replace(decrement=(yield from leg.decrement()))
                stuck = endless = leg.endless
            gap = monitor.certify(at.x, evaluation).gap
            if not at.checked and (gap <= tol or stuck or doubt or monitor.remaining <= 0):
                (at,) = yield from design.tangents([Place(at.x, at.level)], True)
                # Wrong sums may have led here, and may have passed for the best point.
                if _objective(at, g) > (1 + _MARGIN) * _objective(safe, g):
                    at, doubt = safe, True
                monitor.best, endless = None, False
                continue
            safe = at if at.checked else safe
            monitor.check(at.x, evaluation)
            if stuck:
                return "unbounded" if endless else self._give_up(monitor, at.x)
            doubt |= monitor.idle_checks > 0 or monitor.iterations >= patient
            # If the gap shrinks as it last did, the next round may end the solve.
            gap = min(gap, 1.0)
            checked, before = doubt or gap * min(1.0, gap / before) <= tol, gap
            leg = leg or self._leg(at, g, tol)
            reached = yield from leg.follow(_MARGIN * tol / gap, checked)
            doubt, endless = doubt or reached is None, leg.endless
            if isinstance(reached, Place):
                (reached,) = yield from design.tangents([reached], True)
            at = reached or at
            monitor.step(at.x, design.replies)

    def _leg(self, at: Tangent, g: Restrictable, tol: float) -> Leg:
        design, size, incomplete = self._design, len(at.x), False

        def choose() -> Indices:
            nonlocal incomplete
            support = np.count_nonzero(at.x) if g.favours_zeros else size
            wanted = max(_SMALLEST_SET, _TIMES_THE_SUPPORT * support, _GROWTH * self._size)
            self._size = min(int(wanted), design.capacity)
            indices, incomplete = g.strongest(at.x, at.gradient, self._units, self._size)
            return indices

        surface, held = design.surface(choose)
        if self._descent is None or self._descent.surface is not surface:
            units = self._units if held is None else self._units[held]
            self._descent = Descent(self._problem, surface, units, design.capacity)
        return Leg(self._descent, at, g, tol, held, incomplete)

    def _give_up(self, monitor: Monitor, x: Array) -> Status:
        monitor.remedy = (
            f"with {np.count_nonzero(x)} non-zeros the working set is full, so raise memory, "
            "or the penalty"
        )
        return "max_iter"

    def _first(self, x: Array, g: Restrictable, warm: bool) -> Asking[Tangent]:
        if self._last is not None and self._last.checked and np.array_equal(x, self._last.x):
            return self._last
        at, cold = (yield from self._at_best_level(x)), g.sparsest(len(x))
        if warm and (x != cold).any() and not at.value <= self._problem.value_at_zero:
            other = yield from self._at_best_level(cold)
            return min(at, other, key=lambda each: _objective(each, g))
        return at

    def _at_best_level(self, x: Array) -> Asking[Tangent]:
        problem, level = self._problem, self._problem.level_at_zero
        flanks = [Place(0 * x, level + side) for side in (-1, 1)]
        if problem.has_intercept and x.any():
            level = yield from self._design.best_level(x)
        wanted = flanks if problem.has_intercept and not self._flanks else []
        at, *found = yield from self._design.tangents([Place(x, level), *wanted], True)
        self._flanks += found
        return at

    def _evaluation(self, at: Tangent) -> Evaluation:
        """A dual point must sum to zero, so the tangent is mixed with one of opposite slope.

        The mixture lies below the loss too, and it does so at every intercept.
        """
        intercept = at.level - float(self._problem.means.dot(at.x))
        if not at.slope:
            return Evaluation(at.value, at.gradient, intercept)
        other = self._flanks[at.slope < 0]
        if not (other.slope * at.slope < 0):
            return Evaluation(at.value, at.gradient, intercept, math.inf)
        share = at.slope / (at.slope - other.slope)
        height = other.value + float(other.gradient.dot(at.x))
        height += other.slope * (at.level - other.level)
        gradient = at.gradient + share * (other.gradient - at.gradient)
        return Evaluation(at.value, gradient, intercept, share * (at.value - height))

    def _is_full(self, x: Array) -> bool:
        capacity = self._design.capacity
        return capacity < len(x) and int(np.count_nonzero(x)) >= _FULL * capacity


def _objective(at: Tangent, g: Penalty) -> float:
    return at.value + g.value(at.x)
