"""Bounds, l1 weights and the limits of rows, all as one kind of function of one number."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array


class Staircase(NamedTuple):
    """For each entry, ``weight`` times the distance from [first, second], on [lower, upper].

    Its slope u, drawn against its argument v, is a staircase. On a tread v is free and u is given.
    On a riser v is held, and u is free.
    """

    lower: Array
    first: Array
    second: Array
    upper: Array
    weight: Array

    @classmethod
    def of(cls, lower: Any, upper: Any, weight: Any, first: Any = 0, second: Any = 0) -> Staircase:
        first = np.where(weight > 0, np.clip(first, lower, upper), lower)
        second = np.where(weight > 0, np.clip(second, lower, upper), upper)
        return cls(*np.broadcast_arrays(lower, first, second, upper, weight))

    def joined(self, other: Staircase) -> Staircase:
        return Staircase(*map(np.concatenate, zip(self, other, strict=True)))

    def riser(self, v: Array) -> tuple[Array, Array]:
        """The least and the greatest slope at v."""
        lower, first, second, upper, weight = self
        left = np.where(v > second, weight, np.where(v > first, 0.0, -weight))
        right = np.where(v < first, -weight, np.where(v < second, 0.0, weight))
        return np.where(v > lower, left, -np.inf), np.where(v < upper, right, np.inf)

    def tread(self, u: Array) -> tuple[Array, Array]:
        """The least and the greatest v with the slope u."""
        lower, first, second, upper, weight = self
        left = np.where(u > 0, np.where(u > weight, upper, second), first)
        right = np.where(u < 0, np.where(u < -weight, lower, first), second)
        return np.where(u > -weight, left, lower), np.where(u < weight, right, upper)

    def prox(self, v: Array, step: Array | float) -> Array:
        near, reach = v.clip(self.first, self.second), step * self.weight
        beyond = v - near
        moved: Array = near + (beyond - beyond.clip(-reach, reach))
        return moved.clip(self.lower, self.upper)
