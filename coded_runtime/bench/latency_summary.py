"""What a table of reply times says about each worker and each number of replies."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from coded_runtime.arrays import Array
from coded_runtime.bench.latency import Latencies
from coded_runtime.delays.models import NoDelay

_FALSE_ALARM = 1e-3
_SLOW_FACTOR = 1.5
_SLOW_SECONDS = 1e-3  # the order of the broadcast alone explains smaller differences
_STRETCHES = 4


class Spread(NamedTuple):
    """Seconds, over the values that exist; NaN if there are none."""

    mean: float
    p50: float
    p95: float
    p99: float


class WorkerSummary(NamedTuple):
    worker: int
    name: str | None
    missed: int
    slow: bool
    total: Spread
    compute: Spread
    delay: Spread
    transport: Spread


class WaitSummary(NamedTuple):
    replies: int
    theory: float
    """The model's mean delay, or NaN where it has no closed form."""
    injected: float
    """The same mean, over the delays that the workers reported."""
    measured: Spread
    coded: Spread
    missed: int


def spread(seconds: Array) -> Spread:
    seen = seconds[np.isfinite(seconds)]
    if not seen.size:
        return Spread(*[math.nan] * 4)
    return Spread(float(seen.mean()), *np.percentile(seen, [50, 95, 99]).tolist())


def summarise_workers(data: Latencies) -> list[WorkerSummary]:
    slow = slow_workers(data.total)
    tables = (data.total, data.compute, data.delay, data.transport)
    missed = np.isnan(data.total).sum(axis=0).tolist()
    return [
        WorkerSummary(slot, name, missed[slot], slot in slow, *(spread(t[:, slot]) for t in tables))
        for slot, name in enumerate(data.names)
    ]


def summarise_waits(data: Latencies) -> list[WaitSummary]:
    theory = None if isinstance(data.model, NoDelay) else data.model.theory(data.workers)
    waits, delays = data.waits, np.sort(data.delay, axis=1)
    return [
        WaitSummary(
            replies=index + 1,
            theory=math.nan if theory is None else float(theory[index]),
            injected=spread(delays[:, index]).mean,
            measured=spread(waits[:, index]),
            coded=spread(data.coded.get(index + 1, np.empty(0))),
            missed=int(np.isnan(waits[:, index]).sum()),
        )
        for index in range(data.workers)
    ]


def slow_workers(times: Array) -> list[int]:
    """Workers that are slow throughout, beside one from the fastest quarter.

    The median must be clearly longer, and the worker must be the later of the two in most rounds of
    every stretch. A sign test, corrected for all pairs, rules out luck.
    """
    rounds, workers = times.shape
    times = np.where(np.isnan(times), np.inf, times)
    medians = np.median(times, axis=0)
    typical = np.argsort(medians)[(workers - 1) // 4]
    limit = max(_SLOW_FACTOR * medians[typical], medians[typical] + _SLOW_SECONDS)
    later = times > times[:, [typical]]
    return [
        slot
        for slot in range(workers)
        if medians[slot] > limit
        and bdtrc(later[:, slot].sum() - 1, rounds, 0.5) < _FALSE_ALARM / workers**2
        and all(part.mean() > 0.5 for part in np.array_split(later[:, slot], _STRETCHES))
    ]
