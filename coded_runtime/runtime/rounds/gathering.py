"""A round for a code of a scheme's own: segments come one by one, until the scheme has enough."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part
from coded_runtime.runtime.rounds.grid import Cut, PieceGrid
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.rounds.received import Cells
from coded_runtime.runtime.sums import Operation
from coded_runtime.runtime.wire.operations import pack
from coded_runtime.store.checks import Checks

Take: TypeAlias = Callable[[int, int, Array], bool]
"""It is given a slot, a segment and that segment's values, and says whether it has enough."""
RowEnds: TypeAlias = Sequence[Sequence[int]]


def segment_grid(row_ends: RowEnds, pieces: int) -> PieceGrid:
    """A grid with a cell for each segment that has rows, in so many pieces for each worker."""
    parts = [
        Part(slice(0, stop - start), stop - start, np.empty((0, 1)), {slot: (0, start)})
        for slot, ends in enumerate(row_ends)
        for start, stop in itertools.pairwise(ends)
        if start < stop
    ]
    empty, segments = len(row_ends) - 1, len(row_ends[0]) - 1
    layout = Layout([[]] * empty + [parts], [0] * empty + [1], own_first=True)
    return PieceGrid(layout, len(row_ends), Cut(1, 1, 0.0, math.ceil(segments / pieces)))


class _Segments(Cells):
    """Checks each segment of a product, and hands it on. Sums over rows have no check."""

    def __init__(
        self, grid: PieceGrid, checks: Checks, task: Array | Operation, ends: RowEnds, take: Take
    ) -> None:
        super().__init__(grid)
        self._checks, self._task, self._ends, self._take = checks, task, ends, take
        self.is_satisfied = False

    def length(self, numbers: Sequence[int]) -> int:
        if isinstance(self._task, Operation):
            return len(numbers) * self._task.size
        return self._grid.rows(numbers)

    def add(self, slot: int, numbers: Sequence[int], values: Array) -> bool:
        stop = 0
        for number in numbers:
            start, stop = stop, stop + self.length([number])
            if number not in self.open or self.is_satisfied:
                continue
            segment = self._ends[slot].index(self._grid.cells[number].span(slot)[1]) - 1
            if not self._passes(slot, segment, values[start:stop]):
                return False
            self.senders[number].add(slot)
            self.open.discard(number)
            self.is_satisfied = bool(self._take(slot, segment, values[start:stop]))
        return True

    def forget(self, slot: int) -> None:
        """What the worker has sent before has passed its own checks, and stays."""

    def can_close(self, number: int, absent: Collection[int]) -> bool:
        return any(slot not in absent for slot in self._grid.cells[number].part.holders)

    def has_layer(self, index: int) -> bool:
        return self.is_satisfied or not self.open

    def decode(self, index: int) -> Array:
        return np.empty(0)

    def _passes(self, slot: int, segment: int, values: Array) -> bool:
        if isinstance(z := self._task, Operation):
            return True
        checks = self._checks
        return checks.passes(slot, segment, segment + 1, values, z) or checks.may_overflow(z)


class GatherCollector(PieceCollector):
    """Collects segments for ``take``. No worker can stand in for another, so none is asked to."""

    _received: _Segments

    def __init__(
        self, checks: Checks, task: Array | Operation, grid: PieceGrid, ends: RowEnds, take: Take
    ) -> None:
        segments = _Segments(grid, checks, task, ends, take)
        if isinstance(task, Operation):
            vectors, z = pack(task)
            self.operation, self.inputs, self.work = task, task.inputs, (task.name, vectors)
        else:
            z = task
        super().__init__(checks, z, grid, 0.0, [1.0] * len(ends), segments)
        self.stop = len(ends[0]) - 1

    @property
    def is_satisfied(self) -> bool:
        return self._received.is_satisfied

    def may_overflow(self) -> bool:
        return self.operation is None and super().may_overflow()

    def advance(self, now: float, absent: Collection[int], has_parities: bool = True) -> float:
        self.wake = math.inf
        return 0.0

    def prospects(self, count: int, absent: Collection[int]) -> tuple[int, int]:
        """Only the scheme knows what is enough, so there is hope while any segment may come."""
        able, received = len(self._workers) - len(absent), self._received
        return able + (not any(received.can_close(n, absent) for n in received.open)), able
