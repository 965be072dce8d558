"""The driver: ship a matrix once, run solves on it, and turn each into a result.

A *job* owns the workers and the stored matrix. A *series* is one problem, solved for one g after
another. The series of a job run side by side, and share their rounds.
"""

from __future__ import annotations

import contextlib
import itertools
import logging
import operator
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

from coded_runtime.arrays import Array, pieces, thinly_stored
from coded_runtime.errors import ClusterError, WorkersLostError
from coded_runtime.fit.blas_threads import BlasThreads
from coded_runtime.fit.designs.design import Memo
from coded_runtime.fit.monitor import Finished, Leap, Monitor
from coded_runtime.fit.optimality import Certificate
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Plan, Preferences, storage_in_words, storage_share
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.result import CUT_OFF, JobTotals, Progress, Result, SolveInterrupted, Status
from coded_runtime.fit.shared_rounds import Asking, run_together
from coded_runtime.fit.solver import Setup, Solver
from coded_runtime.fit.storage import shares_files, takes_shards, traffic
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.activity import RoundLog, announce_progress, pool_status, tallying
from coded_runtime.store.reading import CannotReadError

logger = logging.getLogger(__name__)

_UPCOMING = 15  # how many of the next g a solver is shown

MakeSetup: TypeAlias = Callable[[Problem, Preferences], Setup]
OpenBackend: TypeAlias = Callable[
    [Callable[[], object]], contextlib.AbstractContextManager[Backend]
]
"""Opens the backend, and calls its argument while the workers are starting."""
WeightedPenalty: TypeAlias = tuple[Penalty, float | None]
"""A g, with the lasso weight to report for it."""


class Controls(NamedTuple):
    """When each solve of a job stops, and who is told of its steps."""

    tol: float
    max_iter: int
    callback: Callable[[Progress], object] | None = None


class Start(NamedTuple):
    """A point to start from, with the iterations that have led to it."""

    x: Array
    iterations: int = 0


class Saver(Protocol):
    """Keeps the progress of a series in a checkpoint."""

    def offer(self, x: Array, iterations: int) -> None:
        """Note the best iterate of the solve that is under way."""

    def finish(self, result: Result) -> None:
        """Note a solve that has come to its own end."""


@dataclass
class Series:
    """One problem, to be solved for one g after another, each from the last answer."""

    problem: Problem
    penalties: Callable[[Any], Iterable[WeightedPenalty]]
    """Gives each g. It is passed the solver's copy of the problem, which may know its moments."""
    start: Start | None = None
    saver: Saver | None = None
    results: list[Result] = field(default_factory=list)
    """The solves so far. Any that it starts with have come from a checkpoint."""
    length: int | None = None
    """How many solves there are in all, if that is known."""
    reached: Array | None = None
    """The solver's own vector at the end of the latest solve."""

    def keep(self, result: Result) -> None:
        if self.saver and result.status not in CUT_OFF:
            self.saver.finish(result)
        self.reached = result.x
        self.results.append(self._reduced(self.problem.presented(result)))

    def _reduced(self, result: Result) -> Result:
        """What is worth keeping of a result. A long path would otherwise be mostly zeros."""
        return replace(result, x=thinly_stored(result.x)) if (self.length or 1) > 1 else result


