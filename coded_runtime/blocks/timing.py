"""The planner's picture of how long a round takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.delays.models import DelayModel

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
    row_waits: tuple[float, ...] = ()
    """What each row on one worker adds to ``waits``, if the delays grow with the work."""

    @classmethod
    def from_samples(cls, reply_times: Array, source: str) -> RoundTimes:
        """Average the order statistics of a rounds x workers table of reply times."""
        return cls(tuple(np.sort(reply_times, axis=1).mean(axis=0).tolist()), source)

    @classmethod
    def from_delays(cls, waits: Array, source: str) -> RoundTimes:
        """The waits of a delay model, as live workers would show them."""
        return cls(tuple((waits + LIVE_ROUND_OVERHEAD).tolist()), source)

    @classmethod
    def from_model(
        cls,
        model: DelayModel,
        workers: int,
        overhead: float = LIVE_ROUND_OVERHEAD,
        seconds_per_entry: float = LIVE_SECONDS_PER_ENTRY,
    ) -> RoundTimes:
        model.check(workers)
        waits = model.expected_waits(workers)
        if model.per_row:
            return cls((overhead,) * workers, str(model), seconds_per_entry, tuple(waits.tolist()))
        return cls(tuple((waits + overhead).tolist()), str(model), seconds_per_entry)

    @property
    def workers(self) -> int:
        return len(self.waits)

    def cost(self, replies: int, coded_entries: float, coded_rows: float = 0.0) -> float:
        """Seconds for a round that multiplies so many entries and rows over all the workers."""
        work = self.seconds_per_entry * coded_entries
        if self.row_waits:
            work += self.row_waits[replies - 1] * coded_rows
        return self.waits[replies - 1] + work / self.workers
