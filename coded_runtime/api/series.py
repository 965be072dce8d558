"""One problem, solved for one g after another, each from the last answer."""

from __future__ import annotations

import itertools
import logging
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from coded_runtime.api.options import Settings
from coded_runtime.api.verdicts import describe
from coded_runtime.arrays import Array
from coded_runtime.errors import ClusterError, WorkersLostError
from coded_runtime.fit.monitor import Finished, Leap, Monitor
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.fit.products import Asking
from coded_runtime.fit.result import Result, SolveInterrupted, Status
from coded_runtime.fit.solver import Solver
from coded_runtime.io.checkpoint import Checkpoint, Checkpointer
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.activity import RoundLog, tallying

logger = logging.getLogger(__name__)

_AHEAD = 15


@dataclass
class Series:
    problem: Problem
    penalties: Iterable[tuple[Penalty, float | None]]
    """Each g, with the lasso weight to report for it."""
    start: Checkpoint | None = None
    checkpointer: Checkpointer | None = None
    results: list[Result] = field(default_factory=list)

    def keep(self, result: Result) -> None:
        self.results.append(result)


def solve_series(
    series: Series,
    solver: Solver,
    plan: Plan,
    settings: Settings,
    backend: Backend,
    setup_seconds: float,
    earlier: Sequence[RoundLog] = (),
) -> Asking[None]:
    """Ctrl-C raises SolveInterrupted, and lost workers WorkersLostError. Both hold the results."""
    start, results = series.start, series.results
    try:
        penalties = iter(series.penalties)
        queue = deque(itertools.islice(penalties, _AHEAD))
        while queue:
            queue.extend(itertools.islice(penalties, 1))
            penalty, gamma = queue.popleft()
            solver.upcoming = [later for later, _ in queue]
            with tallying(backend, earlier) as tally:
                result = yield from _solve(series, penalty, start, solver, plan, settings, backend)
            result = replace(
                result, gamma=gamma, setup_seconds=setup_seconds, workers=tally.records()
            )
            series.keep(result)
            if result.status == "interrupted":
                raise SolveInterrupted(result)
            if result.status == "workers_lost":
                raise WorkersLostError(result.message, result.missing_workers)
            solver.rounds.clear()
            start, setup_seconds, earlier = Checkpoint(result.x, 0), 0.0, ()
            if solver.has_looked_ahead:  # its last round counts for the next solve too
                earlier = tally.logs[-1:]
    except (SolveInterrupted, WorkersLostError) as error:
        error.results = results
        raise
    except KeyboardInterrupt:  # between two solves
        if not results:
            raise
        interrupt = SolveInterrupted(
            replace(results[-1], status="interrupted", message="interrupted")
        )
        interrupt.results = results
        raise interrupt from None


def _solve(
    series: Series,
    penalty: Penalty,
    start: Checkpoint | None,
    solver: Solver,
    plan: Plan,
    settings: Settings,
    backend: Backend,
) -> Asking[Result]:
    problem, checkpointer = series.problem, series.checkpointer
    done = start.iterations if start else 0
    budget = range(done, done + settings.max_iter)
    monitor = Monitor(problem, penalty, solver.step(penalty), settings.tol, budget, backend.now)
    origin, warm = solver.start(monitor, start.x if start else None)
    if checkpointer is not None:
        checkpointer.save(origin, done)
        _offer_checkpoints(monitor, checkpointer)
    if settings.callback is not None:
        monitor.observers.append(settings.callback)
    if not (protected := solver.has_parities):
        logger.info("no parity is written yet, so the loss of a worker would pause the solve")
    status, failure = yield from _iterate(solver, monitor, origin, warm)
    seconds = monitor.seconds
    x, certificate, gradient = monitor.conclude(origin)
    if checkpointer is not None:
        checkpointer.save(x, monitor.iterations)
    counted = plan.with_storage(solver.stored_bytes, problem.matrix.nbytes)
    survival = plan.explanation[-1]
    if not protected:
        when = "began" if solver.has_parities else "ended"
        survival = (
            f"{survival[:-1]}, after a pause to write the parities: it had none yet when it {when}."
        )
    return Result(
        x=x + 0.0,  # a copy, and no negative zeros
        status=status,
        message=describe(status, certificate, monitor, plan, failure),
        objective=certificate.objective,
        gap=certificate.gap,
        criterion=certificate.criterion,
        iterations=monitor.iterations,
        rounds=dict(sorted(solver.rounds.items())),
        setup_seconds=0.0,
        solve_seconds=seconds,
        scheme=plan.scheme,
        algorithm=solver.algorithm,
        transpose="workers" if solver.transposed else "master",
        config=plan.config,
        redundancy=plan.redundancy,
        intercept=problem.intercept(x) if certificate.intercept is None else certificate.intercept,
        explanation=(*counted.explanation[:-1], *solver.notes, survival),
        missing_workers=failure.missing if isinstance(failure, WorkersLostError) else (),
        history=tuple(monitor.history.items),
        switches=tuple(monitor.switches),
        storage=counted.storage,
        spare_workers=plan.spare_workers,
        layout=plan.layout,
        loss=problem.loss.name if isinstance(problem, Regression) else None,
        multipliers=penalty.multipliers(x, gradient, monitor.units),
    )


def _iterate(
    solver: Solver, monitor: Monitor, x: Array, warm: bool
) -> Asking[tuple[Status, ClusterError | None]]:
    try:
        while True:
            try:
                return (yield from solver.run(monitor, x, warm)), None
            except Leap as leap:
                x, warm = leap.x, True
    except Finished as finished:
        return finished.status, None
    except KeyboardInterrupt:
        return "interrupted", None
    except ClusterError as error:
        return "workers_lost", error


def _offer_checkpoints(monitor: Monitor, checkpointer: Checkpointer) -> None:
    monitor.observers.append(
        lambda p: checkpointer.offer(monitor.best.x if monitor.best else p.x, p.iteration)
    )
