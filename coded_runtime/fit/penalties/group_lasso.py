"""The group lasso's penalty."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.penalties.penalty import Face, Penalty, Step
from coded_runtime.fit.penalties.separable import as_weights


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

    def prox(self, v: Array, step: Step) -> Array:
        norms = self._norms(v)
        kept = np.maximum(norms - self._shortest(step, len(v)) * self._weights, 0.0) / np.where(
            norms > 0, norms, 1.0
        )
        result: Array = v * kept[self._labels_for(len(v))]
        return result

    def face(self, v: Array, step: Step, x: Array) -> Face:
        labels, before, after = self._labels_for(len(v)), self._norms(v), self._norms(x)
        free = np.flatnonzero(((after > 0) | (self._weights == 0))[labels])
        # A group shrinks by this share across its own direction, and not at all along it.
        kept = np.sqrt(np.divide(after, before, out=np.ones_like(after), where=after > 0))
        own = labels[free]
        entries = x[free] / np.where(after > 0, after, 1.0)[own]
        axes = sparse.csr_array((entries, (np.arange(len(free)), own)), (len(free), len(kept)))
        scales = np.sqrt(np.broadcast_to(step, v.shape)[free]) * kept[own]
        return Face(free, scales, axes, 1 / kept - 1)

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

    def _own_steps(self, steps: Array) -> Step:
        labels = self._labels_for(len(steps))
        return np.where(self._weights[labels] > 0, self._shortest(steps, len(steps))[labels], steps)

    def _shortest(self, step: Step, size: int) -> Step:
        """The step of each group, which is the shortest of its entries."""
        if not np.ndim(step):
            return step
        shortest = np.full(len(self._weights), step.max())
        np.minimum.at(shortest, self._labels_for(size), step)
        return shortest

    def _labels_for(self, size: int) -> Any:
        missing = size - len(self._labels)
        return (
            np.append(self._labels, [len(self._weights) - 1] * missing) if missing else self._labels
        )

    def _norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self._labels_for(len(x)), x * x, len(self._weights)))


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
