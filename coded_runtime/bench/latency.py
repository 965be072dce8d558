"""Record every worker's reply time, time coded rounds under the same delays, and summarise both."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter, sleep
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.bench.rounds import Rounds, time_rounds
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.delays.models import DelayModel, NoDelay
from coded_runtime.errors import ClusterError, DecodeError, InputError
from coded_runtime.machine import available_memory
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.rounds.stored import Arrival, StoredBlocks

logger = logging.getLogger(__name__)

_WARM_UP_ROUNDS = 5
_LOOK_UP_SECONDS = 0.1
_SETTLE_SECONDS = 0.05  # workers draw their first delays now, and not in the first round
_FALSE_ALARM = 1e-3
_SLOW_FACTOR = 1.5
_SLOW_SECONDS = 1e-3  # the order of the broadcast alone explains smaller differences
_PERIODS = 4
_PAUSE_SECONDS, _PAUSE_FACTOR, _FEWEST_PAUSES, _PAUSED_SHARE = 0.02, 5.0, 3, 0.25
_STALL_SECONDS, _STALL_FACTOR = 0.25, 20.0


@dataclass(frozen=True)
class Workload:
    """The rounds to measure. In each, every worker multiplies a ``rows`` x ``columns`` block."""

    rounds: int = 300
    rows: int = 10
    columns: int = 500
    coded_rounds: int = 300
    """How many coded rounds are timed for each number of replies."""
    round_timeout: float = 30.0
    seed: int = 0
    scheme_rounds: int = 0
    """How many rounds are timed for each of the schemes uncoded, mds and partial."""
    redundancy: float = DEFAULT_REDUNDANCY
    """The storage bound of those schemes."""

    def check(self, workers: int) -> None:
        for name in ("rounds", "rows", "columns"):
            as_count(getattr(self, name), name, 1)
        as_count(self.coded_rounds, "coded rounds")
        as_count(self.scheme_rounds, "scheme rounds")
        as_number(self.redundancy, "redundancy", 1.0)
        as_number(self.round_timeout, "the round timeout", strict=True)
        entries = 5 * self.rows * self.columns + 8 * self.rounds + self.coded_rounds
        if (needed := 8 * workers * entries) > available_memory():
            raise InputError(
                f"these blocks and rounds need {needed / 1e9:.1f} GB, which is not free"
            )


@dataclass
class Latencies:
    """Reply times in seconds, as tables of rounds x workers. A reply that never came is NaN."""

    total: Array
    compute: Array
    delay: Array
    model: DelayModel
    names: list[str | None]
    coded: dict[int, Array] = field(default_factory=dict)
    """The times of coded rounds, decoding included, by the replies that they waited for."""
    failure: str = ""
    """Why the measurement ended early, if it did."""
    needed_parity: dict[int, float] = field(default_factory=dict)
    """The share of each level's coded rounds that had more to do than to copy stripes."""
    rows: int = 1
    """How many rows each worker multiplied in a round."""
    schemes: list[Rounds] = field(default_factory=list)
    """Each scheme's rounds on a matrix that has all the workers' rows."""

    @property
    def workers(self) -> int:
        return int(self.total.shape[1])

    @property
    def transport(self) -> Array:
        """The time that a worker did not measure: on the wire, in queues, or waiting for a core."""
        return np.maximum(self.total - self.compute - self.delay, 0.0)

    @property
    def waits(self) -> Array:
        """Each round's reply times, sorted, so that column l - 1 is the wait for l replies."""
        return np.sort(self.total, axis=1)

    @property
    def common_rounds(self) -> int:
        """How many rounds every pass has run. Only means over these meet the same delays."""
        return min(map(len, (self.total, *self.coded.values())))


