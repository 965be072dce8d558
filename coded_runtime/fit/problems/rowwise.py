"""What all fits of a target to the rows of F share, whatever their loss."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import Array, all_ones, as_vector, ones
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.problem import Problem, check_magnitude
from coded_runtime.losses.loss import Loss
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Moments


class Regression(Problem):
    """f(x) is the weighted sum of loss(Fx + intercept + offset, b), at the best intercept."""

    loss: Loss
    offset: Array | None = None
    """None under the squared loss, whose ``b`` is the target less the offset."""
    b_mean = 0.0
    """What may be subtracted from ``b``, since the intercept makes up for it."""
    part_of: Regression | None = None
    """The problem whose row weights it has multiplied."""
    _same_columns: Regression | None = None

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

    @abstractmethod
    def _like(self, b: Any, weights: Array | None) -> Self:
        """The same matrix and loss, with this target and these row weights."""

    def with_target(self, b: Any) -> Self:
        twin = self._like(b, None if all_ones(self.weights) else self.weights)
        twin.weights, twin._same_columns = self.weights, self
        return twin

    def with_shares(self, shares: Array) -> Self:
        """The same problem with each row's weight multiplied by its share."""
        part = self._like(self.b, self.weights * shares)
        part.b, part.part_of = self.b, self
        return part

    def balancing_lengths(self) -> None:
        """Their own, which the pass that encodes them finds."""

    @property
    def deviations(self) -> Array:
        """Each column's standard deviation, under the row weights."""
        return np.sqrt(self.moments.squares / self.total_weight)

    @cached_property
    def moments(self) -> Moments:
        twin = self._same_columns
        return twin.moments if twin else self.matrix.moments(self.weights)

    @cached_property
    def means(self) -> Array:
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
