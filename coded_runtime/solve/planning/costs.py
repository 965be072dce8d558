"""The planner's model of what one iteration costs under each scheme."""

from __future__ import annotations

import math
from dataclasses import dataclass

from coded_runtime.arrays import Array
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.solve.planning.plan import Shape

# Anchored blocks settle near 1.5 times the spectral ratio, and cost about a tenth more iterations
# than exact gradients do. Blocks longer than this gain little more and overshoot the finish.
_STEPS_PER_RATIO = 1.5
_USEFUL_STEPS = 64.0
_EXTRA_ITERATIONS = 1.1
_PRECONDITIONER_POWER = 0.25


@dataclass(frozen=True)
class Costs:
    """Seconds for one iteration. ``spectrum`` holds the leading singular values."""

    shape: Shape
    times: RoundTimes
    spectrum: Array
    algorithm: str

    def ratio(self, rank: int) -> float:
        """sigma_1 / sigma_(rank + 1): how much more slowly the later layers' gradient changes."""
        following = float(self.spectrum[min(rank, len(self.spectrum) - 1)])
        return float(self.spectrum[0]) / following if following else math.inf

    def steps(self, rank: int) -> float:
        """Cheap steps expected between two exact rounds."""
        reach = min(self.ratio(rank), _USEFUL_STEPS) ** (2 if self.algorithm == "ista" else 1)
        return min(_STEPS_PER_RATIO * (reach - 1) + 1, _USEFUL_STEPS)

    def exact(self, replies: int) -> float:
        return self._gradient(replies, self.shape.entries)

    def cheap(self, replies: int, rank: int) -> float:
        return self._gradient(replies, rank * self.shape.columns)

    def anchored(self, cheap_replies: int, rank: int, exact_replies: int) -> float:
        cheap = self.cheap(cheap_replies, rank)
        if self.algorithm == "admm":
            # Each conjugate-gradient step costs a round of both kinds, and fewer are needed. The
            # penalty already damps the spectrum, so the saving is far below the full ratio.
            saving: float = min(self.ratio(rank), _USEFUL_STEPS) ** _PRECONDITIONER_POWER
            return (cheap + self.exact(exact_replies)) / saving
        return _EXTRA_ITERATIONS * (cheap + self.exact(exact_replies) / self.steps(rank))

    def _gradient(self, replies: int, entries: int) -> float:
        first = self.times.cost(replies, entries * self.times.workers / replies)
        return first + (first if self.shape.transposed else self.times.seconds_per_entry * entries)
