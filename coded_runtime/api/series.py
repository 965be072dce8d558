"""One problem, solved for one g after another, each from the last answer."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from coded_runtime.api.options import Settings
from coded_runtime.api.verdicts import describe
from coded_runtime.arrays import Array
from coded_runtime.blocks.activity import tallying
from coded_runtime.blocks.backend import Backend
from coded_runtime.errors import ClusterError, WorkersLostError
from coded_runtime.io.checkpoint import Checkpoint, Checkpointer
from coded_runtime.solve.monitor import Finished, Leap, Monitor
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.plan import Plan
from coded_runtime.solve.problems.problem import Problem
from coded_runtime.solve.products import Asking
from coded_runtime.solve.result import Result, SolveInterrupted, Status
from coded_runtime.solve.solver import Solver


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
) -> Asking[None]:
    """Ctrl-C raises SolveInterrupted, and lost workers WorkersLostError. Both hold the results."""
    problem, start, checkpointer = series.problem, series.start, series.checkpointer
    for penalty, gamma in series.penalties:
        done = start.iterations if start else 0
        budget = range(done, done + settings.max_iter)
        monitor = Monitor(problem, penalty, solver.step(penalty), settings.tol, budget, backend.now)
        origin, warm = solver.start(monitor, start.x if start else None)
        if checkpointer is not None:
            checkpointer.save(origin, done)
            _offer_checkpoints(monitor, checkpointer)
        if settings.callback is not None:
            monitor.observers.append(settings.callback)
        with tallying(backend) as tally:
            status, failure = yield from _iterate(solver, monitor, origin, warm)
        seconds = monitor.seconds
        x, certificate = monitor.conclude(origin)
        if checkpointer is not None:
            checkpointer.save(x, monitor.iterations)
        counted = plan.with_storage(solver.stored_bytes, problem.matrix.nbytes)
        result = Result(
            x=x + 0.0,  # a copy, and no negative zeros
            status=status,
            message=describe(status, certificate, monitor, plan, failure),
            objective=certificate.objective,
            gap=certificate.gap,
            criterion=certificate.criterion,
            iterations=monitor.iterations,
            rounds=dict(sorted(solver.rounds.items())),
            setup_seconds=setup_seconds,
            solve_seconds=seconds,
            scheme=plan.scheme,
            algorithm=solver.algorithm,
            transpose="workers" if solver.transposed else "master",
            config=plan.config,
            redundancy=plan.redundancy,
            intercept=problem.intercept(x),
            gamma=gamma,
            explanation=(*counted.explanation[:-1], *solver.notes, plan.explanation[-1]),
            missing_workers=failure.missing if isinstance(failure, WorkersLostError) else (),
            history=tuple(monitor.history.items),
            switches=tuple(monitor.switches),
            storage=counted.storage,
            spare_workers=plan.spare_workers,
            workers=tally.records(),
        )
        series.keep(result)
        _raise_if_stopped(result, series.results)
        solver.rounds.clear()
        start, setup_seconds = Checkpoint(x, 0), 0.0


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


def _raise_if_stopped(result: Result, results: list[Result]) -> None:
    error: SolveInterrupted | WorkersLostError
    if result.status == "interrupted":
        error = SolveInterrupted(result)
    elif result.status == "workers_lost":
        error = WorkersLostError(result.message, result.missing_workers)
    else:
        return
    error.results = results
    raise error
