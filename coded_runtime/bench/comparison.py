"""Solve one lasso under several schemes, on one pool and with the same seeded delays."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from coded_runtime.bench.scoring import Curve, Snapshots, Task
from coded_runtime.blocks.coded import CodedOperator
from coded_runtime.blocks.copies import BASELINES, CopiedMatrix
from coded_runtime.blocks.simulator import Simulator
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.cluster.cluster import Cluster
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.solve.result import Result

SCHEMES = ("uncoded", *BASELINES, "mds", "sequential", "anchored", "auto")

_WARM_UP_ITERATIONS = 20


class Run(NamedTuple):
    scheme: str
    seed: int
    result: Result
    storage: float
    """Stored rows over source rows."""
    curve: Curve

    @property
    def ran_as(self) -> str:
        """The planner may fall back to a simpler scheme than the one asked for."""
        return self.scheme if self.scheme in BASELINES else self.result.scheme


class Standing(NamedTuple):
    """One scheme over its repeats. Solve times are NaN unless every repeat converged."""

    scheme: str
    ran_as: str
    repeats: int
    converged: int
    median_seconds: float
    min_seconds: float
    max_seconds: float
    speed_up: float
    storage: float
    setup_seconds: float
    rounds: float


class SchemeBackend:
    """The pool as one scheme uses it.

    Its round times are measured beforehand: a probe would use up some of the seeded delays.
    """

    def __init__(self, pool: Cluster | Simulator, scheme: str, times: RoundTimes) -> None:
        self.workers, self.now = pool.workers, pool.now
        self._pool, self._baseline, self._times = pool, BASELINES.get(scheme), times
        self.copies: list[CopiedMatrix] = []

    def scatter(self, layers: Sequence[Any], *, stacked: bool = False) -> CodedOperator:
        if self._baseline is None:
            return self._pool.scatter(layers, stacked=stacked)
        self.copies.append(self._baseline(self._pool, layers, stacked))
        return self.copies[-1]

    def round_times(self) -> RoundTimes:
        return self._times


def check_schemes(schemes: Sequence[str], workers: int) -> None:
    for scheme in schemes:
        if scheme not in SCHEMES:
            raise InputError(f"{scheme!r} is not a scheme; use {', '.join(SCHEMES)}")
        if scheme in BASELINES and workers < 2:
            raise InputError(f"{scheme} needs at least 2 workers; leave it out with --schemes")
    if len(set(schemes)) < len(schemes):
        raise InputError(f"a scheme is named twice in {','.join(schemes)}")


def compare_schemes(
    pool: Cluster | Simulator,
    task: Task,
    schemes: Sequence[str],
    seeds: Sequence[int],
    **options: Any,
) -> Iterator[Run]:
    """Yield a run for each seed of the pool's delay model, and each scheme.

    ``options`` are those of ``solve_lasso``. Schemes take turns, so that a change in the machine's
    load falls on all of them. It stops after a run that lost its workers.
    """
    check_schemes(schemes, pool.workers)
    model, times = pool.delay, pool.round_times()

    def solve(scheme: str, **changes: Any) -> tuple[Result, float]:
        backend = SchemeBackend(pool, scheme, times)
        own = options | changes | {"scheme": "uncoded" if scheme in BASELINES else scheme}
        if scheme != "sequential":
            own.pop("schedule", None)
        result = task.solve(cluster=backend, **own)
        return result, max((c.redundancy for c in backend.copies), default=result.redundancy)

    try:
        pool.set_delay(None)
        for scheme in schemes:
            result, _ = solve(scheme, max_iter=_WARM_UP_ITERATIONS)
            if result.status == "workers_lost":
                raise WorkersLostError(result.message, result.missing_workers)
        for seed in seeds:
            for scheme in schemes:
                pool.set_delay(model, seed)
                snapshots = Snapshots(task.size)
                result, storage = solve(scheme, callback=snapshots)
                yield Run(scheme, seed, result, storage, task.curve(snapshots, result))
                if result.status == "workers_lost":
                    return
    finally:
        if isinstance(pool, Simulator) or not pool.master.closed:
            pool.set_delay(model)


def by_scheme(runs: Sequence[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(run.scheme, []).append(run)
    return groups


def standings(runs: Sequence[Run]) -> list[Standing]:
    groups = by_scheme(runs)
    uncoded = statistics.median(_solve_times(groups.get("uncoded", [])))
    table = []
    for scheme, group in groups.items():
        seconds = _solve_times(group)
        median = statistics.median(seconds)
        table.append(
            Standing(
                scheme=scheme,
                ran_as=group[0].ran_as,
                repeats=len(group),
                converged=sum(run.result.converged for run in group),
                median_seconds=median,
                min_seconds=min(seconds),
                max_seconds=max(seconds),
                speed_up=uncoded / median if median else math.nan,
                storage=max(run.storage for run in group),
                setup_seconds=statistics.median(run.result.setup_seconds for run in group),
                rounds=statistics.median(sum(run.result.rounds.values()) for run in group),
            )
        )
    return table


def _solve_times(runs: Sequence[Run]) -> list[float]:
    # A median over the runs that happened to finish would flatter the scheme.
    if runs and all(run.result.converged for run in runs):
        return [run.result.solve_seconds for run in runs]
    return [math.nan]
