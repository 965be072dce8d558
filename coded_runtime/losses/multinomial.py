"""The multinomial loss for several classes: log of the sum of exp(eta_k), less eta_y.

Each row has a predictor for each class, along the *first* axis of ``eta``. ``y`` counts from 0.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.losses.loss import Loss

MOST_CLASSES = 1000


class Multinomial(Loss):
    name = "multinomial"

    def __init__(self, classes: int = 2) -> None:
        self.predictors = classes

    @classmethod
    def of(cls, classes: str) -> Loss:
        """The loss for a number of classes, as workers are told it."""
        if not (classes.isdecimal() and len(classes) < 9 and 2 <= int(classes) <= MOST_CLASSES):
            raise InputError(
                f"the multinomial loss takes 2 to {MOST_CLASSES} classes, not {classes:.20}"
            )
        return cls(int(classes))

    @property
    def spec(self) -> str:
        return f"{self.name}:{self.predictors}"

    def value(self, eta: Array, y: Array) -> Array:
        below = eta - eta.max(axis=0)
        # The sum leaves out a 1 for the likeliest class, so that a small loss keeps its digits.
        others = np.where(below < 0, np.exp(below), 0.0).sum(axis=0) + (
            (below == 0).sum(axis=0) - 1
        )
        return np.asarray(np.log1p(others) - np.where(_is_own(eta, y), below, 0.0).sum(axis=0))

    def mean(self, eta: Array) -> Array:
        odds = np.exp(eta - eta.max(axis=0))
        return np.asarray(odds / odds.sum(axis=0))

    def link(self, mean: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(mean)

    def derivative(self, eta: Array, y: Array) -> Array:
        is_own = _is_own(eta, y)
        others = np.where(is_own, 0.0, self.mean(eta))
        return np.where(is_own, -others.sum(axis=0), others)

    def second_derivative(self, eta: Array, y: Array) -> Array:
        """The diagonal of each row's Hessian. Its other entries are -mean_k mean_l."""
        chances = self.mean(eta)
        rest = np.where(
            chances > 0.5, np.where(chances > 0.5, 0.0, chances).sum(axis=0), 1 - chances
        )
        return np.asarray(chances * rest)

    def check_target(
        self, y: Array, weights: Array | None = None, name: str = "the target"
    ) -> None:
        counts = np.bincount(y.astype(np.intp), weights, self.predictors)
        if np.count_nonzero(counts) < 2:
            raise InputError(f"the multinomial loss needs two classes or more, but {name} has one")
        if not counts.all():
            raise InputError(
                f"{name} has no row with weight in class {counts.argmin() + 1} of {len(counts)}; "
                "join a rare class with another, or leave it out"
            )

    def scores(self, eta: Array, y: Array, weights: Array | None = None) -> dict[str, float]:
        return {
            "log loss": self.mean_deviance(eta, y, weights) / 2,
            "accuracy": float(np.average(eta.argmax(axis=0) == y, weights=weights)),
        }


def _is_own(eta: Array, y: Array) -> NDArray[np.bool_]:
    return np.asarray(np.arange(len(eta)).reshape(-1, *[1] * (eta.ndim - 1)) == y)
