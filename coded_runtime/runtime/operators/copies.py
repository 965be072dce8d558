"""The usual remedies for stragglers, as operators that take a coded one's place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from coded_runtime.coding.layout import Layout
from coded_runtime.errors import InputError
from coded_runtime.runtime.operators.operator import Operator, check_layers
from coded_runtime.store.building import Order
from coded_runtime.store.placement import Placement, Storage, in_a_circle, place_copies


class CopiedMatrix(Operator):
    """An uncoded matrix, cut into ranges of equally many entries that several workers hold.

    With ``own_first`` each worker does its own range from the front, and then a late neighbour's
    from the back. It holds that range beforehand, so that no data moves during a round.
    """

    def __init__(self, placement: Placement, shapes: Sequence[tuple[int, int]], stacked: bool):
        super().__init__(shapes, stacked)
        parts = [group.part for group in placement.groups if group.part.height]
        heights, own_first = [rows for rows, _ in shapes], len(placement.input_starts) > 1
        self._layout = Layout([[]] * (len(shapes) - 1) + [parts], heights, own_first)
        held = sum(packing.entries for block in placement.packings for packing in block)
        own = sum(
            placement.packings[slot][segment].entries
            for slot, segment, chunk in placement.chunks()
            if chunk.is_stripe
        )
        self.redundancy: float = held / max(own, 1)

    def _fewest_replies(self, level: int) -> int:
        return min(level, math.ceil(len(self._layout.layers[-1]) / len(self._layout.kinds)))


def replicate(backend: Any, layers: Sequence[Any], stacked: bool = False) -> CopiedMatrix:
    """Pairs of workers do the same range, and the first reply counts. An odd one joins a pair."""
    workers = backend.workers
    pairs = [list(range(first, workers, workers // 2)) for first in range(workers // 2)]
    return _copy(backend, layers, stacked, pairs)


def speculate(backend: Any, layers: Sequence[Any], stacked: bool = False) -> CopiedMatrix:
    """Each worker has a range of its own, and a second copy of its neighbour's."""
    return _copy(backend, layers, stacked, in_a_circle(backend.workers, 2))


def _copy(
    backend: Any, layers: Sequence[Any], stacked: bool, holders: list[list[int]]
) -> CopiedMatrix:
    *empty, matrix = matrices = check_layers(layers, backend.workers, same_width=not stacked)
    if not empty or any(layer.shape[0] for layer in empty) or not matrix.shape[0]:
        raise InputError("copies need two workers or more, and all rows in the last layer")
    storage = Storage.of_copies(backend.workers, 2)._replace(transposed=False)
    placement, sources = place_copies(matrix, holders, storage)
    if stacked:
        placement = placement.after(sum(layer.shape[1] for layer in empty))
    operator = CopiedMatrix(placement, [layer.shape for layer in matrices], stacked)
    operator.blocks = backend._store(Order(placement, sources), 1)
    return operator
