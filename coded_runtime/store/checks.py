"""Freivalds' check, of the workers' replies and of the stored chunks themselves.

While a chunk B is built, random weights s are drawn and the *check sums* t = s'B are kept. A true
reply y = Bz has s'y = tz, but for rounding. No weight is small, so no single wrong entry can hide.
All chunks of a group share their weights, so a parity's check sums follow from its stripes'.
"""

from __future__ import annotations

import itertools
import math
import tempfile
import threading
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import (
    CACHED_ENTRIES,
    EPSILON,
    UNTHREADED_RUN,
    Array,
    cached_spans,
    is_sparse,
    unthreaded_dot,
)
from coded_runtime.scratch import room_reported
from coded_runtime.store.placement import Chunk, Group, Placement

Bound: TypeAlias = Any
"""The most that rounding can part s'y from tz: a float, or one for each vector of z."""

_IN_MEMORY_ENTRIES = 1 << 23
_SMALLEST_SIZE = 1e-150  # the squares of smaller ones are lost
_OVERFLOW = 1e300
_PERIOD = 65521  # the weights repeat after so many lines, so that they take little memory
_NEGLIGIBLE, _SMALLEST_LINE = 1e-60, 1e-240


class Checks:
    """Judges replies. ``weights[slot]`` is s for a whole block, and ``sums[segment][slot]`` is t.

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
        self._tolerance = _tolerance(len(squares), max(map(len, weights)))
        self._closely = self._tolerance / 4
        self._limits = self._tolerance * np.maximum(np.sqrt(squares), _SMALLEST_SIZE)
        self._underflow = 5e-324 * len(squares) * float(sizes.sum())
        self._longest_row = 2 / float(sizes[1:].min(initial=math.inf) or math.inf)
        self._known: dict[tuple[int, int, int], tuple[Array, Array]] = {}

    @classmethod
    def none(cls, workers: int) -> Checks:
        """The checks of blocks that are never multiplied."""
        return cls([[0]] * workers, [np.empty(0)] * workers, [], np.empty(0))

    def waived(self) -> Checks:
        """Checks that any finite reply passes, for a round whose caller has a check of its own."""
        weights, sums = ([0 * each for each in some] for some in (self.weights, self._sums))
        return Checks(self.row_ends, weights, sums, np.zeros(self.columns))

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

    def _learn(self, slot: int, first: int, stop: int) -> tuple[Array, Array]:
        ends, sums = self.row_ends[slot], [each[slot] for each in self._sums[first:stop]]
        total = sum(sums[1:], sums[0]) if sums else np.zeros(self.columns)
        self._known[slot, first, stop] = self.weights[slot][ends[first] : ends[stop]], total
        return self._known[slot, first, stop]


class CheckSums:
    """The check sums of every stripe of a placement, added up from pieces in any order.

    ``sizes`` has, for some sources, the size of each line. The weights are divided by them, so that
    a large line cannot hide an error in a small one. Other sources have lines of like sizes.
    """

    def __init__(self, placement: Placement, sizes: Mapping[int, Array]) -> None:
        self._placement, self._lock = placement, threading.Lock()
        groups = placement.groups
        ends = list(itertools.accumulate((group.part.height for group in groups), initial=0))
        self._drawn = random_weights(min(ends[-1] + 1, _PERIOD))
        self._firsts = dict(zip(groups, ends, strict=False))
        usable = {source: usable_sizes(each) for source, each in sizes.items()}
        self._scales = {
            group: 1 / np.max([usable[group.source][lines] for lines in group.stripes], axis=0)
            for group in groups
            if group.source in usable
        }
        self._stretches: dict[Group, slice] = {}
        """The entries of a round's vector that each group multiplies."""
        for slot, segment, chunk in placement.chunks():
            start, width = placement.input_starts[segment], placement.packings[slot][segment].shape
            self._stretches[chunk.group] = slice(start, start + width[1])
        counts = [len(group.stripes) for group in groups]
        every = np.split(_zeros(sum(counts), placement.columns), np.cumsum(counts))
        self._sums = {g: own[:, self._stretches[g]] for g, own in zip(groups, every, strict=False)}
        self._squares = np.zeros(placement.columns)

    def weights(self, group: Group, rows: slice) -> tuple[Array, Array | None]:
        """For some rows of a group's chunks: their random factors, and their scales if any."""
        first, scales = self._firsts[group], self._scales.get(group)
        drawn = self._drawn.take(np.arange(first + rows.start, first + rows.stop), mode="wrap")
        return drawn, None if scales is None else scales[rows]

    def add(self, stripe: Chunk, across: slice, sums: Array, squares: Array) -> None:
        """Enter what ``weighted_sums`` found in a piece of a stripe. Any thread may call it."""
        with self._lock, np.errstate(all="ignore"):
            self._sums[stripe.group][stripe.number, across] += sums
            # No random factor is above 2.
            self._squares[self._stretches[stripe.group]][across] += 4 * squares

    def describe(self, chunk: Chunk, sums: Array) -> bool:
        """Whether these weighted sums of a whole chunk are those that it was built with."""
        squares = self._squares[self._stretches[chunk.group]]
        limits = _tolerance(len(squares), chunk.height) * np.maximum(squares**0.5, _SMALLEST_SIZE)
        with np.errstate(all="ignore"):
            difference = _unit_scale(chunk) * sums - self._expected(chunk)
            return bool((abs(difference) <= limits / 2).all())

    def for_replies(self) -> Checks:
        """The checks of the blocks' products. Every stripe must have been entered."""
        placement = self._placement
        if placement.only_sums:
            return Checks.none(placement.workers)
        of_group = {}
        for group in placement.groups:
            drawn, scales = self.weights(group, slice(0, group.part.height))
            of_group[group] = drawn if scales is None else drawn * scales
        weights = [[np.empty(0)] for _ in range(placement.workers)]
        sums = [_zeros(placement.workers, placement.columns) for _ in placement.input_starts]
        with np.errstate(all="ignore"):
            for slot, segment, chunk in placement.chunks():
                weights[slot].append(_unit_scale(chunk) * of_group[chunk.group])
                sums[segment][slot, self._stretches[chunk.group]] += self._expected(chunk)
        return Checks(placement.row_ends, list(map(np.concatenate, weights)), sums, self._squares)

    def _expected(self, chunk: Chunk) -> Array:
        sums = self._sums[chunk.group]
        if chunk.is_stripe:
            return np.asarray(sums[chunk.number])
        return np.asarray(unthreaded_dot(_unit_scale(chunk) * chunk.weights, sums))


