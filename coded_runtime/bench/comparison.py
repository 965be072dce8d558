"""Solve one problem by several algorithms and schemes, on one pool and with the same delays."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import SolveOptions, check_options
from coded_runtime.bench.runs import Run
from coded_runtime.bench.scoring import Task, fits_under
from coded_runtime.bench.workloads import WORKLOADS
from coded_runtime.coding.budget import layers_of
from coded_runtime.delays.faults import Faults
from coded_runtime.delays.models import DelayModel
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.fit.solver import FewRounds
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.products import gives_products
from coded_runtime.paper.schemes import Replication, Uncoded
from coded_runtime.paper.sequential import Scheduled
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.rounds.activity import Tally, tallying
from coded_runtime.runtime.simulator import Simulator

logger = logging.getLogger(__name__)

_WARM_UP_ITERATIONS = 20
_EQUAL_WITHIN = 1.02
_SMALLEST_CUT = 0.95


class Case(NamedTuple):
    """One algorithm under one scheme."""

    algorithm: str
    scheme: str
    options: dict[str, Any]
    """All the keywords with which this case is solved."""


def compare_schemes(
    pool: Cluster | Simulator,
    task: Task,
    cases: Sequence[Case],
    seeds: Sequence[int],
    equal_storage: bool = False,
    faults: Faults | None = None,
    optional: Collection[str] = (),
) -> Iterator[Run]:
    """Yield a run of each case for each seed of the pool's delay model.

    The cases take turns, so that a change in the machine's load falls on all of them. The seeds
    start at evenly spaced rounds of a trace, and each run meets ``faults`` from their start. It
    stops after a run that lost its workers. An ``optional`` scheme is left out if it cannot run.
    """
    model = pool.delay

    def warm_up(case: Case) -> Run:
        run = task.run(pool, **case.options | {"max_iter": _WARM_UP_ITERATIONS})
        if run.status == "workers_lost":
            raise WorkersLostError(run.message)
        return run

    def can_run(case: Case) -> bool:
        try:
            return bool(warm_up(case))
        except InputError as error:
            if case.scheme not in optional:
                raise
            logger.warning("%s is left out: %s", case.scheme, error)
            return False

    try:
        pool.set_delay(None)
        cases = [case for case in cases if can_run(case)]
        if equal_storage:
            cases = at_equal_storage(cases, warm_up)
        for number, seed in enumerate(seeds):
            pool.set_delay(delays := model.starting_later(number / len(seeds)))
            pool.round_times()  # measured now, since a probe would use up some of the seeded delays
            for _, scheme, options in cases:
                pool.set_delay(delays, seed)
                if faults:
                    pool.set_faults(faults)
                with tallying(pool) as tally:
                    run = task.run(pool, **options)
                least = least_seconds(delays, seed, tally) if scheme == Uncoded.name else math.nan
                exact = scheme == AUTO or SCHEMES[scheme].exact
                yield run._replace(scheme=scheme, seed=seed, exact=exact, least_seconds=least)
                if run.status == "workers_lost" and not faults:
                    return
    finally:
        if not pool.closed:
            pool.set_delay(model)


def least_seconds(model: DelayModel, seed: int, tally: Tally) -> float:
    """The time of some uncoded rounds, had each worker done just as many rows as its speed allows.

    Messages cost nothing in it. It is NaN unless the delays grow with the rows.
    """
    if not (model.per_row and tally.rounds):
        return math.nan
    records = tally.records()
    streams = [model.stream(seed, record.slot) for record in records]
    paces = np.array([[stream(number) for stream in streams] for number in range(tally.rounds)])
    with np.errstate(divide="ignore"):
        row_seconds = 1 / (1 / paces).sum(axis=1)
    return float(row_seconds.mean() * sum(record.rows_used for record in records))


def list_cases(
    algorithms: Sequence[str],
    schemes: Sequence[str],
    options: Mapping[str, Any],
    loss: str = "squared",
) -> list[Case]:
    """List every pair of an algorithm and a scheme that can run.

    A schedule, a config or a number of replies is passed only to the schemes that can use it.
    """
    _check_names(algorithms, [*ALGORITHMS, *WORKLOADS], "an algorithm")
    _check_names(schemes, [*SCHEMES, AUTO], "a scheme")
    schedule, cases = options.get("schedule"), []
    given: SolveOptions = {"config": options.get("config")}
    config = check_options(given).preferences.config
    few_rounds = {name for name in algorithms if isinstance(ALGORITHMS.get(name), FewRounds)}
    for algorithm in algorithms:
        # A config counts the columns for a few-round algorithm and the rows for any other.
        counted = algorithm not in few_rounds or len(few_rounds) == len(algorithms)
        for scheme in schemes:
            if scheme != AUTO and not _runs_under(algorithm, scheme, loss):
                continue
            layered = scheme != AUTO and not SCHEMES[scheme].form
            own = {**options, "algorithm": algorithm, "scheme": scheme, "config": None}
            own["schedule"] = schedule if scheme == Scheduled.name else None
            if options.get("replies"):
                own |= {"redundancy": None} if _spends_a_budget(scheme) else {"replies": None}
            fits = scheme == AUTO or layered == (len(layers_of(config or ())) > 1)
            if config and counted and fits and _spends_a_budget(scheme):
                own |= {"config": config, "redundancy": None}
            cases.append(Case(algorithm, scheme, own))
    if idle := set(algorithms) - {case.algorithm for case in cases}:
        needs = "needs one layer of coded products"
        raise InputError(f"{min(idle)} {needs} here, so it cannot use {', '.join(schemes)}")
    for name in ("schedule", "config"):
        if options.get(name) is not None and all(e.options[name] is None for e in cases):
            raise InputError(f"none of the schemes {', '.join(schemes)} can use this {name}")
    return cases


def at_equal_storage(cases: Sequence[Case], trial: Callable[[Case], Run]) -> list[Case]:
    """Give each coded scheme the bytes that replication takes under the same algorithm.

    A parity of sparse rows is denser than they are, so the same bytes may hold fewer rows.
    """
    copies: dict[str, Run] = {}
    equal = []
    for case in cases:
        algorithm, scheme, options = case
        if _spends_a_budget(scheme) and not options["config"]:
            if algorithm not in copies:
                own = options | {"scheme": Replication.name, "schedule": None}
                copies[algorithm] = trial(Case(algorithm, Replication.name, own))
            bound, allowed = (
                copies[algorithm].storage,
                _EQUAL_WITHIN * copies[algorithm].true_storage,
            )
            while True:
                case = case._replace(options=options | {"redundancy": bound})
                if (run := trial(case)).true_storage <= allowed or bound == 1:
                    break
                bound = max(1.0, _SMALLEST_CUT * min(bound, run.storage))
        equal.append(case)
    return equal


def _runs_under(algorithm: str, scheme: str, loss: str) -> bool:
    if algorithm in WORKLOADS:
        return gives_products(SCHEMES[scheme])
    return fits_under(algorithm, SCHEMES[scheme], loss)


def _spends_a_budget(scheme: str) -> bool:
    """Whether a storage bound or a config affects a scheme. Uncoded and copying ones ignore it."""
    return not isinstance(SCHEMES.get(scheme), Uncoded)


def _check_names(names: Sequence[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not {kind}; use {', '.join(known)}")
    if len(set(names)) < len(names):
        raise InputError(f"{kind} is named twice in {','.join(names)}")
