"""The Poisson loss for counts: exp(eta) - y eta, less its least value y - y log(y)."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.losses.loss import LogLink, x_log_x


class Poisson(LogLink):
    name = "poisson"

    def value(self, eta: Array, y: Array) -> Array:
        excess = eta - np.log(np.where(y > 0, y, 1.0))
        with np.errstate(over="ignore", invalid="ignore"):
            # Near a large count, the terms of the plain form cancel.
            near = y * (np.expm1(excess) - excess)
        return np.where(y > 0, near, self.mean(eta))

    def derivative(self, eta: Array, y: Array) -> Array:
        return self.mean(eta) - y

    def second_derivative(self, eta: Array, y: Array) -> Array:
        return self.mean(eta)

    def conjugate(self, slope: Array, y: Array) -> Array:
        mean = y + slope
        with np.errstate(all="ignore"):
            near = slope * np.log(mean) + y * np.log1p(slope / y)  # as in ``value``
        return np.where(np.abs(slope) < y, near, x_log_x(mean) - x_log_x(y)) - slope

    def check_values(self, y: Array, name: str = "the target") -> None:
        if len(negative := y[y < 0]):
            raise InputError(
                f"the poisson loss needs counts that are not negative, "
                f"but {name} holds {negative[0]:g}"
            )

    def check_target(
        self, y: Array, weights: Array | None = None, name: str = "the target"
    ) -> None:
        self.check_values(y, name)
        if not (y if weights is None else y * weights).any():
            rows = " that has weight" if y.any() else ""
            raise InputError(
                f"the poisson loss needs a count above 0, but {name} is 0 in every row{rows}"
            )
