"""Choose a lasso's weight by cross-validation. A fold is the same F with other row weights."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.fit.driver import Series, Start, WeightedPenalty
from coded_runtime.fit.paths import LassoTerms
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.result import CUT_OFF, Result, SolveInterrupted
from coded_runtime.fit.storage import shards_on_hosts
from coded_runtime.losses.loss import Loss, scored
from coded_runtime.runtime.wire.messages import MAX_VALUES
from coded_runtime.store.matrices.matrix import Matrix, holders_of
from coded_runtime.views import html_table

DEVIANCE = "deviance"
SCORINGS = (DEVIANCE, "mse", "mae", "auc", "accuracy")

_MODEL_VALUES = 1 << 18
_FURTHER = 5


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of a cross-validation.

    The weights fall, and ``errors`` has a row for each of them and a column for each fold.
    """

    gammas: Array
    alphas: Array
    errors: Array = field(repr=False)
    """Mean deviances on the rows that each fold held out: for least squares, squared errors.

    Under another ``scoring`` they are its errors, or else 1 less the AUC or the accuracy.
    """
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

    def _repr_html_(self) -> str:
        marks = {self.one_se_index: "one standard error", self.best_index: "best"}
        figures = self.gammas, self.alphas, self.errors.mean(axis=1), self.standard_errors
        rows = [
            [*(f"{each[at]:.5g}" for each in figures), np.count_nonzero(fit.x), marks.get(at, "")]
            for at, fit in enumerate(self.path)
        ]
        header = ("gamma", "alpha", "error", "standard error", "non-zeros", "")
        return html_table(f"Cross-validation on {self.errors.shape[1]} folds", rows, header)


def cross_validate(
    solve: Callable[[Sequence[Series]], None],
    problem: Regression,
    folds: Sequence[Fold],
    paths: Sequence[tuple[LassoTerms, Array]],
    start: Start | None,
    scaled: bool,
    absorbed: Array | None,
    scoring: str = DEVIANCE,
    further: tuple[Callable[[Sequence[Series]], None], Array] | None = None,
) -> list[tuple[CrossValidation, list[FoldFits]]]:
    """Solve some ``paths`` of equal length on all rows and on each fold, in shared rounds.

    It returns each path's result with the fits of its folds. If ``scaled``, a fold's penalty is
    multiplied by its share of the rows. Otherwise it has the penalty of the whole. The results get
    scores if the offset that the problem has ``absorbed`` in its target is given.

    ``further`` has smaller weights for a single path, with a function that solves for them. They
    are taken a few at a time, for as long as the last weight is the best.
    """

    def penalties(part: Regression) -> Iterable[WeightedPenalty]:
        share = part.total_weight / problem.total_weight if scaled else 1.0
        return itertools.chain.from_iterable(t.along(part, gammas, share) for t, gammas in paths)

    def outcome(gammas: Array, own: slice) -> tuple[CrossValidation, list[FoldFits]]:
        fitted = [series.fits(fold).only(own) for series, fold in zip(solved, folds, strict=True)]
        short = [r for each in (whole, *solved) for r in each.results[own] if not r.converged]
        alphas, errors = gammas / problem.total_weight, held_out_errors(problem, fitted, scoring)
        fit = CrossValidation(gammas, alphas, errors, whole.results[own], short)
        if absorbed is not None:
            chosen = sorted({fit.best_index, fit.one_se_index})
            fit.scores.update(held_out_scores(problem, fitted, chosen, absorbed))
        return fit, fitted

    count = len(paths[0][1])
    whole = Series(problem, penalties, start, length=count * len(paths))
    parts = [problem.with_shares(fold.train) for fold in folds]
    solved = [_FoldSeries(part, penalties, start, length=whole.length) for part in parts]

    def run(solve: Callable[[Sequence[Series]], None]) -> None:
        try:
            solve([whole, *solved])
        except (SolveInterrupted, WorkersLostError) as error:
            ended = (
                sum(r.status not in CUT_OFF for r in each.results) for each in (whole, *solved)
            )
            done, error.results = min(count, *ended), whole.results
            # Without its workers, the errors of a matrix that only they have read would take long.
            if done and (isinstance(error, SolveInterrupted) or not holders_of(problem.matrix)):
                error.partial = outcome(paths[0][1][:done], slice(done))[0]
            left = f"{done} of {count} weights were finished on all {len(folds)} folds"
            cause = "interrupted" if isinstance(error, SolveInterrupted) else error.args[0]
            error.args = (
                f"{cause}; {left}, and the other {count - done} were not",
                *error.args[1:],
            )
            raise

    run(solve)
    found = [
        outcome(gammas, slice(number * count, (number + 1) * count))
        for number, (_, gammas) in enumerate(paths)
    ]
    solve, smaller = further or (solve, np.empty(0))
    while len(smaller) and found[0][0].best_index == count - 1:
        gammas, smaller = np.append(paths[0][1], smaller[:_FURTHER]), smaller[_FURTHER:]
        paths, count = [(paths[0][0], gammas)], len(gammas)
        for series in (whole, *solved):
            assert series.reached is not None
            series.start, series.length, series.saver = Start(series.reached), count, None
        run(solve)
        found = [outcome(gammas, slice(count))]
    return found


