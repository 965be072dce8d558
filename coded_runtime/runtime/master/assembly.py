"""Blocks that workers put together from the chunks that they have read."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from coded_runtime.errors import ClusterError
from coded_runtime.runtime.master.loading import Loading
from coded_runtime.store.blocks import BlockFiles
from coded_runtime.store.checks import Checks
from coded_runtime.store.placement import place_ranges

_RESTART_GAIN = 1.15


class Assembly:
    """The placement of a source's chunks as they lie now. It is made under the master's lock."""

    def __init__(self, loading: Loading) -> None:
        self.loading, table, present = loading, loading.table, loading.chosen
        self._state = loading.state
        self.copies, self._present = table.level(present), present
        self._generations = list(table.generations)
        runs, edges, found = table.runs(present, self.copies), table.edges, dict(loading.findings)
        ranges = [slice(edges[run.numbers.start], edges[run.numbers.stop]) for run in runs]
        parts = [[found[number].packing for number in run.numbers] for run in runs]
        holders = [run.holders for run in runs]
        self.placement = place_ranges(ranges, parts, holders, loading.reading.storage)
        numbers = {lines.start: run.numbers for lines, run in zip(ranges, runs, strict=True)}
        self.numbers = [
            [
                [n for chunk in chunks for n in numbers[chunk.group.stripes[0].start]]
                for chunks in block
            ]
            for block in self.placement.table
        ]
        """For each slot and segment, the numbers of its chunks."""
        self._holders, self.measures = holders, [found[n].measures for n in range(table.count)]

    @cached_property
    def checks(self) -> Checks:
        placement, measures = self.placement, self.measures
        if placement.only_sums:
            return Checks.none(placement.workers)
        sums = np.zeros((len(placement.input_starts), placement.workers, placement.columns))
        weights = []
        for slot, block in enumerate(self.numbers):
            weights.append(
                np.concatenate([[], *(measures[n].weights for own in block for n in own)])
            )
            for segment, numbers in enumerate(block):
                sums[segment, slot] = sum(measures[number].check_sums for number in numbers)
        squares = np.sum([each.check_squares for each in measures], axis=0)
        return Checks(placement.row_ends, weights, list(sums), squares)

    @property
    def is_broken(self) -> bool:
        """Whether some chunk has lost all its holders in this placement, or the job too many."""
        if self.loading.is_short:
            return True
        return not self.is_intact and not all(any(map(self._serves, s)) for s in self._holders)

    @property
    def is_intact(self) -> bool:
        """Whether every holder in this placement is present, and still has its chunks."""
        return self._state == self.loading.state or all(map(self._serves, self._present))

    @property
    def is_outdated(self) -> bool:
        """Whether a new placement would be better, and the workers have done reading."""
        return self.is_broken or (self._state != self.loading.state and self.loading.is_resting)

    def is_overtaken(self, share_left: float) -> bool:
        """Whether a round with so much left to do should start again under a new placement."""
        if self._state == self.loading.state and not self.loading.is_short:
            return False
        serving = sum(map(self._serves, self._present))
        is_quicker = share_left * len(self.loading.chosen) > _RESTART_GAIN * serving
        # A placement without second copies has no help for a straggler.
        has_help = self.copies == 1 < self.loading.copies
        return self.is_broken or ((is_quicker or has_help) and self.is_outdated)

    def uses(self, slot: int, number: int | None = None) -> bool:
        """Whether a slot's block has this chunk, or without a ``number``, any."""
        return any(own if number is None else number in own for own in self.numbers[slot])

    def absence(self, slot: int) -> str:
        """Why the worker in a slot cannot put its block together; empty if it can."""
        if slot not in self.loading.table.readers:
            return self.loading.absence(slot)
        kept = self.loading.table.generations[slot] == self._generations[slot]
        kept = kept or self.loading.table.in_place or not any(self.numbers[slot])
        return "" if kept else f"worker {slot} has lost its chunks"

    def _serves(self, slot: int) -> bool:
        return slot in self.loading.present and not self.absence(slot)

    # What follows makes it a ``Kept``, of which the master keeps nothing.

    @property
    def files(self) -> BlockFiles:
        raise ClusterError("only the workers have the chunks that they have read")

    def is_ready(self, slot: int, worker: str) -> bool:
        return not self.absence(slot)

    def address(self, slot: int) -> None:
        return None

    def has_parities(self, wait: bool = False) -> bool:
        return True  # the placement lists only the copies that exist

    def miss_parities(self, seconds: float) -> None:
        self.loading.miss_copies(seconds)

    def repair(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self.loading.table.distrust(slot)

    def close(self) -> None:
        """The chunks outlive a placement."""
