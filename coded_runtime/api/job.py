"""A matrix that is encoded and shipped once, and the solves that run on it."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Self

from coded_runtime.api.backends import open_backend
from coded_runtime.api.options import Settings
from coded_runtime.api.series import Series, solve_series
from coded_runtime.arrays import Array
from coded_runtime.errors import WorkersLostError
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.planner import Preferences
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.products import Asking, run_together
from coded_runtime.fit.result import SolveInterrupted
from coded_runtime.fit.setups import make_setup
from coded_runtime.fit.solver import Solver
from coded_runtime.runtime.rounds.activity import RoundLog, tallying

logger = logging.getLogger(__name__)


class Job:
    """Use it in a ``with`` block. ``started`` is when the caller began to set up.

    All its problems have the matrix of the first, and all their g are of the kind of ``penalty``.
    """

    def __init__(
        self, problem: Problem, penalty: Penalty, settings: Settings, started: float
    ) -> None:
        self._problem, self._penalty, self._settings = problem, penalty, settings
        self._shipped, self._setup_seconds = contextlib.ExitStack(), 0.0
        self._earlier_rounds: list[RoundLog] = []
        with contextlib.ExitStack() as stack:
            self._backend = stack.enter_context(open_backend(settings, meanwhile=self._prepare))
            stack.enter_context(self._shipped)
            self._ship(started)
            self._cleanup = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def gradient(self, x: Array) -> Array:
        """Of the first problem. Its next solve can start from what this has found."""
        found: list[Array] = []

        def evaluate() -> Asking[None]:
            found.append((yield from self._solver.evaluate(x)).gradient)

        with tallying(self._backend) as tally:
            run_together([evaluate()])
        self._earlier_rounds += tally.logs
        return found[0]

    def minimiser(self, penalty: Penalty) -> Array:
        """Of the first problem. It prepares the next solve, which is charged with its time."""
        series = Series(self._problem, [(penalty, None)])
        try:
            self.solve([series])
        except (SolveInterrupted, WorkersLostError) as error:
            error.results = []
            raise
        (result,) = series.results
        self._setup_seconds += result.setup_seconds + result.solve_seconds
        return result.x

    def solve(self, all_series: Iterable[Series]) -> None:
        """As many run side by side, sharing their rounds, as the set-up allows."""
        batch: list[Series] = []
        for series in all_series:
            batch.append(series)
            if len(batch) == self._setup.together:
                self._solve_together(batch)
                batch = []
        self._solve_together(batch)

    def _solve_together(self, batch: Sequence[Series]) -> None:
        solves = []
        for series in batch:
            with tallying(self._backend) as tally:
                solver = self._solver_for(series.problem)
            self._earlier_rounds += tally.logs * (self.plan.layout == "rows")
            # Only the first solve after a set-up is charged with its time, and with its rounds.
            earlier, self._earlier_rounds = self._earlier_rounds, []
            seconds, self._setup_seconds = self._setup_seconds, 0.0
            settings, backend = self._settings, self._backend
            solves.append(
                solve_series(series, solver, self.plan, settings, backend, seconds, earlier)
            )
        run_together(solves)

    def _solver_for(self, problem: Problem) -> Solver:
        if problem is not self._problem:
            if solver := self._setup.solver(problem):
                return solver
            self._problem, started = problem, perf_counter()
            self._shipped.close()
            self._prepare()
            self._ship(started)
        return self._solver

    def _prepare(self, sums_rows: bool = True) -> None:
        preferences = replace(self._settings.preferences, sums_rows=sums_rows)
        self._setup = make_setup(self._problem, self._penalty, preferences, self._settings.prepared)

    def _ship(self, started: float) -> None:
        if self._setup.layout == "rows" and not getattr(self._backend, "_sums_rows", bool)():
            self._prepare(sums_rows=False)
        self.plan = replace(self._setup.plan(self._backend.round_times), layout=self._setup.layout)
        _log_plan(self.plan, self._settings.preferences)
        self._setup.ship(self._backend, self.plan)
        self._shipped.callback(self._setup.free)
        solver = self._setup.solver(self._problem)
        assert solver is not None
        self._solver, self._setup_seconds = solver, perf_counter() - started


def _log_plan(plan: Plan, preferences: Preferences) -> None:
    scheme = preferences.scheme.name if preferences.scheme else plan.scheme
    as_asked = scheme == plan.scheme and preferences.config in (None, plan.config)
    words = " ".join(plan.explanation)
    if as_asked:
        logger.info("%s", words)
    else:
        logger.warning("the plan differs from what was asked. %s", words)
