"""Choose a scheme and a feasible configuration."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.blocks.timing import RoundTimes
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget, layers_of
from coded_runtime.errors import InfeasibleConfigError, InputError
from coded_runtime.solve.planning.costs import Costs
from coded_runtime.solve.planning.explanation import explain
from coded_runtime.solve.planning.plan import FULL_RANK, Plan, Shape, Stage, Wishes

_Layers: TypeAlias = dict[int, int]

MAX_FIRST_LAYER = 256
_WORTHWHILE_GAIN = 1.15  # the model is rough, so a near tie goes to the simpler scheme
_LEVELS_TRIED = 24
_SCHEDULES_TRIED = 20_000
_OPEN_STAGE_ITERATIONS = 1000


def leading_rank(shape: Shape, wishes: Wishes) -> int:
    """How many leading directions the plan may use. The spectrum needs one value more."""
    if wishes.schedule or wishes.config:
        ranks = [stage.rank for stage in wishes.schedule or ()]
        ranks += itertools.accumulate(wishes.config or ())
        return max((rank for rank in ranks if rank < shape.rows), default=0)
    if wishes.scheme in ("mds", "uncoded"):
        return 0
    rank = min(MAX_FIRST_LAYER, shape.rows // 2, shape.columns)
    if shape.overlay:  # a dense first layer should not outweigh the sparse matrix under it
        rank = min(rank, max(4, max(shape.entries, 1 << 20) // (shape.rows + shape.columns)))
    return rank


def needs_round_times(wishes: Wishes) -> bool:
    """Whether the delays can change the plan."""
    return wishes.scheme not in ("mds", "uncoded") and wishes.config is None


def make_plan(shape: Shape, spectrum: Array, times: RoundTimes, wishes: Wishes) -> Plan:
    """Plan for a matrix whose leading singular values are ``spectrum``.

    From the default storage bound up, the exact level is kept below L replies where that fits,
    so that it survives the loss of a worker. Under a tighter bound only speed counts.
    """
    bound = DEFAULT_REDUNDANCY if wishes.redundancy is None else wishes.redundancy
    budget = Budget(shape.rows, times.workers, bound, shape.columns if shape.transposed else 0)
    costs = Costs(shape, times, spectrum, wishes.algorithm)
    schedule = wishes.schedule and _clip(wishes.schedule, shape.rows)
    if wishes.config is not None:
        scheme, layers = _check_config(shape, budget, wishes, schedule)
    elif schedule:
        scheme, layers = "sequential", _fit_schedule(budget, costs, schedule)
    else:
        scheme, layers = _choose(budget, costs, wishes)
    stages = schedule or _stages(scheme, layers, costs)
    lines = explain(scheme, layers, stages, budget, costs, wishes)
    return Plan(scheme, budget.config(layers), budget.spent(layers), stages, lines)


def _choose(budget: Budget, costs: Costs, wishes: Wishes) -> tuple[str, _Layers]:
    levels = budget.mds_levels()
    if wishes.scheme in ("uncoded", "mds"):
        return wishes.scheme, {levels[0 if wishes.scheme == "mds" else -1]: budget.rows}
    limits = _exact_limits(budget)
    plain = [e for e in levels if e <= limits[0]] or levels
    level = min(plain, key=costs.exact)
    single = ("uncoded" if level == budget.workers else "mds", {level: budget.rows})
    rank = min(leading_rank(costs.shape, wishes), len(costs.spectrum) - 1)
    for top in limits:
        splits = list(_splits(budget, costs.shape, rank, [e for e in levels if e <= top]))
        if splits:
            best = min(splits, key=lambda split: costs.anchored(*split))
            if wishes.scheme != "auto":
                return wishes.scheme, _two_layers(costs.shape, *best)
            if _WORTHWHILE_GAIN * costs.anchored(*best) < costs.exact(level):
                return "anchored", _two_layers(costs.shape, *best)
        if wishes.scheme == "auto" and level <= top:
            break
    return single


def _exact_limits(budget: Budget) -> list[int]:
    """The most replies that the exact level may need, in order of preference."""
    if budget.redundancy >= DEFAULT_REDUNDANCY and budget.workers > 1:
        return [budget.workers - 1, budget.workers]
    return [budget.workers]


def _splits(
    budget: Budget, shape: Shape, most: int, exact_levels: list[int]
) -> Iterator[tuple[int, int, int]]:
    """Feasible (cheap replies, rank, exact replies)."""
    ranks = {min(most, round(1.05**power)) for power in range(120)} | set(range(min(most, 48)))
    rising = sorted(ranks - {0})
    for exact in _thin(exact_levels, _LEVELS_TRIED):
        for cheap in _thin(range(1, exact), _LEVELS_TRIED):
            for rank in rising:
                if budget.allows(_two_layers(shape, cheap, rank, exact)):
                    yield cheap, rank, exact


def _two_layers(shape: Shape, cheap: int, rank: int, exact: int) -> _Layers:
    return {cheap: rank, exact: shape.rows if shape.overlay else shape.rows - rank}


def _thin(levels: Iterable[int], count: int) -> list[int]:
    """At most ``count`` of the levels, closest together at the low end."""
    listed = list(levels)
    if len(listed) <= count:
        return listed
    return [
        listed[i - 1] for i in np.unique(np.geomspace(1, len(listed), count).round().astype(int))
    ]


def _clip(schedule: tuple[Stage, ...], rows: int) -> tuple[Stage, ...]:
    exact = [stage for stage in schedule if stage.rank >= rows]
    if len(exact) > 1:
        raise InputError(f"the schedule goes on after rank {exact[0].rank}, which is exact already")
    return tuple(Stage(min(stage.rank, rows), stage.iterations) for stage in schedule)


def _fit_schedule(budget: Budget, costs: Costs, schedule: tuple[Stage, ...]) -> _Layers:
    """Give each stage a number of replies, for the least total time that fits."""
    shape = costs.shape
    heights = np.diff([0, *(stage.rank for stage in schedule)]).tolist()
    on_top = shape.overlay and schedule[-1].rank == shape.rows
    if on_top:
        heights[-1] = shape.rows

    def layers_for(levels: tuple[int, ...]) -> _Layers:
        return {i: sum(k for j, k in zip(levels, heights, strict=True) if j == i) for i in levels}

    def seconds(levels: tuple[int, ...]) -> float:
        return sum(
            (stage.iterations or _OPEN_STAGE_ITERATIONS) * costs.cheap(level, stage.rank)
            for level, stage in zip(levels, schedule, strict=True)
        )

    count, stages = _LEVELS_TRIED, len(schedule)
    while count > 2 and math.comb(count + stages - 1, stages) > _SCHEDULES_TRIED:
        count -= 1
    options: list[tuple[int, ...]] = []
    for top in _exact_limits(budget):
        grid = sorted({*_thin(range(1, top + 1), min(count, top)), max(1, top - 1)})
        options = list(itertools.combinations_with_replacement(grid, stages))
        if on_top:  # the sparse layer cannot share its level with dense ones
            options = [levels for levels in options if levels.count(levels[-1]) == 1]
        if feasible := [levels for levels in options if budget.allows(layers_for(levels))]:
            return layers_for(min(feasible, key=seconds))
    if not options:
        raise InputError("a schedule of several stages on a sparse matrix needs two workers")
    needed = min(budget.storage(layers_for(levels)) for levels in options)
    raise InfeasibleConfigError(
        f"the schedule needs {needed} coded rows, but has {budget.coded_rows} "
        f"(redundancy {budget.redundancy:g} on {budget.rows} source rows)",
        needed,
        budget.coded_rows,
    )


def _check_config(
    shape: Shape, budget: Budget, wishes: Wishes, schedule: tuple[Stage, ...] | None
) -> tuple[str, _Layers]:
    config, scheme = wishes.config, wishes.scheme
    assert config is not None
    if len(config) != budget.workers:
        raise InputError(
            f"config has {len(config)} entries, but there are {budget.workers} workers"
        )
    layers, total = layers_of(config), sum(config)
    top = max(layers)
    if shape.overlay and shape.rows in (total, layers[top]) and total < 2 * shape.rows:
        layers[top] = total = shape.rows
    if total > shape.rows:
        raise InputError(f"config {config} has {total} rows, but the matrix has {shape.rows}")
    if wishes.redundancy is not None:
        budget.check(budget.config(layers))
    if schedule and schedule[-1].rank > total:
        asked = wishes.schedule[-1].rank if wishes.schedule else 0
        rank = "the full rank" if asked == FULL_RANK else f"rank {asked}"
        raise InputError(f"the schedule asks for {rank}, but config {config} holds {total} rows")
    if schedule or scheme == "sequential" or (scheme == "auto" and total < shape.rows):
        return "sequential", layers
    if total < shape.rows:
        raise InputError(f"{scheme} needs all {shape.rows} rows, but config {config} holds {total}")
    if len(layers) > 1 and scheme in ("auto", "anchored"):
        return "anchored", layers
    if len(layers) > 1 or (scheme == "uncoded" and top < budget.workers):
        where = "the last layer" if scheme == "uncoded" else "one layer"
        raise InputError(f"{scheme} keeps all rows in {where}, which config {config} does not")
    return ("mds" if top < budget.workers or scheme == "mds" else "uncoded"), layers


def _stages(scheme: str, layers: _Layers, costs: Costs) -> tuple[Stage, ...]:
    levels = sorted(layers)
    ranks = [min(r, costs.shape.rows) for r in itertools.accumulate(layers[i] for i in levels)]
    if scheme == "anchored":
        seconds = [costs.anchored(i, r, levels[-1]) for i, r in zip(levels, ranks, strict=True)]
        ranks = [ranks[int(np.argmin(seconds[:-1]))], ranks[-1]]
    return tuple(map(Stage, ranks))
