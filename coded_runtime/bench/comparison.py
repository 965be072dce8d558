"""Solve one lasso by several algorithms and schemes, on one pool and with the same delays.

A *case* is one algorithm under one scheme, and a *run* is one solve of a case. A *sweep* repeats
the comparison for several values of one setting.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import SolveOptions, check_options
from coded_runtime.arrays import as_number
from coded_runtime.bench.scoring import Curve, Snapshots, Task
from coded_runtime.coding.budget import layers_of
from coded_runtime.delays.faults import Faults
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.fit.result import Result
from coded_runtime.fit.solver import FewRounds
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.schemes import Replication, Uncoded
from coded_runtime.paper.sequential import Scheduled
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.simulator import Simulator

_WARM_UP_ITERATIONS = 20
_EQUAL_WITHIN = 1.02
_SMALLEST_CUT = 0.95
# Each setting's name on an axis, and its least value.
_SETTINGS = {
    "workers": ("workers", 1.0),
    "redundancy": ("storage bound of the coded schemes", 1.0),
    "delay": ("delays, as a multiple of the given ones", 0.0),
}


class Run(NamedTuple):
    scheme: str
    seed: int
    result: Result
    curve: Curve
    algorithm: str = "fista"
    swept: float | None = None
    """The value of the setting that a sweep changes."""


class CaseSummary(NamedTuple):
    """One algorithm and scheme over its repeats. Times are NaN unless every repeat converged."""

    scheme: str
    ran_as: str
    repeats: int
    converged: int
    median_seconds: float
    min_seconds: float
    max_seconds: float
    speed_up: float
    """The scheme's gain over the same algorithm without a code."""
    storage: float
    """Stored rows for each source row."""
    setup_seconds: float
    rounds: float
    algorithm: str
    algorithm_gain: float
    """The algorithm's gain over the first algorithm, when both run without a code."""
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
    faults: Faults | None = None,
    **options: Any,
) -> Iterator[Run]:
    """Yield a run for each seed of the pool's delay model, each algorithm and each scheme.

    ``options`` are those of ``solve_lasso``. The cases take turns, so that a change in the
    machine's load falls on all of them. It stops after a run that lost its workers. Each run
    meets the trace of ``faults`` from its start.
    """
    model, cases = pool.delay, list_cases(algorithms, schemes, options)

    def warm_up(case: Case) -> Result:
        result = task.solve(cluster=pool, **case.options | {"max_iter": _WARM_UP_ITERATIONS})
        if result.status == "workers_lost":
            raise WorkersLostError(result.message, result.missing_workers)
        return result

    try:
        pool.set_delay(None)
        if equal_storage:
            cases = at_equal_storage(cases, warm_up)
        for case in cases:
            warm_up(case)
        pool.set_delay(model)
        pool.round_times()  # measured now, since a probe would use up some of the seeded delays
        for seed in seeds:
            for algorithm, scheme, own in cases:
                pool.set_delay(model, seed)
                if faults:
                    pool.set_faults(faults)
                snapshots = Snapshots(task.size)
                result = task.solve(cluster=pool, callback=snapshots, **own)
                yield Run(scheme, seed, result, task.curve(snapshots, result), algorithm)
                if result.status == "workers_lost" and not faults:
                    return
    finally:
        if not pool.closed:
            pool.set_delay(model)


def group_runs(runs: Sequence[Run]) -> dict[tuple[float | None, str, str], list[Run]]:
    """Group the runs by swept value, algorithm and scheme."""
    groups: dict[tuple[float | None, str, str], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.swept, run.algorithm, run.scheme), []).append(run)
    return groups