def measure_latency(
    cluster: Cluster, workload: Workload, advance: Callable[[], object] = lambda: None
) -> Latencies:
    """Measure under the cluster's delay model. ``advance`` is called after every round."""
    workers, model = cluster.workers, cluster.delay
    workload.check(workers)
    rng = np.random.default_rng(workload.seed)
    block = rng.standard_normal((workload.rows, workload.columns))
    z = rng.standard_normal(workload.columns)
    table = np.full((3, workload.rounds, workers), np.nan)
    done, failure = 0, ""
    coded: dict[int, Array] = {}
    parity: dict[int, float] = {}
    schemes: list[Rounds] = []
    blocks = cluster.store([[block]] * workers)
    gather = partial(_gather, cluster, blocks, z, workload.round_timeout, set())
    try:
        _warm_up(cluster, workload.seed, gather)
        while done < workload.rounds:
            for slot, *seconds in gather():
                table[:, done, slot] = seconds
            done += 1
            advance()
        # A coded round has no timeout, so it may only ask for what every round above gave.
        reliable = int(np.isfinite(table[0]).sum(axis=1).min())
        for level in range(1, reliable + 1 if workload.coded_rounds else 0):
            if level <= sum(not blocks.absence(slot) for slot in range(workers)):
                try:
                    timed = _time_coded(cluster, workload, block, z, level, advance)
                    coded[level], parity[level] = timed
                except DecodeError as error:
                    logger.warning("coded rounds at %d replies are left out: %s", level, error)
        present = not any(map(blocks.absence, range(workers)))
        if workload.scheme_rounds and reliable == workers and present:
            matrix = np.tile(block, (workers, 1))
            rounds, bound = workload.scheme_rounds, workload.redundancy
            schemes = time_rounds(cluster, matrix, rounds, workload.seed, advance, redundancy=bound)
    except ClusterError as error:
        if not done:
            raise
        failure = str(error)
    finally:
        blocks.free()
    if np.isnan(table[0]).all():
        raise ClusterError(f"no reply came within the round timeout, {workload.round_timeout:g} s")
    total, compute, delay = table[:, :done]
    names = cluster.names
    return Latencies(
        total, compute, delay, model, names, coded, failure, parity, workload.rows, schemes
    )


def _warm_up(cluster: Cluster, seed: int, one_round: Callable[[], object]) -> None:
    """Run a few rounds with no delay, then start the delays from their beginning."""
    model = cluster.delay
    cluster.set_delay(None)
    try:
        for _ in range(_WARM_UP_ROUNDS):
            one_round()
    finally:
        cluster.set_delay(model, seed)
    if not isinstance(model, NoDelay):
        sleep(_SETTLE_SECONDS)


def _gather(
    cluster: Cluster, blocks: StoredBlocks, z: Array, timeout: float, given_up: set[int]
) -> list[Arrival]:
    """Run one round and wait even for silent workers, since their stalls are to be measured.

    A worker that outlasts the timeout joins ``given_up``, and is left out while it stays silent.
    """

    def awaited(slot: int) -> bool:
        if not blocks.absence(slot):
            return True
        return slot not in given_up and cluster.status().states[slot] != "lost"

    slots = range(cluster.workers)
    pending, deadline = blocks.round(z, 0, 1), perf_counter() + timeout
    replies: dict[int, Array] = {}
    while (left := deadline - perf_counter()) > 0:
        expected = sum(slot in replies or awaited(slot) for slot in slots)
        if replies and len(replies) >= expected:
            break
        if expected:
            replies = pending.wait(expected, min(left, _LOOK_UP_SECONDS))
        else:  # this raises unless some worker comes back in time
            replies = pending.wait(1)
    given_up.clear()
    given_up.update(slot for slot in slots if slot not in replies)
    return pending.arrivals


def _time_coded(
    cluster: Cluster,
    workload: Workload,
    block: Array,
    z: Array,
    level: int,
    advance: Callable[[], object],
) -> tuple[Array, float]:
    layers = [block[:0]] * cluster.workers
    layers[level - 1] = np.tile(block, (level, 1))  # each worker's share is one block again
    seconds, needed_parity = np.empty(workload.coded_rounds), 0
    with cluster.scatter(layers) as matrix:
        _warm_up(cluster, workload.seed, lambda: matrix.matvec(z, level))
        for number in range(len(seconds)):
            started = perf_counter()
            matrix.matvec(z, level)
            seconds[number] = perf_counter() - started
            # The first workers hold the stripes themselves.
            needed_parity += sum(arrival.slot < level for arrival in matrix.arrivals) < level
            advance()
    return seconds, needed_parity / len(seconds)


class TimeStatistics(NamedTuple):
    """The mean and percentiles of some times, in seconds. They are NaN if there are no times."""

    mean: float
    p50: float
    p95: float
    p99: float
    longest: float


class Stall(NamedTuple):
    round: int
    seconds: float


