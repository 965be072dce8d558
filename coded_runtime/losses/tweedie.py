"""The Tweedie loss for amounts that are often zero, with a log link.

The variance of such a target is its mean to a ``power`` between Poisson's 1 and gamma's 2.
"""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.losses.gamma import Gamma
from coded_runtime.losses.loss import LogLink, Loss
from coded_runtime.losses.poisson import Poisson


class Tweedie(LogLink):
    def __init__(self, power: float) -> None:
        self.name = f"tweedie:{power!r}"
        self._rise, self._fall = 2 - power, power - 1

    @classmethod
    def of(cls, power: str) -> Loss:
        """The loss of this power. Outside 1 to 2 it would not be convex."""
        try:
            value = float(power)
        except ValueError:
            value = np.nan
        if not 1 <= value <= 2:
            raise InputError(
                f"tweedie takes a power from 1 to 2, as in tweedie:1.5, not {power!r:.40}"
            )
        return Poisson() if value == 1 else Gamma() if value == 2 else cls(value)

    def value(self, eta: Array, y: Array) -> Array:
        rise, fall = self._rise, self._fall
        excess = eta - np.log(np.where(y > 0, y, 1.0))
        with np.errstate(over="ignore", invalid="ignore"):
            # Near a perfect fit, the terms of the plain form cancel.
            near = y**rise * (np.expm1(rise * excess) / rise + np.expm1(-fall * excess) / fall)
            return np.where(y > 0, near, self.mean(rise * eta) / rise)

    def derivative(self, eta: Array, y: Array) -> Array:
        return self.mean(self._rise * eta) - self._pull(eta, y)

    def second_derivative(self, eta: Array, y: Array) -> Array:
        return self._rise * self.mean(self._rise * eta) + self._fall * self._pull(eta, y)

    def _pull(self, eta: Array, y: Array) -> Array:
        return self.mean(self.link(y) - self._fall * eta)

    def check_values(self, y: Array, name: str = "the target") -> None:
        if len(negative := y[y < 0]):
            raise InputError(
                f"the tweedie loss needs amounts of 0 or more, but {name} holds {negative[0]:g}"
            )

    def check_target(
        self, y: Array, weights: Array | None = None, name: str = "the target"
    ) -> None:
        self.check_values(y, name)
        if not (y if weights is None else y * weights).any():
            raise InputError(f"the tweedie loss needs an amount above 0, but {name} has none")
