"""Every scheme and algorithm by name. The planner, the flags and the benchmarks all read this."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

from coded_runtime.errors import InputError
from coded_runtime.solve.methods import (
    admm,
    anchored,
    copies,
    fista,
    mds,
    metric,
    sequential,
    uncoded,
    working_set,
)
from coded_runtime.solve.methods.algorithm import Algorithm
from coded_runtime.solve.methods.few_rounds import FewRounds
from coded_runtime.solve.methods.scheme import Scheme

AUTO = "auto"
SCHEMES: dict[str, Scheme] = {}
ALGORITHMS: dict[str, Algorithm | FewRounds] = {}
LAYERED_DEFAULT = fista.Fista()
"""For a solve that speaks of layers, but names no algorithm."""

_Method = TypeVar("_Method")


def register(method: Scheme | Algorithm | FewRounds) -> None:
    """Let solves, flags and benchmarks in this process ask for ``method`` by its name."""
    name = getattr(method, "name", None)
    if (
        not isinstance(method, Scheme | Algorithm | FewRounds)
        or not isinstance(name, str)
        or "," in name
    ):
        raise InputError("a method is an instance of Scheme or Algorithm, named without a comma")
    if name == AUTO or name in _BUILT_IN:
        raise InputError(f"the name {name!r} is taken")
    table: dict[str, Any] = SCHEMES if isinstance(method, Scheme) else ALGORITHMS
    table[name] = method


def look_up(name: Any, table: Mapping[str, _Method], kind: str) -> _Method | None:
    """None stands for ``auto``."""
    if not isinstance(name, str) or name not in (AUTO, *table):
        raise InputError(f"{kind} must be one of {', '.join([AUTO, *table])}, not {name!r}")
    return table.get(name)


_BUILT_IN: set[str] = set()
# Where several schemes suit a configuration equally, the earlier one is chosen.
register(uncoded.Uncoded())
register(copies.Replication())
register(copies.Speculation())
register(mds.Mds())
register(sequential.Sequential())
register(anchored.Anchored())
register(working_set.WorkingSet())
register(metric.Metric())
register(LAYERED_DEFAULT)
register(fista.Ista())
register(admm.Admm())
_BUILT_IN.update(SCHEMES, ALGORITHMS)
