"""A plain MDS code: one layer, which any l replies give."""

from __future__ import annotations

from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.scheme import Layers, Scheme


class Mds(Scheme):
    name = "mds"
    automatic = True

    def candidates(self, costs: Costs) -> list[Layers]:
        return [{replies: costs.shape.rows} for replies in costs.budget.mds_levels()]

    def choose(self, costs: Costs) -> Layers:
        """Asked for by name, it spends the whole budget on waiting for fewer replies."""
        return self.candidates(costs)[0]

    def explain(self, layers: Layers, costs: Costs) -> list[str]:
        gain = costs.exact(costs.budget.workers) / self.cost(layers, costs)
        return [f"Predicted: {gain:.1f} times the speed of uncoded."]