class Pauses(NamedTuple):
    """The replies of a worker that took far longer than its usual ones, again and again."""

    times: int
    seconds: float
    """The median length of one."""
    share: float
    """Their share of the time of all rounds."""


class WorkerSummary(NamedTuple):
    worker: int
    name: str | None
    missed: int
    slow: bool
    total: TimeStatistics
    compute: TimeStatistics
    delay: TimeStatistics
    transport: TimeStatistics
    stalls: list[Stall]
    pauses: Pauses | None


class WaitSummary(NamedTuple):
    replies: int
    theory: float
    """The model's mean delay, or NaN where it has no closed form."""
    injected: float
    """The mean wait for so many replies, by the delays that the workers reported."""
    measured: TimeStatistics
    coded: TimeStatistics
    missed: int
    rounds: int
    """The figures above are over this many first rounds, which every pass has run."""
    needed_parity: float


def time_statistics(seconds: Array) -> TimeStatistics:
    seen = seconds[np.isfinite(seconds)]
    if not seen.size:
        return TimeStatistics(*[math.nan] * 5)
    return TimeStatistics(float(seen.mean()), *np.percentile(seen, [50, 95, 99, 100]).tolist())


def summarise_workers(data: Latencies) -> list[WorkerSummary]:
    slow, pauses, summaries = slow_workers(data.total), pausing_workers(data.total), []
    for slot, name in enumerate(data.names):
        times = data.total[:, slot]
        missed = int(np.isnan(times).sum())
        parts = (data.total, data.compute, data.delay, data.transport)
        total, compute, delay, transport = (time_statistics(part[:, slot]) for part in parts)
        limit = max(_STALL_SECONDS, _STALL_FACTOR * total.p50)
        stalls = [Stall(int(k), float(times[k])) for k in np.flatnonzero(times > limit)]
        throughout = slot in slow and 2 * missed < len(times)  # or else it was gone, not slow
        found = total, compute, delay, transport, stalls, pauses.get(slot)
        summaries.append(WorkerSummary(slot, name, missed, throughout, *found))
    return summaries


def summarise_waits(data: Latencies) -> list[WaitSummary]:
    theory = None if isinstance(data.model, NoDelay) else data.model.theory(data.workers)
    rows, rounds = data.rows if data.model.per_row else 1, data.common_rounds
    waits, delays = data.waits[:rounds], np.sort(data.delay[:rounds], axis=1)
    return [
        WaitSummary(
            replies=index + 1,
            theory=math.nan if theory is None else rows * float(theory[index]),
            injected=time_statistics(delays[:, index]).mean,
            measured=time_statistics(waits[:, index]),
            coded=time_statistics(data.coded.get(index + 1, np.empty(0))[:rounds]),
            missed=int(np.isnan(waits[:, index]).sum()),
            rounds=rounds,
            needed_parity=data.needed_parity.get(index + 1, math.nan),
        )
        for index in range(data.workers)
    ]


def slow_workers(times: Array) -> list[int]:
    """Find the workers that are slow throughout, compared with one from the fastest quarter.

    The median must be clearly longer, and the worker must be the later of the two in most rounds of
    every period. A sign test, corrected for all pairs, rules out luck.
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
        and all(part.mean() > 0.5 for part in np.array_split(later[:, slot], _PERIODS))
    ]


def pausing_workers(times: Array) -> dict[int, Pauses]:
    """Find the workers that are usually quick, but are held up for much of the time.

    Every round waits for such a worker, so few of its replies are slow, and its median hides them.
    It must pause far more often than the typical worker does.
    """
    times = np.nan_to_num(times)
    usual = np.maximum(np.median(times, axis=0), np.median(times))
    paused = times > np.maximum(_PAUSE_FACTOR * usual, usual + _PAUSE_SECONDS)
    counts, found = paused.sum(axis=0), {}
    shares = (times * paused).sum(axis=0) / (times.max(axis=1).sum() or 1.0)
    for slot in np.flatnonzero((counts >= _FEWEST_PAUSES) & (shares >= _PAUSED_SHARE)).tolist():
        typical = np.median(np.delete(counts, slot)) if len(counts) > 1 else 0.0
        if counts[slot] > 3 * typical + 2 * math.sqrt(typical):
            length = float(np.median(times[paused[:, slot], slot]))
            found[slot] = Pauses(int(counts[slot]), length, float(shares[slot]))
    return found
