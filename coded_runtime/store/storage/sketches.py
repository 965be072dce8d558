"""Make the checks of some blocks in the pass that writes them."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import (
    CACHED_ENTRIES,
    UNTHREADED_RUN,
    WIDENED_ENTRIES,
    Array,
    cached_spans,
    is_sparse,
    pieces,
    reuse_freed_tiles,
)
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part
from coded_runtime.store.checks import Checks, new_sums, random_weights
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.matrices.survey import on_threads
from coded_runtime.store.sources.source import Lines, count, within
from coded_runtime.store.storage.kept import Shares
from coded_runtime.store.storage.sharding import Shelving

_SAFE_TO_SQUARE = (1e-60, 1e60)
_SHORTEST_LENGTH = 1e-140
_TILE_IN_FLIGHT = 1 << 21  # a packed tile takes far less memory than its entries would
_FEWEST_ROWS = 8


class RowSketch:
    """For blocks that come row by row. Each row's weight is scaled by the inverse of its length."""

    def __init__(self, workers: int, columns: int) -> None:
        self._weights: list[list[Array]] = [[] for _ in range(workers)]
        self._ends = [[0] for _ in range(workers)]
        self._sums: list[Array] = []
        self._squares = np.zeros(columns)

    def watch(self, shares: Shares) -> Iterator[tuple[int, Matrix]]:
        """The pieces of the next segment, each taken in as it passes."""
        sums = new_sums(len(self._ends), len(self._squares))
        stretch = slice(shares.input_start, shares.input_start + shares.columns)
        self._sums.append(sums)
        for ends in self._ends:
            ends.append(ends[-1])
        for slot, piece in shares.pieces:
            self._ends[slot][-1] += piece.shape[0]
            for values in _cached_rows(piece):
                with np.errstate(all="ignore"):  # whoever stores an overflow refuses it
                    weights, squares = _weigh(values)
                    sums[slot, stretch] += weights @ values
                self._weights[slot].append(weights)
                self._squares[stretch] += squares
            yield slot, piece

    def checks(self) -> Checks:
        weights = [np.concatenate([np.empty(0), *each]) for each in self._weights]
        return Checks(self._ends, weights, self._sums, self._squares)


def _cached_rows(matrix: Matrix) -> Iterator[Any]:
    for _, values in matrix.row_pieces():
        if is_sparse(values):
            yield values
        else:
            entries = max(CACHED_ENTRIES, _FEWEST_ROWS * values.shape[1])
            yield from (values[rows] for rows in pieces(len(values), values.shape[1], entries))


def _weigh(values: Any) -> tuple[Array, Array]:
    """The rows' weights, and each column's sum of squares under them."""
    entries = values.data if is_sparse(values) else values
    scale, squares = 1.0, np.square(entries)
    if not _SAFE_TO_SQUARE[0] ** 2 < squares.max(initial=0.0) < _SAFE_TO_SQUARE[1] ** 2:
        scale = max(float(np.abs(entries).max(initial=0.0)), 1e-240) if entries.any() else 1.0
        squares = np.square(entries / scale)
    if is_sparse(values):
        squares = type(values)((squares, values.indices, values.indptr), shape=values.shape)
    lengths = np.sqrt(squares @ np.ones(values.shape[1]))
    longest = float(lengths.max(initial=0.0)) or 1.0
    lengths[lengths < _SAFE_TO_SQUARE[0] * min(longest, 1.0)] = longest
    weights = random_weights(len(lengths)) / lengths
    return weights / scale, np.asarray(weights**2 @ squares)


Stretch: TypeAlias = tuple[int, int, Array, Lines]
"""A part's index, a stripe's number, the weights of some of its rows, and where those rows are."""


class Probe(NamedTuple):
    """What some rows of some stripes add to the checks."""

    sums: list[tuple[int, int, Array]]
    """For each stripe, with its part's index and its number."""
    squares: Array

    @classmethod
    def of(cls, stretches: Sequence[Stretch], values: Array) -> Probe:
        sums, squares = np.zeros((len(stretches), values.shape[1])), np.zeros(values.shape[1])
        with np.errstate(all="ignore"):
            if abs(values.strides[0]) < abs(values.strides[1]):
                for span in pieces(
                    values.shape[1],
                    len(values),
                    max(2 * CACHED_ENTRIES, _FEWEST_ROWS * len(values)),
                ):
                    lines = np.asarray(values.T[span], np.float64)
                    for run in pieces(len(values), 1, UNTHREADED_RUN):
                        squares[span] += np.vecdot(lines[:, run], lines[:, run])
                    for own, (_, _, weights, rows) in zip(sums, stretches, strict=True):
                        np.matmul(lines[:, rows], weights, out=own[span])
            else:
                for own, (_, _, weights, rows) in zip(sums, stretches, strict=True):
                    for span in pieces(len(weights), values.shape[1], 2 * CACHED_ENTRIES):
                        lines = np.asarray(values[rows][span], np.float64)
                        own += weights[span] @ lines
                        squares += np.einsum("ij,ij->j", lines, lines)
        return cls([(s[0], s[1], own) for s, own in zip(stretches, sums, strict=True)], squares)


