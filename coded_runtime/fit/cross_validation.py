"""Choose a lasso's weight by cross-validation. A fold is the same F with other row weights."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.errors import WorkersLostError
from coded_runtime.fit.driver import Job, Series, Start, WeightedPenalty
from coded_runtime.fit.paths import LassoTerms, WeightGrid
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.result import Result, SolveInterrupted
from coded_runtime.store.matrices.matrix import Matrix


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of a cross-validation.

    The weights fall, and ``errors`` has a row for each of them and a column for each fold.
    """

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
        """The place of the weight with the least mean error."""
        return int(self.errors.mean(axis=1).argmin())

    @property
    def best(self) -> Result:
        """The fit to all rows, at the weight with the least mean error."""
        return self.path[self.best_index]

    @property
    def standard_errors(self) -> Array:
        """The standard error of each weight's mean error. With only one fold they are NaN."""
        if (folds := self.errors.shape[1]) < 2:
            return np.full(len(self.errors), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):  # a held-out deviance may be infinite
            return np.asarray(self.errors.std(axis=1, ddof=1) / np.sqrt(folds))

    @property
    def one_se_index(self) -> int:
        """The index of the largest weight within one standard error of the best."""
        means, best = self.errors.mean(axis=1), self.best_index
        return int((means <= means[best] + np.nan_to_num(self.standard_errors[best])).argmax())

    @property
    def one_se(self) -> Result:
        """The fit at the largest weight whose mean error is within a standard error of the best."""
        return self.path[self.one_se_index]


def cross_validate(
    job: Job,
    problem: Regression,
    folds: Sequence[Fold],
    choices: Sequence[LassoTerms],
    grid: WeightGrid,
    start: Start | None,
    scaled: bool,
) -> list[tuple[CrossValidation, list[FoldFits]]]:
    """Solve the path of each of the ``choices`` on all rows and on each fold, in shared rounds.

    It returns each choice's result with the fits of its folds. If ``scaled``, a fold's penalty is
    multiplied by its share of the rows. Otherwise it has the penalty of the whole.
    """
    grids = [-np.sort(-grid.gammas(terms, problem, job)) for terms in choices]

    def penalties(part: Regression) -> Iterable[WeightedPenalty]:
        share = part.total_weight / problem.total_weight if scaled else 1.0
        paths = (t.along(part, gammas, share) for t, gammas in zip(choices, grids, strict=True))
        return itertools.chain.from_iterable(paths)

    whole = Series(problem, penalties, start)
    parts = [problem.with_shares(fold.train) for fold in folds]
    solved = [_FoldSeries(part, penalties, start) for part in parts]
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
    """The path of one fold.

    It keeps only the non-zeros of each x, since there is an x for every fold and weight.
    """

    models: list[Any] = field(default_factory=list)

    def keep(self, result: Result) -> None:
        self.models.append(sparse.csr_array(result.x[np.newaxis]))
        super().keep(dataclasses.replace(result, x=np.empty(0)))

    def fits(self, fold: Fold) -> FoldFits:
        intercepts = np.array([result.intercept for result in self.results])
        iterations = np.array([result.iterations for result in self.results])
        return FoldFits(fold.test, sparse.vstack(self.models, format="csr"), intercepts, iterations)


class Fold(NamedTuple):
    """How often each row is used to fit, and to test."""

    train: Array
    test: Array


class FoldFits(NamedTuple):
    """The models that one fold has fitted, one for each weight."""

    test: Array
    """How often each row is held out."""
    models: Any
    """A sparse array, with a row of coefficients for each weight."""
    intercepts: Array
    iterations: Indices

    def only(self, chosen: slice | list[int]) -> FoldFits:
        """The fits at some of the weights."""
        return FoldFits(
            self.test, self.models[chosen], self.intercepts[chosen], self.iterations[chosen]
        )

    def errors(self, whole: Regression) -> Array:
        """Each model's mean deviance on the held-out rows."""
        sums = np.zeros(len(self.intercepts))
        for rows, eta, weights in self.predictors(whole):
            sums += weights @ whole.loss.deviance(eta, whole.b[rows, np.newaxis])
        return np.asarray(sums / (whole.weights * self.test).sum())

    def predictors(self, whole: Regression) -> Iterator[tuple[Indices, Array, Array]]:
        """Yield the held-out rows in pieces, with each model's predictors and the row weights.

        All rows by all models would be too much to hold at once.
        """
        weights = whole.weights * self.test
        for span, products in _products(whole.matrix, self.models.tocsc(), weights):
            held = np.flatnonzero(weights[span])
            rows, eta = span.start + held, products[held] + self.intercepts
            if whole.offset is not None:
                eta += whole.offset[rows, np.newaxis]
            yield rows, eta, weights[rows]


def held_out_scores(
    whole: Regression, folds: Sequence[FoldFits], chosen: list[int], absorbed: Array
) -> dict[int, dict[str, float]]:
    """Score the held-out predictions at the ``chosen`` weights.

    The folds are scored as one, since a small one may have no spread, or only one class.
    ``absorbed`` is an offset that the problem has subtracted from its target.
    """
    parts = [part for fold in folds for part in fold.only(chosen).predictors(whole)]
    rows, eta, weights = map(np.concatenate, zip(*parts, strict=True))
    eta, y = eta + absorbed[rows, np.newaxis], whole.b[rows] + absorbed[rows]
    return {index: whole.loss.scores(eta[:, i], y, weights) for i, index in enumerate(chosen)}


def _products(matrix: Matrix, models: Any, weights: Array) -> Iterator[tuple[slice, Array]]:
    """Multiply the matrix by each model, for at least the rows with a weight.

    It goes through the matrix in pieces of its longer side.
    """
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
