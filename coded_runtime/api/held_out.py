"""How a fold's fits do on the rows that it held out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.store.matrices.matrix import Matrix


class FoldFits(NamedTuple):
    test: Array
    """How often each row is held out."""
    models: Any
    """Sparse, with a row of coefficients for each weight."""
    intercepts: Array
    iterations: Indices

    def only(self, chosen: slice | list[int]) -> FoldFits:
        return FoldFits(
            self.test, self.models[chosen], self.intercepts[chosen], self.iterations[chosen]
        )

    def errors(self, whole: Regression) -> Array:
        """Each model's mean deviance. All rows by all models would be too much to hold at once."""
        sums = np.zeros(len(self.intercepts))
        for rows, eta, weights in self.predictors(whole):
            sums += weights @ whole.loss.deviance(eta, whole.b[rows, np.newaxis])
        return np.asarray(sums / (whole.weights * self.test).sum())

    def predictors(self, whole: Regression) -> Iterator[tuple[Indices, Array, Array]]:
        """Held-out rows in pieces: their places, each model's linear predictors, and weights."""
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
    """The folds are scored as one, since a small one may have no spread, or only one class.

    ``absorbed`` is an offset that the problem has taken from its target.
    """
    parts = [part for fold in folds for part in fold.only(chosen).predictors(whole)]
    rows, eta, weights = map(np.concatenate, zip(*parts, strict=True))
    eta, y = eta + absorbed[rows, np.newaxis], whole.b[rows] + absorbed[rows]
    return {index: whole.loss.scores(eta[:, i], y, weights) for i, index in enumerate(chosen)}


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
