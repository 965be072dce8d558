"""A matrix that is ready to be fitted."""

from __future__ import annotations

from dataclasses import dataclass

from coded_runtime.arrays import Array, DenseOrSparse


@dataclass(frozen=True)
class Table:
    """The numbers of one file, always in two dimensions, and what else it told."""

    file: str
    values: DenseOrSparse
    names: list[str] | None = None
    # The target, where the file holds one apart from ``values``.
    target: Array | None = None

    @property
    def rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])
