"""Penalties that act on each entry alone: zero, l1, the elastic net and a box."""

from __future__ import annotations

from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices, as_real
from coded_runtime.errors import InputError
from coded_runtime.fit.constraints.linear import NO_BOUND_FROM
from coded_runtime.fit.penalties.penalty import Face, Restrictable, Step, most_violating


class Separable(Restrictable):
    """g(x) = sum of l1 |x_i| + l2 x_i^2 / 2, with lower <= x <= upper.

    Each parameter is a number, or has one value for each entry. A bound from 1e20 up means none.
    """

    def __init__(self, l1: Any = 0.0, l2: Any = 0.0, lower: Any = None, upper: Any = None) -> None:
        self.l1, self.l2 = as_weights(l1, "l1"), as_weights(l2, "l2")
        low = _numbers(-np.inf if lower is None else lower, "lower")
        high = _numbers(np.inf if upper is None else upper, "upper")
        self._parameters = {"l1": self.l1, "l2": self.l2, "lower": low, "upper": high}
        self.check_size(max(values.size for values in self._parameters.values()))
        self.lower = np.where(low <= -NO_BOUND_FROM, -np.inf, low)
        self.upper = np.where(high >= NO_BOUND_FROM, np.inf, high)
        if ((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)).any():
            raise InputError("no x lies within the bounds: lower is above upper, or is infinite")
        self._shrinks, self._scales = bool(self.l1.any()), bool(self.l2.any())
        self._bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        # In these directions only the l1 term holds an entry back.
        self._open_above = (self.upper == np.inf) & (self.l2 == 0)
        self._open_below = (self.lower == -np.inf) & (self.l2 == 0)
        open_entries = self._open_above | self._open_below
        self._closed = not open_entries.any()
        self._held = not (open_entries & (self.l1 == 0)).any()

    def prox(self, v: Array, step: Step) -> Array:
        x = soft_threshold(v, step * self.l1) if self._shrinks else v.copy()
        if self._scales:
            x /= 1.0 + step * self.l2
        return self.clip(x)

    def face(self, v: Array, step: Step, x: Array) -> Face:
        free = np.flatnonzero(((x != 0) | (self.l1 == 0)) & (self.lower < x) & (x < self.upper))
        return Face(free, np.sqrt(np.broadcast_to(step / (1.0 + step * self.l2), x.shape)[free]))

    def value(self, x: Array) -> float:
        total = float((self.l1 * np.abs(x)).sum()) if self._shrinks else 0.0
        return total + 0.5 * float((self.l2 * x).dot(x)) if self._scales else total

    def conjugate(self, u: Array) -> tuple[float, float]:
        scale = 1.0
        if not self._closed:
            pull = np.maximum(u * self._open_above, -u * self._open_below)
            with np.errstate(over="ignore"):  # under a vanishing weight the scale is 0
                scale = 1.0 / max(1.0, float((pull / np.where(self.l1 > 0, self.l1, 1.0)).max()))
        if not (self._bounded or self._scales):
            return scale, 0.0
        excess = soft_threshold(scale * u, self.l1)
        # An open entry has no excess left after scaling, apart from rounding.
        excess[np.where(excess > 0, self._open_above, self._open_below)] = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            best = self.clip(np.where(excess == 0, 0.0, excess / self.l2))
        return scale, scale * float(u.dot(best)) - self.value(best)

    def has_conjugate(self, size: int) -> bool:
        return self._held

    @property
    def has_finite_conjugate(self) -> bool:
        return self._closed

    @property
    def is_zero(self) -> bool:
        return not (self._shrinks or self._scales or self._bounded)

    @property
    def is_smooth(self) -> bool:
        return not (self._shrinks or self._bounded)

    @property
    def widths(self) -> Step:
        return self.upper - self.lower

    @property
    def favours_zeros(self) -> bool:
        return bool(np.mean((self.l1 > 0) | (self.lower == 0) | (self.upper == 0)) >= 0.5)

    def sparsest(self, size: int) -> Array:
        return self.clip(np.zeros(size))

    def strongest(self, x: Array, gradient: Array, step: Step, count: int) -> tuple[Indices, bool]:
        return most_violating(self.pulls(x, gradient), step, x != 0, count)

    def excess(self, gradient: Array) -> float:
        pulls = np.maximum(self.pulls(np.zeros(len(gradient)), gradient), 0.0)
        with np.errstate(over="ignore"):
            return 1 + float((pulls / np.where(self.l1 > 0, self.l1, np.inf)).max())

    def strengthened(self, factor: float) -> Separable:
        return Separable(factor * self.l1, self.l2, self.lower, self.upper)

    def pulls(self, x: Array, gradient: Array) -> Array:
        """The slope at which each entry would lower the objective by moving away from zero."""
        if not self._bounded:
            return np.abs(gradient) - self.l1
        up = np.where(x < self.upper, -gradient, -np.inf)
        return np.maximum(up, np.where(x > self.lower, gradient, -np.inf)) - self.l1

    def restricted(self, indices: Indices) -> Separable:
        return Separable(*(p[indices] if p.ndim else p for p in self._parameters.values()))

    def check_size(self, size: int) -> None:
        for name, values in self._parameters.items():
            if values.ndim and len(values) != size:
                raise InputError(f"{name} has {len(values)} entries, but x has {size}")

    def identity(self, size: int) -> list[Any]:
        return [np.broadcast_to(values, size) for values in self._parameters.values()]

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self._bounded else x


class Zero(Separable):
    """g(x) = 0."""

    def __init__(self) -> None:
        super().__init__()


class L1(Separable):
    """g(x) = sum of weight_i |x_i|."""

    def __init__(self, weight: Any) -> None:
        super().__init__(l1=weight)


class ElasticNet(Separable):
    """g(x) = l1 |x|_1 + l2 |x|^2 / 2."""

    def __init__(self, l1: Any, l2: Any) -> None:
        super().__init__(l1=l1, l2=l2)


class Box(Separable):
    """The constraint lower <= x <= upper. A bound may be None or infinite."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(lower=lower, upper=upper)


def soft_threshold(v: Array, threshold: Array | float) -> Array:
    return v - np.minimum(np.maximum(v, -threshold), threshold)


def as_weights(value: Any, name: str) -> Array:
    """Check a number or a vector that is finite and not negative."""
    weights = _numbers(value, name)
    if not np.isfinite(weights).all():
        raise InputError(f"{name} must be finite")
    if (weights < 0).any():
        raise InputError(f"{name} must not be negative, but is {weights.min():g}")
    return weights


def _numbers(value: Any, name: str) -> Array:
    values = as_real(value, name).astype(np.float64)
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a number or a vector, but has shape {values.shape}")
    if np.isnan(values).any():
        raise InputError(f"{name} must not be NaN")
    return values
