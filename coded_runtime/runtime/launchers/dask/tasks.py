"""Build a placement's chunks from a Dask array, in tasks that run on Dask's own workers.

A task takes the same few lines of each stripe of a group. It mixes their parities and finds their
check sums, as the master's builder does, and each holder's share is then written on its own host.
"""

from __future__ import annotations

import contextlib
import itertools
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.coding.mixing import mix
from coded_runtime.extras import require
from coded_runtime.runtime.launchers.dask.graphs import Graph, Key, spans
from coded_runtime.runtime.launchers.dask.matrix import DaskMatrix
from coded_runtime.runtime.wire.addresses import host_of
from coded_runtime.store.blocks import lay_out
from coded_runtime.store.building import Order
from coded_runtime.store.checks import Checks, CheckSums, weighted_sums
from coded_runtime.store.placement import Chunk, Group
from coded_runtime.store.sources.files import File, FileArray
from coded_runtime.store.sources.source import count, shifted, within

_FEWEST_LINES = 64
_SHORTEST_WRITE = 1024


class Target(NamedTuple):
    """Where one holder's share of a task goes: into some rows and columns of a panel."""

    number: int
    host: str
    path: str
    start: int
    shape: tuple[int, int]
    rows: slice
    across: slice


class Outcome(NamedTuple):
    shares: list[Array | OSError | None]
    """For each target: what is still to be written, why it could not be, or None if it has been."""
    sums: list[tuple[Array, Array]]
    """What ``weighted_sums`` gives for each stripe."""


class BuildGraph:
    """The tasks for one order, whose only source with lines is a Dask array."""

    def __init__(self, order: Order, source: DaskMatrix) -> None:
        self.placement, self._source = order.placement, source
        lines, width = source.values, source.shape[1]
        if self.placement.only_sums:
            lines = lines.rechunk({1: -1}, method="tasks")
        elif max(lines.chunks[1]) < min(_SHORTEST_WRITE, width):
            lines = lines.rechunk({1: _SHORTEST_WRITE}, method="tasks")
        self._lines, self._sums = lines, CheckSums(self.placement, {})
        self._panels = {c: panel for panel in lay_out(self.placement) for c in panel.chunks}
        self._summed: list[tuple[Group, slice]] = []

    def submit(self, client: Any, files: Mapping[int, tuple[str, str]], measure: bool) -> list[Any]:
        """Fill the file of each of these slots, given its host and path. Each gets a future.

        With ``measure``, more futures follow, whose results ``learn`` takes.
        """
        graph, only_sums = Graph(self._lines), self.placement.only_sums
        writes: dict[int, list[Key]] = defaultdict(list)
        measured: list[Key] = []
        self._summed = []
        for group, rows, (band, across) in self._windows():
            targets = {
                slot: self._target(Chunk(group, number), *files[slot], rows, across)
                for slot, (number, _) in group.part.holders.items()
                if slot in files
            }
            weights = self._sums.weights(group, rows)[0] if measure and not only_sums else None
            build = partial(build_window, group.part.parity, weights, [*targets.values()])
            stripes = [self._cut(graph, shifted(rows, s.start), band) for s in group.stripes]
            outcome = graph.add("encode", build, stripes)
            for index, (slot, target) in enumerate(targets.items()):
                # As a task of its own, so that only this share travels to its holder.
                share = graph.add("pick", partial(_share, index), outcome)
                writes[slot].append(
                    graph.add("write", partial(write, target), share, host=target.host)
                )
            if weights is not None:
                measured.append(graph.add("sums", _sums, outcome))
                self._summed.append((group, across))
        ends = [graph.add("block", _finish, writes[slot], host=files[slot][0]) for slot in files]
        if measure and only_sums and self._source.unchecked:
            measured = self._source.surveying(graph)
        return graph.submit(client, ends + measured)

    def learn(self, results: Sequence[Any]) -> Checks:
        """Take in what the tasks have measured, and give the checks of replies."""
        if self.placement.only_sums:
            self._source.surveyed = list(results)
        else:
            for (group, across), found in zip(self._summed, results, strict=True):
                for number, (sums, squares) in enumerate(found):
                    self._sums.add(Chunk(group, number), across, sums, squares)
        return self._sums.for_replies()

    def _windows(self) -> Iterator[tuple[Group, slice, tuple[int, slice]]]:
        """Each task's group, its rows of that group's chunks, and its band of Dask chunks."""
        edges = list(itertools.accumulate(self._lines.chunks[0]))
        for group in self.placement.groups:
            first, height, cuts = group.stripes[0].start, group.part.height, [0]
            for edge in edges:
                if cuts[-1] + _FEWEST_LINES <= edge - first < height:
                    cuts.append(edge - first)
            for low, high in itertools.pairwise([*cuts, height] if height else []):
                yield from ((group, slice(low, high), b) for b in spans(self._lines.chunks[1]))

    def _cut(self, graph: Graph, lines: Any, band: int) -> list[Key]:
        """Tasks that give the pieces of some lines. Each runs where its Dask chunk lies."""
        found = ((number, within(lines, span)[1]) for number, span in spans(self._lines.chunks[0]))
        return [
            graph.add("lines", partial(_rows, own), graph.chunk(number, band))
            for number, own in found
            if count(own)
        ]

    def _target(self, chunk: Chunk, host: str, path: str, rows: slice, across: slice) -> Target:
        panel = self._panels[chunk]
        return Target(chunk.number, host, path, panel.start, panel.packing.shape, rows, across)


