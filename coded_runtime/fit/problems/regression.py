"""Fits of a target b to the rows of F, under any loss.

Least squares is the loss whose curvature is constant. That gives its intercept in closed form, and
a Hessian that never has to be computed again.
"""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import EPSILON, PIECE_ENTRIES, Array, all_ones, as_vector, ones, pieces
from coded_runtime.errors import InputError
from coded_runtime.fit.line_search import root_search
from coded_runtime.fit.problems.problem import Evaluation, Problem, check_magnitude
from coded_runtime.losses.loss import Loss, weighted
from coded_runtime.losses.squared import Squared
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Moments

LARGEST_VALUE = 1e80
"""The largest loss that does not count as an overflow.

The squared gradients of a larger one might not fit a float64.
"""
_PERFECT = 1e-6


class Regression(Problem):
    """f(x) is the weighted sum of loss(Fx + intercept + offset, b), at the best intercept."""

    loss: Loss
    offset: Array | None = None
    """Each row's offset. It is None under the squared loss, which subtracts it from ``b``."""
    given_offset: Array | None = None
    """The offset under any loss, by which a model finds the column that held it."""
    b_mean = 0.0
    """What may be subtracted from ``b``, since the intercept makes up for it."""
    part_of: Regression | None = None
    """For a fold, the problem on all rows."""

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        self.matrix = as_matrix(F, "F", check_later=True)
        rows, self.size = self.matrix.shape
        if not rows or not self.size:
            raise InputError(f"F is empty: its shape is {self.matrix.shape}")
        self.b = as_vector(b, "b", rows, f"F has {rows} rows", copy=False)
        self.matrix.check_largest(partial(check_magnitude, name="F"))
        self.has_intercept = bool(intercept)
        self.weights = _check_weights(sample_weight, rows)
        check_magnitude(max(self.b.max(), -self.b.min()), "b")
        self.total_weight = float(self.weights.sum())
        self._find_moments: Callable[[], Moments] = partial(self.matrix.moments, self.weights)

    @abstractmethod
    def _like(self, b: Any, weights: Array | None) -> Self:
        """A problem with the same matrix and loss, but with this target and these row weights."""

    @property
    def width(self) -> int:
        """The number of columns of F."""
        return self.matrix.shape[1]

    def spread(self, values: Any, for_intercepts: float) -> Any:
        """Give each variable the value of its column. Intercepts may be variables too."""
        return values

    def with_target(self, b: Any) -> Self:
        """The same problem with another target. The two share the moments of their columns."""
        twin = self._like(b, None if all_ones(self.weights) else self.weights)
        twin.weights, twin._find_moments = self.weights, lambda: self.moments
        twin.given_offset = self.given_offset
        return twin

    def with_shares(self, shares: Array) -> Self:
        """The same problem with each row's weight multiplied by its share."""
        part = self._like(self.b, self.weights * shares)
        part.b, part.part_of = self.b, self
        return part

    def with_moments(self, moments: Moments) -> Self:
        """The same problem, for a caller who knows its ``moments`` without a pass over F."""
        twin = copy.copy(self)
        twin._find_moments = lambda: moments
        return twin

    @property
    @abstractmethod
    def centred(self) -> Centred:
        """F less ``means``. For least squares each row is also scaled by the root of its weight."""

    @abstractmethod
    def residuals(self, image: Array, intercepts: Sequence[float]) -> tuple[Array, Array, Array]:
        """Evaluate f at some points, given ``centred`` times each x as a column of ``image``.

        It returns their values, the columns r for which ``centred``'r is the gradient, and the
        gradients in the intercept. A point that overflows has an infinite value, and r = 0.
        """

    @abstractmethod
    def curved(self, image: Array) -> Array:
        """Multiply columns by the diagonal matrix D for which H is ``centred``'D ``centred``."""

    def hessian_times(self, vectors: Array) -> Array:
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], len(self.b), 4 * PIECE_ENTRIES):
            image = self.centred.times(vectors[:, span])
            product[:, span] = self.centred.transposed_times(self.curved(image))
        return product

    def balancing_lengths(self) -> None:
        return None

    @property
    def deviations(self) -> Array:
        """Each column's standard deviation, under the row weights."""
        return np.sqrt(self.moments.squares / self.total_weight)

    @cached_property
    def moments(self) -> Moments:
        """Each column's mean and sum of squares, under the row weights."""
        return self._find_moments()

    @cached_property
    def means(self) -> Array:
        """The shift of each column: its mean if there is an intercept, and otherwise 0."""
        return self.moments.means if self.has_intercept else np.zeros(self.size)

    @cached_property
    def diagonal(self) -> Array:
        """Each column's weighted sum of squares, about ``means``."""
        means, squares = self.moments
        return squares if self.has_intercept else squares + self.total_weight * means**2