def add_probe(layout: Layout, probe: Probe, sums: Sequence[Array], squares: Array) -> None:
    """A stripe adds to the sums of its own holder, and to those of each parity that it is in."""
    squares += 4 * probe.squares  # no weight is above 2
    for index, number, own in probe.sums:
        part = layout.lowest_parts[index]
        holders = list(part.holders)
        sums[0][holders[number]] += own
        for holder, weight in zip(
            holders[part.stripes :], _unit_rows(part)[0][:, number], strict=True
        ):
            sums[-1][holder] += weight * own


class StripeSketch:
    """For one layer whose rows are of like sizes, and come in pieces of any shape and order.

    A part's holders share their weights, so a parity's sums follow from those of its stripes.
    """

    def __init__(self, layout: Layout, columns: int) -> None:
        self._layout, self._lock = layout, threading.Lock()
        self._parts = layout.lowest_parts
        self.weights = [random_weights(part.height) for part in self._parts]
        self.sums = [new_sums(layout.workers, columns) for _ in layout.segments]
        self.squares = np.zeros(columns)

    def add(
        self, stretches: Sequence[tuple[int, int, Lines, Lines]], columns: slice, values: Array
    ) -> None:
        """As for a Probe, with rows in place of their weights. Any thread may call it."""
        probe = Probe.of(
            [(p, n, self.weights[p][own], rows) for p, n, own, rows in stretches], values
        )
        with self._lock, np.errstate(all="ignore"):
            add_probe(
                self._layout, probe, [s[:, columns] for s in self.sums], self.squares[columns]
            )

    def checks(self) -> Checks:
        layout = self._layout
        ends = [[0, *itertools.accumulate(heights)] for heights in layout.segment_rows()]
        weights = [np.empty(each[-1]) for each in ends]
        for part, own in zip(self._parts, self.weights, strict=True):
            scales = [1.0] * part.stripes + _unit_rows(part)[1].tolist()
            for (worker, (_, first)), scale in zip(part.holders.items(), scales, strict=True):
                weights[worker][first : first + part.height] = scale * own
        return Checks(ends, weights, self.sums, self.squares)


@lru_cache(maxsize=64)
def _unit_rows(part: Part) -> tuple[Array, Array]:
    """The parities' weights at unit length, and the factors that bring them there."""
    lengths = np.linalg.norm(part.parity, axis=1)
    scales = 1 / np.where(lengths, lengths, 1.0)
    return part.parity * scales[:, np.newaxis], scales


def copies_checks(matrix: Matrix, shelving: Shelving) -> Checks:
    """For products with copies of shards. All holders of a shard share its weights."""
    sharding, tiles, (height, width) = shelving.sharding, matrix.packed_tiles(), matrix.shape
    means, spreads = matrix.plain_moments
    lengths = np.sqrt(spreads + height * means**2)
    if not shelving.of_columns:  # only the columns' lengths are known
        tiles = ((columns, rows, values.T) for rows, columns, values in tiles)
        height, width, lengths = width, height, np.full(height, lengths.max())
    longest = max(float(lengths.max()), _SHORTEST_LENGTH)
    lengths[lengths < max(_SAFE_TO_SQUARE[0] * min(longest, 1.0), _SHORTEST_LENGTH)] = longest
    weights = random_weights(width) / lengths

    def probe(tile: tuple[slice, slice, Any]) -> tuple[slice, Array]:
        rows, columns, values = tile
        found = np.zeros((len(sharding.shards) + 1, values.shape[0]))
        for number, shard in enumerate(sharding.shards):
            if count(own := within(columns, shard)[0]):
                whole = count(own) == values.shape[1]
                _add_products(
                    found[number],
                    found[-1],
                    values if whole else values[:, own],
                    weights[columns][own],
                )
        return rows, found

    reuse_freed_tiles()
    slots = range(len(sharding.shards))
    sums, squares = new_sums(len(slots), height), np.zeros(height)
    for rows, found in on_threads(probe, tiles, lambda tile: min(tile[2].size, _TILE_IN_FLIGHT)):
        sums[:, rows] += found[:-1]
        squares[rows] += found[-1]
    ends = [[0, *itertools.accumulate(map(count, sharding.held(slot)))] for slot in slots]
    held = [np.concatenate([weights[shard] for shard in sharding.held(slot)]) for slot in slots]
    by_segment = [np.roll(sums, -step, axis=0) if step else sums for step in range(sharding.copies)]
    return Checks(ends, held, by_segment, squares)


def _add_products(sums: Array, squares: Array, values: Any, weights: Array) -> None:
    if is_sparse(values):
        values = values.astype(np.float64)
        sums += values @ weights
        np.square(values.data, out=values.data)
        squares += values @ weights**2
        return
    by_column = values.strides[0] < values.strides[1]
    for rows, columns in cached_spans(values.shape, by_column, WIDENED_ENTRIES):
        tile, own = np.asarray(values[rows, columns], np.float64), weights[columns]
        sums[rows] += np.einsum("ij,j->i", tile, own)  # BLAS would start threads that then spin
        squares[rows] += np.einsum("ij,j->i", np.square(tile), own**2)
