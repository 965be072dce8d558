"""How the columns of a Dask array are coded, so that no parity needs more than one chunk.

Each band of chunks is cut into stripes of its own. The few columns that do not fill a band's
stripes are brought together at the end. This is the usual code, on the columns in another order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part
from coded_runtime.runtime.launchers.dask import files as dask_files
from coded_runtime.runtime.launchers.dask.graphs import Graph, Key, spans
from coded_runtime.store.checks import Checks
from coded_runtime.store.segments import Segment
from coded_runtime.store.storage.sketches import StripeSketch

_NARROWEST_STRIPE = 32


class _Band(NamedTuple):
    number: int | None
    """Of its chunks along the columns; None for the columns that are brought together."""
    columns: slice
    """Within those."""
    part: Part
    start: int
    """Its place in each stripe of the part."""

    @property
    def width(self) -> int:
        return int(self.columns.stop - self.columns.start) // self.part.stripes


class Encoding:
    """Row i of the layer is column ``order[i]`` of ``values``. ``positions`` is the inverse."""

    only_sums = False

    def __init__(self, values: Any, layout: Layout) -> None:
        self.layout, self.parts = layout, layout.lowest_parts
        stripes, (self.height, columns) = self.parts[0].stripes, values.shape
        if len(values.chunks[1]) > 1 + columns // (_NARROWEST_STRIPE * stripes):
            values = values.rechunk({1: 2 * _NARROWEST_STRIPE * stripes}, method="tasks")
        self._values, self.sketch = values, StripeSketch(layout, self.height)
        self._bands: list[_Band] = []
        self._slivers: list[tuple[int, slice]] = []
        self._filled = dict.fromkeys(self.parts, 0)
        self.order: Indices = np.empty(columns, dtype=np.intp)
        rest: list[int] = []
        for number, span in spans(values.chunks[1]):
            own = np.arange(span.start, span.stop)
            whole = len(own) - len(own) % stripes
            self._add(number, own[:whole])
            if whole < len(own):
                self._slivers.append((number, slice(whole, None)))
                rest += own[whole:].tolist()
        self._add(None, np.array(rest))
        self.positions = np.argsort(self.order)
        self.panels = [
            [
                [
                    b.width
                    for b in self._bands
                    if slot in b.part.holders and b.part.is_of(kind, b.part.holders[slot][0])
                ]
                for kind in layout.kinds
            ]
            for slot in range(layout.workers)
        ]
        """For each slot and segment, the widths of its bands."""
        self.segments = [
            [Segment(sum(widths), self.height, 0, 0) for widths in block] for block in self.panels
        ]

    def submit(self, client: Any, files: Mapping[int, tuple[str, str]], probe: bool) -> list[Any]:
        """Fill the file of each of these slots, given its host and path. Each gets a future.

        With ``probe``, futures follow that ``learn`` takes the results of.
        """
        graph = Graph(self._values)
        writes: dict[int, list[Key]] = defaultdict(list)
        sums = []
        for i, rows in spans(self._values.chunks[0]):
            slivers = [
                graph.add("sliver", partial(dask_files.sliver, columns), graph.chunk(i, j))
                for j, columns in self._slivers
            ]
            rest, probes = graph.add("join", dask_files.side_by_side, slivers), []
            for band in self._bands:
                targets = {
                    slot: dask_files.Target(
                        number,
                        *files[slot],
                        8 * ((first + band.start) * self.height + rows.start * band.width),
                    )
                    for slot, (number, first) in band.part.holders.items()
                    if slot in files
                }
                encode = partial(
                    dask_files.encode, band.columns, band.part.parity, [*targets.values()]
                )
                chunk = rest if band.number is None else graph.chunk(i, band.number)
                shares = graph.add("encode", encode, chunk)
                for index, (slot, target) in enumerate(targets.items()):
                    writes[slot].append(graph.deliver(shares, index, target))
                probes += [graph.add("probe", self._probe(band), chunk)] if probe else []
            if probe:
                total = partial(dask_files.sum_probes, self.layout, rows.stop - rows.start)
                sums.append(graph.add("sums", total, probes))
        ends = [graph.add("block", dask_files.finish, writes[s], host=files[s][0]) for s in files]
        return graph.submit(client, ends + sums)

    def learn(self, results: Iterable[tuple[Array, Array]]) -> Checks:
        for (_, rows), (sums, squares) in zip(spans(self._values.chunks[0]), results, strict=True):
            self.sketch.squares[rows] = squares
            for whole, own in zip(self.sketch.sums, sums, strict=True):
                whole[:, rows] = own
        return self.sketch.checks()

    def _probe(self, band: _Band) -> Callable[[Array], Any]:
        index = self.parts.index(band.part)
        weights = self.sketch.weights[index][band.start : band.start + band.width]
        return partial(dask_files.probe, band.columns, index, weights)

    def _add(self, number: int | None, columns: Indices) -> None:
        """Deal some columns out to the first parts that have room."""
        taken = 0
        for part, filled in self._filled.items():
            if width := min(part.height - filled, (len(columns) - taken) // part.stripes):
                own = slice(taken, taken := taken + width * part.stripes)
                self._bands.append(_Band(number, own, part, filled))
                striped = self.order[part.rows].reshape(part.stripes, -1)
                striped[:, filled : filled + width] = columns[own].reshape(part.stripes, -1)
                self._filled[part] += width
