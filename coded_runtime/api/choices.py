"""The algorithms and schemes by name, and which of them a call's keywords ask for."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

from coded_runtime.coding.budget import Config
from coded_runtime.errors import InputError
from coded_runtime.fit.metric import Metric
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.plan import Preferences
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.regression import Likelihood
from coded_runtime.fit.solver import FewRounds, Setup
from coded_runtime.fit.storage import few_round_setup
from coded_runtime.fit.working_set import WorkingSet
from coded_runtime.paper.algorithms import Admm, Algorithm, Fista, Ista
from coded_runtime.paper.first_order import FirstOrderMethod
from coded_runtime.paper.method import LayeredMethod
from coded_runtime.paper.planner import SCHEMES, Planner, code_of_scheme
from coded_runtime.paper.schemes import GradientScheme, Scheme
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.store.reading import CannotReadError

AUTO = "auto"
# A new algorithm is a class and an entry here.
ALGORITHMS: dict[str, Algorithm | FewRounds] = {
    WorkingSet.name: WorkingSet(),
    Metric.name: Metric(),
    Fista.name: Fista(),
    Ista.name: Ista(),
    Admm.name: Admm(),
}
LAYERED_DEFAULT = Fista()
"""The algorithm of a solve that gives a scheme, a config or a transpose, but no algorithm."""

_TAKEN = frozenset({AUTO, *SCHEMES, *ALGORITHMS})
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
    if name in _TAKEN:
        raise InputError(f"the name {name!r} is taken")
    table: dict[str, Any] = SCHEMES if isinstance(method, Scheme) else ALGORITHMS
    table[name] = method


def look_up(name: Any, table: Mapping[str, _Method], kind: str) -> _Method | None:
    """Find a scheme or an algorithm by its name. For ``auto`` it returns None."""
    if not isinstance(name, str) or name not in (AUTO, *table):
        raise InputError(f"{kind} must be one of {', '.join([AUTO, *table])}, not {name!r}")
    return table.get(name)


def make_setup(
    problem: Problem,
    preferences: Preferences,
    penalty: Penalty,
    algorithm: Algorithm | FewRounds | None = None,
    scheme: Scheme | None = None,
    prepared: PreparedMatrix | None = None,
) -> Setup:
    """Check that an algorithm can solve a problem, and set it up. None is the automatic choice."""
    chosen = algorithm or _automatic_algorithm(problem, penalty, preferences, scheme)
    if isinstance(chosen, Algorithm):
        if preferences.layout != AUTO:
            raise InputError(f"{chosen.name} stores layers, so it takes no layout")
        CannotReadError(f"{chosen.name} stores layers that the master makes").raise_if_asked(
            preferences.read_on
        )
        if isinstance(problem, Likelihood) or isinstance(scheme, GradientScheme):
            return FirstOrderMethod(problem, penalty, Planner(preferences, chosen, scheme))
        return LayeredMethod(problem, Planner(preferences, chosen, scheme))
    if isinstance(problem, Likelihood) and not chosen.takes_losses:
        raise InputError(
            f"{chosen.name} needs the squared loss; "
            f"the {problem.loss.name} loss takes {WorkingSet.name} or {Metric.name}"
        )
    if objection := chosen.objection(penalty):
        raise InputError(f"{chosen.name} {objection}")
    code = partial(code_of_scheme, scheme, problem.matrix, preferences) if scheme else None
    return few_round_setup(chosen, problem, penalty, preferences, prepared, code, algorithm is None)


def _automatic_algorithm(
    problem: Problem, penalty: Penalty, preferences: Preferences, scheme: Scheme | None
) -> Algorithm | FewRounds:
    """Choose the algorithm with the fewest expected rounds, or FISTA if a code was named."""
    if isinstance(scheme, GradientScheme):
        return LAYERED_DEFAULT
    if not problem.quadratic:
        return ALGORITHMS[WorkingSet.name]
    layered = preferences.names_a_code and preferences.layout == AUTO
    layered = layered and preferences.read_on != "workers"
    if layered and not _counts_columns(problem, preferences.config, scheme):
        return LAYERED_DEFAULT
    able = [a for a in ALGORITHMS.values() if isinstance(a, FewRounds) and not a.objection(penalty)]
    return min(able, key=lambda algorithm: algorithm.expected_rounds(penalty))


def _counts_columns(problem: Problem, config: Config | None, scheme: Scheme | None) -> bool:
    """Whether a config must come from a few-round plan, since FISTA would refuse it."""
    height, width = problem.matrix.shape
    if sum(config or ()) != width or width == height:
        return False
    return width > height or (problem.matrix.fills_in and bool(scheme and scheme.form))
