"""Plain copies of shards: who holds which, and where each lies in its holders' files."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.segments import Segment
from coded_runtime.store.sources.source import count, within


class Sharding(NamedTuple):
    """Worker i holds shard i, and then the next ones, ``copies`` in all."""

    shards: list[slice]
    copies: int

    @classmethod
    def of(cls, matrix: Matrix, workers: int, copies: int) -> Sharding:
        return cls.between(matrix.row_edges(workers), copies)

    @classmethod
    def between(cls, edges: Iterable[int], copies: int) -> Sharding:
        return cls([slice(*pair) for pair in itertools.pairwise(edges)], copies)

    def numbers(self, slot: int) -> list[int]:
        return [(slot + step) % len(self.shards) for step in range(self.copies)]

    def held(self, slot: int) -> list[slice]:
        return [self.shards[number] for number in self.numbers(slot)]

    def layout(self, replies: int, span: slice) -> Layout:
        """For a round in which so many holders, or all if there are fewer, do each row of a span.

        A span that leaves out some shards would leave their workers idle. So each of the others
        is then shared out between its holders.
        """
        workers, replies = len(self.shards), min(replies, self.copies)
        spare, parts = np.ones((self.copies - replies, replies)), []
        inside = [within(span, rows)[1] for rows in self.shards]
        turns = 1 if all(map(count, inside)) else self.copies
        for number, (rows, own) in enumerate(zip(self.shards, inside, strict=True)):
            assert isinstance(own, slice)
            slots = [(number - step) % workers for step in range(self.copies)]
            firsts = {s: sum(map(count, self.held(s)[:step])) for step, s in enumerate(slots)}
            edges = [own.start + count(own) * turn // turns for turn in range(turns + 1)]
            for turn, (low, high) in enumerate(itertools.pairwise(edges)):
                order = slots[turn:] + slots[:turn]
                holders = {slot: (rank, firsts[slot] + low) for rank, slot in enumerate(order)}
                part = Part(slice(rows.start + low, rows.start + high), high - low, spare, holders)
                parts += [part] * (low < high)
        heights = [0] * (workers - 1) + [count(span)]
        return Layout([[]] * (workers - 1) + [parts], heights, own_first=True)

    def segments(self, width: int) -> list[list[Segment]]:
        """Those of each worker, for a dense matrix."""
        slots = range(len(self.shards))
        return [[Segment(count(rows), width, 0, 0) for rows in self.held(s)] for s in slots]


class Shelving(NamedTuple):
    """A worker's file has its shards one after another. They are of rows unless ``of_columns``."""

    sharding: Sharding
    of_columns: bool
    packings: Sequence[Packing]
    """One for each shard, which is rows by columns as the matrix is."""

    @classmethod
    def of(cls, matrix: Matrix, workers: int, copies: int, of_columns: bool) -> Shelving:
        sharding = Sharding.of(matrix.T if of_columns else matrix, workers, copies)
        whole = slice(0, matrix.shape[not of_columns])
        regions = ((whole, shard) if of_columns else (shard, whole) for shard in sharding.shards)
        return cls(sharding, of_columns, [matrix.packing_of(*region) for region in regions])

    @property
    def whole(self) -> Packing:
        first, length = self.packings[0], self.sharding.shards[-1].stop
        shape = (first.shape[0], length) if self.of_columns else (length, first.shape[1])
        return first.joined(shape, self.packings)

    def region(self, shard: int) -> tuple[slice, slice]:
        own = self.sharding.shards[shard]
        whole = slice(0, self.packings[shard].shape[not self.of_columns])
        return (whole, own) if self.of_columns else (own, whole)

    def places(self, slot: int) -> Iterator[tuple[int, int]]:
        """The shards in a worker's file, each with the byte at which it starts."""
        held = self.sharding.numbers(slot)
        starts = itertools.accumulate((8 * self.packings[shard].size for shard in held), initial=0)
        return zip(held, starts, strict=False)

    def size(self, slot: int) -> int:
        return sum(self.packings[shard].size for shard in self.sharding.numbers(slot))

    def segments(self) -> list[list[Segment]]:
        """A worker has a shard of columns as rows."""
        own = [Segment.of(each.T if self.of_columns else each) for each in self.packings]
        return [[own[shard] for shard in self.sharding.numbers(s)] for s in range(len(own))]
