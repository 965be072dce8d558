"""Choose a lasso's weight by cross-validation. A fold is the same F with other row weights."""

from __future__ import annotations

import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy import sparse

from coded_runtime.api.job import Job
from coded_runtime.api.lasso import least_squares, refuse_checkpoints
from coded_runtime.api.lasso_terms import Grid, LassoTerms
from coded_runtime.api.once import initial_point, warn_if_short
from coded_runtime.api.options import Settings, SolveOptions, check_options
from coded_runtime.api.series import Series
from coded_runtime.arrays import Array, as_count, pieces
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.solve.problems.least_squares import LeastSquares
from coded_runtime.solve.result import Result, SolveInterrupted


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The weights fall, and ``errors`` has a row for each of them and a column for each fold."""

    gammas: Array
    alphas: Array
    errors: Array = field(repr=False)
    """Mean squared errors on the rows that each fold held out."""
    path: list[Result] = field(repr=False)
    """The fit to all rows, for each weight."""
    short: list[Result] = field(repr=False)
    """The solves that did not converge, in the path or in a fold. A fold's have no ``x``."""

    @property
    def best_index(self) -> int:
        return int(self.errors.mean(axis=1).argmin())

    @property
    def best(self) -> Result:
        """The fit to all rows, at the weight with the least mean error."""
        return self.path[self.best_index]


class Fold(NamedTuple):
    """How often each row is used to fit, and to test."""

    train: Array
    test: Array


def solve_lasso_cv(
    F: Any,
    b: Any,
    gammas: Any = None,
    *,
    folds: Any = 5,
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
) -> CrossValidation:
    """Solve ``solve_lasso_path`` on each fold and on all rows, with one stored F and shared rounds.

    ``folds`` is a number of consecutive stretches of rows, as in scikit-learn; or a fold label for
    each row; or a list of (train, test) row indices. A fold's penalty is scaled by its share of
    the rows, so that alpha is the same in all. ``standardize`` uses each fold's own deviations.
    """
    started, settings = perf_counter(), check_options(options, F)
    refuse_checkpoints(settings, "cross-validation")
    problem = least_squares(F, b, intercept, sample_weight, settings)
    terms = LassoTerms(l2, lower, upper, standardize, l1_ratio)
    grid = Grid.of(problem, gammas, alphas, count, ratio)
    (fit,) = cross_validate(problem, folds, [terms], grid, settings, started)
    warn_if_short(fit.short[:1], stacklevel=3)
    return fit


def cross_validate(
    problem: LeastSquares,
    folds: Any,
    choices: Sequence[LassoTerms],
    grid: Grid,
    settings: Settings,
    started: float,
) -> list[CrossValidation]:
    """One result for each of the ``choices``."""
    splits, start = as_folds(folds, problem.weights), initial_point(problem, settings)
    for terms in choices:
        grid.check(terms)
    kind = max(choices, key=lambda terms: terms.l1_ratio).penalty(problem, 1.0)
    with Job(problem, kind, settings, started) as job:
        grids = [-np.sort(-grid.gammas(terms, problem, job)) for terms in choices]

        def penalties(part: LeastSquares) -> Iterable[Any]:
            share = part.total_weight / problem.total_weight
            paths = (t.along(part, gammas, share) for t, gammas in zip(choices, grids, strict=True))
            return itertools.chain.from_iterable(paths)

        whole = Series(problem, penalties(problem), start)
        parts = [problem.with_shares(fold.train) for fold in splits]
        fitted = [_FoldSeries(part, penalties(part), start) for part in parts]
        try:
            job.solve([whole, *fitted])
        except (SolveInterrupted, WorkersLostError) as error:
            error.results = whole.results
            raise
    errors = np.column_stack([s.errors(problem, f) for s, f in zip(fitted, splits, strict=True)])
    fits, count = [], len(grids[0])
    for number, gammas in enumerate(grids):
        own = slice(number * count, (number + 1) * count)
        short = [r for each in (whole, *fitted) for r in each.results[own] if not r.converged]
        alphas = gammas / problem.total_weight
        fits.append(CrossValidation(gammas, alphas, errors[own], whole.results[own], short))
    return fits


