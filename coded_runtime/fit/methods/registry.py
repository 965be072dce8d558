"""Every scheme and algorithm by name. The planner, the flags and the benchmarks all read this."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from typing import Any, TypeVar

from coded_runtime.errors import InputError
from coded_runtime.fit.methods import fista
from coded_runtime.fit.methods.algorithm import Algorithm
from coded_runtime.fit.methods.few_rounds import FewRounds
from coded_runtime.fit.methods.scheme import Scheme

# A new method is one file and one line here. Of two equally good schemes, the earlier is chosen.
_BUILT_IN = (
    "uncoded:Uncoded",
    "copies:Replication",
    "copies:Speculation",
    "mds:Mds",
    "partial:Partial",
    "sequential:Sequential",
    "anchored:Anchored",
    "working_set:WorkingSet",
    "metric:Metric",
    "fista:Fista",
    "fista:Ista",
    "admm:Admm",
)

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
    if name in _taken:
        raise InputError(f"the name {name!r} is taken")
    table: dict[str, Any] = SCHEMES if isinstance(method, Scheme) else ALGORITHMS
    table[name] = method


def look_up(name: Any, table: Mapping[str, _Method], kind: str) -> _Method | None:
    """None stands for ``auto``."""
    if not isinstance(name, str) or name not in (AUTO, *table):
        raise InputError(f"{kind} must be one of {', '.join([AUTO, *table])}, not {name!r}")
    return table.get(name)


_taken = {AUTO}
for _place in _BUILT_IN:
    register(pkgutil.resolve_name(f"{__package__}.{_place}")())
_taken.update(SCHEMES, ALGORITHMS)
