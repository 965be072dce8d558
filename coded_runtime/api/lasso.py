"""The lasso: for one target, for several, along a path of weights, and with cross-validation."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Sequence
from functools import cache, partial
from time import perf_counter
from typing import Any, Unpack

import numpy as np

from coded_runtime.api.folds import as_folds
from coded_runtime.api.jobs import (
    initial_point,
    open_job,
    solve_once,
    warn_if_short,
)
from coded_runtime.api.options import Settings, SolveOptions, check_options
from coded_runtime.api.resuming import Resumable
from coded_runtime.arrays import Array, as_vector, dense, is_sparse
from coded_runtime.errors import GridWarning, InputError
from coded_runtime.fit.cross_validation import (
    DEVIANCE,
    CrossValidation,
    Fold,
    FoldFits,
    check_scoring,
    cross_validate,
)
from coded_runtime.fit.driver import Series, Start
from coded_runtime.fit.paths import LassoTerms, WeightGrid, as_gamma, as_switch, check_columns
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.problems.by_loss import regression
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.result import Result
from coded_runtime.io.frames import computed_together
from coded_runtime.io.names import listed
from coded_runtime.losses.loss import LogLink
from coded_runtime.losses.multinomial import Multinomial
from coded_runtime.losses.registry import look_up_loss
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.sources.urls import is_url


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
    between: Any = None,
    penalty_factor: Any = None,
    loss: str = "squared",
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimise |Fx + intercept - b|^2 / 2 + gamma |x|_1 + l2 |x|^2 / 2 on coded workers.

    ``F`` is dense, sparse or prepared, or it is the path or URL of a file, or a list of files whose
    rows follow each other. ``gamma`` is a number, or a weight for each column;
    ``alpha`` is scikit-learn's form of it, gamma / rows. ``sample_weight`` multiplies each squared
    residual, and its sum then stands for the rows. ``lower`` and ``upper`` bound x,
    ``equal=(A, c)`` requires A x = c, and ``between=(A, low, high)`` requires low <= A x <= high.
    With ``standardize`` the penalties act as if each column had unit variance, while x and its
    constraints keep their own units. ``penalty_factor`` multiplies each column's penalties, so 0
    leaves it unpenalised.

    Another ``loss``, such as "logistic" or "poisson", takes the place of the squares. For two
    classes ``b`` holds any two labels, and the chance of the later one is fitted. ``offset`` is
    added to each row's Fx + intercept, and so is the logarithm of an ``exposure``. Under
    "multinomial", ``b`` holds any labels, and x has a column for each, in their sorted order.

    ``groups`` gives a label for each column, and makes the penalty gamma sqrt(size) |x_g| for each.

    Bad input raises InputError. A solve that stops short warns, and returns its best iterate.
    """
    started = perf_counter()
    F, b, sample_weight, offset, exposure = computed_together(F, b, sample_weight, offset, exposure)
    offset = with_exposure(offset, exposure, loss)
    settings = check_options(options, F)
    problem = as_regression(F, b, intercept, sample_weight, loss, offset, settings)
    terms = LassoTerms(
        l2, lower, upper, standardize, 1.0, penalty_factor, Constraints(equal, between), groups
    )
    weight, reported = _weight(problem, gamma, alpha)
    standardised = partial(terms.penalty, problem, weight) if standardize else None
    return solve_once(
        problem, terms.kind(problem, weight), settings, started, reported, standardised
    )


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
    equal: Any = None,
    between: Any = None,
    penalty_factor: Any = None,
    loss: str = "squared",
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    **options: Unpack[SolveOptions],
) -> list[Result]:
    """Run ``solve_lasso`` for each column of ``B``, with one stored F and shared rounds."""
    started = perf_counter()
    F, B, sample_weight, offset, exposure = computed_together(F, B, sample_weight, offset, exposure)
    offset = with_exposure(offset, exposure, loss)
    settings = check_options(options, F)
    if look_up_loss(loss).predictors > 1:
        raise InputError(f"the {loss} loss takes one target at a time")
    if look_up_loss(loss).binary and np.ndim(B) == 2:
        columns = np.asarray(dense(B) if is_sparse(B) else B).T
        B = np.transpose([_as_classes(column, "a column of B") for column in columns])
    targets = dense(as_matrix(B, "B").array()).T
    if not len(targets):
        raise InputError("B has no columns")
    problem = as_regression(F, targets[0], intercept, sample_weight, loss, offset, settings)
    terms = LassoTerms(
        l2, lower, upper, standardize, 1.0, penalty_factor, Constraints(equal, between), groups
    )
    weight = _weight(problem, gamma, alpha)
    starts = [initial_point(problem, settings)] * len(targets)
    targets = targets if offset is None else targets - absorbed_offset(problem, offset)
    results = solve_targets(problem, targets, terms, weight, starts, settings, started)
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
    equal: Any = None,
    between: Any = None,
    penalty_factor: Any = None,
    loss: str = "squared",
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    **options: Unpack[SolveOptions],
) -> list[Result]:
    """Solve ``solve_lasso`` for many weights, encoding and shipping F once.

    They are solved from the largest down, each starting from the last answer, and returned in the
    order given. The default is ``count`` weights, evenly spaced in logarithm from the one at which
    x first moves down to ``ratio`` times that. Below 1, ``l1_ratio`` gives that share of each
    weight to |x|_1 and the rest to |x|^2 / 2. Losing too many workers raises WorkersLostError,
    whose ``results`` holds the solves up to there.
    """
    started = perf_counter()
    F, b, sample_weight, offset, exposure = computed_together(F, b, sample_weight, offset, exposure)
    offset = with_exposure(offset, exposure, loss)
    settings = check_options(options, F)
    problem = as_regression(F, b, intercept, sample_weight, loss, offset, settings)
    terms = LassoTerms(
        l2, lower, upper, standardize, l1_ratio, penalty_factor, Constraints(equal, between), groups
    )
    grid, start = (
        WeightGrid.of(problem, gammas, alphas, count, ratio),
        initial_point(problem, settings),
    )
    grid.check(terms)
    checkpoint = Resumable(
        problem, settings, lambda: [*terms.identity(problem, 0.0, 1.0), *grid.identity()]
    )
    with open_job(problem, terms.kind(problem), settings, started) as job:
        checkpoint.begin(job)
        weights = checkpoint.gammas(lambda: grid.gammas(terms, problem, job))
        order = np.argsort(-weights, kind="stable")
        series = Series(problem, lambda _: terms.along(problem, weights[order]), start)
        series.length = len(weights)
        checkpoint.solve(job, [series])
    warn_if_short(series.results, stacklevel=3)
    return [series.results[place] for place in np.argsort(order)]


