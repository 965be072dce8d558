"""The interface of a loss, and the helpers that the losses share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from coded_runtime.arrays import Array, all_ones

EXPLAINED = "deviance explained"


class Loss(ABC):
    """A convex function of each row's linear predictor ``eta``, given the row's target ``y``.

    It is half the row's deviance, so a perfect fit has the value 0. Arguments broadcast against
    each other. What is too large for float64 comes out as infinity, without a warning.
    """

    name: str
    predictors = 1
    """How many linear predictors a row has. Several lie along the first axis of ``eta``."""
    binary: ClassVar[bool] = False
    """Whether the target is one of two classes, 0 and 1, so that the mean is the chance of a 1."""

    @abstractmethod
    def value(self, eta: Array, y: Array) -> Array:
        """The loss of each row."""

    def mean(self, eta: Array) -> Array:
        """The target that ``eta`` predicts."""
        return eta

    def link(self, mean: Array) -> Array:
        """The inverse of ``mean``."""
        return mean

    @abstractmethod
    def derivative(self, eta: Array, y: Array) -> Array:
        """The derivative of each row's loss with respect to ``eta``."""

    @abstractmethod
    def second_derivative(self, eta: Array, y: Array) -> Array:
        """The second derivative of each row's loss with respect to ``eta``."""

    def conjugate(self, slope: Array, y: Array) -> Array:
        """The supremum of slope * eta - value(eta, y) over eta. No solver needs it."""
        raise NotImplementedError(f"the {self.name} loss does not give its conjugate")

    @property
    def spec(self) -> str:
        """The name by which a worker makes the same loss."""
        return self.name

    def deviance(self, eta: Array, y: Array) -> Array:
        """Twice the loss of each row."""
        with np.errstate(over="ignore"):
            return 2 * self.value(eta, y)

    def check_values(self, y: Array, name: str = "the target") -> None:  # noqa: B027
        """Raise ``InputError`` if a finite target has a value that the loss is not defined for."""

    def check_target(
        self, y: Array, weights: Array | None = None, name: str = "the target"
    ) -> None:
        """Raise ``InputError`` unless a finite target can be fitted under these row weights."""
        self.check_values(y, name)

    def scores(self, eta: Array, y: Array, weights: Array | None = None) -> dict[str, float]:
        """Score the predictions, with the most telling score first. An undefined score is NaN."""
        return {EXPLAINED: self.deviance_explained(eta, y, weights)}

    def mean_deviance(self, eta: Array, y: Array, weights: Array | None = None) -> float:
        deviances = self.deviance(eta, y)
        with np.errstate(over="ignore"):
            # A row without weight must not turn an infinite deviance into NaN.
            counted = deviances if weights is None else np.where(weights > 0, deviances, 0.0)
            return float(np.average(counted, weights=weights))

    def deviance_explained(self, eta: Array, y: Array, weights: Array | None = None) -> float:
        """The share of the deviance about the target's mean that ``eta`` removes."""
        if is_constant(y, weights):
            return np.nan
        constant = self.link(np.full(len(y), np.average(y, weights=weights)))
        total = self.mean_deviance(constant, y, weights)
        return 1 - self.mean_deviance(eta, y, weights) / total if total else np.nan


class LogLink(Loss):
    """A loss whose prediction is exp(eta), so that an exposure multiplies it."""

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(mean)


def null_deviance(loss: Loss, y: Array, weights: Array | None, offset: Array) -> float:
    """The mean deviance of the best model that has only the offset and an intercept."""
    from scipy.optimize import brentq

    def slope(intercept: float) -> float:
        slopes = np.clip(loss.derivative(offset + intercept, y), -1e100, 1e100)
        return float(np.average(slopes, weights=weights))

    level = float(loss.link(np.full(1, np.average(y, weights=weights)))[0])
    low, high = level - offset.max() - 1, level - offset.min() + 1
    if not slope(low) < 0 < slope(high):
        return np.nan
    return loss.mean_deviance(offset + brentq(slope, low, high, maxiter=999), y, weights)


def scored(
    loss: Loss, eta: Array, y: Array, weights: Array | None, offset: Array | None
) -> dict[str, float]:
    """Score predictions that include an ``offset``. What that explains is no merit of the fit."""
    scores = loss.scores(eta, y, weights)
    if offset is not None and offset.any() and not np.isnan(scores.get(EXPLAINED, np.nan)):
        total = null_deviance(loss, y, weights, offset)
        scores[EXPLAINED] = 1 - loss.mean_deviance(eta, y, weights) / total if total else np.nan
    return scores


def is_constant(y: Array, weights: Array | None) -> bool:
    """Whether the rows that have weight all hold one value."""
    counted = y if weights is None else y[weights > 0]
    return bool((counted == counted[:1]).all())


def x_log_x(x: Array) -> Array:
    """Compute x log(x). It is 0 at 0, and infinite below 0, as a conjugate is off its domain."""
    with np.errstate(over="ignore"):
        return np.where(x < 0, np.inf, x * np.log(np.where(x > 0, x, 1.0)))


def weighted(term: Callable[[Array, Array], Array], eta: Array, y: Array, weights: Array) -> Array:
    """Multiply each row's term by the row's weight. A weight of 0 gives 0, even for infinity."""
    terms = term(eta, y)
    return terms if all_ones(weights) else np.where(weights != 0, terms, 0.0) * weights