class Job:
    """A matrix on the workers, and the solves that run on it. Use it in a ``with`` block.

    All its problems have the matrix of the first. ``started`` is when the caller began to set up.
    """

    def __init__(
        self,
        problem: Problem,
        preferences: Preferences,
        controls: Controls,
        make_setup: MakeSetup,
        open_backend: OpenBackend,
        started: float,
        names: list[str] | None = None,
    ) -> None:
        self._names = names or getattr(problem.matrix, "names", None)
        self._problem, self._preferences, self._controls = problem, preferences, controls
        self._make_setup, self._shipped = make_setup, contextlib.ExitStack()
        # The time and the rounds that the next solve will be charged with.
        self._setup_seconds, self._setup_rounds = 0.0, list[RoundLog]()
        with contextlib.ExitStack() as stack:
            self._threads = stack.enter_context(BlasThreads(not preferences.in_process))
            self._backend = stack.enter_context(open_backend(self._prepare))
            self._traffic_before = traffic(self._backend)
            self._tally = stack.enter_context(tallying(self._backend))
            stack.enter_context(self._shipped)
            self._ship(started)
            self._first_setup, self._shipped_at = self._setup_seconds, self._backend.now()
            self._cleanup = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def solve(self, all_series: Sequence[Series], memo: Memo | None = None) -> None:
        """Solve each series to its end, with as many side by side as the set-up allows.

        Ctrl-C raises SolveInterrupted, and lost workers WorkersLostError. Both hold the results.
        """
        self._setup.memo = memo
        unfinished = [each for each in all_series if len(each.results) != each.length]
        if sum(each.length or 1 for each in all_series) > 1:
            announce_progress(lambda: _describe_progress(all_series))
        try:
            for batch in pieces(len(unfinished), 1, self._setup.together):
                run_together([self._begin(series) for series in unfinished[batch]])
        finally:
            solves, tally = sum(len(series.results) for series in all_series), self._tally
            seconds = self._first_setup, self._backend.now() - self._shipped_at
            job = JobTotals(solves, tally.rounds, *seconds, tally.records())
            totals = self._totals()
            for series in all_series:
                series.results[:] = [
                    replace(result, job=job, **totals) for result in series.results
                ]

    def gradient(self, x: Array) -> Array:
        """The gradient of the first problem at x. Its next solve can start from that round."""
        found: list[Array] = []

        def evaluate() -> Asking[None]:
            found.append((yield from self._solver.evaluate(x)).gradient)

        with tallying(self._backend) as tally:
            run_together([evaluate()])
        self._setup_rounds += tally.logs
        return found[0]

    def minimiser(self, penalty: Penalty) -> Array:
        """Solve the first problem in preparation for the next solve, which is charged the time."""
        series = Series(self._problem, lambda _: [(penalty, None)])
        try:
            self.solve([series])
        except (SolveInterrupted, WorkersLostError) as error:
            error.results = []
            raise
        (result,) = series.results
        self._setup_seconds += result.setup_seconds + result.solve_seconds
        assert series.reached is not None
        return series.reached

    def _totals(self) -> dict[str, Any]:
        """The fields that all results of the job share."""
        read, shipped = map(operator.sub, traffic(self._backend), self._traffic_before)
        offset = self._problem.given_offset if isinstance(self._problem, Regression) else None
        return {
            "bytes_read": read,
            "bytes_shipped": shipped,
            "names": self._names,
            "_offset": offset,
        }

    def _spare_workers(self) -> int:
        """How many of the workers that are there now the plan can lose."""
        states, spare = pool_status(self._backend).states, self._plan.spare_workers
        # A local pool's absent worker is on its way, and will be given its block.
        gone = ("lost", "faulty") if shares_files(self._backend) else ("lost", "faulty", "absent")
        there = sum(state not in gone for state in states)
        if self._setup.follows_pool:  # the chunks' copies are all on workers that are there
            return max(0, min(spare, there - (self._preferences.min_workers or 1)))
        return max(0, spare - (len(states) - there))

    def _prepare(self) -> None:
        """Do the part of the set-up that needs no worker."""
        self._setup = self._make_setup(self._problem, self._preferences)

    def _ship(self, started: float) -> None:
        if self._setup.layout == "rows" and not takes_shards(self._backend, self._problem):
            self._preferences = replace(self._preferences, sums_rows=False)
            self._prepare()
        while True:
            try:
                self._plan_and_ship()
                break
            except CannotReadError as error:
                refusals = (*self._preferences.refusals, str(error))
                self._preferences = replace(self._preferences, refusals=refusals)
                self._prepare()
        self._shipped.callback(self._setup.free)
        solver = self._setup.solver(self._problem)
        assert solver is not None
        self._solver, self._setup_seconds = solver, perf_counter() - started

    def _plan_and_ship(self) -> None:
        self._plan = self._setup.plan(self._backend.round_times)
        _log_plan(self._plan, self._preferences)
        needed, least = (
            len(self._plan.config) - self._plan.spare_workers,
            self._preferences.min_workers,
        )
        if least and least < needed and not self._setup.follows_pool:
            logger.warning("this plan needs %d workers, so it cannot go on with %d", needed, least)
        self._setup.ship(self._backend, self._plan)

    def _solver_for(self, problem: Problem) -> Solver:
        """Make a problem's solver, after shipping the matrix again if the set-up needs that."""
        if problem is not self._problem:
            if solver := self._setup.solver(problem):
                return solver
            self._problem, started = problem, perf_counter()
            self._shipped.close()
            self._prepare()
            self._ship(started)
        return self._solver

    def _begin(self, series: Series) -> Asking[None]:
        with tallying(self._backend) as tally:
            solver = self._solver_for(series.problem)
        rounds = self._setup_rounds + (tally.logs if self._setup.layout == "rows" else [])
        seconds, self._setup_seconds, self._setup_rounds = self._setup_seconds, 0.0, []
        return self._run_series(series, solver, seconds, rounds)

    def _run_series(
        self, series: Series, solver: Solver, setup_seconds: float, earlier: Sequence[RoundLog]
    ) -> Asking[None]:
        start, results = series.start, series.results
        try:
            penalties = itertools.islice(series.penalties(solver.problem), len(results), None)
            queue = deque(itertools.islice(penalties, _UPCOMING))
            while queue:
                queue.extend(itertools.islice(penalties, 1))
                penalty, gamma = queue.popleft()
                solver.upcoming = [later for later, _ in queue]
                with tallying(self._backend, earlier) as tally:
                    result = yield from self._run_solve(solver, penalty, start, series.saver)
                result = replace(
                    result, gamma=gamma, setup_seconds=setup_seconds, workers=tally.records()
                )
                series.keep(result)
                if result.status == "interrupted":
                    raise SolveInterrupted(series.problem.presented(result))
                if result.status == "workers_lost":
                    raise WorkersLostError(result.message, result.missing_workers)
                solver.rounds.clear()
                # Far out on a ray without a minimum, the next solve could not tell that it is one.
                start, setup_seconds = (
                    None if result.status == "unbounded" else Start(result.x),
                    0.0,
                )
                # A round that has looked ahead counts for the next solve too.
                earlier = tally.logs[-1:] if solver.has_looked_ahead else ()
        except (SolveInterrupted, WorkersLostError) as error:
            error.results = results
            raise
        except KeyboardInterrupt:  # between two solves
            if not results:
                raise
            last = replace(results[-1], status="interrupted", message="interrupted")
            interrupt = SolveInterrupted(last)
            interrupt.results = results
            raise interrupt from None

    def _run_solve(
        self, solver: Solver, penalty: Penalty, start: Start | None, saver: Saver | None
    ) -> Asking[Result]:
        problem, setup, plan, controls = solver.problem, self._setup, self._plan, self._controls
        done = start.iterations if start else 0
        monitor = Monitor(
            problem,
            penalty,
            solver.step(penalty),
            controls.tol,
            range(done, done + controls.max_iter),
            self._backend.now,
            solver.gradient_at_zero,
            solver.unexplained,
        )
        origin, warm = solver.start(monitor, start.x if start else None)
        if saver is not None:
            saver.offer(origin, done)
            monitor.observers.append(
                lambda step: saver.offer((monitor.best or step).x, step.iteration)
            )
        if (callback := controls.callback) is not None:
            monitor.observers.append(
                lambda step: callback(step._replace(x=problem.coefficients(step.x)))
            )
        monitor.observers.append(self._threads.adjust)
        spare = self._spare_workers()
        if not (protected := setup.has_parities):
            logger.info("%s, so the loss of a worker would pause the solve", setup.unprotected)

        status, failure = yield from _iterate(solver, monitor, origin, warm)

        seconds = monitor.seconds
        x, certificate, gradient = monitor.conclude(origin)
        if saver is not None:
            saver.offer(x, monitor.iterations)
        notes = [*storage_in_words(setup.stored_bytes, problem.matrix.nbytes), *solver.notes]
        caveat = None
        if not protected:
            when = "began" if setup.has_parities else "ended"
            caveat = f"after a pause to {setup.protecting} yet when it {when}"
        if spare < plan.spare_workers:
            few = f"only {spare}" if spare else "none"
            left = f"{few} of those that were there when the solve began could be lost"
            caveat = f"{caveat}, and {left}" if caveat else f"but {left}"
        return Result(
            x=x + 0.0,  # a copy, and no negative zeros
            status=status,
            message=_verdict(status, certificate, monitor, plan, failure),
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
            intercept=problem.intercept(x)
            if certificate.intercept is None
            else certificate.intercept,
            explanation=plan.explanation(notes, caveat),
            missing_workers=failure.missing if isinstance(failure, WorkersLostError) else (),
            history=tuple(monitor.history.items),
            switches=tuple(monitor.switches),
            storage=storage_share(setup.stored_bytes, problem.matrix.nbytes),
            spare_workers=spare,
            layout=setup.layout,
            loss=problem.loss.name if isinstance(problem, Regression) else None,
            multipliers=penalty.multipliers(x, gradient, monitor.units),
            **self._totals(),
        )


