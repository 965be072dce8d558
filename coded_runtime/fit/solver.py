"""What the driver needs of an algorithm: a set-up for the matrix, and a solver for each problem.

The second half is the base of the *few-round* algorithms, which solve a small problem on the master
between two exact rounds. The paper's algorithms implement the same two interfaces in ``paper``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.designs.design import Design, Iterate, Memo, Point
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.penalty import Penalty, Step
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.fit.problems.regression import Likelihood
from coded_runtime.fit.result import Status
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.timing import RoundTimes


class Setup(ABC):
    """The storage of one matrix on the workers.

    Its constructor does the work that needs no worker. The driver then calls ``plan`` and ``ship``.
    """

    algorithm: str
    layout = "layers"
    read_on = "master"
    follows_pool = False
    """Whether the matrix is in chunks, which move as workers come and go."""
    memo: Memo | None = None
    together = 1
    """How many problems may be solved side by side."""
    transposed = False
    """Whether the workers are to do both products of a gradient."""
    unprotected = "no parity is written yet"
    protecting = "write the parities: it had none"
    """What the log and the guarantee say while ``has_parities`` is false."""

    @abstractmethod
    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        """Choose the code. ``round_times`` may take rounds, so it is called only if it matters."""

    @abstractmethod
    def ship(self, backend: Backend, plan: Plan) -> None:
        """Store the matrix on the workers."""

    @abstractmethod
    def solver(self, problem: Problem) -> Solver | None:
        """A solver for a problem with this matrix, or None if that needs a set-up of its own."""

    @abstractmethod
    def planned_bytes(self, plan: Plan) -> float:
        """Count the bytes that ``ship`` would put on the workers, in place of calling it."""

    @property
    @abstractmethod
    def stored_bytes(self) -> float:
        """The bytes that the shipped blocks take on all the workers together."""

    @property
    def has_parities(self) -> bool:
        """Whether the parities are stored. Writing them may go on after ``ship`` returns."""
        return True

    @abstractmethod
    def free(self) -> None:
        """Release the workers' memory."""


class Solver(ABC):
    """Minimises f + g for one f and one g after another, and keeps whatever helps with the next."""

    problem: Problem
    algorithm: str
    rounds: Counter[int]
    """The rounds of the present solve, by the replies that they waited for."""
    notes: tuple[str, ...] = ()
    """Sentences on whatever went otherwise than the plan said."""
    transposed = False
    """Whether the workers do both products of a gradient."""
    upcoming: Sequence[Penalty] = ()
    """The next few g that it will be asked to solve for."""
    unexplained = 0.0
    """For least squares, a part of f that no x can remove. It tightens the duality gap."""

    @property
    def has_looked_ahead(self) -> bool:
        """Whether its last round has evaluated a point for the next g too."""
        return False

    def gradient_at_zero(self) -> Array:
        return self.problem.linear

    @abstractmethod
    def step(self, penalty: Penalty) -> Step:
        """The step length that sets the units of the stopping test."""

    @abstractmethod
    def evaluate(self, x: Array) -> Asking[Evaluation]:
        """Evaluate f and its gradient at any x, exactly."""

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        """A feasible start, and whether it is warm, which is to say that it comes from ``x0``."""
        return (monitor.certify.origin, False) if x0 is None else (monitor.feasible(x0), True)

    @abstractmethod
    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        """Iterate from x until the monitor raises Finished, or else return why it stopped."""


class Workspace(NamedTuple):
    """What the solver of a few-round algorithm works with."""

    problem: Problem
    design: Design
    memory: int
    """The bytes that the master's small problem may take."""
    rng: np.random.Generator


class FewRounds(ABC):
    """An algorithm whose rounds are all exact products with the matrix as it was given."""

    name: str
    takes_losses = False
    """Whether it also solves problems that are not quadratic."""

    def objection(self, penalty: Penalty) -> str:
        """Say why the algorithm cannot solve for this g, or nothing if it can."""
        return ""

    @abstractmethod
    def expected_rounds(self, penalty: Penalty) -> float:
        """A rough count of its rounds, by which ``algorithm="auto"`` chooses."""

    @abstractmethod
    def explain(self, problem: Problem, penalty: Penalty, memory: int, capacity: int) -> list[str]:
        """Say in sentences why it suits the problem, and what it will do.

        ``capacity`` is the most variables of a working set that fit the ``memory``.
        """

    @abstractmethod
    def solver(self, workspace: Workspace) -> Solver: ...


