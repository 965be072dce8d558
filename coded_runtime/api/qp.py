"""The function that solves quadratic programmes."""

from __future__ import annotations

from time import perf_counter
from typing import Any, Unpack

from coded_runtime.api.jobs import solve_once
from coded_runtime.api.options import SolveOptions, check_options
from coded_runtime.errors import InputError
from coded_runtime.fit.paths import as_switch
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.penalties.penalty import Penalty, as_penalty
from coded_runtime.fit.problems.quadratic import Quadratic
from coded_runtime.fit.prox import GroupL2, NormBall, Separable, Simplex
from coded_runtime.fit.result import Result


def solve_qp(
    H: Any,
    h: Any,
    *,
    l1: Any = None,
    l2: Any = None,
    lower: Any = None,
    upper: Any = None,
    simplex: bool = False,
    ball: float | None = None,
    ball_norm: float = 2,
    group_l2: Any = None,
    groups: Any = None,
    prox: Any = None,
    equal: Any = None,
    between: Any = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimise x'Hx/2 + h'x + g(x) on coded workers. H is symmetric and positive semidefinite.

    g is zero, or one of:

    - any mix of ``l1`` |x|_1, ``l2`` |x|^2 / 2, ``lower`` and ``upper``, each a number or a vector;
    - the unit ``simplex``;
    - a ``ball`` of that radius, in the norm ``ball_norm``;
    - ``group_l2`` times the sum of the norms of the ``groups``;
    - ``prox``, from ``coded_runtime.prox`` or any object with ``prox(v, step)`` and ``value(x)``.

    ``equal=(A, c)`` adds A x = c to the first two kinds, and ``between=(A, low, high)`` adds
    low <= A x <= high. Constraints that no x satisfies raise InfeasibleError.

    Bad input raises InputError. A solve that stops short warns, and returns its best iterate.
    """
    started, settings = perf_counter(), check_options(options, H)
    chosen: dict[str, Penalty] = {}
    entrywise = {"l1": l1, "l2": l2, "lower": lower, "upper": upper}
    if given := {name: value for name, value in entrywise.items() if value is not None}:
        chosen[min(given)] = Separable(**given)
    if as_switch(simplex, "simplex"):
        chosen["simplex"] = Simplex()
    if ball is not None:
        chosen["ball"] = NormBall(ball, ball_norm)
    elif ball_norm != 2:
        raise InputError("ball_norm goes with ball, the radius")
    if (group_l2 is None) != (groups is None):
        raise InputError("group_l2 and groups go together")
    if groups is not None:
        chosen["group_l2"] = GroupL2(group_l2, groups)
    if prox is not None:
        chosen["prox"] = as_penalty(prox)
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} cannot be combined; choose one")
    penalty = next(iter(chosen.values()), Separable())
    problem = Quadratic(settings.matrix(H, "H"), h, settings.prepared is not None)
    penalty = Constraints(equal, between).on(penalty, problem.size)
    return solve_once(problem, penalty, settings, started)