@dataclass
class _FoldSeries(Series):
    """The path of one fold.

    It keeps only the non-zeros of each x, since there is an x for every fold and weight.
    """

    models: list[Any] = field(default_factory=list)

    def _reduced(self, result: Result) -> Result:
        self.models.append(sparse.csr_array(np.atleast_2d(result.x.T)))
        return dataclasses.replace(result, x=np.empty(0))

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
    """A sparse array, with a row of coefficients for each weight, or for each class at each."""
    intercepts: Array
    iterations: Indices

    def only(self, chosen: slice | list[int]) -> FoldFits:
        """The fits at some of the weights."""
        rows = np.arange(self.intercepts.size).reshape(self.intercepts.shape)[chosen].ravel()
        return FoldFits(
            self.test, self.models[rows], self.intercepts[chosen], self.iterations[chosen]
        )

    def predictors(self, whole: Regression) -> Iterator[tuple[Indices, Array, Array]]:
        """Yield the held-out rows in pieces, with each model's predictors and the row weights.

        All rows by all models would be too much to hold at once.
        """
        weights = whole.weights * self.test
        for span, products in _products(whole.matrix, self.models.tocsc(), weights):
            held = np.flatnonzero(weights[span])
            rows, eta = span.start + held, products[held] + self.intercepts.ravel()
            if self.intercepts.ndim > 1:  # a loss has its classes along the first axis
                eta = np.moveaxis(eta.reshape(len(held), *self.intercepts.shape), -1, 0)
            if whole.offset is not None:
                eta += whole.offset[rows, np.newaxis]
            yield rows, eta, weights[rows]


def held_out_errors(whole: Regression, folds: Sequence[FoldFits], scoring: str) -> Array:
    """Each model's mean error on its fold's held-out rows, with a column for each fold."""
    if scoring == "auc":
        return np.column_stack([_ranking_errors(whole, fold) for fold in folds])
    sums, loss = np.zeros((len(folds[0].intercepts), len(folds))), whole.loss
    on_workers = scoring == DEVIANCE and loss.predictors == 1
    if shards := shards_on_hosts(whole.matrix) if on_workers else None:
        given = shards.store(whole.b), None if whole.offset is None else shards.store(whole.offset)
    for fold, own in zip(folds, sums.T, strict=True):
        if shards:
            rows = *given, shards.store(whole.weights * fold.test)
            for span in pieces(len(own), whole.size, _MODEL_VALUES):
                x = fold.models[span].toarray()
                own[span] = shards.deviances(whole.loss, rows, x, fold.intercepts[span])
        else:
            for held, eta, weights in fold.predictors(whole):
                own += weights @ _errors(loss, scoring, eta, whole.b[held, np.newaxis])
        own /= (whole.weights * fold.test).sum()
    return sums


def check_scoring(scoring: Any, loss: Loss) -> str:
    """Check that a loss has the measure by which a weight is to be chosen."""
    able = [DEVIANCE, "accuracy"] if loss.predictors > 1 else SCORINGS[: None if loss.binary else 3]
    if not isinstance(scoring, str) or scoring not in able:
        raise InputError(
            f"the {loss.name} loss is scored by one of {', '.join(able)}, not {scoring!r:.40}"
        )
    return scoring


def _errors(loss: Loss, scoring: str, eta: Array, y: Array) -> Array:
    if scoring == DEVIANCE:
        return loss.deviance(eta, y)
    if scoring == "accuracy":
        return np.asarray(1.0 * ((eta > 0 if loss.binary else eta.argmax(axis=0)) != y))
    with np.errstate(over="ignore"):
        return np.asarray(np.abs(loss.mean(eta) - y) ** (2 if scoring == "mse" else 1))


def _ranking_errors(whole: Regression, fold: FoldFits) -> list[float]:
    rows, eta, weights = map(np.concatenate, zip(*fold.predictors(whole), strict=True))
    errors = [
        1 - whole.loss.scores(own, whole.b[rows], weights).get("AUC", np.nan) for own in eta.T
    ]
    if np.isnan(errors).any():
        raise InputError("a fold holds out only one class, so it has no AUC; use fewer folds")
    return errors


def held_out_scores(
    whole: Regression, folds: Sequence[FoldFits], chosen: list[int], absorbed: Array
) -> dict[int, dict[str, float]]:
    """Score the held-out predictions at the ``chosen`` weights.

    The folds are scored as one, since a small one may have no spread, or only one class.
    ``absorbed`` is an offset that the problem has subtracted from its target.
    """
    parts = [part for fold in folds for part in fold.only(chosen).predictors(whole)]
    indices, predictors, row_weights = zip(*parts, strict=True)
    rows, weights = np.concatenate(indices), np.concatenate(row_weights)
    eta = np.concatenate(predictors, axis=-2) + absorbed[rows, np.newaxis]
    y, offset = whole.b[rows] + absorbed[rows], None if whole.offset is None else whole.offset[rows]
    return {at: scored(whole.loss, eta[..., i], y, weights, offset) for i, at in enumerate(chosen)}


def _products(matrix: Matrix, models: Any, weights: Array) -> Iterator[tuple[slice, Array]]:
    """Multiply the matrix by each model, for at least the rows with a weight.

    It goes through the matrix in pieces of its longer side.
    """
    (height, width), used = matrix.shape, np.flatnonzero(np.diff(models.indptr))
    if (shards := shards_on_hosts(matrix)) and height <= MAX_VALUES:
        yield slice(0, height), np.column_stack([shards.times(x) for x in models.toarray()])
        return
    if height < width or matrix.fills_in or (holders_of(matrix) and not shards):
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