@dataclass
class _FoldSeries(Series):
    """It keeps only the non-zeros of each x, since there are folds times weights of them."""

    models: list[Any] = field(default_factory=list)

    def keep(self, result: Result) -> None:
        self.models.append(sparse.csr_array(result.x[np.newaxis]))
        super().keep(dataclasses.replace(result, x=np.empty(0)))

    def errors(self, whole: LeastSquares, fold: Fold) -> Array:
        """The weighted mean of the squared errors on the held-out rows, for each model."""
        models, weights = sparse.vstack(self.models, format="csc"), whole.weights * fold.test
        intercepts, sums = np.array([result.intercept for result in self.results]), 0.0
        for rows, products in _products(whole.matrix, models, weights):
            sums += weights[rows] @ (products + intercepts - whole.b[rows, np.newaxis]) ** 2
        return np.asarray(sums / weights.sum())


def _products(matrix: Matrix, models: Any, weights: Array) -> Iterator[tuple[slice, Array]]:
    """The matrix times each model, for at least the rows with a weight. It goes the longer way."""
    (height, width), used = matrix.shape, np.flatnonzero(np.diff(models.indptr))
    if height < width or matrix.fills_in:
        products = np.zeros((height, models.shape[0]))
        for span in pieces(len(used), height):
            products += matrix.columns(used[span]) @ models[:, used[span]].toarray().T
        yield slice(0, height), products
        return
    coefficients = models.toarray().T
    for rows in pieces(height, models.shape[0] if matrix.remote else max(models.shape)):
        if weights[rows].any():
            part = matrix[rows]
            yield rows, (part if matrix.remote else part.array()) @ coefficients


def as_folds(folds: Any, weights: Array) -> list[Fold]:
    rows = len(weights)
    if isinstance(folds, np.ndarray) and not folds.ndim:
        folds = folds.item()
    if isinstance(folds, numbers.Number):
        count = as_count(folds, "folds", 2)
        if count > rows:
            raise InputError(f"{count} folds need as many rows, but there are {rows}")
        folds = np.repeat(range(count), [len(part) for part in np.array_split(weights, count)])
    if isinstance(folds, str) or not isinstance(folds, Iterable):
        raise InputError("folds must be a number, a label for each row, or (train, test) pairs")
    plain = isinstance(folds, np.ndarray) and folds.ndim == 1 and folds.dtype.kind in "biu"
    given: Any = folds if plain else list(folds)
    if len(given) and (plain or all(np.isscalar(label) for label in given)):
        if len(given) != rows:
            raise InputError(f"folds has {len(given)} labels, but F has {rows} rows")
        if not plain and (gaps := [row for row, label in enumerate(given) if label != label]):
            raise InputError(f"folds has no label at index {gaps[0]}: it is NaN")
        labels = np.unique(given, return_inverse=True)[1]
        given = [(labels != label, labels == label) for label in range(labels.max() + 1)]
    if not len(given) or any(np.isscalar(pair) or len(pair) != 2 for pair in given):
        raise InputError("folds must be a number, a label for each row, or (train, test) pairs")
    checked = [Fold(_counts(train, rows), _counts(test, rows)) for train, test in given]
    for number, fold in enumerate(checked):
        if not (fold.train.dot(weights) and fold.test.dot(weights)):
            raise InputError(f"fold {number} has no weighted row to fit, or none to test")
    return checked


def _counts(chosen: Any, rows: int) -> Array:
    try:
        places = np.arange(rows)[np.asarray(chosen) if len(chosen) else []]
        return np.bincount(places, minlength=rows).astype(np.float64)
    except (IndexError, TypeError, ValueError):
        raise InputError(f"a fold must list rows by their indices, from 0 to {rows - 1}") from None
