"""Where a path starts: the least weight above which x no longer changes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.api.job import Job
from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.constraints.rows import Rows
from coded_runtime.fit.constraints.scaling import scaled_rows
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.penalties.separable import Separable

_TIE = 1e-9
_ROUNDING = 1e-12
# A fit is not exact, and at the very threshold its error would let a column in.
_MARGIN = 1e-7


def largest_weight(job: Job, fixed: Separable, l1: Array, rows: Rows | None) -> float:
    """For the penalty ``fixed`` + weight * sum of l1 |x|, under the ``rows``.

    A large weight confines x to the feasible points of least l1 term. If these are several, as with
    unpenalised columns, the best is found by a fit. Its gradient then tells what holds x there.
    """
    size, l2 = len(l1), fixed.l2
    A, low, high = _balanced(rows, size)
    # The rows' values count as further variables, with bounds and no penalty.
    E, l1 = (
        sparse.hstack([A, -sparse.eye_array(len(low))], "csr"),
        np.append(l1, np.zeros(len(low))),
    )
    lowest, highest = np.full(size, fixed.lower), np.full(size, fixed.upper)
    fixed = Separable(lower=np.append(lowest, low), upper=np.append(highest, high))
    forces = _forces(fixed, l1, E)
    # What a step up, and a step down, adds to the least l1 term on that side of zero.
    costs = np.array([l1 - forces, l1 + forces])
    costs[np.abs(costs) <= _TIE * l1 + _ROUNDING * np.abs(forces).max()] = 0.0
    lower = fixed.clip(np.select([costs[0] < 0, costs[1] <= 0], [np.inf, -np.inf]))
    upper = fixed.clip(np.select([costs[1] < 0, costs[0] <= 0], [-np.inf, np.inf]))
    x, margin = lower, 0.0
    if (lower < upper)[:size].any():
        face = Separable(0.0, l2, lower[:size], upper[:size])
        limits = Constraints(between=rows and (A, lower[size:], upper[size:]))
        x, margin = job.minimiser(limits.on(face, size)), _MARGIN
    x, values = x[:size], A @ x[:size]
    gradient = np.append(job.gradient(x) + l2 * x, np.zeros(len(low)))
    for limit in (low, high):
        values = np.where(np.abs(values - limit) <= _TIE * (abs(A) @ np.abs(x)), limit, values)
    x = np.append(x, values)
    possible = np.array([x < fixed.upper, x > fixed.lower])
    gains = np.array([-gradient, gradient])[possible]
    costs = np.where([x >= 0, x <= 0], costs, -costs[::-1])[possible]
    if not (costly := costs > 0).any():
        return 0.0
    if not len(low):
        return (1 + margin) * float((gains[costly] / costs[costly]).max(initial=0.0))
    steps = sparse.vstack([E.T, -E.T], "csr")[possible.ravel()]
    return (1 + _MARGIN) * _least_holding(gains, costs, steps)


def _balanced(rows: Rows | None, size: int) -> tuple[Any, Array, Array]:
    if rows is None:
        return sparse.csr_array((0, size)), np.empty(0), np.empty(0)
    A, sizes = scaled_rows(sparse.csr_array(rows.A), np.ones(size))
    return A, rows.low / sizes, rows.high / sizes


def _forces(fixed: Separable, l1: Array, A: Any) -> Array:
    """A'y, for the multipliers y of the least l1 term under A x = 0 and the bounds."""
    x = fixed.sparsest(len(l1))
    if not (missing := -(A @ x)).any():
        return np.zeros(len(l1))
    size, scale = np.abs(missing).max(), l1.max()  # the solver's tolerances are absolute
    room = np.concatenate([fixed.upper - x, x - fixed.lower]) / size
    bounds = np.column_stack([np.zeros(len(room)), room])
    found = _solved(
        np.tile(l1 / scale, 2), A_eq=sparse.hstack([A, -A]), b_eq=missing / size, bounds=bounds
    )
    return np.asarray(scale * found.eqlin.marginals @ A)


def _least_holding(gains: Array, costs: Array, rows: Any) -> float:
    """The least weight for which some multipliers y give gains <= weight costs + rows y."""
    free, size, scale = costs <= 0, np.abs(gains).max() or 1.0, costs.max()

    def least(slopes: Array, needed: Array, rows: Any) -> float:
        first = np.eye(1, 1 + rows.shape[1])[0]
        bounds = [(0, None), *[(None, None)] * rows.shape[1]]
        sides = {
            "A_ub": -sparse.hstack([sparse.csr_array(slopes[:, np.newaxis]), rows]),
            "b_ub": -needed,
        }
        return float(_solved(first, bounds=bounds, **sides).fun)

    # No weight holds back a step that costs nothing, so what the fit left there is forgiven.
    error = least(np.ones(free.sum()), gains[free] / size, rows[free]) if free.any() else 0.0
    needed = gains / size - free * 2 * error
    return least(np.maximum(costs, 0) / scale, needed, rows) * float(size / scale)


def _solved(objective: Array, **constraints: Any) -> Any:
    from scipy.optimize import linprog

    found = linprog(objective, **constraints)
    if not found.success:
        raise InputError("no largest weight was found under these constraints, so give the weights")
    return found