def _check_weights(sample_weight: Any, rows: int) -> Array:
    if sample_weight is None:
        return ones(rows)
    weights = as_vector(sample_weight, "sample_weight", rows, f"F has {rows} rows")
    if (weights < 0).any() or not weights.any():
        raise InputError("sample_weight must not be negative, nor all zero")
    check_magnitude(weights.max(), "sample_weight")
    return weights


class LeastSquares(Regression):
    """f(x) = |Fx + intercept - b|^2 / 2, with optional weights on the rows.

    The best intercept for any x is known, so centring F and b takes it out of the problem.
    """

    least_squares = True
    loss = Squared()

    def __init__(self, F: Any, b: Any, intercept: bool = False, sample_weight: Any = None) -> None:
        super().__init__(F, b, intercept, sample_weight)
        # It goes piece by piece, since a vector with an entry for each row may be large.
        b, weights, spans, self.b_mean = self.b, self.weights, pieces(len(self.b), 1), 0.0
        if self.has_intercept:
            origin = b[0 if all_ones(weights) else weights.argmax()]  # a constant b centres to 0
            moved = sum(float(((b[span] - origin) * weights[span]).sum()) for span in spans)
            self.b_mean = float(origin + moved / self.total_weight)
        centred = (np.sqrt(weights[span]) * (b[span] - self.b_mean) for span in spans)
        self.value_at_zero = 0.5 * sum(float(each.dot(each)) for each in centred)

    def _like(self, b: Any, weights: Array | None) -> Self:
        return type(self)(self.matrix, b, self.has_intercept, weights)

    @cached_property
    def roots(self) -> Array:
        """The square roots of the row weights."""
        return np.sqrt(self.weights)

    @cached_property
    def targets(self) -> Array:
        """The target, centred and weighted as the rows are."""
        return self.roots * (self.b - self.b_mean)

    @cached_property
    def linear(self) -> Array:
        return -self.centred.transposed_times(self.targets)

    def evaluate(self, x: Array) -> Evaluation:
        residual = self.centred.times(x) - self.targets
        gradient = self.centred.transposed_times(residual)
        return Evaluation(0.5 * float(residual.dot(residual)), gradient)

    def intercept(self, x: Array) -> float:
        return self.b_mean - float(self.means.dot(x))

    def identity(self, with_matrix: bool = True) -> list[Any]:
        matrix = self.matrix.identity() if with_matrix else self.matrix.shape
        return ["least squares", self.has_intercept, matrix, self.b, self.roots]

    @cached_property
    def centred(self) -> Centred:
        return Centred.of(self.matrix, self.means, self.roots)

    def residuals(self, image: Array, intercepts: Sequence[float]) -> tuple[Array, Array, Array]:
        residuals = image - self.targets[:, np.newaxis]
        values = 0.5 * np.einsum("ij,ij->j", residuals, residuals)
        return values, residuals, np.zeros(len(intercepts))

    def curved(self, image: Array) -> Array:
        return image


