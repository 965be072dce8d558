"""From a problem to a plan."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from coded_runtime.api.options import Settings
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.errors import InputError
from coded_runtime.solve.factors import DenseFactor
from coded_runtime.solve.planning.plan import FULL_RANK, Plan
from coded_runtime.solve.planning.planner import leading_rank, make_plan, needs_round_times
from coded_runtime.solve.problem import Problem, check_memory

# From here on, the master's own product (128 MiB, about 10 ms) outlasts a typical second round.
_TRANSPOSE_ON_WORKERS_FROM = 1 << 24
_DENSE_COPIES = 3


class Planning:
    """Factors a problem, finds its spectrum, and plans. It starts no worker."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        wishes = self._wishes = settings.wishes
        last_rank = wishes.schedule[-1].rank if wishes.schedule else 0
        rows = problem.matrix.shape[0]
        if rows < last_rank < FULL_RANK:
            raise InputError(f"the schedule asks for rank {last_rank}, but there are {rows} rows")
        self.factor = problem.factor()
        configured = sum(wishes.config or ())
        if isinstance(self.factor, DenseFactor) and configured > self.factor.shape.rows:
            self.factor.pad(min(configured, problem.matrix.shape[0]))
        shape = self.factor.shape
        large = shape.entries >= _TRANSPOSE_ON_WORKERS_FROM and settings.workers > 1
        self.transposed = large if settings.transpose == "auto" else settings.transpose == "workers"
        self.shape = dataclasses.replace(shape, transposed=self.transposed)
        self._assumed_times = RoundTimes.from_delays(np.arange(settings.workers) / 1e3, "assumed")
        rank = leading_rank(shape, wishes)
        if shape.overlay:
            purpose = f"a first layer of {rank} rows is dense, even for a sparse matrix, and"
            check_memory(_DENSE_COPIES * rank * (shape.rows + shape.columns), purpose)
        self.spectrum = self.factor.spectrum(rank + 1, settings.seed)
        # Whether a wish is feasible does not depend on the delays, so nobody waits for a refusal.
        if wishes.config or wishes.schedule:
            self.plan(lambda: self._assumed_times)

    def plan(self, round_times: Callable[[], RoundTimes]) -> Plan:
        times = round_times() if needs_round_times(self._wishes) else self._assumed_times
        return make_plan(self.shape, self.spectrum.values, times, self._wishes)
