"""What the schemes with a first layer share: their candidates, and what such a layer is worth."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.scheme import Layers, Scheme
from coded_runtime.fit.plan import Shape

MAX_FIRST_LAYER = 256
LEVELS_TRIED = 24


class TwoLayers(Scheme):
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
        return costs.in_pieces if self.own_first else costs

    @abstractmethod
    def cost_at(self, cheap_replies: int, rank: int, exact_replies: int, costs: Costs) -> float:
        """Predicted seconds for an iteration, with a first layer of this rank."""

    def explain(self, layers: Layers, costs: Costs) -> list[str]:
        rank = layers[min(layers)]
        return [f"Singular value {rank + 1} is {costs.ratio(rank):.3g} times below the first."]


def thin(levels: Iterable[int], count: int) -> list[int]:
    """At most ``count`` of the levels, closest together at the low end."""
    listed = list(levels)
    if len(listed) <= count:
        return listed
    return [
        listed[i - 1] for i in np.unique(np.geomspace(1, len(listed), count).round().astype(int))
    ]
