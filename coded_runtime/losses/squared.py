"""The squared loss of least squares: (eta - y)^2 / 2."""

from __future__ import annotations

import math

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.losses.loss import Loss


class Squared(Loss):
    name = "squared"

    def value(self, eta: Array, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return 0.5 * (eta - y) ** 2

    def derivative(self, eta: Array, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return eta - y

    def second_derivative(self, eta: Array, y: Array) -> Array:
        return np.ones(np.shape(eta))

    def conjugate(self, slope: Array, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return slope * (0.5 * slope + y)

    def scores(self, eta: Array, y: Array, weights: Array | None = None) -> dict[str, float]:
        return {
            "R²": self.deviance_explained(eta, y, weights),
            "RMSE": math.sqrt(self.mean_deviance(eta, y, weights)),
        }
