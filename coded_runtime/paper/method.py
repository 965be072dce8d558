"""The paper's method as the driver sees it: from a problem to layers on the workers, and to x."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from functools import partial

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.monitor import Monitor
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.problems.problem import Evaluation, Problem, check_memory
from coded_runtime.fit.result import Status
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.fit.solver import Setup, Solver
from coded_runtime.paper.layers import DenseFactor, factorise
from coded_runtime.paper.levels import Solve
from coded_runtime.paper.oracle import Oracle
from coded_runtime.paper.planner import Planner, assumed_times
from coded_runtime.paper.sequential import FULL_RANK
from coded_runtime.runtime.backend import Backend, ByteCount
from coded_runtime.runtime.rounds.timing import RoundTimes

_DENSE_COPIES = 3


class LayeredMethod(Setup, Solver):
    """The set-up and solver of the paper's method.

    It factors a problem and finds its spectrum, which needs no worker. Then it plans, ships and
    solves.

    The layers are rotated along with b, so they serve one problem, and the set-up is its own
    solver.
    """

    def __init__(self, problem: Problem, planner: Planner) -> None:
        self.problem, self._planner, self.algorithm = problem, planner, planner.algorithm.name
        preferences, schedule, rows = planner.preferences, planner.schedule, problem.matrix.shape[0]
        if schedule and rows < (rank := schedule[-1].rank) < FULL_RANK:
            raise InputError(f"the schedule asks for rank {rank}, but there are {rows} rows")
        self._factor = factorise(problem)
        configured = sum(preferences.config or ())
        if isinstance(self._factor, DenseFactor) and configured > self._factor.shape.rows:
            self._factor.pad(min(configured, rows))
        shape, self.unexplained = self._factor.shape, self._factor.unexplained
        self.transposed = preferences.transposes_on_workers(shape.entries)
        self._shape = dataclasses.replace(shape, transposed=self.transposed)
        rank = planner.leading_rank(shape)
        if shape.overlay:
            purpose = f"a first layer of {rank} rows is dense, even for a sparse matrix, and"
            check_memory(_DENSE_COPIES * rank * (shape.rows + shape.columns), purpose)
        self._spectrum = self._factor.spectrum(rank + 1, preferences.seed)
        # Whether a wish is feasible does not depend on the delays, so nobody waits for a refusal.
        if preferences.config or schedule:
            self.plan(partial(assumed_times, preferences.workers))

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        planner, workers = self._planner, self._planner.preferences.workers
        times = round_times() if planner.needs_round_times else assumed_times(workers)
        self._scheme, plan = planner.plan(self._shape, self._spectrum.values, times)
        return plan

    def ship(self, backend: Backend, plan: Plan) -> None:
        """Store the layers, and let go of the working copy."""
        scatter = partial(self._scheme.scatter, backend)
        self._stages, factor = plan.stages, self._factor
        del self._factor
        self.oracle = Oracle(scatter, self.problem, factor, self._spectrum, plan, self.transposed)
        self.rounds = self.oracle.rounds

    def solver(self, problem: Problem) -> Solver | None:
        return self if problem is self.problem else None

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
        return self.problem.evaluate(x)

    def start(self, monitor: Monitor, x0: Array | None) -> tuple[Array, bool]:
        # The gradient at zero is known. If zero is the answer, another start could only come near.
        origin = monitor.certify.origin
        at_zero = Evaluation(self.problem.value_at_zero, self.problem.linear)
        if not origin.any() and monitor.certify(origin, at_zero).gap <= min(monitor.tol, 1e-14):
            return origin, True
        return super().start(monitor, x0)

    def run(self, monitor: Monitor, x: Array, warm: bool) -> Asking[Status]:
        yield from ()  # its rounds go straight to the workers, and are never shared
        solve = Solve(self.oracle, monitor.penalty, monitor, self._stages)
        return self._scheme.run(copy.copy(self._planner.algorithm), solve, x, warm)
