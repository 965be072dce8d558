"""What every scheme offers."""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeAlias

from coded_runtime.arrays import Array
from coded_runtime.compat.backends import scatter_layers
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.levels import ExactLevel, Solve
from coded_runtime.fit.plan import Shape, Stage
from coded_runtime.fit.result import Status
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import Operator

Layers: TypeAlias = dict[int, int]
"""For each layer with rows, ``{replies that give it: rows}``."""


class Scheme(ABC):
    """A way to store a matrix and to wait for replies. By default every round is exact."""

    name: str
    automatic = False
    """``scheme="auto"`` may pick it."""
    handicap = 1.0
    """The cost model is rough, so auto picks it only if it wins by this factor."""
    weighs_delays = False
    """Its choice among candidates depends on the waits, which may have to be measured."""
    approximates = False
    """It may run on fewer rows than the matrix has."""
    own_first = False
    """Its parities rotate, and its rounds take each worker's plain rows first."""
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
        """Lower is better. Where the budget pays for it, surviving a lost worker comes first."""
        fragile = costs.budget.pays_for_survival and not self.spare_workers(layers, costs)
        return fragile, self.handicap * self.cost(layers, costs)

    def leading_rank(self, shape: Shape) -> int:
        """How many leading singular directions its first layers may hold."""
        return 0

    def suits(self, layers: Layers, costs: Costs) -> bool:
        """Whether it can run on a configuration that the user gave."""
        return len(layers) == 1

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        return costs.budget.spent(layers)

    def spare_workers(self, layers: Layers, costs: Costs) -> int:
        """How many workers its highest level can lose."""
        return costs.budget.workers - max(layers)

    def stages(self, layers: Layers, costs: Costs) -> tuple[Stage, ...]:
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
