"""How the columns of a Dask array are coded, so that no parity needs more than one chunk.

Each band of chunks is cut into stripes of its own. The few columns that do not fill a band's
stripes are brought together at the end. This is the usual code, on the columns in another order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.cluster.dask import files as dask_files
from coded_runtime.cluster.dask.graphs import Graph, Key, spans
from coded_runtime.coding.placement import Part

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

    def __init__(self, values: Any, parts: list[Part], workers: int) -> None:
        stripes = parts[0].stripes
        self.parts, (self.height, columns) = parts, values.shape
        if len(values.chunks[1]) > 1 + columns // (_NARROWEST_STRIPE * stripes):
            values = values.rechunk({1: 2 * _NARROWEST_STRIPE * stripes}, method="tasks")
        self._values = values
        self._bands: list[_Band] = []
        self._slivers: list[tuple[int, slice]] = []
        self.order: Indices = np.empty(columns, dtype=np.intp)
        filled, rest = 0, []
        for number, span in spans(values.chunks[1]):
            own = np.arange(span.start, span.stop)
            whole = len(own) - len(own) % stripes
            filled = self._add(_Band(number, slice(0, whole), parts[0], filled), own)
            if whole < len(own):
                self._slivers.append((number, slice(whole, None)))
                rest += own[whole:].tolist()
        whole = len(rest) - len(rest) % stripes
        self._add(_Band(None, slice(0, whole), parts[0], filled), np.array(rest))
        self._add(_Band(None, slice(whole, len(rest)), parts[-1], 0), np.array(rest))
        self.positions = np.argsort(self.order)
        self.panels = [
            [band.width for band in self._bands if slot in band.part.holders]
            for slot in range(workers)
        ]

    def submit(self, client: Any, files: Mapping[int, tuple[str, str]]) -> list[Any]:
        """Fill the file of each of these slots, given its host and path. Each gets a future."""
        graph = Graph(self._values)
        writes: dict[int, list[Key]] = defaultdict(list)
        for i, rows in spans(self._values.chunks[0]):
            slivers = [
                graph.add("sliver", partial(dask_files.sliver, columns), graph.chunk(i, j))
                for j, columns in self._slivers
            ]
            rest = graph.add("join", dask_files.side_by_side, slivers)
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
                    share = graph.add("pick", partial(dask_files.pick, index), shares)
                    write = partial(dask_files.write, target)
                    writes[slot].append(graph.add("write", write, share, host=target.host))
        ends = [graph.add("block", dask_files.finish, writes[s], host=files[s][0]) for s in files]
        return graph.submit(client, ends)

    def _add(self, band: _Band, columns: Any) -> int:
        """Returns the place after it."""
        stop = band.start + band.width
        if band.width:
            self._bands.append(band)
            striped = self.order[band.part.rows].reshape(band.part.stripes, -1)
            striped[:, band.start : stop] = columns[band.columns].reshape(band.part.stripes, -1)
        return stop
