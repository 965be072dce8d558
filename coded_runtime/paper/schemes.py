"""The schemes, which are ways to store a matrix and to wait for replies, and their cost model.

The baselines are here: no code, a plain MDS code, and copies. So is the base of the two schemes
that have a first layer, which are in ``sequential`` and ``anchored``.
"""

from __future__ import annotations

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.budget import Budget
from coded_runtime.compat.backends import scatter_layers
from coded_runtime.errors import InputError
from coded_runtime.fit.plan import OWN_ROWS_FIRST, SECOND_COPY_HELPS, Stage
from coded_runtime.fit.result import Status
from coded_runtime.paper.algorithms import Algorithm
from coded_runtime.paper.layers import Shape
from coded_runtime.paper.levels import ExactLevel, Solve
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import Operator, replicate, speculate
from coded_runtime.runtime.rounds.timing import RoundTimes

Layers: TypeAlias = dict[int, int]
"""For each layer with rows, ``{replies that give it: rows}``."""


MAX_FIRST_LAYER = 256
LEVELS_TRIED = 24


@dataclass(frozen=True)
class Costs:
    """What the planner knows when it prices a configuration. Times are seconds for one gradient.

    ``spectrum`` holds the leading singular values. It is empty where only one layer can be stored.
    """

    shape: Shape
    budget: Budget
    times: RoundTimes
    spectrum: Array
    algorithm: Algorithm

    @cached_property
    def in_pieces(self) -> Costs:
        """The costs of rounds that take each worker's own rows first."""
        return replace(self, times=self.times.in_pieces())

    def ratio(self, rank: int) -> float:
        """The ratio sigma_1 / sigma_(rank + 1).

        It says how much more slowly the later layers' gradient changes.
        """
        if not len(self.spectrum):
            return 1.0
        following = float(self.spectrum[min(rank, len(self.spectrum) - 1)])
        return float(self.spectrum[0]) / following if following else math.inf

    def exact(self, replies: int, first_layer: tuple[int, int] | None = None) -> float:
        """The time of an exact gradient that waits for so many replies.

        ``first_layer`` gives the replies and the rank of a first layer, which the round multiplies
        too.
        """
        layers = [(replies, self.shape.rows)]
        if first_layer:
            layers = [
                first_layer,
                (replies, self.shape.rows - first_layer[1] * (not self.shape.overlay)),
            ]
        return self._gradient(layers, self.shape.entries)

    def cheap(self, replies: int, rank: int) -> float:
        """The time of a gradient on a first layer of this rank."""
        return self._gradient([(replies, rank)], rank * self.shape.columns)

    def _gradient(self, layers: list[tuple[int, int]], entries: int) -> float:
        times, replies = self.times, layers[-1][0]
        coded_entries = entries * times.workers / replies
        rows = sum(height * times.workers / level for level, height in layers)
        first = times.cost(replies, coded_entries, rows)
        if not self.shape.transposed:
            return first + times.seconds_per_entry * entries
        columns = sum(self.shape.columns * times.workers / level for level, _ in layers)
        return first + times.cost(replies, coded_entries, columns)


