"""The lasso: for one target, for several, and along a path of weights."""

from __future__ import annotations

from collections.abc import Sequence
from time import perf_counter
from typing import Any, Unpack

import numpy as np

from coded_runtime.api.job import Job
from coded_runtime.api.lasso_terms import Grid, LassoTerms, as_gamma
from coded_runtime.api.once import initial_point, solve_once, warn_if_short
from coded_runtime.api.options import Settings, SolveOptions, as_switch, check_options
from coded_runtime.api.series import Series
from coded_runtime.arrays import dense
from coded_runtime.errors import InputError
from coded_runtime.io.checkpoint import Checkpoint
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.solve.penalties.equalities import with_equalities
from coded_runtime.solve.penalties.separable import Separable
from coded_runtime.solve.problems.least_squares import LeastSquares
from coded_runtime.solve.result import Result


def solve_lasso(
    F: Any,
    b: Any,
    gamma: Any = None,
    *,
    alpha: Any = None,
    intercept: bool = False,
    l2: Any = 0.0,
    lower: Any = None,
    upper: Any = None,
    sample_weight: Any = None,
    standardize: bool = False,
    equal: Any = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimise |Fx + intercept - b|^2 / 2 + gamma |x|_1 + l2 |x|^2 / 2 on coded workers.

    ``F`` is dense, sparse or prepared. ``gamma`` is a number, or a weight for each column;
    ``alpha`` is scikit-learn's form of it, gamma / rows. ``sample_weight`` multiplies each squared
    residual, and its sum then stands for the rows. ``lower`` and ``upper`` bound x, and
    ``equal=(A, c)`` requires A x = c. With ``standardize`` the penalties act as if each column had
    unit variance, while x and its constraints keep their own units.

    Bad input raises InputError. A solve that stops short warns, and returns its best iterate.
    """
    started, settings = perf_counter(), check_options(options, F)
    problem = least_squares(F, b, intercept, sample_weight, settings)
    penalty, weight = _penalty(problem, LassoTerms(l2, lower, upper, standardize), gamma, alpha)
    constrained = with_equalities(penalty, equal, problem.size)
    return solve_once(problem, constrained, settings, started, weight)


def solve_lasso_targets(
    F: Any,
    B: Any,
    gamma: Any = None,
    *,
    alpha: Any = None,
    intercept: bool = False,
    l2: Any = 0.0,
    lower: Any = None,
    upper: Any = None,
    sample_weight: Any = None,
    standardize: bool = False,
    **options: Unpack[SolveOptions],
) -> list[Result]:
    """``solve_lasso`` for each column of ``B``. The solves share one stored F, and their rounds."""
    started, settings = perf_counter(), check_options(options, F)
    refuse_checkpoints(settings, "several targets")
    targets = dense(as_matrix(B, "B").array()).T
    if not len(targets):
        raise InputError("B has no columns")
    problem = least_squares(F, targets[0], intercept, sample_weight, settings)
    penalty = _penalty(problem, LassoTerms(l2, lower, upper, standardize), gamma, alpha)
    starts = [initial_point(problem, settings)] * len(targets)
    results = solve_targets(problem, targets, penalty, starts, settings, started)
    warn_if_short(results, stacklevel=3)
    return results


def solve_lasso_path(
    F: Any,
    b: Any,
    gammas: Any = None,
    *,
    alphas: Any = None,
    count: int = 20,
    ratio: float = 1e-2,
    intercept: bool = False,
    l2: Any = 0.0,
    lower: Any = None,
    upper: Any = None,
    sample_weight: Any = None,
    standardize: bool = False,
    l1_ratio: float = 1.0,
    **options: Unpack[SolveOptions],
) -> list[Result]:
    """Solve ``solve_lasso`` for many weights, encoding and shipping F once.

    They are solved from the largest down, each starting from the last answer, and returned in the
    order given. The default is ``count`` weights, evenly spaced in logarithm from the one at which
    x leaves zero down to ``ratio`` times that. Below 1, ``l1_ratio`` gives that share of each
    weight to |x|_1 and the rest to |x|^2 / 2. Losing too many workers raises WorkersLostError,
    whose ``results`` holds the solves up to there.
    """
    started, settings = perf_counter(), check_options(options, F)
    refuse_checkpoints(settings, "a path")
    problem = least_squares(F, b, intercept, sample_weight, settings)
    terms = LassoTerms(l2, lower, upper, standardize, l1_ratio)
    grid, start = Grid.of(problem, gammas, alphas, count, ratio), initial_point(problem, settings)
    grid.check(terms)
    with Job(problem, terms.penalty(problem, 1.0), settings, started) as job:
        weights = grid.gammas(terms, problem, job)
        order = np.argsort(-weights, kind="stable")
        series = Series(problem, terms.along(problem, weights[order]), start)
        job.solve([series])
    warn_if_short(series.results, stacklevel=3)
    return [series.results[place] for place in np.argsort(order)]


def solve_targets(
    first: LeastSquares,
    targets: Any,
    penalty: tuple[Separable, float | None],
    starts: Sequence[Checkpoint | None],
    settings: Settings,
    started: float,
) -> list[Result]:
    """``first`` is the problem of the first of the ``targets``."""
    problems = [first, *map(first.with_target, targets[1:])]
    series = [Series(p, [penalty], start) for p, start in zip(problems, starts, strict=True)]
    with Job(first, penalty[0], settings, started) as job:
        job.solve(series)
    return [each.results[0] for each in series]


def least_squares(
    F: Any, b: Any, intercept: Any, sample_weight: Any, settings: Settings
) -> LeastSquares:
    return LeastSquares(
        settings.matrix(F, "F"), b, as_switch(intercept, "intercept"), sample_weight
    )


def refuse_checkpoints(settings: Settings, what: str) -> None:
    if settings.checkpoint or settings.resume:
        raise InputError(f"a checkpoint belongs to one solve, so {what} cannot use one")


def _penalty(
    problem: LeastSquares, terms: LassoTerms, gamma: Any, alpha: Any
) -> tuple[Separable, float | None]:
    weight = as_gamma(gamma, alpha, problem, "gamma", "alpha")
    if weight.ndim and len(weight) != problem.size:
        raise InputError(f"gamma has {len(weight)} entries, but F has {problem.size} columns")
    return terms.penalty(problem, weight), None if weight.ndim else float(weight)
