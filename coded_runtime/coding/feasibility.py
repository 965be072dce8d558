"""What a configuration (k_1, ..., k_L) costs in storage: Theorem 1 of the paper."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from coded_runtime.arrays import as_count
from coded_runtime.errors import InfeasibleConfigError, InputError

Config: TypeAlias = tuple[int, ...]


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
    """Coded rows over all workers."""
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