class FewRoundSolver(Solver):
    """What the solvers on a design share: their start, their units and their dual points."""

    def __init__(self, workspace: Workspace, brackets: Sequence[Iterate] = ()) -> None:
        self._workspace = workspace
        self.problem, self._design = workspace.problem, workspace.design
        self.rounds = self._design.rounds
        self._brackets = list(brackets)
        """Under a loss, two iterates at x = 0 whose intercepts lie on either side of the best."""

    def gradient_at_zero(self) -> Array:
        return self._design.gradient_at_zero()

    def step(self, penalty: Penalty) -> Step:
        problem = self.problem
        lengths = penalty.scales(problem.scales, problem.diagonal == 0)
        return penalty.allowed_steps(lengths**-2 / problem.mean_curvature)

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        if x0 is not None:
            x = monitor.feasible(x0)
            if not monitor.certify.loses_to_zero(monitor.penalty.value(x)):
                return x, True
        return self._cold_start(monitor), False

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        return self._evaluation((yield from self._iterate_at(x, checked=True)))

    def _cold_start(self, monitor: Monitor) -> Array:
        return monitor.certify.origin

    def _first_iterate(self, monitor: Monitor, x: Array, checked: bool) -> Asking[Iterate]:
        """Evaluate the starting point.

        Under a loss, a warm start that is worse than the cold start is replaced by it.
        """
        at = yield from self._iterate_at(x, checked)
        if self.problem.quadratic or at.value <= self.problem.value_at_zero:
            return at
        if np.array_equal(x, cold := self._cold_start(monitor)):
            return at
        other = yield from self._iterate_at(cold, checked)
        return min(at, other, key=lambda each: each.objective(monitor.penalty))

    def _iterate_at(self, x: Array, checked: bool) -> Asking[Iterate]:
        """Evaluate f at x and its best intercept. Under a loss the round is always checked."""
        problem, design = self.problem, self._design
        if not (isinstance(problem, Likelihood) and problem.has_intercept):
            return (yield from design.evaluate([Point(x)], checked or not problem.quadratic))[0]
        intercept = (yield from design.best_intercept(x)) if x.any() else problem.intercept_at_zero
        points = [Point(x, intercept)]
        if not self._brackets:
            points += [Point(0 * x, problem.intercept_at_zero + side) for side in (-1, 1)]
        at, *brackets = yield from design.evaluate(points, True)
        self._brackets += brackets
        return at

    def _evaluation(self, at: Iterate, decrement: float = math.inf) -> Evaluation:
        return bracketed(self.problem, at, self._brackets, decrement)


def bracketed(
    problem: Problem, at: Iterate, brackets: Sequence[Iterate], decrement: float = math.inf
) -> Evaluation:
    """Put an iterate in the form that the stopping test takes.

    With an intercept, a dual point must sum to zero. So the tangent plane at the iterate is mixed
    with that of the bracket whose slope in the intercept has the other sign. The mixture lies below
    the loss too, and does so at every intercept.
    """
    if not isinstance(problem, Likelihood):
        return Evaluation(at.value, at.gradient)
    intercept, slope = at.intercept - float(problem.means.dot(at.x)), at.intercept_gradient
    if not slope:
        return Evaluation(at.value, at.gradient, intercept, 0.0, decrement)
    other = brackets[slope < 0]
    if not other.intercept_gradient * slope < 0:
        return Evaluation(at.value, at.gradient, intercept, math.inf, decrement)
    share = slope / (slope - other.intercept_gradient)
    height = other.value + float(other.gradient.dot(at.x))
    height += other.intercept_gradient * (at.intercept - other.intercept)
    gradient = at.gradient + share * (other.gradient - at.gradient)
    return Evaluation(at.value, gradient, intercept, share * (at.value - height), decrement)
