"""What a configuration (k_1, ..., k_L) costs in storage, and how much a plan may spend.

The cost is that of Theorem 1 of the paper.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from coded_runtime.arrays import as_count
from coded_runtime.errors import InfeasibleConfigError, InputError

Config: TypeAlias = tuple[int, ...]
DEFAULT_REDUNDANCY = 1.5

_ROUNDING = 1e-9  # so that 1.15 * 20 rows allows 23


def as_config(config: Iterable[int]) -> Config:
    """Check that ``config`` lists whole row counts, at least one of them positive."""
    if isinstance(config, str) or not isinstance(config, Iterable):
        raise InputError(f"config must be a sequence of row counts, not {config!r}")
    rows = tuple(as_count(k, "each entry of config") for k in config)
    if not any(rows):
        raise InputError(f"config {rows} has no rows in any layer")
    return rows


def layer_storage(rows: int, replies: int, workers: int) -> int:
    """The paper's s_i: coded rows that make ``rows`` rows decodable from any ``replies``."""
    height, leftover = divmod(rows, replies)
    return height * workers + (workers - replies + leftover if leftover else 0)


def storage(config: Config) -> int:
    """Count the coded rows of a configuration, on all workers together."""
    return sum(layer_storage(k, i, len(config)) for i, k in enumerate(config, start=1) if k)


def top_level(config: Config) -> int:
    """The fewest replies that give every layer."""
    return max(i for i, k in enumerate(config, start=1) if k)


def check_feasible(config: Config, available: int, limit: str) -> None:
    """Refuse a configuration that needs more than ``available`` coded rows."""
    needed = storage(config)
    if needed > available:
        raise InfeasibleConfigError(
            f"config {config} is infeasible: it needs {needed} coded rows, "
            f"but has {available} ({limit})",
            needed,
            available,
        )


@dataclass(frozen=True)
class Budget:
    """A bound of ``redundancy`` coded rows for each source row, in each product."""

    rows: int
    workers: int
    redundancy: float
    transposed_rows: int = 0
    """The matrix's columns when the workers store the transposed layers too, else 0."""
    most_replies: int | None = None
    """The most replies that a layer may need, in a pool that may shrink to so many workers."""

    @classmethod
    def of(
        cls, rows: int, workers: tuple[int, int], redundancy: float | None, transposed_rows: int = 0
    ) -> Budget:
        """The budget for a range of workers. Its least must do, unless ``redundancy`` forbids."""
        least, most = workers
        budget = cls(rows, most, redundancy or DEFAULT_REDUNDANCY, transposed_rows)
        if least == most or (redundancy and not budget.allows({least: rows})):
            return budget
        bound = max(budget.redundancy, budget.spent({least: rows}))
        return replace(budget, redundancy=bound, most_replies=least)

    @property
    def coded_rows(self) -> int:
        return math.floor(self.redundancy * self.rows + _ROUNDING)

    @property
    def pays_for_survival(self) -> bool:
        """Whether a plan should survive a lost worker. Below the default bound, speed is all."""
        return self.redundancy >= DEFAULT_REDUNDANCY

    def config(self, layers: Mapping[int, int]) -> Config:
        """Spell ``{replies: rows}`` out as k_1, ..., k_L."""
        return tuple(layers.get(replies, 0) for replies in range(1, self.workers + 1))

    def storage(self, layers: Mapping[int, int]) -> int:
        """Count the coded rows that these layers need for the first product."""
        return sum(layer_storage(k, replies, self.workers) for replies, k in layers.items())

    def spent(self, layers: Mapping[int, int]) -> float:
        """The redundancy of the dearer product."""
        coded: float = self.storage(layers)
        if columns := self.transposed_rows:
            entries = sum(k * layer_storage(columns, i, self.workers) for i, k in layers.items())
            coded = max(coded, entries / columns)
        return coded / self.rows

    def allows(self, layers: Mapping[int, int]) -> bool:
        if self.most_replies and max(layers, default=0) > self.most_replies:
            return False
        return self.spent(layers) <= self.redundancy + _ROUNDING / self.rows

    def check(self, config: Config) -> None:
        """Refuse a configuration that does not fit."""
        limit = f"redundancy {self.redundancy:g} on {self.rows} source rows"
        check_feasible(config, self.coded_rows, limit)
        if not self.allows(layers_of(config)):
            raise InputError(
                f"config {config} needs redundancy {self.spent(layers_of(config)):.3g} for the "
                f"transposed product, above the bound of {self.redundancy:g}"
            )

    def mds_levels(self) -> list[int]:
        """Every number of replies at which the whole matrix fits, in rising order."""
        return [i for i in range(1, self.workers + 1) if self.allows({i: self.rows})]

    def widest_mds(self) -> Config:
        """The single layer that waits for the fewest replies."""
        return self.config({self.mds_levels()[0]: self.rows})


def layers_of(config: Config) -> dict[int, int]:
    """Turn a config into ``{replies: rows}``, for the layers that have rows."""
    return {replies: rows for replies, rows in enumerate(config, start=1) if rows}
