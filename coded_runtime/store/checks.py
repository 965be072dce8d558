"""Freivalds' check of a reply, at the cost of two dot products.

While a segment B is written, random weights s are drawn and the sums t = s'B are kept. A true reply
y = Bz has s'y = tz, but for rounding. No weight is small, so no single wrong entry can hide.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import EPSILON, Array, unthreaded_dot
from coded_runtime.scratch import room_reported

Bound: TypeAlias = Any
"""The most that rounding can part s'y from tz: a float, or one for each vector of z."""

_IN_MEMORY_ENTRIES = 1 << 23
_SMALLEST_SIZE = 1e-150  # the squares of smaller ones are lost
_OVERFLOW = 1e300


class Checks:
    """``weights[slot]`` has an entry for each row of a block, and ``sums[segment][slot]`` is t.

    ``squares`` is at least each column's sum of squares in diag(s) B, over all blocks. Rounding is
    then bounded column by column, so that columns in unlike units do not blunt the check.
    """

    def __init__(
        self,
        row_ends: Sequence[Sequence[int]],
        weights: Sequence[Array],
        sums: Sequence[Array],
        squares: Array,
    ) -> None:
        self.row_ends, self.weights, self._sums = row_ends, weights, sums
        self.columns = len(squares)
        sizes = np.abs(np.concatenate([[1.0], *weights]))
        # A sum of n like terms can be off by n roundings, and not just by the root of that.
        self._tolerance = EPSILON * (100 + len(squares) + 8 * math.sqrt(max(map(len, weights))))
        self._closely = self._tolerance / 4
        self._limits = self._tolerance * np.maximum(np.sqrt(squares), _SMALLEST_SIZE)
        self._underflow = 5e-324 * len(squares) * float(sizes.sum())
        self._longest_row = 2 / float(sizes[1:].min(initial=math.inf))
        self._known: dict[tuple[int, int, int], tuple[Array, Array]] = {}

    @classmethod
    def none(cls, workers: int) -> Checks:
        """For blocks that are never multiplied."""
        return cls([[0]] * workers, [np.empty(0)] * workers, [], np.empty(0))

    def bound(self, z: Array) -> Bound:
        with np.errstate(all="ignore"):
            return unthreaded_dot(self._limits, abs(z)) + self._underflow

    def passes(self, slot: int, first: int, stop: int, y: Array, z: Array) -> bool:
        """Whether y is the product of z and a block's segments ``first`` up to ``stop``."""
        weights, sums = self._known.get((slot, first, stop)) or self._learn(slot, first, stop)
        if z.ndim == 1:
            # Nearly every true reply passes this stricter test, which a small round can afford.
            expected = float(unthreaded_dot(sums, z))
            if abs(float(unthreaded_dot(weights, y)) - expected) < self._closely * abs(expected):
                return True
        with np.errstate(all="ignore"):
            difference = unthreaded_dot(weights, y) - unthreaded_dot(sums, z)
            return bool((abs(difference) <= self.bound(z)).all())

    def noise(self, z: Array) -> Bound:
        """The most that rounding can add to one entry of a reply."""
        return self.bound(z) * self._longest_row

    def may_overflow(self, z: Array) -> bool:
        """Whether a true product may hold NaN or infinity, which says nothing of its worker."""
        largest = float(np.max(self.bound(z))) / self._tolerance * max(self._longest_row, 1.0)
        return not largest < _OVERFLOW

    def describe(self, slot: int, sums: Array) -> bool:
        """Whether a block's first segments, with a row of ``sums`` for each, are as written."""
        written = np.array([each[slot] for each in self._sums[: len(sums)]])
        with np.errstate(all="ignore"):
            return bool((abs(sums - written) <= self._limits / 2).all())

    def _learn(self, slot: int, first: int, stop: int) -> tuple[Array, Array]:
        ends, sums = self.row_ends[slot], [each[slot] for each in self._sums[first:stop]]
        total = sum(sums[1:], sums[0]) if sums else np.zeros(self.columns)
        self._known[slot, first, stop] = self.weights[slot][ends[first] : ends[stop]], total
        return self._known[slot, first, stop]


def new_sums(workers: int, columns: int) -> Array:
    """Zeros for one segment. Those of a very wide matrix are kept in a file."""
    if workers * columns <= _IN_MEMORY_ENTRIES:
        return np.zeros((workers, columns))
    with room_reported(None), tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float64, "w+", shape=(workers, columns)))


def random_weights(count: int) -> Array:
    """Between 1 and 2 in size. They change no result, so they need no seed."""
    drawn = np.random.default_rng().uniform(-1, 1, count)
    return drawn + np.copysign(1.0, drawn)