class Scheme(ABC):
    """A way to store a matrix and to wait for replies. By default every round is exact."""

    name: str
    automatic = False
    """Whether ``scheme="auto"`` may pick it."""
    handicap = 1.0
    """The cost model is rough, so auto picks it only if it wins by this factor."""
    weighs_delays = False
    """Whether its choice among candidates depends on the waits, which may have to be measured."""
    approximates = False
    """Whether it may run on fewer rows than the matrix has."""
    own_first = False
    """Whether its parities rotate, and its rounds take each worker's plain rows first."""
    exact = True
    """Whether its rounds give true products or gradients. If not, its answers are approximate."""
    schedule: tuple[Stage, ...] = ()
    """The levels that the user has fixed, if any."""
    form = "one layer"
    """Where it keeps the rows, in words. If empty, a config that does not suit it is no error."""

    @abstractmethod
    def candidates(self, costs: Costs) -> Iterable[Layers]:
        """The configurations to choose from."""

    def cost(self, layers: Layers, costs: Costs) -> float:
        """Predicted seconds for an iteration."""
        return costs.exact(max(layers))

    def choose(self, costs: Costs) -> Layers | None:
        """The cheapest candidate, or None if there is none."""
        return min(self.candidates(costs), key=lambda c: self.ranking(c, costs), default=None)

    def ranking(self, layers: Layers, costs: Costs) -> tuple[bool, float]:
        """A key by which the best candidate is the least.

        Where the budget pays for it, surviving a lost worker comes before speed.
        """
        fragile = costs.budget.pays_for_survival and not self.spare_workers(layers, costs)
        return fragile, self.handicap * self.cost(layers, costs)

    def leading_rank(self, shape: Shape) -> int:
        """How many leading singular directions its first layers may hold."""
        return 0

    def suits(self, layers: Layers, costs: Costs) -> bool:
        """Whether it can run on a configuration that the user gave."""
        return len(layers) == 1

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        """Coded rows over source rows."""
        return costs.budget.spent(layers)

    def spare_workers(self, layers: Layers, costs: Costs) -> int:
        """How many workers its highest level can lose."""
        return costs.budget.workers - max(layers)

    def stages(self, layers: Layers, costs: Costs) -> tuple[Stage, ...]:
        """The levels that a solve goes through, by rising rank."""
        ends = itertools.accumulate(layers[replies] for replies in sorted(layers))
        return tuple(Stage(min(end, costs.shape.rows)) for end in ends)

    def describe(self, layers: Layers, costs: Costs) -> str:
        """What the workers hold, in words."""
        workers = costs.budget.workers
        return ", ".join(
            f"{layers[i]} {costs.shape.noun} from any {i} of {workers} replies"
            for i in sorted(layers)
        )

    def explain(self, layers: Layers, costs: Costs) -> list[str]:
        """What it is predicted to gain, in sentences."""
        return []

    def scatter(self, backend: Backend, layers: Sequence[Any], stacked: bool) -> Operator:
        """Store the layers on the workers."""
        own_first = self.own_first and any(layer.shape[0] for layer in layers[:-1])
        operator: Operator = scatter_layers(backend, layers, own_first, stacked=stacked)
        return operator

    def in_fixed_layout(self) -> Self:
        """The same scheme on the paper's own layout, with whole replies."""
        fixed = copy.copy(self)
        fixed.own_first = False
        return fixed

    def run(self, algorithm: Algorithm, solve: Solve, start: Array, warm: bool) -> Status:
        """Iterate until the monitor raises Finished, or return why not."""
        level = ExactLevel(solve)
        level.follow(algorithm.steps(start, level), start)
        return "max_iter"


class Uncoded(Scheme):
    """No code at all, so that every round waits for every worker."""

    name = "uncoded"
    automatic = True
    form = "the last layer"

    def candidates(self, costs: Costs) -> list[Layers]:
        return [{costs.budget.workers: costs.shape.rows}]

    def suits(self, layers: Layers, costs: Costs) -> bool:
        return list(layers) == [costs.budget.workers]


class Mds(Scheme):
    """A plain MDS code. It has one layer, which any l replies give."""

    name = "mds"
    automatic = True

    def candidates(self, costs: Costs) -> list[Layers]:
        return [{replies: costs.shape.rows} for replies in costs.budget.mds_levels()]

    def choose(self, costs: Costs) -> Layers:
        """Spend the whole budget on waiting for fewer replies, as a user who names MDS wants."""
        return self.candidates(costs)[0]

    def explain(self, layers: Layers, costs: Costs) -> list[str]:
        gain = costs.exact(costs.budget.workers) / self.cost(layers, costs)
        return [f"Predicted: {gain:.1f} times the speed of uncoded."]


class Partial(Mds):
    """The MDS code with rotated parities, in rounds that also use what a slow worker has done."""

    name = "partial"
    own_first = True
    handicap = 0.999  # where rounds are too small for pieces it is as fast as mds, and still chosen

    def ranking(self, layers: Layers, costs: Costs) -> tuple[bool, float]:
        """Rank it behind the uncoded scheme where it has no parity, since it is then the same."""
        fragile, cost = super().ranking(layers, costs)
        return fragile, cost if self.spare_workers(layers, costs) else cost / self.handicap**2

    def cost(self, layers: Layers, costs: Costs) -> float:
        return super().cost(layers, costs.in_pieces)

    def describe(self, layers: Layers, costs: Costs) -> str:
        held = super().describe(layers, costs)
        return f"{held}, {OWN_ROWS_FIRST}"


