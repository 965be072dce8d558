"""One matrix under any scheme that gives exact products, for methods from outside this package."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.fit.plan import Plan, Preferences, as_replies
from coded_runtime.paper.algorithms import Fista
from coded_runtime.paper.layers import Shape
from coded_runtime.paper.planner import SCHEMES, Planner, assumed_times
from coded_runtime.paper.schemes import GradientScheme, Partial, Scheme
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.store.matrices.matrix import Matrix


class Scattered(NamedTuple):
    operator: Operator
    plan: Plan


def gives_products(scheme: Scheme) -> bool:
    """Whether a scheme stores a matrix as it is given, and multiplies by it exactly."""
    return bool(scheme.form) and scheme.exact and not isinstance(scheme, GradientScheme)


def scatter_matrix(
    backend: Backend, matrix: Matrix, name: Any, redundancy: float | None, replies: Any = None
) -> Scattered:
    """Store the rows of a matrix under the scheme of this name."""
    able = [each for each, scheme in SCHEMES.items() if gives_products(scheme)]
    name = Partial.name if name in (None, "auto") else name
    if name not in able:
        raise InputError(f"a scheme with exact products is one of {', '.join(able)}, not {name!r}")
    least, workers = backend.min_workers, backend.workers
    preferences = Preferences(
        workers,
        name,
        redundancy,
        min_workers=least if least < workers else None,
        replies=as_replies(replies, workers, {"redundancy": redundancy}),
    )
    scheme, plan = plan_rows(Planner(preferences, Fista(), SCHEMES[name]), matrix)
    return Scattered(scatter_rows(backend, matrix, scheme, plan), plan)


def plan_rows(planner: Planner, matrix: Matrix) -> tuple[Scheme, Plan]:
    """Plan the rows of a matrix as one layer, under the scheme that the planner is given."""
    shape = Shape(*matrix.shape, matrix.entries)
    return planner.plan(shape, np.empty(0), assumed_times(planner.preferences.workers))


def scatter_rows(backend: Backend, matrix: Matrix, scheme: Scheme, plan: Plan) -> Operator:
    return scheme.scatter(backend, [matrix if rows else matrix[:0] for rows in plan.config], False)
