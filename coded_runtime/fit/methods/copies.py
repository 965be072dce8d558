"""The usual remedies for stragglers, which copy rows in place of coding them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.scheme import Layers
from coded_runtime.fit.methods.uncoded import Uncoded
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.copies import replicate, speculate
from coded_runtime.runtime.operators.operator import Operator


class Replication(Uncoded):
    """It takes its two copies whatever the budget."""

    name = "replication"
    automatic = False
    _operator: Any = staticmethod(replicate)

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
        operator: Operator = self._operator(backend, layers, stacked)
        return operator


class Speculation(Replication):
    name = "speculative"
    _operator = staticmethod(speculate)

    def redundancy(self, layers: Layers, costs: Costs) -> float:
        return 2.0

    def describe(self, layers: Layers, costs: Costs) -> str:
        held = super().describe(layers, costs)
        return f"{held}, in equal shares of the entries, and the second helps out a late one"