def solve_lasso_cv(
    F: Any,
    b: Any,
    gammas: Any = None,
    *,
    folds: Any = 5,
    shuffle: bool = False,
    scoring: str = DEVIANCE,
    floor: float | None = None,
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
    equal: Any = None,
    between: Any = None,
    penalty_factor: Any = None,
    loss: str = "squared",
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    **options: Unpack[SolveOptions],
) -> CrossValidation:
    """Solve ``solve_lasso_path`` on each fold and on all rows, with one stored F and shared rounds.

    ``folds`` is a number of consecutive stretches of rows, as in scikit-learn; or a fold label for
    each row; or a list of (train, test) row indices. A number of folds shares out each class of a
    logistic fit evenly, and with ``shuffle`` draws the rows at random, from ``seed``. A fold's
    penalty is scaled by its share of the rows, so that alpha is the same in all. ``standardize``
    uses each fold's own deviations.

    ``scoring`` names the held-out error. While the last weight is the best, the path goes on down
    to ``floor`` times the first.
    """
    started = perf_counter()
    F, b, sample_weight, offset, exposure, folds = computed_together(
        F, b, sample_weight, offset, exposure, folds
    )
    offset = with_exposure(offset, exposure, loss)
    settings = check_options(options, F)
    problem = as_regression(F, b, intercept, sample_weight, loss, offset, settings)
    terms = LassoTerms(
        l2, lower, upper, standardize, l1_ratio, penalty_factor, Constraints(equal, between), groups
    )
    grid = WeightGrid.of(problem, gammas, alphas, count, ratio)
    seed = settings.preferences.seed if as_switch(shuffle, "shuffle") else None
    splits = as_folds(
        folds,
        problem.weights,
        problem.b if problem.loss.binary or problem.loss.predictors > 1 else None,
        seed,
    )
    absorbed = absorbed_offset(problem, offset)
    ((fit, _),) = solve_folds(
        problem,
        splits,
        [terms],
        grid,
        settings,
        started,
        absorbed=absorbed,
        scoring=check_scoring(scoring, problem.loss),
        floor=floor,
    )
    warn_if_short(fit.short[:1], stacklevel=3)
    if grid.given is None and 0 < fit.best_index == len(fit.gammas) - 1:
        advice = "; a floor, as in floor=1e-4, lets the path go on" * (floor is None)
        warnings.warn(f"the best weight is the smallest tried{advice}", GridWarning, stacklevel=2)
    return fit


