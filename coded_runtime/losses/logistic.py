"""The logistic loss for two classes: log(1 + exp(eta)) - y eta, for y of 0 or 1."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.losses.loss import Loss, is_constant, x_log_x


class Logistic(Loss):
    name = "logistic"
    binary = True

    def value(self, eta: Array, y: Array) -> Array:
        # This is logaddexp, which NumPy does several times more slowly.
        against = (1 - 2 * y) * eta
        return np.asarray(np.maximum(against, 0.0) + np.log1p(np.exp(-np.abs(against))))

    def mean(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))  # of the less likely class, so that nothing overflows
        return np.asarray(np.where(eta >= 0, 1.0, odds) / (1 + odds))

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(mean) - np.log1p(-mean)

    def derivative(self, eta: Array, y: Array) -> Array:
        # mean(eta) - y would round to zero on a row that is well fitted.
        sign = 1 - 2 * y
        return sign * self.mean(sign * eta)

    def second_derivative(self, eta: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return np.asarray(odds / (1 + odds) ** 2)

    def conjugate(self, slope: Array, y: Array) -> Array:
        return x_log_x(y + slope) + x_log_x((1 - y) - slope)

    def check_values(self, y: Array, name: str = "the target") -> None:
        if len(others := y[(y != 0) & (y != 1)]):
            raise InputError(
                f"the logistic loss needs two classes, as 0 and 1, but {name} holds {others[0]:g}"
            )

    def check_target(
        self, y: Array, weights: Array | None = None, name: str = "the target"
    ) -> None:
        self.check_values(y, name)
        if is_constant(y, weights):
            rows = "" if is_constant(y, None) else " in the rows that have weight"
            raise InputError(f"the logistic loss needs two classes, but {name} has only one{rows}")

    def scores(self, eta: Array, y: Array, weights: Array | None = None) -> dict[str, float]:
        return {
            "AUC": _area_under_curve(eta, y, np.ones(len(y)) if weights is None else weights),
            "log loss": self.mean_deviance(eta, y, weights) / 2,
            "accuracy": float(np.average((eta > 0) == y, weights=weights)),
        }


def _area_under_curve(eta: Array, y: Array, weights: Array) -> float:
    """The chance that a row of class 1 ranks above one of class 0. A tie counts as half."""
    ranks = np.unique(eta, return_inverse=True)[1]
    ones, zeros = np.bincount(ranks, weights * y), np.bincount(ranks, weights * (1 - y))
    pairs = ones.sum() * zeros.sum()
    return float(ones.dot(zeros.cumsum() - zeros / 2) / pairs) if pairs else np.nan
