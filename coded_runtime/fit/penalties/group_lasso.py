"""The group lasso's penalty."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.fit.penalties.penalty import Face, Restrictable, Step
from coded_runtime.fit.penalties.separable import as_weights


class GroupL2(Restrictable):
    """g(x) = sum over groups of weight_g |x_g|_2.

    ``groups`` gives each entry's label, or lists the indices of each group; an entry in no list
    goes unpenalised. ``weight`` is a number, or one for each group (labels in sorted order).
    """

    # A fit may add ridge_g |x_g|^2 / 2, and measure each entry in its own units.
    _ridges: Any = 0.0
    _units: Any = 1.0

    def __init__(self, weight: Any, groups: Any) -> None:
        weights = as_weights(weight, "the group weight")
        self._labels, count, self._by_index = _group_labels(groups)
        if weights.ndim and len(weights) != count:
            raise InputError(f"there are {count} groups, but {len(weights)} group weights")
        # One more group, of weight 0, takes the entries that are in no other.
        self._weights = np.append(np.broadcast_to(weights, count), 0.0)

    @classmethod
    def _of(cls, labels: Indices, weights: Array, ridges: Any, units: Any) -> GroupL2:
        """Make the sum of weight_g |z_g| + ridge_g |z_g|^2 / 2, where z = units * x."""
        made = cls.__new__(cls)
        made._labels, made._by_index = labels, False
        made._weights, made._ridges, made._units = weights, ridges, units
        return made

    def prox(self, v: Array, step: Step) -> Array:
        if np.ndim(self._units) and not np.ndim(step):
            raise InputError(
                "standardize with groups takes the working-set or the metric algorithm"
            )
        norms = self._norms(v)
        left = np.maximum(norms - self._shortest(step, len(v)) * self._weights, 0.0)
        kept = left / np.where(norms > 0, norms, 1.0)
        return np.asarray(v * kept[self._labels_for(len(v))] / self._damping(step, len(v)))

    def project(self, x: Array, step: Step) -> Array:
        return x.copy() if self.has_faces else super().project(x, step)

    def face(self, v: Array, step: Step, x: Array) -> Face:
        labels, damping = self._labels_for(len(v)), self._damping(step, len(v))
        before, after = self._norms(v), self._norms(x * damping)
        free = np.flatnonzero(((after > 0) | (self._weights == 0))[labels])
        # A group shrinks by this share across its own direction, and not at all along it.
        kept = np.sqrt(np.divide(after, before, out=np.ones_like(after), where=after > 0))
        used, own = np.unique(labels[free], return_inverse=True)
        entries = (x * damping * self._units)[free] / np.where(after > 0, after, 1.0)[used][own]
        axes = sparse.csr_array((entries, (np.arange(len(free)), own)), (len(free), len(used)))
        scales = np.sqrt(np.broadcast_to(step / damping, v.shape)[free]) * kept[used][own]
        return Face(free, scales, axes, 1 / kept[used] - 1)

    def value(self, x: Array) -> float:
        norms = self._norms(x)
        return float((self._weights + self._ridges * norms / 2).dot(norms))

    def conjugate(self, u: Array) -> tuple[float, float]:
        norms, ridges = self._dual_norms(u), np.broadcast_to(self._ridges, len(self._weights))
        pulled = (norms > self._weights) & (ridges == 0)
        scale = float((self._weights[pulled] / norms[pulled]).min(initial=1.0))
        excess = np.maximum(scale * norms - self._weights, 0.0)[ridges > 0]
        return scale, float(excess.dot(excess / ridges[ridges > 0])) / 2

    def has_conjugate(self, size: int) -> bool:
        return bool((self._weights + self._ridges)[self._labels_for(size)].all())

    @property
    def favours_zeros(self) -> bool:
        return bool(np.mean(self._weights[self._labels] > 0) >= 0.5)

    @cached_property
    def largest_block(self) -> int:  # type: ignore[override]
        return int(np.bincount(self._labels).max(initial=1))

    def sparsest(self, size: int) -> Array:
        return np.zeros(size)

    def strongest(self, x: Array, gradient: Array, step: Step, count: int) -> tuple[Indices, bool]:
        """Choose whole groups, but the entries of a group without a weight one by one."""
        labels, steps = self._labels_for(len(x)), np.broadcast_to(step, x.shape)
        pulls = (self._dual_norms(gradient) - self._weights) * np.sqrt(
            self._shortest(steps, len(x))
        )
        pulls[self._norms(x) > 0] = np.inf
        alone = self._weights[labels] == 0
        own = np.where(x != 0, np.inf, np.abs(gradient) * np.sqrt(steps))
        scores = np.where(alone, own, pulls[labels])
        order = np.lexsort((labels, -scores))
        chosen = order[: max(count, int(np.count_nonzero(scores == np.inf)))]
        if len(chosen) < len(x) and not alone[cut := order[len(chosen)]]:
            chosen = chosen[labels[chosen] != labels[cut]]
        return chosen, int(np.count_nonzero(scores > 0)) > len(chosen)

    def restricted(self, indices: Indices) -> GroupL2:
        size = max(len(self._labels), int(indices.max(initial=0)) + 1)
        used, labels = np.unique(self._labels_for(size)[indices], return_inverse=True)
        ridges = self._ridges[used] if np.ndim(self._ridges) else self._ridges
        units = self._units[indices] if np.ndim(self._units) else self._units
        return GroupL2._of(labels, self._weights[used], ridges, units)

    def excess(self, gradient: Array) -> float:
        weights = np.where(self._weights > 0, self._weights, np.inf)
        return float((self._dual_norms(gradient) / weights).max())

    def strengthened(self, factor: float) -> GroupL2:
        stronger = copy.copy(self)
        stronger._weights = factor * self._weights
        return stronger

    def check_size(self, size: int) -> None:
        if len(self._labels) > size or (len(self._labels) < size and not self._by_index):
            raise InputError(f"groups cover {len(self._labels)} entries, but x has {size}")

    def identity(self, size: int) -> list[Any]:
        more = [self._ridges, self._units] if np.ndim(self._ridges) else []
        return ["groups", self._labels_for(size), self._weights, *more]

    def _own_steps(self, steps: Array) -> Step:
        labels = self._labels_for(len(steps))
        shared = self._shortest(steps, len(steps))[labels] / self._units**2
        return np.where(self._weights[labels] > 0, shared, steps)

    def _shortest(self, step: Step, size: int) -> Step:
        """The step of each group in its own units, which is the shortest of its entries."""
        if not np.ndim(step):
            return step
        steps = step * self._units**2
        shortest = np.full(len(self._weights), steps.max(initial=0.0))
        np.minimum.at(shortest, self._labels_for(size), steps)
        return shortest

    def _damping(self, step: Step, size: int) -> Step:
        """What the ridge divides each entry by."""
        if not np.any(self._ridges):
            return 1.0
        return 1 + step * self._ridges[self._labels_for(size)] * self._units**2

    def _labels_for(self, size: int) -> Any:
        missing = size - len(self._labels)
        return (
            np.append(self._labels, [len(self._weights) - 1] * missing) if missing else self._labels
        )

    def _norms(self, x: Array) -> Array:
        squares = (x * self._units) ** 2
        return np.sqrt(np.bincount(self._labels_for(len(x)), squares, len(self._weights)))

    def _dual_norms(self, u: Array) -> Array:
        return self._norms(u / self._units**2)


def column_groups(groups: Any, width: int) -> Indices:
    """Number each column's group from 0. A column that is in no list is a group of its own."""
    labels, count, by_index = _group_labels(groups)
    if len(labels) > width or (len(labels) < width and not by_index):
        raise InputError(f"groups cover {len(labels)} columns, but F has {width}")
    labels = np.append(labels, np.full(width - len(labels), count))
    labels[labels == count] += np.arange(np.count_nonzero(labels == count))
    return np.asarray(labels, np.intp)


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
