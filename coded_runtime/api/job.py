"""A problem that is encoded and shipped once, and can then be solved for many g."""

from __future__ import annotations

import contextlib
import logging
import warnings
from time import perf_counter
from typing import Self

import numpy as np

from coded_runtime.api.backends import open_backend
from coded_runtime.api.options import Settings
from coded_runtime.api.verdicts import describe
from coded_runtime.arrays import Array, as_vector
from coded_runtime.errors import ClusterError, ConvergenceWarning, WorkersLostError
from coded_runtime.io.checkpoint import Checkpoint, Checkpointer, fingerprint, read_checkpoint
from coded_runtime.solve.layered import LayeredSetup
from coded_runtime.solve.monitor import Monitor
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.plan import Plan
from coded_runtime.solve.planner import Preferences
from coded_runtime.solve.problems.problem import Problem, check_magnitude
from coded_runtime.solve.result import DONE_AS_ASKED, Result, SolveInterrupted, Status

logger = logging.getLogger(__name__)


class Job:
    """Use it in a ``with`` block. ``started`` is when the caller began to set up."""

    def __init__(self, problem: Problem, settings: Settings, started: float) -> None:
        self._problem, self._settings = problem, settings
        with contextlib.ExitStack() as stack:
            backend = stack.enter_context(open_backend(settings, meanwhile=self._factor))
            self.plan = self._setup.plan(backend.round_times)
            _log_plan(self.plan, settings.preferences)
            self._clock = backend.now
            self._oracle = self._setup.ship(backend, self.plan)
            stack.callback(self._oracle.free)
            self._cleanup = stack.pop_all()
        self._setup_seconds = perf_counter() - started

    def _factor(self) -> None:
        self._setup = LayeredSetup(self._problem, self._settings.preferences)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def solve(
        self,
        penalty: Penalty,
        start: Checkpoint | None,
        gamma: float | None = None,
        checkpointer: Checkpointer | None = None,
    ) -> Result:
        """Solve for one g. Only the first solve is charged with the set-up time."""
        settings, oracle = self._settings, self._oracle
        done = start.iterations if start else 0
        budget = range(done, done + settings.max_iter)
        monitor = Monitor(
            self._problem, penalty, oracle.lipschitz, settings.tol, budget, self._clock
        )
        origin, warm = monitor.starting_point(start.x if start else None)
        if checkpointer is not None:
            checkpointer.save(origin, done)
            monitor.observers.append(
                lambda p: checkpointer.offer(monitor.best.x if monitor.best else p.x, p.iteration)
            )
        if settings.callback is not None:
            monitor.observers.append(settings.callback)
        oracle.rounds.clear()

        status: Status
        failure: ClusterError | None = None
        try:
            status = self._setup.run(penalty, monitor, origin, warm)
        except KeyboardInterrupt:
            status = "interrupted"
        except ClusterError as error:
            status, failure = "workers_lost", error
        seconds = monitor.seconds
        x, certificate = monitor.conclude(origin)
        if checkpointer is not None:
            checkpointer.save(x, monitor.iterations)

        result = Result(
            x=x + 0.0,  # a copy, and no negative zeros
            status=status,
            message=describe(status, certificate, monitor, self.plan, failure),
            objective=certificate.objective,
            gap=certificate.gap,
            criterion=certificate.criterion,
            iterations=monitor.iterations,
            rounds=dict(sorted(oracle.rounds.items())),
            setup_seconds=self._setup_seconds,
            solve_seconds=seconds,
            scheme=self.plan.scheme,
            algorithm=settings.preferences.algorithm.name,
            transpose="workers" if self._setup.transposed else "master",
            config=self.plan.config,
            redundancy=self.plan.redundancy,
            intercept=self._problem.intercept(x),
            gamma=gamma,
            explanation=self.plan.explanation,
            missing_workers=failure.missing if isinstance(failure, WorkersLostError) else (),
            history=tuple(monitor.history.items),
            switches=tuple(monitor.switches),
        )
        self._setup_seconds = 0.0
        if status == "interrupted":
            raise SolveInterrupted(result)
        return result


def solve_once(
    problem: Problem,
    penalty: Penalty,
    settings: Settings,
    started: float,
    gamma: float | None = None,
) -> Result:
    """Set up, solve and take down. Files are checked before any worker is started."""
    penalty.check_size(problem.size)
    start, checkpointer = initial_point(problem, settings), None
    if settings.checkpoint or settings.resume:
        mark = fingerprint([*problem.identity(), *penalty.identity(problem.size)])
        if settings.checkpoint:
            checkpointer = Checkpointer(settings.checkpoint, mark, settings.checkpoint_interval)
        if settings.resume:
            start = read_checkpoint(settings.resume, mark, problem.size)
    with Job(problem, settings, started) as job:
        result = job.solve(penalty, start, gamma, checkpointer)
    warn_if_short(result, stacklevel=4)
    return result


def initial_point(problem: Problem, settings: Settings) -> Checkpoint | None:
    if settings.x0 is None:
        return None
    x0: Array = as_vector(settings.x0, "x0", problem.size, f"x has {problem.size}")
    check_magnitude(np.abs(x0).max(initial=1.0), "x0")  # a tiny start does no harm
    return Checkpoint(x0, 0)


def warn_if_short(result: Result, stacklevel: int) -> None:
    if result.status not in DONE_AS_ASKED:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel)


def _log_plan(plan: Plan, preferences: Preferences) -> None:
    scheme = preferences.scheme.name if preferences.scheme else plan.scheme
    as_asked = scheme == plan.scheme and preferences.config in (None, plan.config)
    words = " ".join(plan.explanation)
    if as_asked:
        logger.info("%s", words)
    else:
        logger.warning("the plan differs from what was asked. %s", words)
