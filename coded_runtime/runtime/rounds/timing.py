"""The planner's picture of how long a round takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.delays.models import DelayModel
from coded_runtime.runtime.rounds.grid import WORTH_PIECES

# Rough costs on current hardware. They only decide between plans when delays are small too.
LIVE_ROUND_OVERHEAD = 4e-4
LIVE_MESSAGE_SECONDS = 1e-4
LIVE_SECONDS_PER_ENTRY = 5e-10


@dataclass(frozen=True)
class RoundTimes:
    """Expected times of rounds.

    ``waits[l - 1]`` is the mean wait for l empty replies, in seconds.
    """

    waits: tuple[float, ...]
    source: str
    """Where the waits come from, in words."""
    seconds_per_entry: float = LIVE_SECONDS_PER_ENTRY
    """The seconds that each matrix entry on one worker adds to a round."""
    row_waits: tuple[float, ...] = ()
    """What each row on one worker adds to ``waits``, if the delays grow with the work."""
    shared_waits: tuple[float, ...] = ()
    """The least possible time under delays that are spread, where l replies would do.

    It takes the place of ``row_waits`` if there are any, and otherwise of ``waits``.
    """
    own_first: bool = False
    """Whether rounds that are long enough for pieces take the ``shared_waits``."""
    overhead: float = LIVE_ROUND_OVERHEAD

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
        shared = least_times(model.sample(workers)).mean(axis=0) if model.is_spread else waits[:0]
        if model.per_row:
            by_row = tuple(waits.tolist()), tuple(shared.tolist())
            return cls(
                (overhead,) * workers, str(model), seconds_per_entry, *by_row, overhead=overhead
            )
        plain, spread = (tuple((each + overhead).tolist()) for each in (waits, shared))
        return cls(plain, str(model), seconds_per_entry, (), spread, overhead=overhead)

    def in_pieces(self) -> RoundTimes:
        """The times of rounds that take own rows first.

        Such rounds also skip the parities' arithmetic when nobody is late, which is not counted on.
        """
        return replace(self, own_first=True)

    @property
    def workers(self) -> int:
        return len(self.waits)

    def cost(self, replies: int, coded_entries: float, coded_rows: float = 0.0) -> float:
        """Seconds for a round that multiplies so many entries and rows over all the workers."""
        work = self.seconds_per_entry * coded_entries
        waits, scale = (
            (self.row_waits, coded_rows / self.workers) if self.row_waits else (self.waits, 1)
        )
        on_parities = (1 - replies / self.workers) * scale * waits[0]
        if self.own_first and self.shared_waits and on_parities > WORTH_PIECES * self.overhead:
            waits = self.shared_waits
        fixed = self.waits[replies - 1] if self.row_waits else 0.0
        return fixed + scale * waits[replies - 1] + work / self.workers


def least_times(block_seconds: Array) -> Array:
    """The least times of rounds, from a rounds x workers table of seconds for a whole block.

    Column l - 1 is the time in which the workers together get through l blocks' worth, while none
    does more than its own.
    """
    ordered = np.sort(np.maximum(block_seconds, 1e-200), axis=1)
    workers = ordered.shape[1]
    # When worker j finishes, those before it have done a block each, and the others their shares.
    speeds = np.cumsum(1 / ordered[:, ::-1], axis=1)[:, ::-1]
    done = np.arange(workers) + ordered * speeds
    times = np.empty_like(ordered)
    for row, (blocks, moments) in enumerate(zip(done, ordered, strict=True)):
        times[row] = np.interp(np.arange(1, workers + 1), np.r_[0, blocks], np.r_[0, moments])
    return times
