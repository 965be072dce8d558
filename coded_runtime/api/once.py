"""A single solve, from set-up to result."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np

from coded_runtime.api.job import Job
from coded_runtime.api.options import Settings
from coded_runtime.api.series import Series
from coded_runtime.arrays import as_vector
from coded_runtime.errors import ConvergenceWarning, WorkersLostError
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.problems.problem import Problem, check_magnitude
from coded_runtime.fit.result import DONE_AS_ASKED, Result
from coded_runtime.io.checkpoint import Checkpoint, Checkpointer, fingerprint, read_checkpoint


def solve_once(
    problem: Problem,
    penalty: Penalty,
    settings: Settings,
    started: float,
    gamma: float | None = None,
) -> Result:
    """Set up, solve and take down. Files are checked before any worker is started."""
    penalty.check_size(problem.size)
    series = Series(problem, [(penalty, gamma)], initial_point(problem, settings))
    if settings.checkpoint or settings.resume:
        mark = fingerprint([*problem.identity(), *penalty.identity(problem.size)])
        if path := settings.checkpoint:
            series.checkpointer = Checkpointer(path, mark, settings.checkpoint_interval)
        if settings.resume:
            series.start = read_checkpoint(settings.resume, mark, problem.size)
    with Job(problem, penalty, settings, started) as job:
        try:
            job.solve([series])
        except WorkersLostError:
            if not series.results:
                raise
    warn_if_short(series.results, stacklevel=4)
    return series.results[0]


def initial_point(problem: Problem, settings: Settings) -> Checkpoint | None:
    if settings.x0 is None:
        return None
    x0 = as_vector(settings.x0, "x0", problem.size, f"x has {problem.size}")
    check_magnitude(np.abs(x0).max(initial=1.0), "x0")  # a tiny start does no harm
    return Checkpoint(x0, 0)


def warn_if_short(results: Iterable[Result], stacklevel: int) -> None:
    for result in results:
        if result.status not in DONE_AS_ASKED:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel)
