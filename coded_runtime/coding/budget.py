"""The storage that a plan may spend."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from coded_runtime.coding.feasibility import Config, check_feasible, layer_storage
from coded_runtime.errors import InputError

DEFAULT_REDUNDANCY = 1.5

_ROUNDING = 1e-9  # so that 1.15 * 20 rows allows 23


@dataclass(frozen=True)
class Budget:
    """At most ``redundancy`` coded rows for each source row, in each product."""

    rows: int
    workers: int
    redundancy: float
    transposed_rows: int = 0
    """The matrix's columns when the workers store the transposed layers too, else 0."""

    @property
    def coded_rows(self) -> int:
        return math.floor(self.redundancy * self.rows + _ROUNDING)

    @property
    def pays_for_survival(self) -> bool:
        """From the default bound up, a plan should survive a lost worker. Below it speed counts."""
        return self.redundancy >= DEFAULT_REDUNDANCY

    def config(self, layers: Mapping[int, int]) -> Config:
        """Spell ``{replies: rows}`` out as k_1, ..., k_L."""
        return tuple(layers.get(replies, 0) for replies in range(1, self.workers + 1))

    def storage(self, layers: Mapping[int, int]) -> int:
        """Coded rows of the first product."""
        return sum(layer_storage(k, replies, self.workers) for replies, k in layers.items())

    def spent(self, layers: Mapping[int, int]) -> float:
        """The redundancy of the dearer product."""
        coded: float = self.storage(layers)
        if columns := self.transposed_rows:
            entries = sum(k * layer_storage(columns, i, self.workers) for i, k in layers.items())
            coded = max(coded, entries / columns)
        return coded / self.rows

    def allows(self, layers: Mapping[int, int]) -> bool:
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
    """``{replies: rows}`` for the layers that have rows."""
    return {replies: rows for replies, rows in enumerate(config, start=1) if rows}
