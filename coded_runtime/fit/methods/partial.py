"""Own rows first: the MDS code with rotated parities, in rounds that use a slow worker's part."""

from __future__ import annotations

from coded_runtime.fit.methods.costs import Costs
from coded_runtime.fit.methods.mds import Mds
from coded_runtime.fit.methods.scheme import Layers


class Partial(Mds):
    name = "partial"
    own_first = True
    handicap = 0.999  # where rounds are too small for pieces it is as fast as mds, and still chosen

    def ranking(self, layers: Layers, costs: Costs) -> tuple[bool, float]:
        """With no parity it is the uncoded scheme, which should then go by that name."""
        fragile, cost = super().ranking(layers, costs)
        return fragile, cost if self.spare_workers(layers, costs) else cost / self.handicap**2

    def cost(self, layers: Layers, costs: Costs) -> float:
        return super().cost(layers, costs.in_pieces)

    def describe(self, layers: Layers, costs: Costs) -> str:
        held = super().describe(layers, costs)
        return f"{held}, with each worker's own rows first and parities only for a late one"
