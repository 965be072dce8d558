"""Solve one lasso under several schemes, on one pool and with the same seeded delays."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from coded_runtime.bench.scoring import Curve, Snapshots, Task
from coded_runtime.blocks.simulator import Simulator
from coded_runtime.cluster.cluster import Cluster
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.solve.methods.registry import AUTO, SCHEMES
from coded_runtime.solve.methods.sequential import Scheduled
from coded_runtime.solve.result import Result

_WARM_UP_ITERATIONS = 20


class Run(NamedTuple):
    scheme: str
    seed: int
    result: Result
    curve: Curve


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


def check_schemes(schemes: Sequence[str]) -> None:
    for scheme in schemes:
        if scheme not in (AUTO, *SCHEMES):
            raise InputError(f"{scheme!r} is not a scheme; use {', '.join([*SCHEMES, AUTO])}")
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
    check_schemes(schemes)
    model, schedule = pool.delay, options.pop("schedule", None)

    def solve(scheme: str, **changes: Any) -> Result:
        own = {"scheme": scheme, "schedule": schedule if scheme == Scheduled.name else None}
        return task.solve(cluster=pool, **(options | own | changes))

    try:
        pool.set_delay(None)
        for scheme in schemes:
            result = solve(scheme, max_iter=_WARM_UP_ITERATIONS)
            if result.status == "workers_lost":
                raise WorkersLostError(result.message, result.missing_workers)
        pool.set_delay(model)
        pool.round_times()  # measured now, since a probe would use up some of the seeded delays
        for seed in seeds:
            for scheme in schemes:
                pool.set_delay(model, seed)
                snapshots = Snapshots(task.size)
                result = solve(scheme, callback=snapshots)
                yield Run(scheme, seed, result, task.curve(snapshots, result))
                if result.status == "workers_lost":
                    return
    finally:
        if not pool.closed:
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
                ran_as=group[0].result.scheme,
                repeats=len(group),
                converged=sum(run.result.converged for run in group),
                median_seconds=median,
                min_seconds=min(seconds),
                max_seconds=max(seconds),
                speed_up=uncoded / median if median else math.nan,
                storage=max(run.result.redundancy for run in group),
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
