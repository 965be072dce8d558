"""The lasso, and its regularisation path."""

from __future__ import annotations

from time import perf_counter
from typing import Any, Unpack

import numpy as np

from coded_runtime.api.job import Job, initial_point, solve_once, warn_if_short
from coded_runtime.api.options import SolveOptions, as_switch, check_options
from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.io.checkpoint import Checkpoint
from coded_runtime.solve.penalties.separable import Separable, as_weights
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
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimise |Fx + intercept - b|^2 / 2 + gamma |x|_1 + l2 |x|^2 / 2 on coded workers.

    ``F`` is dense or sparse. ``gamma`` is a number, or a weight for each column; ``alpha`` is
    scikit-learn's form of it, gamma / rows. ``sample_weight`` multiplies each squared residual,
    and its sum then stands for the rows. ``lower`` and ``upper`` bound x.

    Bad input raises InputError. A solve that stops short warns, and returns its best iterate.
    """
    started, settings = perf_counter(), check_options(options)
    problem = LeastSquares(F, b, as_switch(intercept, "intercept"), sample_weight)
    weight = _gamma(gamma, alpha, problem, "gamma", "alpha")
    if weight.ndim and len(weight) != problem.size:
        raise InputError(f"gamma has {len(weight)} entries, but F has {problem.size} columns")
    penalty = Separable(weight, l2, lower, upper)
    return solve_once(problem, penalty, settings, started, None if weight.ndim else float(weight))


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
    **options: Unpack[SolveOptions],
) -> list[Result]:
    """Solve ``solve_lasso`` for many weights, encoding and shipping F once.

    They are solved from the largest down, each starting from the last answer, and returned in the
    order given. The default is ``count`` weights, evenly spaced in logarithm from max|F'b|, where
    x = 0, down to ``ratio`` times that. Losing too many workers raises WorkersLostError, whose
    ``results`` holds the solves up to there.
    """
    started, settings = perf_counter(), check_options(options)
    if settings.checkpoint or settings.resume:
        raise InputError("a checkpoint belongs to one solve, so a path cannot use one")
    problem = LeastSquares(F, b, as_switch(intercept, "intercept"), sample_weight)
    if gammas is None and alphas is None:
        shares = np.geomspace(
            1, as_number(ratio, "ratio", strict=True), as_count(count, "count", 1)
        )
        gammas = np.abs(problem.linear).max() * shares
    weights = np.atleast_1d(_gamma(gammas, alphas, problem, "gammas", "alphas"))
    Separable(0.0, l2, lower, upper).check_size(problem.size)
    start = initial_point(problem, settings)
    results: dict[int, Result] = {}
    with Job(problem, settings, started) as job:
        for index in np.argsort(-weights, kind="stable").tolist():
            gamma = float(weights[index])
            result = results[index] = job.solve(Separable(gamma, l2, lower, upper), start, gamma)
            if result.status == "workers_lost":
                error = WorkersLostError(result.message, result.missing_workers)
                error.results = list(results.values())
                raise error
            warn_if_short(result, stacklevel=3)
            start = Checkpoint(result.x, 0)
    return [results[index] for index in range(len(weights))]


def _gamma(gamma: Any, alpha: Any, problem: LeastSquares, name: str, other: str) -> Array:
    if (gamma is None) == (alpha is None):
        raise InputError(f"give either {name} or {other}, which is {name} / rows")
    if alpha is None:
        return as_weights(gamma, name)
    return np.asarray(as_weights(alpha, other) * problem.total_weight)
