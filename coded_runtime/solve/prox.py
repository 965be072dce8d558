"""The built-in choices of g in x'Hx/2 + h'x + g(x). Pass one as ``prox=``."""

from __future__ import annotations

from typing import Any

import numpy as np

from coded_runtime.arrays import Array, as_number
from coded_runtime.errors import InputError
from coded_runtime.solve.penalties.penalty import Penalty
from coded_runtime.solve.penalties.separable import L1, Box, ElasticNet, Separable, Zero, as_weights

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupL2",
    "NormBall",
    "Penalty",
    "Separable",
    "Simplex",
    "Zero",
]


class GroupL2(Penalty):
    """g(x) = sum over groups of weight_g |x_g|_2.

    ``groups`` gives each entry's label, or lists the indices of each group; an entry in no list
    goes unpenalised. ``weight`` is a number, or one for each group (labels in sorted order).
    """

    def __init__(self, weight: Any, groups: Any) -> None:
        weights = as_weights(weight, "the group weight")
        self._labels, count, self._by_index = _group_labels(groups)
        if weights.ndim and len(weights) != count:
            raise InputError(f"there are {count} groups, but {len(weights)} group weights")
        # One more group, of weight 0, takes the entries that are in no other.
        self._weights = np.append(np.broadcast_to(weights, count), 0.0)

    def prox(self, v: Array, step: float) -> Array:
        norms = self._norms(v)
        kept = np.maximum(norms - step * self._weights, 0.0) / np.where(norms > 0, norms, 1.0)
        result: Array = v * kept[self._labels_for(len(v))]
        return result

    def value(self, x: Array) -> float:
        return float(self._weights.dot(self._norms(x)))

    def conjugate(self, u: Array) -> tuple[float, float]:
        norms = self._norms(u)
        pulled = norms > self._weights
        return float((self._weights[pulled] / norms[pulled]).min(initial=1.0)), 0.0

    def has_conjugate(self, size: int) -> bool:
        return bool(self._weights[self._labels_for(size)].all())

    def check_size(self, size: int) -> None:
        if len(self._labels) > size or (len(self._labels) < size and not self._by_index):
            raise InputError(f"groups cover {len(self._labels)} entries, but x has {size}")

    def identity(self, size: int) -> list[Any]:
        return ["groups", self._labels_for(size), self._weights]

    def _labels_for(self, size: int) -> Any:
        missing = size - len(self._labels)
        return (
            np.append(self._labels, [len(self._weights) - 1] * missing) if missing else self._labels
        )

    def _norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self._labels_for(len(x)), x * x, len(self._weights)))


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


class Simplex(_BoundedSet):
    """The constraint that x is not negative and sums to ``total``."""

    def __init__(self, total: float = 1.0) -> None:
        self.total = as_number(total, "the simplex's total", strict=True)

    def prox(self, v: Array, step: float) -> Array:
        return _project_on_simplex(v, self.total)

    def conjugate(self, u: Array) -> tuple[float, float]:
        return 1.0, self.total * float(u.max())


class NormBall(_BoundedSet):
    """The constraint |x| <= radius, in the norm 1, 2 or infinity."""

    def __init__(self, radius: float, norm: float = 2) -> None:
        self.radius = as_number(radius, "the ball's radius", strict=True)
        if norm not in (1, 2, np.inf):
            raise InputError(f"a ball's norm must be 1, 2 or inf, not {norm!r}")
        self.norm = float(norm)

    def prox(self, v: Array, step: float) -> Array:
        length = float(np.linalg.norm(v, self.norm))
        if length <= self.radius:
            return v.copy()
        if self.norm == 1:
            return np.copysign(_project_on_simplex(np.abs(v), self.radius), v) + 0.0
        if self.norm == 2:
            return v * (self.radius / length)
        return np.clip(v, -self.radius, self.radius)

    def conjugate(self, u: Array) -> tuple[float, float]:
        dual_norm = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}[self.norm]
        return 1.0, self.radius * float(np.linalg.norm(u, dual_norm))


def _project_on_simplex(v: Array, total: float) -> Array:
    # The projection ignores a common shift; taking it out keeps large inputs from cancelling.
    shifted = v - v.max()
    falling = np.sort(shifted)[::-1]
    thresholds = (np.cumsum(falling) - total) / np.arange(1, len(v) + 1)
    result: Array = np.maximum(shifted - thresholds[np.count_nonzero(falling > thresholds) - 1], 0)
    return result


def _group_labels(groups: Any) -> tuple[Any, int, bool]:
    """Each entry's group number, the number of groups, and whether they came as index lists."""
    listed = list(groups) if np.iterable(groups) else []
    if not listed:
        raise InputError("groups must give a label for each entry, or list each group's indices")
    if all(np.ndim(label) == 0 for label in listed):
        try:
            names, labels = np.unique(listed, return_inverse=True)
        except TypeError:
            raise InputError("group labels must be all numbers or all text") from None
        return labels, len(names), False
    members = [np.atleast_1d(np.asarray(group)) for group in listed]
    if any(g.ndim != 1 or g.dtype.kind not in "iu" or not g.size or g.min() < 0 for g in members):
        raise InputError("each group must be a list of indices, counted from 0")
    indices = np.concatenate(members)
    if len(np.unique(indices)) < len(indices):
        raise InputError("groups must not overlap")
    labels = np.full(indices.max() + 1, len(members))
    labels[indices] = np.repeat(np.arange(len(members)), [len(group) for group in members])
    return labels, len(members), True