def solve_folds(
    problem: Regression,
    folds: Sequence[Fold],
    choices: Sequence[LassoTerms],
    grid: WeightGrid,
    settings: Settings,
    started: float,
    scaled: bool = True,
    absorbed: Array | None = None,
    scoring: str = DEVIANCE,
    floor: float | None = None,
) -> list[tuple[CrossValidation, list[FoldFits]]]:
    """Check the folds' targets before any worker starts, and then run ``cross_validate``."""
    start, shares = initial_point(problem, settings), grid.further(floor)
    for terms in choices:
        grid.check(terms)
    for number, fold in enumerate(folds):
        name = f"the target of fold {number}"
        problem.loss.check_target(problem.b, problem.weights * fold.train, name)
    kind = max(choices, key=lambda terms: terms.l1_ratio).kind(problem)

    def identity() -> list[Any]:
        penalties = (part for terms in choices for part in terms.identity(problem, 0.0, 1.0))
        return [scaled, *penalties, *grid.identity(), *itertools.chain(*folds)]

    checkpoint = Resumable(problem, settings, identity)
    with open_job(problem, kind, settings, started) as job:
        checkpoint.begin(job)
        gammas = checkpoint.gammas(
            lambda: -np.sort([-grid.gammas(terms, problem, job) for terms in choices])
        )
        solve, paths = partial(checkpoint.solve, job), [*zip(choices, gammas, strict=True)]
        further = job.solve, gammas[0][0] * shares
        return cross_validate(
            solve, problem, folds, paths, start, scaled, absorbed, scoring, further
        )


def solve_targets(
    first: Regression,
    targets: Any,
    terms: LassoTerms,
    weight: tuple[Any, float | None],
    starts: Sequence[Start | None],
    settings: Settings,
    started: float,
) -> list[Result]:
    """Solve for each of the ``targets`` in shared rounds. ``first`` is the problem of the first.

    ``weight`` is the penalty's gamma, and the one to report.
    """
    (gamma, reported), problems = weight, [first, *map(first.with_target, targets[1:])]
    penalty = cache(lambda: [(terms.penalty(first, gamma), reported)])
    series = [
        Series(problem, lambda _: penalty(), start, length=1)
        for problem, start in zip(problems, starts, strict=True)
    ]
    checkpoint = Resumable(first, settings, lambda: [*terms.identity(first, gamma), *targets])
    with open_job(first, terms.kind(first, gamma), settings, started) as job:
        checkpoint.begin(job)
        checkpoint.solve(job, series)
    return [each.results[0] for each in series]


def as_regression(
    F: Any, b: Any, intercept: Any, sample_weight: Any, loss: str, offset: Any, settings: Settings
) -> Regression:
    """Check the data of a fit, and make its problem."""
    if isinstance(b, os.PathLike) or is_url(b):
        from coded_runtime.io.problems import read_vector

        b = read_vector(b)
    chosen = look_up_loss(loss)
    if chosen.predictors > 1:
        classes, b = _as_codes(b, "b")
        chosen = Multinomial.of(str(len(classes)))
    target = _as_classes(b, "b") if chosen.binary else b
    matrix, intercept = settings.matrix(F, "F"), as_switch(intercept, "intercept")
    return regression(matrix, target, intercept, sample_weight, chosen, offset)


def absorbed_offset(problem: Regression, offset: Any) -> Array:
    """The offset that ``problem`` has subtracted from its target, as least squares does."""
    if offset is None or problem.offset is not None:
        return np.broadcast_to(0.0, len(problem.b))
    return as_vector(offset, "offset", len(problem.b), f"F has {len(problem.b)} rows")


def with_exposure(offset: Any, exposure: Any, loss: str) -> Any:
    """Add the logarithm of an exposure, if there is one, to the offset."""
    if exposure is None:
        return offset
    if not isinstance(look_up_loss(loss), LogLink):
        raise InputError(f"an exposure goes with the poisson, gamma or tweedie loss, not {loss}")
    if (values := as_vector(exposure, "exposure")).min(initial=1) <= 0:
        raise InputError(f"an exposure must be above 0, but one is {values.min():g}")
    return np.log(values) + (0 if offset is None else as_vector(offset, "offset", len(values)))


def _as_codes(labels: Any, name: str) -> tuple[list[Any], Array]:
    """The distinct labels in their sorted order, and each row's position among them."""
    values = np.asarray(dense(labels) if is_sparse(labels) else labels)
    try:
        classes, codes = np.unique(values, return_inverse=True)
        if any(label != label or label is None for label in classes.tolist()):
            raise TypeError
    except TypeError:
        raise InputError(f"{name} has a gap among its classes, or mixes text and numbers") from None
    return classes.tolist(), codes.reshape(values.shape).astype(np.float64)


def _as_classes(labels: Any, name: str) -> Array:
    """Turn any two labels into 0 and 1. The later in their order becomes 1."""
    classes, codes = _as_codes(labels, name)
    if len(classes) > 2:
        shown = listed([*map(str, classes)], 4)
        raise InputError(
            f"this loss needs two classes, but {name} holds {shown}; multinomial takes more"
        )
    return codes


def _weight(problem: Regression, gamma: Any, alpha: Any) -> tuple[Array, float | None]:
    """The weight as gamma, and again if it is one number."""
    weight = check_columns(as_gamma(gamma, alpha, problem, "gamma", "alpha"), "gamma", problem)
    return weight, None if weight.ndim else float(weight)
