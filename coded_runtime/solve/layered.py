"""From a problem to layers on the workers."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.backend import Backend
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.errors import InputError
from coded_runtime.solve.methods.levels import Solve
from coded_runtime.solve.monitor import Finished, Monitor
from coded_runtime.solve.oracle import Oracle
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.plan import FULL_RANK, Plan
from coded_runtime.solve.planner import Preferences, make_plan
from coded_runtime.solve.problems.factors import DenseFactor
from coded_runtime.solve.problems.problem import Problem, check_memory
from coded_runtime.solve.result import Status

# From here on, the master's own product (128 MiB, about 10 ms) outlasts a typical second round.
_TRANSPOSE_ON_WORKERS_FROM = 1 << 24
_DENSE_COPIES = 3


class LayeredSetup:
    """Factors a problem and finds its spectrum, which needs no worker. Then it plans and ships."""

    def __init__(self, problem: Problem, preferences: Preferences) -> None:
        self._problem, self._preferences = problem, preferences
        schedule, rows = getattr(preferences.scheme, "schedule", ()), problem.matrix.shape[0]
        if schedule and rows < (rank := schedule[-1].rank) < FULL_RANK:
            raise InputError(f"the schedule asks for rank {rank}, but there are {rows} rows")
        self._factor = problem.factor()
        configured = sum(preferences.config or ())
        if isinstance(self._factor, DenseFactor) and configured > self._factor.shape.rows:
            self._factor.pad(min(configured, rows))
        shape = self._factor.shape
        large = shape.entries >= _TRANSPOSE_ON_WORKERS_FROM and preferences.workers > 1
        self.transposed = {"auto": large, "workers": True, "master": False}[preferences.transpose]
        self._shape = dataclasses.replace(shape, transposed=self.transposed)
        self._assumed_times = RoundTimes.from_delays(
            np.arange(preferences.workers) / 1e3, "assumed"
        )
        rank = preferences.leading_rank(shape)
        if shape.overlay:
            purpose = f"a first layer of {rank} rows is dense, even for a sparse matrix, and"
            check_memory(_DENSE_COPIES * rank * (shape.rows + shape.columns), purpose)
        self._spectrum = self._factor.spectrum(rank + 1, preferences.seed)
        # Whether a wish is feasible does not depend on the delays, so nobody waits for a refusal.
        if preferences.config or schedule:
            self.plan(lambda: self._assumed_times)

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        times = round_times() if self._preferences.needs_round_times() else self._assumed_times
        self._scheme, plan = make_plan(self._shape, self._spectrum.values, times, self._preferences)
        return plan

    def ship(self, backend: Backend, plan: Plan) -> Oracle:
        """Store the layers, and let go of the working copy."""
        scatter = partial(self._scheme.scatter, backend)
        self._stages, factor = plan.stages, self._factor
        del self._factor
        self.oracle = Oracle(scatter, self._problem, factor, self._spectrum, plan, self.transposed)
        return self.oracle

    def run(self, penalty: Penalty, monitor: Monitor, start: Array, warm: bool) -> Status:
        """Iterate from ``start`` until there is a verdict. The monitor holds the point."""
        solve = Solve(self.oracle, penalty, monitor, self._stages)
        try:
            return self._scheme.run(copy.copy(self._preferences.algorithm), solve, start, warm)
        except Finished as finished:
            return finished.status
