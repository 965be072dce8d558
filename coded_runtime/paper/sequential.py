"""The paper's Algorithm 1: iterate on the leading rows alone, and later on all of them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, as_count
from coded_runtime.errors import InfeasibleConfigError, InputError
from coded_runtime.fit.plan import Stage
from coded_runtime.fit.result import Status, Switch
from coded_runtime.paper.algorithms import Algorithm
from coded_runtime.paper.layers import Shape
from coded_runtime.paper.levels import ExactLevel, Level, Solve, TruncatedLevel
from coded_runtime.paper.schemes import LEVELS_TRIED, Costs, Layers, TwoLayers, thin

FULL_RANK = 1 << 62
"""The rank that a schedule's ``full`` stands for."""

_STAGE = re.compile(r"\s*(\d+|full)\s*(?::\s*(\d+)\s*)?")
_SCHEDULES_TRIED = 20_000
_OPEN_STAGE_ITERATIONS = 1000
# On decaying spectra, a truncated level stops paying after about this many iterations for each unit
# of the spectral ratio. Each of them saves about one of the exact level's, of which there are many.
_CHEAP_ITERATIONS_PER_RATIO = 6.0
_EXACT_ITERATIONS = 2000.0


class Sequential(TwoLayers):
    """Run each level until it stops paying, and start the next from its last iterate."""

    name = "sequential"
    approximates = True

    def suits(self, layers: Layers, costs: Costs) -> bool:
        return True

    def cost_at(self, cheap_replies: int, rank: int, exact_replies: int, costs: Costs) -> float:
        """Average the two levels' costs over their iterations.

        A solve never returns to the cheap level, so most iterations are exact.
        """
        share = _cheap_share(rank, costs)
        exact = costs.exact(exact_replies, (cheap_replies, rank))
        return share * costs.cheap(cheap_replies, rank) + (1 - share) * exact

    def run(self, algorithm: Algorithm, solve: Solve, start: Array, warm: bool) -> Status:
        monitor, x, cut_short = solve.monitor, start, False
        stages = _remaining(solve.stages, monitor.iterations, warm)
        for number, stage in enumerate(stages):
            if number:
                monitor.switches.append(Switch(monitor.iterations, monitor.seconds, stage.rank))
            level: Level = ExactLevel(solve)
            if stage.rank < level.rank:
                cut_short = cut_short or (stage.iterations or 0) > monitor.remaining
                level = TruncatedLevel(solve, stage, stage is stages[-1])
            elif stage.iterations is not None and stage.iterations <= monitor.remaining:
                monitor.limit, monitor.scheduled_limit = monitor.iterations + stage.iterations, True
            x = level.follow(algorithm.steps(x, level), x)
        return "max_iter" if cut_short else "approximate"


