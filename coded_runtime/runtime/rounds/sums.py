"""A round that adds up sums over rows. In a checked one, two workers must agree on every cell."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.runtime.rounds.grid import Cell, PieceGrid
from coded_runtime.runtime.rounds.pieces import PieceCollector
from coded_runtime.runtime.rounds.received import Cells
from coded_runtime.runtime.sums import Operation
from coded_runtime.runtime.wire.operations import pack
from coded_runtime.store.checks import Checks

Limits: TypeAlias = Callable[[Array], Array]
"""Given some sums, says how far rounding can move each from another worker's."""

_OVERDUE = 2.0  # times as long as a typical worker took for all of its own cells


class MasterSums(NamedTuple):
    """The master's own sums for a cell, used where two workers disagree or the second is late."""

    sums: Callable[[Cell], Array]
    patience: float
    """The fewest seconds that the master waits before it stands in for a late worker."""


class Sums(Cells):
    """The running total of a round, and the cells that still await a second reply."""

    def __init__(
        self, grid: PieceGrid, size: int, limits: Limits | None, master_sums: MasterSums
    ) -> None:
        super().__init__(grid)
        self._limits, self._master_sums, self._total = limits, master_sums, np.zeros(size)
        self.unconfirmed: dict[int, tuple[int, Array]] = {}
        """The cells with one reply in a checked round, and its sender."""
        self.wrong: list[int] = []

    def length(self, numbers: Sequence[int]) -> int:
        return len(numbers) * len(self._total)

    def add(self, slot: int, numbers: Sequence[int], values: Array) -> bool:
        for number, reply in zip(numbers, values.reshape(len(numbers), -1), strict=True):
            if number not in self.open or slot in self.senders[number]:
                continue
            self.senders[number].add(slot)
            first = self.unconfirmed.get(number)
            if not all_finite(reply) or (first and not self._agree(first[1], reply)):
                self.settle(number, (slot, reply))
            elif first or self._limits is None:
                self._close(number, reply)
            elif len(self._grid.cells[number].part.holders) == 1:
                self.settle(number, (slot, reply))
            else:
                self.unconfirmed[number] = slot, reply
        return True

    def settle(self, number: int, *replies: tuple[int, Array]) -> None:
        true = self._master_sums.sums(self._grid.cells[number])
        if all_finite(true):  # an overflow says nothing of a worker
            given = filter(None, (self.unconfirmed.get(number), *replies))
            self.wrong += [slot for slot, reply in given if not self._agree(true, reply)]
        self._close(number, true)

    def can_close(self, number: int, absent: Collection[int]) -> bool:
        holders = self._grid.cells[number].part.holders
        return bool(self.senders[number]) or any(slot not in absent for slot in holders)

    def decode(self, index: int) -> Array:
        return self._total

    def _agree(self, one: Array, other: Array) -> bool:
        if self._limits is None:
            return False
        with np.errstate(all="ignore"):
            limits = np.minimum(self._limits(one), self._limits(other))
            return bool((np.abs(one - other) <= limits).all())

    def _close(self, number: int, sums: Array) -> None:
        with np.errstate(all="ignore"):
            self._total += sums
        self.unconfirmed.pop(number, None)
        self.open.discard(number)


class SumCollector(PieceCollector):
    """Collects a round of sums, whose one product is the total. With ``limits`` it is checked."""

    operation: Operation
    _received: Sums

    def __init__(
        self,
        operation: Operation,
        grid: PieceGrid,
        message_seconds: float,
        speeds: list[float],
        limits: Limits | None,
        master_sums: MasterSums,
    ) -> None:
        self.operation, self.inputs = operation, operation.inputs
        vectors, values = pack(operation)
        self.work = operation.name, vectors
        sums = Sums(grid, operation.size, limits, master_sums)
        super().__init__(Checks.none(len(speeds)), values, grid, message_seconds, speeds, sums)
        self.stop = min(self.stop, len(grid.cells[0].part.holders))
        self._patience = master_sums.patience

    @property
    def total(self) -> Array:
        return self.products[self.grid.level - 1]

    def may_overflow(self) -> bool:
        return False  # the master's own sums show an overflow

    def advance(self, now: float, absent: Collection[int], has_parities: bool = True) -> float:
        super().advance(now, absent)
        sums, finished = self._received, [seconds for _, seconds, _, _ in self.log]
        late = math.inf
        busy = [slot for slot, own in enumerate(self.grid.usual) if own and slot not in absent]
        if 2 * len(finished) >= len(busy):
            late = max(_OVERDUE * statistics.median(finished or [now]), self._patience)
        for number, (sender, _) in sums.unconfirmed.items():
            others = self.grid.cells[number].part.holders.keys() - {sender} - set(absent)
            if not others or (now >= late and len(others) == 1):
                sums.settle(number)
                self._as_planned, self.wake = False, now  # replies are read between two cells
                self._conclude(now)
                break
            self.wake = min(self.wake, late if late > now else math.inf)
        return 0.0

    def _conclude(self, now: float) -> None:
        self.log.wrong = tuple(dict.fromkeys(self._received.wrong))
        if self._received.unconfirmed and self.log:
            self.wake = min(self.wake, now)
        super()._conclude(now)
