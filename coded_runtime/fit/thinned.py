"""A bounded record of a long run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

_Item = TypeVar("_Item")


class Thinned(Generic[_Item]):
    """Keeps evenly spaced items, and drops every other one when it is full."""

    def __init__(self, capacity: int) -> None:
        self.items: list[_Item] = []
        self._capacity, self._stride, self._offers = capacity, 1, 0

    def offer(self, make: Callable[[], _Item]) -> None:
        if self._offers % self._stride == 0:
            self.items.append(make())
            if len(self.items) > self._capacity:
                self.items, self._stride = self.items[::2], 2 * self._stride
        self._offers += 1
