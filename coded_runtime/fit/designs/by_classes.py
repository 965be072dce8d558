"""The design of a multinomial fit, on top of the design of either layout.

It turns a point into one point for each class, which then share a round.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.designs.by_columns import ColumnDesign
from coded_runtime.fit.designs.by_rows import RowDesign
from coded_runtime.fit.designs.design import Design, Iterate, NewtonMatrix, Point, gram_capacity
from coded_runtime.fit.designs.frames import REPLY_VALUES
from coded_runtime.fit.local.class_curvature import ClassCurvature
from coded_runtime.fit.local.curvature import Curvature, Explicit
from coded_runtime.fit.problems.multinomial import MultinomialFit
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.dense import DenseMatrix

_ALWAYS_GRAM_UP_TO = 400


class ClassDesign(Design):
    """A variable is a column with a class. The ``inner`` design holds the working set's columns."""

    def __init__(
        self, problem: MultinomialFit, inner: ColumnDesign | RowDesign, memory: int
    ) -> None:
        super().__init__()
        self._problem, self._inner, self.rounds = problem, inner, inner.rounds
        self.replies, self.by_rows, self.transposed = inner.replies, inner.by_rows, inner.transposed
        self.set_per_nonzero, self.kept_share = inner.set_per_nonzero, inner.kept_share
        held = problem.size if inner.capacity >= problem.width else inner.capacity
        # A Newton matrix is summed beside one of its own size, and the columns need room too.
        self._most_in_gram = min(
            gram_capacity(3 * memory // 4), math.isqrt(REPLY_VALUES) - problem.predictors
        )
        self.capacity = min(held, self._most_in_gram) if self.by_rows else held
        if self.by_rows:
            self.indices = np.arange(problem.size)

    @property
    def smallest_set(self) -> int:
        return max(self._inner.smallest_set, 4 * self._problem.predictors)

    def evaluate(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        everything = np.arange(self._problem.size), np.arange(self._problem.width)
        return self._evaluate(self._inner.evaluate, points, checked, *everything)

    def evaluate_on_set(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        inner = self._inner
        return self._evaluate(inner.evaluate_on_set, points, checked, self.indices, inner.indices)

    def hessian_times(self, vectors: Array) -> Asking[Array]:
        products = yield from self._inner.hessian_times(self._problem.by_columns(vectors))
        return self._problem.with_intercepts(products, vectors)

    def best_intercept(self, x: Array) -> Asking[float]:
        yield from ()
        return 0.0

    def gradient_at_zero(self) -> Array:
        return self._problem.linear

    def hold(self, wanted: Indices, most: int) -> None:
        if not self.by_rows:
            super().hold(wanted, most)
            columns = np.setdiff1d(self.indices // self._problem.predictors, self._problem.width)
            self._inner.hold(columns, len(columns))

    def gram(self) -> Curvature:
        raise NotImplementedError("a multinomial fit is not quadratic")

    def newton_matrix(self, at: Point, places: Indices, checked: bool) -> NewtonMatrix:
        curvature: Curvature
        inner, variables, x = self._inner, self.indices[places], at.x[places]
        if (
            isinstance(inner, ColumnDesign)
            and len(places) > _ALWAYS_GRAM_UP_TO
            and (columns := inner.columns_without_gram(len(places), self._most_in_gram))
        ):
            curvature = self._factored(columns, variables, x)
        else:
            curvature = Explicit(DenseMatrix(self._gram(variables, x, checked)))
        return NewtonMatrix(places, curvature, curvature.diagonal(), np.zeros(len(places)), 0.0)

    def _factored(self, columns: Centred, variables: Indices, x: Array) -> ClassCurvature:
        own, (rows, classes) = (
            self._problem.by_class,
            self._positions(variables, self._inner.indices),
        )
        table = np.zeros((len(self._inner.indices) + 1, self._problem.predictors))
        table[rows, classes] = x
        eta = columns.times(table[:-1]) + table[-1] + own.levels
        return ClassCurvature(columns, rows, classes, own.loss.mean(eta.T).T, own.weights)

    def _gram(self, variables: Indices, x: Array, checked: bool) -> Array:
        problem = self._problem
        rows, classes = self._positions(variables, self._inner.indices)
        real, count = rows < len(self._inner.indices), problem.predictors
        levels = problem.by_class.levels.copy()
        levels[classes[~real]] += x[~real]
        gram, shifts = self._inner.class_gram(rows[real], classes[real], x[real], levels, checked)
        # The sums are for uncentred columns, and end with a column of ones for each class.
        size, ones = len(shifts), len(shifts) + classes[real]
        gram[:size] -= shifts[:, np.newaxis] * gram[ones]
        gram[:, :size] -= gram[:, ones] * shifts
        if np.count_nonzero(~real) == count:  # moving all intercepts alike changes nothing
            gram[size:, size:] += gram.diagonal()[size:].mean() / count
        order = np.where(real, np.cumsum(real) - 1, size + classes)
        gram, empty = gram[np.ix_(order, order)], problem.diagonal[variables] == 0
        gram[empty], gram[:, empty] = 0.0, 0.0
        return np.asarray(gram)

    def _keep(self, places: Indices) -> None:
        """Do nothing, since ``hold`` tells the inner design."""

    def _add(self, indices: Indices) -> None:
        """Do nothing, since ``hold`` tells the inner design."""

    def _positions(self, variables: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Each variable's place among these columns, and its class. Intercepts come after them."""
        places = np.full(self._problem.width + 1, len(columns))
        places[columns] = np.arange(len(columns))
        return places[variables // self._problem.predictors], variables % self._problem.predictors

    def _evaluate(
        self,
        evaluate: Callable[[Sequence[Point], bool], Asking[list[Iterate]]],
        points: Sequence[Point],
        checked: bool,
        variables: Indices,
        columns: Indices,
    ) -> Asking[list[Iterate]]:
        """Evaluate points on some ``variables``, by an inner evaluation on their ``columns``."""
        rows, classes = self._positions(variables, columns)
        levels, count = self._problem.by_class.levels, self._problem.predictors
        tables = np.zeros((len(points), count, len(columns) + 1))
        tables[:, classes, rows] = [point.x for point in points]
        runs = (zip(table, levels + table[:, -1], strict=True) for table in tables)
        found = yield from evaluate(
            [Point(x[:-1], float(level)) for run in runs for x, level in run], checked
        )
        gradients = np.array([np.append(each.gradient, each.intercept_gradient) for each in found])
        own = gradients.reshape(tables.shape)[:, classes, rows]
        return [
            Iterate(point.x, 0.0, first.value, gradient, 0.0, first.checked)
            for point, first, gradient in zip(points, found[::count], own, strict=True)
        ]
