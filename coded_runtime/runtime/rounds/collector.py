"""The replies of one round. A backend feeds it what comes, and it keeps what is true."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from coded_runtime.arrays import Array
from coded_runtime.runtime.rounds.activity import RoundLog
from coded_runtime.runtime.sums import Operation
from coded_runtime.store.checks import Checks


class Collector:
    """Collects a round in which each worker multiplies segments ``first`` up to ``stop`` by ``z``.

    Times are seconds since the round began. ``reached`` is the number of replies that it holds, or
    that the pieces in hand are as good as.
    """

    in_pieces = False
    operation: Operation | None = None
    """What workers do in place of the product. ``z`` then describes it."""
    work: tuple[str, int] | None = None
    """The name of what workers do in place of the product, and its number of vectors."""
    inputs: Sequence[int] = ()
    """The ids of the stored vectors that workers need for the operation."""
    _heights: list[int]

    def __init__(self, checks: Checks, z: Array, first: int, stop: int) -> None:
        self.checks, self.z, self.first, self.stop = checks, z, first, stop
        self.replies: dict[int, Array] = {}
        self.log, self.reached = RoundLog(), 0
        self.log.rows = self._heights = []

    def take(
        self,
        slot: int,
        first: int,
        stop: int,
        values: Array,
        arrival: tuple[int, float, float, float],
    ) -> bool:
        """Take a reply for these segments, with its Arrival's fields. False if it is wrong."""
        if not self.checks.passes(slot, first, stop, values, self.z) and self._blame(slot):
            return False
        self.replies[slot] = values
        self.log.append(arrival)
        self._heights.append(len(values))
        self.reached = len(self.replies)
        return True

    @property
    def share_left(self) -> float:
        """About how much of the round is left. Whole replies tell nothing until they come."""
        return 0.5

    def discard(self, slot: int) -> None:
        """Drop a worker's reply, to make way for its reply to another task."""
        self.replies.pop(slot, None)
        self.reached = len(self.replies)

    def prospects(self, count: int, absent: Collection[int]) -> tuple[int, int]:
        """Count the workers needed for ``count`` replies' worth, and those that can reply."""
        return count, len(self.checks.weights) - len(set(absent).difference(self.replies))

    def may_overflow(self) -> bool:
        """Whether a true reply may hold NaN or infinity, which says nothing of its worker."""
        return self.checks.may_overflow(self.z)

    def _blame(self, slot: int) -> bool:
        """Count a failed check against a worker, unless the product itself is out of range."""
        if self.may_overflow():
            return False
        self.log.wrong += (slot,)
        return True
