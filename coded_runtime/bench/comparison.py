"""Solve one lasso by several algorithms and schemes, on one pool and with the same delays."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from coded_runtime.bench.entrants import Entrant, at_equal_storage, enter
from coded_runtime.bench.scoring import Curve, Snapshots, Task
from coded_runtime.errors import WorkersLostError
from coded_runtime.fit.result import Result
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.simulator import Simulator

_WARM_UP_ITERATIONS = 20


class Run(NamedTuple):
    scheme: str
    seed: int
    result: Result
    curve: Curve
    algorithm: str = "fista"
    swept: float | None = None
    """The value of the setting that a sweep changes."""


class Standing(NamedTuple):
    """One algorithm and scheme over its repeats. Times are NaN unless every repeat converged."""

    scheme: str
    ran_as: str
    repeats: int
    converged: int
    median_seconds: float
    min_seconds: float
    max_seconds: float
    speed_up: float
    """What the scheme adds: the gain over the same algorithm, uncoded."""
    storage: float
    """Stored rows for each source row."""
    setup_seconds: float
    rounds: float
    algorithm: str
    algorithm_gain: float
    """What the algorithm gives uncoded, over the first algorithm uncoded."""
    true_storage: float
    spare_workers: int
    swept: float | None


def compare_schemes(
    pool: Cluster | Simulator,
    task: Task,
    schemes: Sequence[str],
    seeds: Sequence[int],
    algorithms: Sequence[str] = ("fista",),
    equal_storage: bool = False,
    **options: Any,
) -> Iterator[Run]:
    """Yield a run for each seed of the pool's delay model, each algorithm and each scheme.

    ``options`` are those of ``solve_lasso``. The entrants take turns, so that a change in the
    machine's load falls on all of them. It stops after a run that lost its workers.
    """
    model, entrants = pool.delay, enter(algorithms, schemes, options)

    def warm_up(entrant: Entrant) -> Result:
        result = task.solve(cluster=pool, **entrant.options | {"max_iter": _WARM_UP_ITERATIONS})
        if result.status == "workers_lost":
            raise WorkersLostError(result.message, result.missing_workers)
        return result

    try:
        pool.set_delay(None)
        if equal_storage:
            entrants = at_equal_storage(entrants, warm_up)
        for entrant in entrants:
            warm_up(entrant)
        pool.set_delay(model)
        pool.round_times()  # measured now, since a probe would use up some of the seeded delays
        for seed in seeds:
            for algorithm, scheme, own in entrants:
                pool.set_delay(model, seed)
                snapshots = Snapshots(task.size)
                result = task.solve(cluster=pool, callback=snapshots, **own)
                yield Run(scheme, seed, result, task.curve(snapshots, result), algorithm)
                if result.status == "workers_lost":
                    return
    finally:
        if not pool.closed:
            pool.set_delay(model)


def repeats_of(runs: Sequence[Run]) -> dict[tuple[float | None, str, str], list[Run]]:
    """The runs by swept value, algorithm and scheme."""
    groups: dict[tuple[float | None, str, str], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.swept, run.algorithm, run.scheme), []).append(run)
    return groups


def standings(runs: Sequence[Run]) -> list[Standing]:
    groups, table = repeats_of(runs), []
    for (swept, algorithm, scheme), group in groups.items():
        seconds, results = _solve_times(group), [run.result for run in group]
        median = statistics.median(seconds)
        baseline, uncoded = (
            statistics.median(_solve_times(groups.get((swept, name, "uncoded"), [])))
            for name in (runs[0].algorithm, algorithm)
        )
        table.append(
            Standing(
                scheme=scheme,
                ran_as=results[0].scheme,
                repeats=len(group),
                converged=sum(result.converged for result in results),
                median_seconds=median,
                min_seconds=min(seconds),
                max_seconds=max(seconds),
                speed_up=uncoded / median if median else math.nan,
                storage=max(result.redundancy for result in results),
                setup_seconds=statistics.median(result.setup_seconds for result in results),
                rounds=statistics.median(sum(result.rounds.values()) for result in results),
                algorithm=algorithm,
                algorithm_gain=baseline / uncoded if uncoded else math.nan,
                true_storage=max(result.storage for result in results),
                spare_workers=min(result.spare_workers for result in results),
                swept=swept,
            )
        )
    return table


def _solve_times(runs: Sequence[Run]) -> list[float]:
    # A median over the runs that happened to finish would flatter the scheme.
    if runs and all(run.result.converged for run in runs):
        return [run.result.solve_seconds for run in runs]
    return [math.nan]
