"""From a problem to layers on the workers."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from functools import partial

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.levels import Solve
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.oracle import Oracle
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import FULL_RANK, Plan
from coded_runtime.fit.planner import Preferences, make_plan
from coded_runtime.fit.problems.factors import DenseFactor
from coded_runtime.fit.problems.problem import Evaluation, Problem, check_memory
from coded_runtime.fit.products import Asking
from coded_runtime.fit.result import Status
from coded_runtime.fit.solver import Setup, Solver
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.byte_count import ByteCount
from coded_runtime.runtime.rounds.timing import RoundTimes

_DENSE_COPIES = 3


class LayeredSetup(Setup, Solver):
    """Factors a problem and finds its spectrum, which needs no worker. Then it plans and ships."""

    def __init__(self, problem: Problem, preferences: Preferences) -> None:
        self._problem, self._preferences = problem, preferences
        assert isinstance(preferences.algorithm, Algorithm)
        self._algorithm, self.algorithm = preferences.algorithm, preferences.algorithm.name
        schedule, rows = preferences.schedule, problem.matrix.shape[0]
        if schedule and rows < (rank := schedule[-1].rank) < FULL_RANK:
            raise InputError(f"the schedule asks for rank {rank}, but there are {rows} rows")
        self._factor = problem.factor()
        configured = sum(preferences.config or ())
        if isinstance(self._factor, DenseFactor) and configured > self._factor.shape.rows:
            self._factor.pad(min(configured, rows))
        shape = self._factor.shape
        self.transposed = preferences.transposes_on_workers(shape.entries)
        self._shape = dataclasses.replace(shape, transposed=self.transposed)
        rank = preferences.leading_rank(shape)
        if shape.overlay:
            purpose = f"a first layer of {rank} rows is dense, even for a sparse matrix, and"
            check_memory(_DENSE_COPIES * rank * (shape.rows + shape.columns), purpose)
        self._spectrum = self._factor.spectrum(rank + 1, preferences.seed)
        # Whether a wish is feasible does not depend on the delays, so nobody waits for a refusal.
        if preferences.config or schedule:
            self.plan(preferences.assumed_times)

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        preferences = self._preferences
        times = round_times() if preferences.needs_round_times() else preferences.assumed_times()
        self._scheme, plan = make_plan(self._shape, self._spectrum.values, times, preferences)
        return plan

    def ship(self, backend: Backend, plan: Plan) -> None:
        """Store the layers, and let go of the working copy."""
        scatter = partial(self._scheme.scatter, backend)
        self._stages, factor = plan.stages, self._factor
        del self._factor
        self.oracle = Oracle(scatter, self._problem, factor, self._spectrum, plan, self.transposed)
        self.rounds = self.oracle.rounds

    def solver(self, problem: Problem) -> Solver | None:
        """The layers are rotated along with b, and so serve no other problem."""
        return self if problem is self._problem else None

    def planned_bytes(self, plan: Plan) -> float:
        self.ship(ByteCount(len(plan.config)), plan)
        return self.stored_bytes

    @property
    def stored_bytes(self) -> float:
        return self.oracle.stored_bytes

    def free(self) -> None:
        self.oracle.free()

    def step(self, penalty: Penalty) -> float:
        return 1 / self.oracle.lipschitz

    def evaluate(self, x: Array) -> Asking[Evaluation]:
        yield from ()
        return self._problem.evaluate(x)

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        # The gradient at zero is known. If zero is the answer, another start could only come near.
        origin = monitor.certify.origin
        at_zero = Evaluation(self._problem.value_at_zero, self._problem.linear)
        if not origin.any() and monitor.certify(origin, at_zero).gap <= min(monitor.tol, 1e-14):
            return origin, True
        return super().start(monitor, x0)

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        yield from ()  # its rounds go straight to the workers, and are never shared
        solve = Solve(self.oracle, monitor.penalty, monitor, self._stages)
        return self._scheme.run(copy.copy(self._algorithm), solve, x, warm)