def weighted_sums(values: Any, weights: Array, scales: Array | None) -> tuple[Array, Array]:
    """With V the rows of ``values`` times their ``scales``: weights'V, and V's column squares."""
    with np.errstate(all="ignore"):  # whoever stores an overflow refuses it
        if is_sparse(values):
            return _sparse_sums(values, weights, scales)
        sums, squares = np.zeros((2, values.shape[1]))
        by_column = abs(values.strides[0]) < abs(values.strides[1])
        for rows, columns in cached_spans(values.shape, by_column, 2 * CACHED_ENTRIES):
            tile = np.asarray(values[rows, columns], np.float64)
            tile = tile if scales is None else tile * scales[rows, np.newaxis]
            sums[columns] += weights[rows] @ tile
            if by_column and len(tile) <= UNTHREADED_RUN:
                squares[columns] += np.vecdot(tile.T, tile.T)
            else:
                squares[columns] += np.einsum("ij,ij->j", tile, tile)
    return sums, squares


def random_weights(count: int) -> Array:
    """Weights between 1 and 2 in size. They change no result, so they need no seed."""
    drawn = np.random.default_rng().uniform(-1, 1, count)
    return drawn + np.copysign(1.0, drawn)


def _sparse_sums(values: Any, weights: Array, scales: Array | None) -> tuple[Array, Array]:
    data = values.data.astype(np.float64)
    if scales is not None:
        by_row = values.format == "csr"
        data *= np.repeat(scales, np.diff(values.indptr)) if by_row else scales[values.indices]
    scaled = type(values)(values.shape)  # SciPy's constructor would copy and check the indices
    scaled.data, scaled.indices, scaled.indptr = data, values.indices, values.indptr
    sums = weights @ scaled
    np.square(data, out=data)
    return sums, np.ones(len(weights)) @ scaled


def _tolerance(columns: int, rows: int) -> float:
    # A sum of n like terms can be off by n roundings, and not just by the root of that.
    return EPSILON * (100 + columns + 8 * math.sqrt(rows))


def _unit_scale(chunk: Chunk) -> float:
    """The factor that brings the weights of a parity's sum to unit length."""
    return 1.0 if chunk.is_stripe else 1 / (math.hypot(*chunk.weights) or 1.0)


def usable_sizes(sizes: Array) -> Array:
    """A line that is next to empty is given the size of the largest, so that none divides by 0."""
    largest = max(float(sizes.max(initial=0.0)) or 1.0, _SMALLEST_LINE)
    return np.where(sizes < max(_NEGLIGIBLE * min(largest, 1.0), _SMALLEST_LINE), largest, sizes)


def _zeros(rows: int, columns: int) -> Array:
    """An array of zeros, which is kept in a file if the matrix is very wide."""
    if rows * columns <= _IN_MEMORY_ENTRIES:
        return np.zeros((rows, columns))
    with room_reported(None), tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float64, "w+", shape=(rows, columns)))
