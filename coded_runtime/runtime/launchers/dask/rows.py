"""How the row chunks of a Dask array become shards, in one pass that also measures them."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from coded_runtime.runtime.launchers.dask import files as dask_files
from coded_runtime.runtime.launchers.dask.graphs import Graph, Key, spans
from coded_runtime.runtime.launchers.dask.matrix import DaskMatrix
from coded_runtime.store.checks import Checks
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.sources.source import count, within
from coded_runtime.store.storage.sharding import Sharding


class RowEncoding:
    """A worker's file has its shards one after another, row by row."""

    only_sums = True

    def __init__(self, matrix: Matrix, sharding: Sharding) -> None:
        assert isinstance(matrix, DaskMatrix)
        self._matrix, self._sharding = matrix, sharding
        self._values = matrix.values.rechunk({1: -1}, method="tasks")
        self.segments = sharding.segments(matrix.shape[1])
        self.panels: list[list[list[int]]] = [[] for _ in self.segments]

    def submit(self, client: Any, files: Mapping[int, tuple[str, str]], probe: bool) -> list[Any]:
        """As for an Encoding."""
        graph = Graph(self._values)
        writes: dict[int, list[Key]] = defaultdict(list)
        for number, rows in spans(self._values.chunks[0]):
            found = [(s, *each) for s in files for each in self._places(s, rows, *files[s])]
            if found:
                copy = partial(dask_files.copy_rows, [each[1:] for each in found])
                shares = graph.add("copy", copy, graph.chunk(number, 0))
            for index, (slot, _, target) in enumerate(found):
                writes[slot].append(graph.deliver(shares, index, target))
        ends = [graph.add("block", dask_files.finish, writes[s], host=files[s][0]) for s in files]
        wanted = probe and self._matrix.unchecked
        return graph.submit(client, ends + (self._matrix.surveying(graph) if wanted else []))

    def learn(self, results: Iterable[Any]) -> Checks:
        self._matrix.surveyed = list(results)
        return Checks.none(len(self.segments))

    def _places(
        self, slot: int, rows: slice, host: str, path: str
    ) -> Iterable[tuple[slice, dask_files.Target]]:
        """The rows of a chunk that a worker holds, and where they go."""
        held = self._sharding.held(slot)
        for shard, first in zip(
            held, itertools.accumulate(map(count, held), initial=0), strict=False
        ):
            own, inside = within(rows, shard)
            assert isinstance(own, slice)
            assert isinstance(inside, slice)
            if count(own):
                offset = 8 * self._matrix.shape[1] * (first + inside.start)
                yield own, dask_files.Target(0, host, path, offset)
