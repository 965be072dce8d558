"""Turn a call's settings into a job of the driver, with its workers, start and checkpoints."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from coded_runtime.api.choices import make_setup
from coded_runtime.api.options import Settings
from coded_runtime.api.progress import shown_in_notebook
from coded_runtime.api.resuming import Resumable
from coded_runtime.errors import ConvergenceWarning, WorkersLostError
from coded_runtime.fit.driver import Job, Series, Start
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Preferences
from coded_runtime.fit.problems.problem import Problem, check_magnitude
from coded_runtime.fit.result import DONE_AS_ASKED, Result
from coded_runtime.fit.solver import Setup
from coded_runtime.io.atomic import check_distinct
from coded_runtime.io.timelines import recording
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.rounds.activity import announce


@contextlib.contextmanager
def open_job(
    problem: Problem, penalty: Penalty, settings: Settings, started: float
) -> Iterator[Job]:
    """Start the workers and ship the matrix, for penalties of the kind of ``penalty``."""

    def setup(problem: Problem, preferences: Preferences) -> Setup:
        named = settings.algorithm, settings.scheme
        return make_setup(problem, preferences, penalty, *named, settings.prepared)

    backend, preferences = partial(open_backend, settings), settings.preferences
    check_distinct([settings.timeline, settings.checkpoint], [])
    with (
        recording(settings.timeline, started),
        shown_in_notebook(settings.controls) as controls,
        Job(problem, preferences, controls, setup, backend, started, settings.names) as job,
    ):
        yield job


@contextlib.contextmanager
def open_backend(
    settings: Settings, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[Backend]:
    """Yield the caller's backend, or else a new cluster that is closed afterwards.

    ``meanwhile`` is called while the workers start.
    """
    if settings.cluster is not None:
        announce(settings.cluster)
        meanwhile()
        yield settings.cluster
        return
    options = {**settings.own_cluster, "seed": settings.preferences.seed, "join_timeout": 0}
    most = settings.preferences.workers
    workers = settings.preferences.min_workers or most, most
    if "listen" in options:
        own = Cluster.listen(options.pop("listen"), workers, **options)
    else:
        own = Cluster.local(workers, **options)
    with own:
        announce(own)
        meanwhile()
        own.wait_when_needed(settings.join_timeout)
        yield own


def solve_once(
    problem: Problem,
    kind: Penalty,
    settings: Settings,
    started: float,
    gamma: float | None = None,
    standardised: Callable[[], Penalty] | None = None,
) -> Result:
    """Run a job of one solve, for the penalty ``kind`` unless a ``standardised`` one is given.

    That depends on the columns' moments, so it is made only when the workers have measured them.
    """
    kind.check_size(size := problem.size)
    penalty, start = cache(standardised or (lambda: kind)), initial_point(problem, settings)
    series = Series(problem, lambda _: [(penalty(), gamma)], start)
    checkpoint = Resumable(
        problem,
        settings,
        lambda: [standardised is not None, *kind.identity(size)],
        lambda: penalty().identity(size),
    )
    with open_job(problem, kind, settings, started) as job:
        checkpoint.begin(job)
        try:
            checkpoint.solve(job, [series])
        except WorkersLostError:
            if not series.results:
                raise
    warn_if_short(series.results, stacklevel=4)
    return series.results[0]


def initial_point(problem: Problem, settings: Settings) -> Start | None:
    """Check the caller's ``x0``, if there is one."""
    if settings.x0 is None:
        return None
    x0 = problem.variables(settings.x0)
    check_magnitude(np.abs(x0).max(initial=1.0), "x0")  # a tiny start does no harm
    return Start(x0)


def warn_if_short(results: Iterable[Result], stacklevel: int) -> None:
    """Warn of each solve that has stopped short of what was asked."""
    for result in results:
        if result.status not in DONE_AS_ASKED:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel)
