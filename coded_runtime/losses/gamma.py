"""The gamma loss for positive amounts, with a log link: eta + y exp(-eta), less its least value."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.losses.loss import LogLink


class Gamma(LogLink):
    name = "gamma"

    def value(self, eta: Array, y: Array) -> Array:
        shortfall = self.link(y) - eta
        with np.errstate(over="ignore"):
            return np.asarray(np.expm1(shortfall) - shortfall)

    def derivative(self, eta: Array, y: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(-np.expm1(self.link(y) - eta))

    def second_derivative(self, eta: Array, y: Array) -> Array:
        return self.mean(self.link(y) - eta)

    def check_values(self, y: Array, name: str = "the target") -> None:
        if len(others := y[y <= 0]):
            raise InputError(
                f"the gamma loss needs amounts above 0, but {name} holds {others[0]:g}"
                + "; tweedie:1.5 takes zeros" * bool(others.min() == 0)
            )
