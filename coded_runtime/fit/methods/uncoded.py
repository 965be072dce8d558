"""No code at all: every round waits for every worker."""

from __future__ import annotations

from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.scheme import Layers, Scheme


class Uncoded(Scheme):
    name = "uncoded"
    automatic = True
    form = "the last layer"

    def candidates(self, costs: Costs) -> list[Layers]:
        return [{costs.budget.workers: costs.shape.rows}]

    def suits(self, layers: Layers, costs: Costs) -> bool:
        return list(layers) == [costs.budget.workers]
