"""How the parts of a code, or of some copies, lie in the workers' blocks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from coded_runtime.coding.decoder import Decoder
from coded_runtime.coding.parts import Kind, Part, kinds


class Layout:
    """The order of the segments in a block: for each layer with rows, one of each of ``kinds``.

    With ``own_first``, a layer's plain rows and its parities are separate segments. A round can
    then ask for the first alone, and for the second only to stand in for a late worker.
    """

    def __init__(
        self, layers: Sequence[Sequence[Part]], heights: Sequence[int], own_first: bool
    ) -> None:
        self.layers, self.own_first, self.workers = layers, own_first, len(layers)
        self.kinds = kinds(own_first)
        self.segments: list[tuple[int, Kind]] = [
            (index, kind) for index, rows in enumerate(heights) if rows for kind in self.kinds
        ]
        counts = (len(self.kinds) * bool(rows) for rows in heights)
        self.segments_at = list(itertools.accumulate(counts, initial=0))
        """Entry l is the number of segments that the first l layers take."""
        self.decoder = Decoder(layers, heights)
