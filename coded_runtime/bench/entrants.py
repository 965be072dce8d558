"""Which algorithm runs under which scheme in a comparison, and with what options."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import SolveOptions, check_options
from coded_runtime.coding.budget import layers_of
from coded_runtime.errors import InputError
from coded_runtime.fit.result import Result
from coded_runtime.fit.solver import FewRounds
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.schemes import Replication, Uncoded
from coded_runtime.paper.sequential import Scheduled

_EQUAL_WITHIN = 1.02
_SMALLEST_CUT = 0.95


class Entrant(NamedTuple):
    algorithm: str
    scheme: str
    options: dict[str, Any]
    """All the keywords of its solve."""


def enter(
    algorithms: Sequence[str], schemes: Sequence[str], options: Mapping[str, Any]
) -> list[Entrant]:
    """Every pair that can run. A schedule or a config goes to the schemes that can use it."""
    _check_names(algorithms, [*ALGORITHMS], "an algorithm")
    _check_names(schemes, [*SCHEMES, AUTO], "a scheme")
    schedule, entrants = options.get("schedule"), []
    wish: SolveOptions = {"config": options.get("config")}
    config = check_options(wish).preferences.config
    few_rounds = {name for name in algorithms if isinstance(ALGORITHMS[name], FewRounds)}
    for algorithm in algorithms:
        # A config counts the columns for a few-round algorithm and the rows for any other.
        counted = algorithm not in few_rounds or len(few_rounds) == len(algorithms)
        for scheme in schemes:
            layered = scheme != AUTO and not SCHEMES[scheme].form
            if layered and algorithm in few_rounds:
                continue
            own = {**options, "algorithm": algorithm, "scheme": scheme, "config": None}
            own["schedule"] = schedule if scheme == Scheduled.name else None
            fits = scheme == AUTO or layered == (len(layers_of(config or ())) > 1)
            if config and counted and fits and _spends_a_budget(scheme):
                own |= {"config": config, "redundancy": None}
            entrants.append(Entrant(algorithm, scheme, own))
    if idle := set(algorithms) - {entrant.algorithm for entrant in entrants}:
        raise InputError(f"{min(idle)} stores one layer, so it cannot use {', '.join(schemes)}")
    for name in ("schedule", "config"):
        if options.get(name) is not None and all(e.options[name] is None for e in entrants):
            raise InputError(f"none of the schemes {', '.join(schemes)} can use this {name}")
    return entrants


def at_equal_storage(
    entrants: Sequence[Entrant], try_out: Callable[[Entrant], Result]
) -> list[Entrant]:
    """Give each coded scheme the bytes that replication takes under the same algorithm.

    A parity of sparse rows is denser than they are, so the same bytes may hold fewer rows.
    """
    copies: dict[str, Result] = {}
    equal = []
    for entrant in entrants:
        algorithm, scheme, options = entrant
        if _spends_a_budget(scheme) and not options["config"]:
            if algorithm not in copies:
                own = options | {"scheme": Replication.name, "schedule": None}
                copies[algorithm] = try_out(Entrant(algorithm, Replication.name, own))
            bound, allowed = copies[algorithm].redundancy, _EQUAL_WITHIN * copies[algorithm].storage
            while True:
                entrant = entrant._replace(options=options | {"redundancy": bound})
                if (result := try_out(entrant)).storage <= allowed or bound == 1:
                    break
                bound = max(1.0, _SMALLEST_CUT * min(bound, result.redundancy))
        equal.append(entrant)
    return equal


def _spends_a_budget(scheme: str) -> bool:
    """No storage bound or config changes what the uncoded scheme and the copying ones store."""
    return not isinstance(SCHEMES.get(scheme), Uncoded)


def _check_names(names: Sequence[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not {kind}; use {', '.join(known)}")
    if len(set(names)) < len(names):
        raise InputError(f"{kind} is named twice in {','.join(names)}")
