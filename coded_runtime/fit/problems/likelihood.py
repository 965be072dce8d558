"""A fit under any loss but the squared one, so that f is not quadratic."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from coded_runtime.arrays import EPSILON, Array, ones, pieces
from coded_runtime.errors import InputError
from coded_runtime.fit.line_search import root_search
from coded_runtime.fit.problems.problem import Evaluation
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.losses.loss import Loss, weighted
from coded_runtime.store.matrices.centred import Centred

LARGEST_VALUE = 1e80
"""More counts as an overflow, since the squares of its gradients might not fit a float64."""
_PERFECT = 1e-6


class Likelihood(Regression):
    """A ``level`` is the intercept that goes with centred columns, F - means."""

    least_squares = False

    def __init__(
        self, F: Any, b: Any, intercept: bool, sample_weight: Any, loss: Loss, offset: Array | None
    ) -> None:
        super().__init__(F, b, intercept, sample_weight)
        self.loss, self.offset = loss, offset
        loss.check_target(self.b, self.weights)
        nothing = np.broadcast_to(0.0, len(self.b))
        self.level_at_zero = self.best_level(nothing)
        self.value_at_zero = self._sum(loss.value, nothing, self.level_at_zero)
        if not self.value_at_zero < LARGEST_VALUE:
            advice = "rescale the target"
            if offset is not None:
                advice = (
                    f"the offset reaches {np.abs(offset).max():g}, but is added to the linear "
                    "predictor, so give the logarithm of an exposure"
                )
            raise InputError(f"the {loss.name} loss overflows at x = 0: {advice}")
        bends = self._sum(loss.second_derivative, nothing, self.level_at_zero)
        self.curvature = max(bends, self.total_weight / LARGEST_VALUE)
        """That of the level, at x = 0."""

    def _like(self, b: Any, weights: Array | None) -> Self:
        return type(self)(self.matrix, b, self.has_intercept, weights, self.loss, self.offset)

    def predictor(self, image: Array, level: float, rows: slice = slice(None)) -> Array:
        """For some rows, given the centred columns times x."""
        return image[rows] + (level if self.offset is None else level + self.offset[rows])

    def yardstick(self, objective: float) -> float:
        """What errors are measured against. The objective of a perfect fit would be 0."""
        return max(objective, _PERFECT * self.value_at_zero, EPSILON * self.curvature)

    @cached_property
    def centred(self) -> Centred:
        """F - means, without the row weights."""
        return Centred.of(self.matrix, self.means, ones(len(self.b)))

    def evaluate(self, x: Array) -> Evaluation:
        image = self.centred.times(x)
        level = self.best_level(image)
        with np.errstate(all="ignore"):
            slopes = weighted(self.loss.derivative, self.predictor(image, level), *self._rows())
            gradient = self.centred.transposed_times(slopes)
        value = self._sum(self.loss.value, image, level)
        if not value < LARGEST_VALUE:
            value, gradient = math.inf, np.zeros(self.size)
        return Evaluation(value, gradient, level - float(self.means.dot(x)))

    def intercept(self, x: Array) -> float:
        return self.evaluate(x).intercept or 0.0

    @cached_property
    def linear(self) -> Array:
        return self.evaluate(np.zeros(self.size)).gradient

    def factor(self) -> NoReturn:
        raise InputError(f"the {self.loss.name} loss has no fixed Hessian to store in layers")

    def hessian_times(self, vectors: Array) -> NoReturn:
        self.factor()

    def identity(self) -> list[Any]:
        data = [self.matrix.identity(), self.b, np.sqrt(self.weights)]
        offsets = [] if self.offset is None else [self.offset]
        return [f"{self.loss.name} loss", self.has_intercept, *data, *offsets]

    def _rows(self, rows: slice = slice(None)) -> tuple[Array, Array]:
        return self.b[rows], self.weights[rows]

    def _sum(self, term: Any, image: Array, level: float) -> float:
        """It goes piece by piece, since a vector with an entry for each row may be large."""
        with np.errstate(all="ignore"):
            return sum(
                float(weighted(term, self.predictor(image, level, rows), *self._rows(rows)).sum())
                for rows in pieces(len(self.b), 8)
            )

    def best_level(self, image: Array) -> float:
        """Given the centred columns times x."""
        if not self.has_intercept:
            return 0.0
        mean = self._sum(lambda _, y: y, image, 0.0) / self.total_weight
        guess = float(self.loss.link(np.full(1, mean))[0])
        guess -= self._sum(lambda eta, _: eta, image, 0.0) / self.total_weight
        search = root_search(guess if math.isfinite(guess) else 0.0)
        level = next(search)
        while (further := search.send(self._sum(self.loss.derivative, image, level))) != level:
            level = further
        return level
