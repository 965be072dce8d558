"""The planner's picture of how long a round takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coded_runtime.arrays import Array

# Rough costs on current hardware. They only decide between plans when delays are small too.
LIVE_ROUND_OVERHEAD = 4e-4
LIVE_SECONDS_PER_ENTRY = 5e-10


@dataclass(frozen=True)
class RoundTimes:
    """``waits[l - 1]`` is the mean wait for l replies to an empty request, in seconds."""

    waits: tuple[float, ...]
    source: str
    """Where the waits come from, in words."""
    seconds_per_entry: float = LIVE_SECONDS_PER_ENTRY
    """What each matrix entry on one worker adds."""

    @classmethod
    def from_samples(cls, reply_times: Array, source: str) -> RoundTimes:
        """Average the order statistics of a rounds x workers table of reply times."""
        return cls(tuple(np.sort(reply_times, axis=1).mean(axis=0).tolist()), source)

    @classmethod
    def from_delays(cls, waits: Array, source: str) -> RoundTimes:
        """The waits of a delay model, as live workers would show them."""
        return cls(tuple((waits + LIVE_ROUND_OVERHEAD).tolist()), source)

    @property
    def workers(self) -> int:
        return len(self.waits)

    def cost(self, replies: int, coded_entries: float) -> float:
        """Seconds for a round that multiplies ``coded_entries`` entries over all workers."""
        return self.waits[replies - 1] + self.seconds_per_entry * coded_entries / self.workers
