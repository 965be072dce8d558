"""What the planner knows when it prices a configuration."""

from __future__ import annotations

import math
from dataclasses import dataclass

from coded_runtime.arrays import Array
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.coding.budget import Budget
from coded_runtime.solve.methods.algorithm import Algorithm
from coded_runtime.solve.plan import Shape


@dataclass(frozen=True)
class Costs:
    """Times are seconds for one gradient. ``spectrum`` holds the leading singular values."""

    shape: Shape
    budget: Budget
    times: RoundTimes
    spectrum: Array
    algorithm: Algorithm

    def ratio(self, rank: int) -> float:
        """sigma_1 / sigma_(rank + 1): how much more slowly the later layers' gradient changes."""
        following = float(self.spectrum[min(rank, len(self.spectrum) - 1)])
        return float(self.spectrum[0]) / following if following else math.inf

    def exact(self, replies: int) -> float:
        return self._gradient(replies, self.shape.entries)

    def cheap(self, replies: int, rank: int) -> float:
        return self._gradient(replies, rank * self.shape.columns)

    def _gradient(self, replies: int, entries: int) -> float:
        first = self.times.cost(replies, entries * self.times.workers / replies)
        return first + (first if self.shape.transposed else self.times.seconds_per_entry * entries)
