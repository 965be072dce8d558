"""Measure the wait for each number of replies with a few empty rounds."""

from __future__ import annotations

from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.rounds.activity import untallied
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.rounds.timing import RoundTimes

_MOST_ROUNDS = 20
_FEWEST_ROUNDS = 3
_BUDGET_SECONDS = 0.5
_GRACE_SECONDS = 0.25
_LAG_FACTOR = 10
_SHORTEST_STALL_SECONDS = 0.02
_RECENT_SECONDS = 30.0


@dataclass(frozen=True)
class ProbedTimes(RoundTimes):
    """Measured waits, which describe the pool only for as long as it behaves as it did."""

    taken: float = field(default_factory=perf_counter)
    absent: tuple[int, ...] = ()
    """The slots whose workers were silent or missing."""
    stall_seconds: float | None = None
    """The seconds after which a reply counts as stalled, or None if no reply did."""

    def still_hold(self, cluster: Backend) -> bool:
        """Whether these waits are recent and, if they saw a stall, a fresh round stalls too."""
        if perf_counter() - self.taken > _RECENT_SECONDS:
            return False
        if self.stall_seconds is None:
            return True
        with untallied(), _empty_blocks(cluster) as blocks:
            replies = blocks.round(np.ones(1), 0, 1).wait(cluster.workers, self.stall_seconds)
        return len(replies) < cluster.workers


def probe_round_times(cluster: Backend) -> ProbedTimes:
    """Time some empty rounds. A reply that is far too late counts as twice the time limit."""
    workers = cluster.workers
    table: list[list[float]] = []
    with untallied(), _empty_blocks(cluster) as blocks:
        started = perf_counter()
        while len(table) < _FEWEST_ROUNDS or (
            len(table) < _MOST_ROUNDS and perf_counter() - started < _BUDGET_SECONDS
        ):
            probe = blocks.round(np.ones(1), 0, 1)
            probe.wait(1)
            limit = max(_GRACE_SECONDS, _LAG_FACTOR * probe.arrivals[0].seconds)
            probe.wait(workers, timeout=limit)
            times = [arrival.seconds for arrival in probe.arrivals]
            table.append(times + [2 * limit] * (workers - len(times)))
    samples = np.array(table)
    stall = max(_SHORTEST_STALL_SECONDS, _LAG_FACTOR * float(np.median(samples[:, 0])))
    means = RoundTimes.from_samples(samples, f"{len(table)} probe rounds")
    return ProbedTimes(
        means.waits, means.source, stall_seconds=stall if samples.max() > stall else None
    )


def _empty_blocks(cluster: Backend) -> StoredBlocks:
    return cluster.store([[np.ones((1, 1))]] * cluster.workers)
