"""Choose a lasso's weight by cross-validation. A fold is the same F with other row weights."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Unpack

import numpy as np
from scipy import sparse

from coded_runtime.api.folds import Fold, as_folds
from coded_runtime.api.held_out import FoldFits, held_out_scores
from coded_runtime.api.job import Job
from coded_runtime.api.lasso import absorbed_offset, as_regression, refuse_checkpoints
from coded_runtime.api.lasso_terms import Grid, LassoTerms
from coded_runtime.api.once import initial_point, warn_if_short
from coded_runtime.api.options import Settings, SolveOptions, as_switch, check_options
from coded_runtime.api.series import Series
from coded_runtime.arrays import Array
from coded_runtime.errors import WorkersLostError
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.result import Result, SolveInterrupted


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The weights fall, and ``errors`` has a row for each of them and a column for each fold."""

    gammas: Array
    alphas: Array
    errors: Array = field(repr=False)
    """Mean deviances on the rows that each fold held out: for least squares, squared errors."""
    path: list[Result] = field(repr=False)
    """The fit to all rows, for each weight."""
    short: list[Result] = field(repr=False)
    """The solves that did not converge, in the path or in a fold. A fold's have no ``x``."""
    scores: dict[int, dict[str, float]] = field(default_factory=dict, repr=False)
    """For ``best_index`` and ``one_se_index``: the loss's scores of all held-out predictions."""

    @property
    def best_index(self) -> int:
        return int(self.errors.mean(axis=1).argmin())

    @property
    def best(self) -> Result:
        """The fit to all rows, at the weight with the least mean error."""
        return self.path[self.best_index]

    @property
    def standard_errors(self) -> Array:
        """Of each weight's mean error. They are NaN with only one fold."""
        if (folds := self.errors.shape[1]) < 2:
            return np.full(len(self.errors), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):  # a held-out deviance may be infinite
            return np.asarray(self.errors.std(axis=1, ddof=1) / np.sqrt(folds))

    @property
    def one_se_index(self) -> int:
        means, best = self.errors.mean(axis=1), self.best_index
        return int((means <= means[best] + np.nan_to_num(self.standard_errors[best])).argmax())

    @property
    def one_se(self) -> Result:
        """The fit at the largest weight whose mean error is within a standard error of the best."""
        return self.path[self.one_se_index]


def solve_lasso_cv(
    F: Any,
    b: Any,
    gammas: Any = None,
    *,
    folds: Any = 5,
    shuffle: bool = False,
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
    **options: Unpack[SolveOptions],
) -> CrossValidation:
    """Solve ``solve_lasso_path`` on each fold and on all rows, with one stored F and shared rounds.

    ``folds`` is a number of consecutive stretches of rows, as in scikit-learn; or a fold label for
    each row; or a list of (train, test) row indices. A number of folds shares out each class of a
    logistic fit evenly, and with ``shuffle`` draws the rows at random, from ``seed``. A fold's
    penalty is scaled by its share of the rows, so that alpha is the same in all. ``standardize``
    uses each fold's own deviations.
    """
    started, settings = perf_counter(), check_options(options, F)
    refuse_checkpoints(settings, "cross-validation")
    problem = as_regression(F, b, intercept, sample_weight, loss, offset, settings)
    terms = LassoTerms(
        l2, lower, upper, standardize, l1_ratio, penalty_factor, Constraints(equal, between)
    )
    grid = Grid.of(problem, gammas, alphas, count, ratio)
    seed = settings.preferences.seed if as_switch(shuffle, "shuffle") else None
    splits = as_folds(folds, problem.weights, problem.b if problem.loss.binary else None, seed)
    ((fit, fitted),) = cross_validate(problem, splits, [terms], grid, settings, started)
    warn_if_short(fit.short[:1], stacklevel=3)
    chosen = sorted({fit.best_index, fit.one_se_index})
    scores = held_out_scores(problem, fitted, chosen, absorbed_offset(problem, offset))
    return dataclasses.replace(fit, scores=scores)


def cross_validate(
    problem: Regression,
    folds: Sequence[Fold],
    choices: Sequence[LassoTerms],
    grid: Grid,
    settings: Settings,
    started: float,
    scaled: bool = True,
) -> list[tuple[CrossValidation, list[FoldFits]]]:
    """For each of the ``choices``, the result and the fits of its folds.

    Unless it is ``scaled`` by their share of the rows, the folds have the penalty of the whole.
    """
    start = initial_point(problem, settings)
    for terms in choices:
        grid.check(terms)
    for number, fold in enumerate(folds):
        name = f"the target of fold {number}"
        problem.loss.check_target(problem.b, problem.weights * fold.train, name)
    kind = max(choices, key=lambda terms: terms.l1_ratio).penalty(problem, 1.0)
    with Job(problem, kind, settings, started) as job:
        grids = [-np.sort(-grid.gammas(terms, problem, job)) for terms in choices]

        def penalties(part: Regression) -> Iterable[Any]:
            share = part.total_weight / problem.total_weight if scaled else 1.0
            paths = (t.along(part, gammas, share) for t, gammas in zip(choices, grids, strict=True))
            return itertools.chain.from_iterable(paths)

        whole = Series(problem, penalties(problem), start)
        parts = [problem.with_shares(fold.train) for fold in folds]
        solved = [_FoldSeries(part, penalties(part), start) for part in parts]
        try:
            job.solve([whole, *solved])
        except (SolveInterrupted, WorkersLostError) as error:
            error.results = whole.results
            raise
    fitted = [series.fits(fold) for series, fold in zip(solved, folds, strict=True)]
    errors = np.column_stack([each.errors(problem) for each in fitted])
    fits, count = [], len(grids[0])
    for number, gammas in enumerate(grids):
        own = slice(number * count, (number + 1) * count)
        short = [r for each in (whole, *solved) for r in each.results[own] if not r.converged]
        alphas = gammas / problem.total_weight
        fit = CrossValidation(gammas, alphas, errors[own], whole.results[own], short)
        fits.append((fit, [each.only(own) for each in fitted]))
    return fits


@dataclass
class _FoldSeries(Series):
    """It keeps only the non-zeros of each x, since there are folds times weights of them."""

    models: list[Any] = field(default_factory=list)

    def keep(self, result: Result) -> None:
        self.models.append(sparse.csr_array(result.x[np.newaxis]))
        super().keep(dataclasses.replace(result, x=np.empty(0)))

    def fits(self, fold: Fold) -> FoldFits:
        intercepts = np.array([result.intercept for result in self.results])
        iterations = np.array([result.iterations for result in self.results])
        return FoldFits(fold.test, sparse.vstack(self.models, format="csr"), intercepts, iterations)