def summarise_runs(runs: Sequence[Run]) -> list[CaseSummary]:
    groups, table = group_runs(runs), []
    for (swept, algorithm, scheme), group in groups.items():
        seconds, results = _solve_times(group), [run.result for run in group]
        median = statistics.median(seconds)
        baseline, uncoded = (
            statistics.median(_solve_times(groups.get((swept, name, "uncoded"), [])))
            for name in (runs[0].algorithm, algorithm)
        )
        table.append(
            CaseSummary(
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


class Case(NamedTuple):
    algorithm: str
    scheme: str
    options: dict[str, Any]
    """All the keywords with which this case is solved."""


def list_cases(
    algorithms: Sequence[str], schemes: Sequence[str], options: Mapping[str, Any]
) -> list[Case]:
    """List every pair of an algorithm and a scheme that can run.

    A schedule or a config is passed only to the schemes that can use it.
    """
    _check_names(algorithms, [*ALGORITHMS], "an algorithm")
    _check_names(schemes, [*SCHEMES, AUTO], "a scheme")
    schedule, cases = options.get("schedule"), []
    given: SolveOptions = {"config": options.get("config")}
    config = check_options(given).preferences.config
    few_rounds = {name for name in algorithms if isinstance(ALGORITHMS[name], FewRounds)}
    for algorithm in algorithms:
        # A config counts the columns for a few-round algorithm and the rows for any other.
        counted = algorithm not in few_rounds or len(few_rounds) == len(algorithms)
        for scheme in schemes:
            layered = scheme != AUTO and not SCHEMES[scheme].form
            if layered and algorithm in few_rounds:
                continue
            own = {**options, "algorithm": algorithm, "scheme": scheme, "config": None}
            own["schedule"] = schedule if scheme == Scheduled.name else None
            fits = scheme == AUTO or layered == (len(layers_of(config or ())) > 1)
            if config and counted and fits and _spends_a_budget(scheme):
                own |= {"config": config, "redundancy": None}
            cases.append(Case(algorithm, scheme, own))
    if idle := set(algorithms) - {case.algorithm for case in cases}:
        raise InputError(f"{min(idle)} stores one layer, so it cannot use {', '.join(schemes)}")
    for name in ("schedule", "config"):
        if options.get(name) is not None and all(e.options[name] is None for e in cases):
            raise InputError(f"none of the schemes {', '.join(schemes)} can use this {name}")
    return cases


def at_equal_storage(cases: Sequence[Case], trial: Callable[[Case], Result]) -> list[Case]:
    """Give each coded scheme the bytes that replication takes under the same algorithm.

    A parity of sparse rows is denser than they are, so the same bytes may hold fewer rows.
    """
    copies: dict[str, Result] = {}
    equal = []
    for case in cases:
        algorithm, scheme, options = case
        if _spends_a_budget(scheme) and not options["config"]:
            if algorithm not in copies:
                own = options | {"scheme": Replication.name, "schedule": None}
                copies[algorithm] = trial(Case(algorithm, Replication.name, own))
            bound, allowed = copies[algorithm].redundancy, _EQUAL_WITHIN * copies[algorithm].storage
            while True:
                case = case._replace(options=options | {"redundancy": bound})
                if (result := trial(case)).storage <= allowed or bound == 1:
                    break
                bound = max(1.0, _SMALLEST_CUT * min(bound, result.redundancy))
        equal.append(case)
    return equal


def _spends_a_budget(scheme: str) -> bool:
    """Whether a storage bound or a config affects a scheme. Uncoded and copying ones ignore it."""
    return not isinstance(SCHEMES.get(scheme), Uncoded)


def _check_names(names: Sequence[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not {kind}; use {', '.join(known)}")
    if len(set(names)) < len(names):
        raise InputError(f"{kind} is named twice in {','.join(names)}")


class Sweep(NamedTuple):
    setting: str
    values: list[float]

    @property
    def label(self) -> str:
        return _SETTINGS[self.setting][0]


def parse_sweep(text: str) -> Sweep:
    """Check text such as ``workers=4,8,16``."""
    setting, _, listed = (part.strip() for part in text.partition("="))
    try:
        numbers, least = [float(word) for word in listed.split(",")], _SETTINGS[setting][1]
    except (ValueError, KeyError):
        raise InputError(
            f"{text!r} is not a sweep; use workers=4,8, redundancy=1.25,2 or delay=0.5,1,2"
        ) from None
    values = sorted(
        {as_number(number, f"each swept value of {setting}", least) for number in numbers}
    )
    if setting == "workers" and any(value % 1 for value in values):
        raise InputError(f"a count of workers must be whole, unlike one of {listed}")
    return Sweep(setting, values)
