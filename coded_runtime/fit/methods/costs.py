"""What the planner knows when it prices a configuration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

from coded_runtime.arrays import Array
from coded_runtime.coding.budget import Budget
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.plan import Shape
from coded_runtime.runtime.rounds.timing import RoundTimes


@dataclass(frozen=True)
class Costs:
    """Times are seconds for one gradient. ``spectrum`` holds the leading singular values."""

    shape: Shape
    budget: Budget
    times: RoundTimes
    spectrum: Array
    algorithm: Algorithm

    @cached_property
    def in_pieces(self) -> Costs:
        """The same for rounds that take own rows first."""
        return replace(self, times=self.times.in_pieces())

    def ratio(self, rank: int) -> float:
        """sigma_1 / sigma_(rank + 1): how much more slowly the later layers' gradient changes."""
        following = float(self.spectrum[min(rank, len(self.spectrum) - 1)])
        return float(self.spectrum[0]) / following if following else math.inf

    def exact(self, replies: int, first_layer: tuple[int, int] | None = None) -> float:
        """``first_layer`` gives the replies and the rank of one, which the round multiplies too."""
        layers = [(replies, self.shape.rows)]
        if first_layer:
            layers = [
                first_layer,
                (replies, self.shape.rows - first_layer[1] * (not self.shape.overlay)),
            ]
        return self._gradient(layers, self.shape.entries)

    def cheap(self, replies: int, rank: int) -> float:
        return self._gradient([(replies, rank)], rank * self.shape.columns)

    def _gradient(self, layers: list[tuple[int, int]], entries: int) -> float:
        times, replies = self.times, layers[-1][0]
        coded_entries = entries * times.workers / replies
        rows = sum(height * times.workers / level for level, height in layers)
        first = times.cost(replies, coded_entries, rows)
        if not self.shape.transposed:
            return first + times.seconds_per_entry * entries
        columns = sum(self.shape.columns * times.workers / level for level, _ in layers)
        return first + times.cost(replies, coded_entries, columns)