class Likelihood(Regression):
    """A fit under any loss but the squared one, so that f is not quadratic.

    The intercept is a variable of its own. Inside the solvers it is the *centred* intercept, which
    goes with the columns F - means, and so hardly interacts with x.
    """

    least_squares = quadratic = False

    def __init__(
        self, F: Any, b: Any, intercept: bool, sample_weight: Any, loss: Loss, offset: Array | None
    ) -> None:
        super().__init__(F, b, intercept, sample_weight)
        self.loss, self.offset = loss, offset
        loss.check_target(self.b, self.weights)
        nothing = np.broadcast_to(0.0, len(self.b))
        self.intercept_at_zero = self.best_intercept(nothing)
        self.value_at_zero = self._sum(loss.value, nothing, self.intercept_at_zero)
        if not self.value_at_zero < LARGEST_VALUE:
            advice = "rescale the target"
            if offset is not None:
                advice = (
                    f"the offset reaches {np.abs(offset).max():g}, but is added to the linear "
                    "predictor, so give the logarithm of an exposure, or use --exposure"
                )
            raise InputError(f"the {loss.name} loss overflows at x = 0: {advice}")
        curvature = self._sum(loss.second_derivative, nothing, self.intercept_at_zero)
        self.intercept_curvature = max(curvature, self.total_weight / LARGEST_VALUE)
        """The second derivative of f in the intercept, at x = 0."""
        self.mean_curvature = self.intercept_curvature / self.total_weight

    def _like(self, b: Any, weights: Array | None) -> Self:
        return type(self)(self.matrix, b, self.has_intercept, weights, self.loss, self.offset)

    def error_scale(self, objective: float) -> float:
        """What errors are measured against: the objective, unless the fit is all but perfect."""
        return max(objective, _PERFECT * self.value_at_zero, EPSILON * self.intercept_curvature)

    @cached_property
    def centred(self) -> Centred:
        """F - means, without the row weights."""
        return Centred.of(self.matrix, self.means, ones(len(self.b)))

    def residuals(self, image: Array, intercepts: Sequence[float]) -> tuple[Array, Array, Array]:
        values, derivatives = np.full(len(intercepts), np.inf), np.zeros(image.shape[::-1])
        for point, intercept in enumerate(intercepts):
            if (value := self._sum(self.loss.value, image[:, point], intercept)) < LARGEST_VALUE:
                values[point] = value
                derivatives[point] = self._terms(self.loss.derivative, image[:, point], intercept)
        return values, derivatives.T, derivatives.sum(axis=1) * self.has_intercept

    def second_derivatives(self, image: Array, intercept: float) -> Array:
        """The row weights of the Hessian, given the centred columns times x."""
        return self._terms(self.loss.second_derivative, image, intercept)

    def curved(self, image: Array) -> Array:
        return self.mean_curvature * self.weights[:, np.newaxis] * image

    def evaluate(self, x: Array) -> Evaluation:
        image = self.centred.times(x)
        intercept = self.best_intercept(image)
        (value,), residuals, _ = self.residuals(image[:, np.newaxis], [intercept])
        gradient = self.centred.transposed_times(residuals[:, 0])
        return Evaluation(float(value), gradient, intercept - float(self.means.dot(x)))

    def intercept(self, x: Array) -> float:
        return self.evaluate(x).intercept or 0.0

    @cached_property
    def linear(self) -> Array:
        return self.evaluate(np.zeros(self.size)).gradient

    def identity(self, with_matrix: bool = True) -> list[Any]:
        matrix = self.matrix.identity() if with_matrix else self.matrix.shape
        data = [matrix, self.b, np.sqrt(self.weights)]
        offsets = [] if self.offset is None else [self.offset]
        return [f"{self.loss.name} loss", self.has_intercept, *data, *offsets]

    def _terms(self, term: Any, image: Array, intercept: float, rows: slice = slice(None)) -> Array:
        """A function of each row's linear predictor and target, times the row's weight."""
        eta = image[rows] + (intercept if self.offset is None else intercept + self.offset[rows])
        with np.errstate(all="ignore"):
            return weighted(term, eta, self.b[rows], self.weights[rows])

    def _sum(self, term: Any, image: Array, intercept: float) -> float:
        """Add up ``_terms`` in pieces, since a vector with an entry for each row may be large."""
        spans = pieces(len(self.b), 8)
        with np.errstate(all="ignore"):
            return sum(float(self._terms(term, image, intercept, rows).sum()) for rows in spans)

    def best_intercept(self, image: Array) -> float:
        """Find the centred intercept that minimises f, given the centred columns times x."""
        if not self.has_intercept:
            return 0.0
        mean = self._sum(lambda _, y: y, image, 0.0) / self.total_weight
        guess = float(self.loss.link(np.full(1, mean))[0])
        guess -= self._sum(lambda eta, _: eta, image, 0.0) / self.total_weight
        search = root_search(guess if math.isfinite(guess) else 0.0)
        intercept = next(search)
        while (
            further := search.send(self._sum(self.loss.derivative, image, intercept))
        ) != intercept:
            intercept = further
        return intercept
