"""What every algorithm offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

from coded_runtime.arrays import Array
from coded_runtime.fit.methods.levels import Level


class Algorithm(ABC):
    """A way to turn gradients into iterates. Each solve works on its own shallow copy."""

    name: str

    @abstractmethod
    def steps(self, x: Array, level: Level) -> Iterator[Array]:
        """Yield one iterate after another, starting from ``x``, with gradients from ``level``."""

    def anchored_cost(self, cheap: float, exact: float, ratio: float) -> float:
        """Seconds for a step under the anchored scheme, given those of a gradient of each kind."""
        return exact

    def anchored_pace(self, ratio: float) -> str:
        """How it uses the anchored scheme's cheap rounds, in words."""
        return "It has no use for cheap rounds"