class Replication(Uncoded):
    """Pairs of workers hold the same rows. It takes its two copies whatever the budget."""

    name = "replication"
    automatic = False

    def candidates(self, costs: Costs) -> list[Layers]:
        if costs.budget.workers < 2:
            raise InputError(f"{self.name} needs at least 2 workers")
        return super().candidates(costs)

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        return costs.budget.workers / (costs.budget.workers // 2)

    def spare_workers(self, layers: Layers, costs: Costs) -> int:
        return 1

    def describe(self, layers: Layers, costs: Costs) -> str:
        held = f"{costs.shape.rows} {costs.shape.noun}"
        return f"each of {held} is on two of {costs.budget.workers} workers"

    def scatter(self, backend: Backend, layers: Sequence[Any], stacked: bool) -> Operator:
        return replicate(backend, layers, stacked)


class Speculation(Replication):
    """Each worker holds its own rows and a neighbour's, and does those if the neighbour is late."""

    name = "speculative"

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        return 2.0

    def describe(self, layers: Layers, costs: Costs) -> str:
        held = super().describe(layers, costs)
        return f"{held}, {SECOND_COPY_HELPS}"

    def scatter(self, backend: Backend, layers: Sequence[Any], stacked: bool) -> Operator:
        return speculate(backend, layers, stacked)


class GradientScheme(Scheme):
    """A scheme in which each worker holds shards of the rows, and sends one sum of their gradients.

    There are as many shards as workers. It serves any loss, under an algorithm that needs nothing
    but gradients.
    """

    @abstractmethod
    def shard_weights(self, workers: int, replies: int) -> Array:
        """The weight of each shard in each worker's sum, as a table of workers by shards.

        A worker holds the shards whose weights are not zero.
        """

    @abstractmethod
    def combination(self, weights: Array) -> Array | None:
        """The factors that turn some replies into the gradient, or None to wait for one more.

        ``weights`` has the rows of ``shard_weights`` that belong to those replies.
        """

    def candidates(self, costs: Costs) -> list[Layers]:
        """Do without one worker for each further copy in the budget, and at least without one."""
        budget = costs.budget
        if budget.workers < 2:
            raise InputError(f"{self.name} needs at least 2 workers")
        replies = budget.most_replies or budget.workers - max(1, int(budget.redundancy) - 1)
        return [{max(1, replies): costs.shape.rows}]

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        weights = self.shard_weights(workers := costs.budget.workers, max(layers))
        return float(np.count_nonzero(weights) / workers)

    def describe(self, layers: Layers, costs: Costs) -> str:
        workers, shards = costs.budget.workers, self.redundancy(layers, costs)
        held = f"{shards:.3g} of {workers} shards of the {costs.shape.rows} rows"
        return f"each worker sums over {held}, and a step waits for {max(layers)} replies"


class TwoLayers(Scheme):
    """A scheme with a first layer of leading directions, which few replies give."""

    weighs_delays = True
    own_first = True
    form = ""

    def leading_rank(self, shape: Shape) -> int:
        rank = min(MAX_FIRST_LAYER, shape.rows // 2, shape.columns)
        if shape.overlay:  # a dense first layer should not outweigh the sparse matrix under it
            rank = min(rank, max(4, max(shape.entries, 1 << 20) // (shape.rows + shape.columns)))
        return rank

    def candidates(self, costs: Costs) -> Iterator[Layers]:
        shape, budget = costs.shape, costs.budget
        most = min(self.leading_rank(shape), len(costs.spectrum) - 1)
        ranks = {min(most, round(1.05**power)) for power in range(120)} | set(range(min(most, 48)))
        rising, levels = sorted(ranks - {0}), budget.mds_levels()
        for exact in sorted({*thin(levels[:-1], LEVELS_TRIED), levels[-1]}):
            for cheap in thin(range(1, exact), LEVELS_TRIED):
                for rank in rising:
                    layers = {cheap: rank, exact: shape.rows - (0 if shape.overlay else rank)}
                    if budget.allows(layers):
                        yield layers

    def cost(self, layers: Layers, costs: Costs) -> float:
        cheap = min(layers)
        return self.cost_at(cheap, layers[cheap], max(layers), self.priced(costs))

    def priced(self, costs: Costs) -> Costs:
        """The costs of this scheme's kind of round."""
        return costs.in_pieces if self.own_first else costs

    @abstractmethod
    def cost_at(self, cheap_replies: int, rank: int, exact_replies: int, costs: Costs) -> float:
        """Predicted seconds for an iteration, with a first layer of this rank."""

    def explain(self, layers: Layers, costs: Costs) -> list[str]:
        rank = layers[min(layers)]
        return [f"Singular value {rank + 1} is {costs.ratio(rank):.3g} times below the first."]


def thin(levels: Iterable[int], count: int) -> list[int]:
    """Keep at most ``count`` of the levels, closest together at the low end."""
    listed = list(levels)
    if len(listed) <= count:
        return listed
    return [
        listed[i - 1] for i in np.unique(np.geomspace(1, len(listed), count).round().astype(int))
    ]