class Scheduled(Sequential):
    """The sequential scheme, with the ranks and iteration counts that the user gave."""

    def __init__(self, schedule: tuple[Stage, ...]) -> None:
        self.schedule = schedule

    def leading_rank(self, shape: Shape) -> int:
        return max((stage.rank for stage in self.schedule if stage.rank < shape.rows), default=0)

    def stages(self, layers: Layers, costs: Costs) -> tuple[Stage, ...]:
        stages, asked, held = (
            self._clipped(costs.shape),
            self.schedule[-1].rank,
            sum(layers.values()),
        )
        if stages[-1].rank > held:
            rank = "the full rank" if asked == FULL_RANK else f"rank {asked}"
            config = costs.budget.config(layers)
            raise InputError(f"the schedule asks for {rank}, but config {config} holds {held} rows")
        return stages

    def choose(self, costs: Costs) -> Layers:
        if layers := super().choose(costs):
            return layers
        budget = costs.budget
        needed = min(map(budget.storage, self._placements(costs)), default=None)
        if needed is None:
            raise InputError("a schedule of several stages on a sparse matrix needs two workers")
        raise InfeasibleConfigError(
            f"the schedule needs {needed} coded rows, but has {budget.coded_rows} "
            f"(redundancy {budget.redundancy:g} on {budget.rows} source rows)",
            needed,
            budget.coded_rows,
        )

    def candidates(self, costs: Costs) -> Iterator[Layers]:
        return filter(costs.budget.allows, self._placements(costs))

    def cost(self, layers: Layers, costs: Costs) -> float:
        """The predicted seconds of the whole schedule."""
        ends = list(zip(layers, itertools.accumulate(layers.values()), strict=True))
        return sum(
            (iterations or _OPEN_STAGE_ITERATIONS)
            * self.priced(costs).cheap(next(replies for replies, end in ends if end >= rank), rank)
            for rank, iterations in self._clipped(costs.shape)
        )

    def _placements(self, costs: Costs) -> Iterator[Layers]:
        """Yield each way to give the stages their numbers of replies."""
        shape, workers, stages = costs.shape, costs.budget.workers, self._clipped(costs.shape)
        heights = np.diff([0, *(stage.rank for stage in stages)]).tolist()
        on_top = shape.overlay and stages[-1].rank == shape.rows
        if on_top:
            heights[-1] = shape.rows
        count = LEVELS_TRIED
        while count > 2 and math.comb(count + len(stages) - 1, len(stages)) > _SCHEDULES_TRIED:
            count -= 1
        grid = sorted({*thin(range(1, workers), count), workers})
        for levels in itertools.combinations_with_replacement(grid, len(stages)):
            # The sparse layer cannot share its level with dense ones.
            if not on_top or levels.count(levels[-1]) == 1:
                placed = list(zip(levels, heights, strict=True))
                yield {i: sum(rows for j, rows in placed if j == i) for i in levels}

    def _clipped(self, shape: Shape) -> tuple[Stage, ...]:
        """The stages, with no rank above that of the matrix."""
        exact = [stage.rank for stage in self.schedule if stage.rank >= shape.rows]
        if len(exact) > 1:
            raise InputError(f"the schedule goes on after rank {exact[0]}, which is exact already")
        return tuple(Stage(min(rank, shape.rows), count) for rank, count in self.schedule)


def _cheap_share(rank: int, costs: Costs) -> float:
    """The expected share of a solve's iterations that a first layer of this rank serves."""
    cheap = _CHEAP_ITERATIONS_PER_RATIO * (costs.ratio(rank) - 1)
    return 1 - _EXACT_ITERATIONS / (_EXACT_ITERATIONS + cheap)


def _remaining(stages: tuple[Stage, ...], done: int, warm: bool) -> list[Stage]:
    """What is left of a schedule after ``done`` iterations. The last stage always runs."""
    left = []
    for stage in stages[:-1]:
        if stage.iterations is None:
            left += [] if warm else [stage]
        elif stage.iterations > done and (done or not warm):
            left.append(Stage(stage.rank, stage.iterations - done))
        done = max(0, done - (stage.iterations or 0))
        warm = warm and not left
    return [*left, stages[-1]]


def as_schedule(schedule: Any) -> tuple[Stage, ...]:
    """Check ``"6:200,38"`` or ``[(6, 200), (38, None)]``. The rank ``full`` is the exact level."""
    if isinstance(schedule, str):
        stages = tuple(_parse_stage(text) for text in schedule.split(","))
    elif isinstance(schedule, Iterable):
        stages = tuple(_check_stage(stage) for stage in schedule)
    else:
        raise InputError(f"schedule must be text or a list of (rank, iterations), not {schedule!r}")
    ranks = [stage.rank for stage in stages]
    if not ranks or ranks[0] < 1 or any(a >= b for a, b in itertools.pairwise(ranks)):
        raise InputError(f"the ranks of a schedule must be positive and rise: {schedule!r}")
    return stages


def _parse_stage(text: str) -> Stage:
    match = _STAGE.fullmatch(text)
    if match is None:
        raise InputError(
            f"{text!r} is not a stage; a schedule is RANK:ITERATIONS,... like 6:200,38"
        )
    rank = FULL_RANK if match[1] == "full" else int(match[1])
    return Stage(rank, int(match[2]) if match[2] else None)


def _check_stage(stage: Any) -> Stage:
    if not isinstance(stage, tuple | list) or len(stage) != 2:
        raise InputError(f"each stage of a schedule is (rank, iterations), not {stage!r}")
    rank, iterations = stage
    return Stage(
        FULL_RANK if rank == "full" else as_count(rank, "a schedule's rank", 1),
        None if iterations is None else as_count(iterations, "a schedule's iterations"),
    )
