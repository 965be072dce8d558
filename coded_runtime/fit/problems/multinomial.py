"""A fit of several classes, whose coefficients form a matrix of columns by classes.

The solvers see that matrix as one vector, row after row. If there are intercepts, they are a last
row without a penalty. The designs see one point for each class, in the problem ``by_class``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import Array, as_real
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.problem import Evaluation
from coded_runtime.fit.problems.regression import LARGEST_VALUE, Likelihood, Regression
from coded_runtime.fit.result import Result
from coded_runtime.losses.loss import Loss, weighted


class ByClass(Likelihood):
    """The fit with an entry for each column. Its points come in runs, with one for each class."""

    def __init__(self, F: Any, b: Any, intercept: bool, sample_weight: Any, loss: Loss) -> None:
        Regression.__init__(self, F, b, intercept, sample_weight)
        self.loss, classes = loss, loss.predictors
        loss.check_target(self.b, self.weights)
        shares = np.bincount(self.b.astype(np.intp), self.weights) / self.total_weight
        self.levels = np.log(shares) if intercept else np.zeros(classes)
        """The centred intercepts that are best at x = 0."""
        self.value_at_zero = -self.total_weight * float(shares @ np.log(loss.mean(self.levels)))
        self.mean_curvature = float(loss.second_derivative(self.levels, self.b).mean())
        self.intercept_curvature = self.mean_curvature * self.total_weight

    def residuals(self, image: Array, intercepts: Sequence[float]) -> tuple[Array, Array, Array]:
        """Each run's value is given for all of its points."""
        eta = (image + intercepts).T.reshape(-1, self.loss.predictors, len(image))
        values, derivatives = np.full(eta.shape[:2], np.inf), np.zeros(eta.shape)
        with np.errstate(all="ignore"):
            for run, own in enumerate(map(np.ascontiguousarray, eta)):
                rows = own, self.b, self.weights
                if (value := weighted(self.loss.value, *rows).sum()) < LARGEST_VALUE:
                    values[run], derivatives[run] = value, weighted(self.loss.derivative, *rows)
        flat = derivatives.reshape(-1, len(image))
        return values.ravel(), flat.T, flat.sum(axis=1) * self.has_intercept


class MultinomialFit(Likelihood):
    """The fit as the solvers see it. Its intercepts are measured from those of x = 0."""

    def __init__(self, F: Any, b: Any, intercept: bool, sample_weight: Any, loss: Loss) -> None:
        own = self.by_class = ByClass(F, b, intercept, sample_weight, loss)
        self.matrix, self.b, self.loss, self.predictors = own.matrix, own.b, loss, loss.predictors
        self.weights, self.total_weight = own.weights, own.total_weight
        self.size, self.has_intercept = (own.size + own.has_intercept) * self.predictors, False
        self.value_at_zero, self.mean_curvature = own.value_at_zero, own.mean_curvature
        self.intercept_curvature = own.intercept_curvature
        self._find_moments = lambda: own.moments

    def _like(self, b: Any, weights: Array | None) -> Self:
        return type(self)(self.matrix, b, self.by_class.has_intercept, weights, self.loss)

    def spread(self, values: Any, for_intercepts: float) -> Array:
        last = [for_intercepts] * self.by_class.has_intercept
        return np.repeat(np.append(np.broadcast_to(values, self.width), last), self.predictors)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The matrix of coefficients, and the centred intercepts."""
        rows, levels = x.reshape(-1, self.predictors), self.by_class.levels
        return rows[: self.width], levels + rows[self.width :].sum(axis=0)

    def joined(self, by_column: Array, of_intercepts: Array) -> Array:
        """One vector from a matrix of columns by classes, and the intercepts' entries."""
        return np.append(by_column, of_intercepts)[: self.size]

    def variables(self, x0: Any) -> Array:
        x, shape = as_real(x0, "x0"), (self.width, self.predictors)
        if x.shape != shape:
            raise InputError(f"x0 has shape {x.shape}, but x has {shape}: columns by classes")
        return super().variables(self.joined(x, np.zeros(self.predictors)))

    def coefficients(self, x: Array) -> Array:
        return self.split(x)[0]

    def presented(self, result: Result) -> Result:
        """Only the intercepts' differences matter, so they are made to add up to zero."""
        x, levels = self.split(result.x)
        intercepts: Any = levels - self.by_class.means @ x
        return replace(result, x=x, intercept=intercepts - intercepts.mean())

    @cached_property
    def diagonal(self) -> Array:
        return self.spread(self.by_class.diagonal, self.total_weight)

    def evaluate(self, x: Array) -> Evaluation:
        own, (coefficients, levels) = self.by_class, self.split(x)
        values, residuals, totals = own.residuals(own.centred.times(coefficients), levels.tolist())
        gradient = self.joined(own.centred.transposed_times(residuals), totals)
        return Evaluation(float(values[0]), gradient, 0.0)

    def hessian_times(self, vectors: Array) -> Array:
        return self.with_intercepts(self.by_class.hessian_times(self.by_columns(vectors)), vectors)

    def by_columns(self, vectors: Array) -> Array:
        """Lay vectors of variables out with a row for each column of F."""
        return vectors[: self.width * self.predictors].reshape(self.width, -1)

    def with_intercepts(self, products: Array, vectors: Array) -> Array:
        """Finish ``hessian_times``, given the products of the vectors ``by_columns``."""
        last = self.intercept_curvature * vectors[self.width * self.predictors :]
        return np.vstack([products.reshape(-1, vectors.shape[1]), last])

    def identity(self, with_matrix: bool = True) -> list[Any]:
        return self.by_class.identity(with_matrix)
