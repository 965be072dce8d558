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
_STALL_SECONDS, _STALL_FACTOR = 0.25, 20.0


class Spread(NamedTuple):
    """Seconds, over the values that exist; NaN if there are none."""

    mean: float
    p50: float
    p95: float
    p99: float
    longest: float


class Stall(NamedTuple):
    round: int
    seconds: float


class WorkerSummary(NamedTuple):
    worker: int
    name: str | None
    missed: int
    slow: bool
    total: Spread
    compute: Spread
    delay: Spread
    transport: Spread
    stalls: list[Stall]


class WaitSummary(NamedTuple):
    replies: int
    theory: float
    """The model's mean delay, or NaN where it has no closed form."""
    injected: float
    """The same mean, over the delays that the workers reported."""
    measured: Spread
    coded: Spread
    missed: int
    rounds: int
    """The figures above are over this many first rounds, which every pass has run."""
    needed_parity: float


def spread(seconds: Array) -> Spread:
    seen = seconds[np.isfinite(seconds)]
    if not seen.size:
        return Spread(*[math.nan] * 5)
    return Spread(float(seen.mean()), *np.percentile(seen, [50, 95, 99, 100]).tolist())


def summarise_workers(data: Latencies) -> list[WorkerSummary]:
    slow, summaries = slow_workers(data.total), []
    for slot, name in enumerate(data.names):
        times = data.total[:, slot]
        missed = int(np.isnan(times).sum())
        parts = (data.total, data.compute, data.delay, data.transport)
        total, compute, delay, transport = (spread(part[:, slot]) for part in parts)
        limit = max(_STALL_SECONDS, _STALL_FACTOR * total.p50)
        stalls = [Stall(int(k), float(times[k])) for k in np.flatnonzero(times > limit)]
        throughout = slot in slow and 2 * missed < len(times)  # or else it was gone, not slow
        summaries.append(
            WorkerSummary(slot, name, missed, throughout, total, compute, delay, transport, stalls)
        )
    return summaries


def summarise_waits(data: Latencies) -> list[WaitSummary]:
    theory = None if isinstance(data.model, NoDelay) else data.model.theory(data.workers)
    rows, rounds = data.rows if data.model.per_row else 1, data.common_rounds
    waits, delays = data.waits[:rounds], np.sort(data.delay[:rounds], axis=1)
    return [
        WaitSummary(
            replies=index + 1,
            theory=math.nan if theory is None else rows * float(theory[index]),
            injected=spread(delays[:, index]).mean,
            measured=spread(waits[:, index]),
            coded=spread(data.coded.get(index + 1, np.empty(0))[:rounds]),
            missed=int(np.isnan(waits[:, index]).sum()),
            rounds=rounds,
            needed_parity=data.needed_parity.get(index + 1, math.nan),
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
