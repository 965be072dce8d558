"""Measure the wait for each number of replies with a few empty rounds."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from coded_runtime.blocks.backend import Backend
from coded_runtime.blocks.timing import RoundTimes

_MOST_ROUNDS = 20
_FEWEST_ROUNDS = 3
_BUDGET_SECONDS = 0.5
_GRACE_SECONDS = 0.25


def probe_round_times(cluster: Backend) -> RoundTimes:
    """A worker that lags far behind the first is not waited for, and counts as twice that late."""
    workers = cluster.workers
    table: list[list[float]] = []
    with cluster.store([[np.ones((1, 1))]] * workers) as blocks:
        started = perf_counter()
        while len(table) < _FEWEST_ROUNDS or (
            len(table) < _MOST_ROUNDS and perf_counter() - started < _BUDGET_SECONDS
        ):
            probe = blocks.round(np.ones(1), 0, 1)
            probe.wait(1)
            limit = max(_GRACE_SECONDS, 10 * probe.arrivals[0].seconds)
            probe.wait(workers, timeout=limit)
            times = [arrival.seconds for arrival in probe.arrivals]
            table.append(times + [2 * limit] * (workers - len(times)))
    return RoundTimes.from_samples(np.array(table), f"{len(table)} probe rounds")
