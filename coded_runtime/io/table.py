"""A matrix that is ready to be fitted."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from coded_runtime.arrays import Array, DenseOrSparse, Indices
from coded_runtime.io.schema import Schema


class Aside(NamedTuple):
    """A column that is neither a feature nor the target. Labels are given as codes."""

    name: str
    values: Array


@dataclass(frozen=True)
class Table:
    """The numbers of one file, always in two dimensions, and what else it told."""

    file: str
    values: DenseOrSparse
    names: list[str] | None = None
    # The target, where the file holds one apart from ``values``.
    target: Array | None = None
    # Each column's position in the file, before any was encoded, if some may be left out.
    places: list[int] | None = None
    schema: Schema = field(default_factory=Schema)
    aside: dict[str, Aside] = field(default_factory=dict)
    # The rows that are left, if some were dropped for their gaps.
    kept: Indices | None = None

    @property
    def rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])