def _describe_progress(all_series: Sequence[Series]) -> tuple[str, float]:
    """Say how far a job of several solves has come, in words and as a share."""
    done = [len(series.results) for series in all_series]
    total, weights = sum(series.length or 1 for series in all_series), all_series[0].length or 1
    words = f"{sum(done)} of {total} solves done"
    if weights > 1:
        folds = len(all_series) - 1
        words = f"weight {min(min(done) + 1, weights)} of {weights}"
        words += f" on {folds} folds and on all rows, {sum(done)} of {total} fits done" * bool(
            folds
        )
    return words, sum(done) / total


def _iterate(
    solver: Solver, monitor: Monitor, x: Array, warm: bool
) -> Asking[tuple[Status, ClusterError | None]]:
    """Run a solver until it ends. It returns the status, and the error if workers were lost."""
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


def _verdict(
    status: Status,
    certificate: Certificate,
    monitor: Monitor,
    plan: Plan,
    failure: Exception | None,
) -> str:
    """Say how a solve ended, in one sentence that quotes what was really tested."""
    measure = f"{certificate.criterion} {certificate.gap:.2e} (tolerance {monitor.tol:g})"
    after = f"after {monitor.iterations} iteration{'' if monitor.iterations == 1 else 's'}"
    remedy = "raise the iteration limit or tolerance"
    if monitor.scheduled_limit:
        remedy = "the schedule's last count ran out, so raise it or leave it out"
    elif monitor.remaining > 0 and monitor.idle_checks:
        remedy = "rounding allows no more progress, so raise the tolerance"
    limit = ", and the iteration limit was reached" if monitor.remaining <= 0 else ""
    if status == "approximate" and not plan.exact:
        return (
            f"the answer is approximate, since {plan.scheme} gives no exact gradient: it came no "
            f"closer than a {measure} {after}"
        )
    if monitor.loss and status == "unbounded":
        cause = (
            "the classes are separable"
            if monitor.loss.binary or monitor.loss.predictors > 1
            else "some rows are separable"
        )
        return (
            f"{cause}, so the {monitor.loss.name} loss has no minimum: it keeps falling as "
            "unpenalised coefficients grow without limit; add a penalty or bounds"
        )
    if monitor.loss and status == "diverged":
        return (
            f"the {monitor.loss.name} loss overflows at the start, which the constraints keep away "
            "from zero; rescale the columns or loosen the constraints"
        )
    return {
        "converged": f"converged {after}: {measure}",
        "approximate": (
            f"the answer is approximate, since the schedule ends at rank {plan.stages[-1].rank}, "
            f"short of the exact level{limit}: {measure}"
        ),
        "max_iter": f"not converged {after}: {measure}; {remedy}",
        "unbounded": (
            "the problem is unbounded below: the objective falls without limit along a direction "
            "in which H is zero to working precision; add bounds or a penalty"
        ),
        "diverged": f"the objective overflowed {after}; the best iterate has {measure}",
        "workers_lost": f"stopped {after} with {measure}: {failure}",
        "interrupted": f"interrupted {after}: {measure}",
    }[status]


def _log_plan(plan: Plan, preferences: Preferences) -> None:
    """Log the plan, as a warning if it is not the one that the user asked for."""
    as_asked = preferences.scheme in (None, plan.scheme) and preferences.config in (
        None,
        plan.config,
    )
    words = " ".join(plan.explanation())
    if as_asked:
        logger.info("%s", words)
    else:
        logger.warning("the plan differs from what was asked. %s", words)