def build_window(
    parity: Array, weights: Array | None, targets: list[Target], pieces: list[list[Array]]
) -> Outcome:
    """Mix the same lines of a group's stripes. Shares for this machine are written at once."""
    stripes = np.empty((len(pieces), sum(map(len, pieces[0])), pieces[0][0].shape[1]), "<f8")
    for stripe, own in zip(stripes, pieces, strict=True):
        np.concatenate(own, out=stripe)
    copied = parity.shape[1] == 1 and (parity == 1).all()
    parities = [stripes[0]] * len(parity) if copied else mix(parity, stripes)
    if not copied and not all_finite(np.asarray(parities)):
        raise ValueError("the matrix is not finite, or so large that encoding it overflows")
    chunks = [*stripes, *parities]
    shares = [
        _written(target, chunks[target.number]) if _is_here(target) else chunks[target.number]
        for target in targets
    ]
    return Outcome(
        shares, [] if weights is None else [weighted_sums(s, weights, None) for s in stripes]
    )


def write(target: Target, share: Array | OSError | None) -> None:
    if isinstance(share, np.ndarray):
        share = _written(target, share)
    if share is not None:
        raise OSError(share.errno, share.strerror, target.path)


def _written(target: Target, values: Array) -> OSError | None:
    """An error is returned, since one holder's full disk must not fail the others' shares."""
    try:
        # The file is never created here: one that has lost its earlier shares must not seem whole.
        with contextlib.closing(File(Path(target.path), writable=True)) as file:
            FileArray(file, target.start, target.shape, False).put(
                target.rows, target.across, values
            )
    except OSError as error:
        return error
    return None


def _is_here(target: Target) -> bool:
    """Another machine may see the path too, but on a network mount that syncs in its own time."""
    own = require("distributed", "dask", "a Dask array").get_worker().address
    return _machine(own) == _machine(target.host) and os.path.exists(target.path)


def _machine(address: str) -> str:
    scheme, _, location = address.partition("://")
    return scheme if scheme == "inproc" else host_of(f"tcp://{location}")


def _rows(rows: Any, chunk: Array) -> Array:
    return np.asarray(chunk[rows])


def _share(index: int, outcome: Outcome) -> Any:
    return outcome.shares[index]


def _sums(outcome: Outcome) -> list[tuple[Array, Array]]:
    return outcome.sums


def _finish(writes: list[None]) -> None:
    """This task is done when a whole block is."""
