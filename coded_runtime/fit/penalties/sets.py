"""Constraints to a bounded set: the simplex, and balls."""

from __future__ import annotations

from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices, as_number
from coded_runtime.errors import InputError
from coded_runtime.fit.penalties.penalty import Face, Penalty, Restrictable, Step, most_violating


class _BoundedSet(Penalty):
    """A constraint whose conjugate, the support function, is finite everywhere."""

    def value(self, x: Array) -> float:
        return 0.0

    def has_conjugate(self, size: int) -> bool:
        return True

    @property
    def has_finite_conjugate(self) -> bool:
        return True

    def identity(self, size: int) -> list[Any]:
        return [type(self).__name__, *vars(self).values()]


class Simplex(_BoundedSet, Restrictable):
    """The constraint that x is not negative and sums to ``total``."""

    def __init__(self, total: float = 1.0) -> None:
        self.total = as_number(total, "the simplex's total", strict=True)

    def prox(self, v: Array, step: Step) -> Array:
        return _project_on_simplex(v, self.total, step)

    def face(self, v: Array, step: Step, x: Array) -> Face:
        return _flat_face(x, step)

    @property
    def favours_zeros(self) -> bool:
        return True

    def sparsest(self, size: int) -> Array:
        return self.total * np.eye(1, size).ravel()

    def strongest(self, x: Array, gradient: Array, step: Step, count: int) -> tuple[Indices, bool]:
        return most_violating(float(gradient.dot(x)) / self.total - gradient, step, x != 0, count)

    def restricted(self, indices: Indices) -> Simplex:
        return self

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, self.total * float(u.max())


class NormBall(_BoundedSet):
    """The constraint |x| <= radius, in the norm 1, 2 or infinity."""

    def __init__(self, radius: float, norm: float = 2) -> None:
        self.radius = as_number(radius, "the ball's radius", strict=True)
        if norm not in (1, 2, np.inf):
            raise InputError(f"a ball's norm must be 1, 2 or inf, not {norm!r}")
        self.norm = float(norm)

    def prox(self, v: Array, step: Step) -> Array:
        length = float(np.linalg.norm(v, self.norm))
        if length <= self.radius:
            return v.copy()
        if self.norm == 1:
            return np.copysign(_project_on_simplex(np.abs(v), self.radius, step), v) + 0.0
        if self.norm == 2:
            return v * (self.radius / length)
        return np.clip(v, -self.radius, self.radius)

    def face(self, v: Array, step: Step, x: Array) -> Face:
        length, roots = float(np.linalg.norm(v, self.norm)), np.sqrt(np.broadcast_to(step, v.shape))
        if length <= self.radius or self.norm == np.inf:
            free = np.flatnonzero(x == v)
            return Face(free, roots[free])
        if self.norm == 1:
            return _flat_face(x, step)
        scales = roots * np.sqrt(self.radius / length)
        return Face(np.arange(len(v)), scales, (v / length)[:, np.newaxis])

    @property
    def widths(self) -> Step:
        return 2 * self.radius

    def _own_steps(self, steps: Array) -> Step:
        return float(steps.min()) if self.norm == 2 else steps

    def conjugate(self, u: Array) -> tuple[float, float]:
        dual_norm = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}[self.norm]
        return 1.0, self.radius * float(np.linalg.norm(u, dual_norm))


def _project_on_simplex(v: Array, total: float, step: Step) -> Array:
    """Project on the simplex, in the norm that weighs each entry by 1 / step."""
    shares = np.broadcast_to(step / np.max(step), v.shape)
    # The projection ignores a common shift; taking it out keeps large inputs from cancelling.
    levels = v / shares
    levels -= levels.max()
    order = np.argsort(-levels)
    thresholds = (np.cumsum((shares * levels)[order]) - total) / np.cumsum(shares[order])
    threshold = thresholds[np.count_nonzero(levels[order] > thresholds) - 1]
    x: Array = shares * np.maximum(levels - threshold, 0)
    # With uneven steps rounding still reaches the sum.
    return x * (total / x.sum()) if np.ndim(step) else x


def _flat_face(x: Array, step: Step) -> Face:
    """The face on which the non-zero entries may move, while the sum of their magnitudes stays."""
    free = np.flatnonzero(x)
    scales = np.sqrt(np.broadcast_to(step, x.shape)[free])
    return Face(free, scales, (np.sign(x[free]) * scales / np.linalg.norm(scales))[:, np.newaxis])
