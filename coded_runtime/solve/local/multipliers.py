"""Linear equalities in the local solver, by the method of multipliers."""

from __future__ import annotations

import math

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.solve.local import newton
from coded_runtime.solve.local.model import Model
from coded_runtime.solve.penalties.equalities import WithEqualities

_UPDATES = 40
_FIRST_STIFFNESS, _LAST_STIFFNESS = 10.0, 1e7
_REDUCTION = 1e-3
_SATISFIED = 1e-11


def approach(model: Model, penalty: WithEqualities, start: Array, rough: float) -> Array:
    """A feasible point close to the minimum.

    A long step of the equalities' own prox is a linear programme, unless it starts nearly right.
    So here they are a stiff spring, whose force is moved into the multipliers after each solve.
    """
    sizes = penalty.row_sizes(model.units)
    rows, targets = penalty.A / sizes[:, np.newaxis], penalty.c / sizes
    x, multipliers = start, penalty.multipliers * sizes
    stiffness, before = _FIRST_STIFFNESS, math.inf
    for _ in range(_UPDATES):
        pull = multipliers + stiffness * (rows @ model.centre - targets)
        softening = 1 + stiffness * len(rows) / len(x)  # keeps the diagonal near 1 in the units
        spring = Model(
            model.curvature.with_rows(math.sqrt(stiffness) * rows),
            penalty.base,
            model.centre,
            model.gradient + pull @ rows,
            model.units / softening,
            (model.largest + stiffness * len(rows)) / softening,
            model.ridge / softening,
        )
        x = newton.minimise(spring, x, _REDUCTION, rough)
        residual = rows @ x - targets
        multipliers = multipliers + stiffness * residual
        if (left := norm(residual)) <= _SATISFIED * norm(x / np.sqrt(model.units)):
            break
        if left > before / 10:
            stiffness = min(10 * stiffness, _LAST_STIFFNESS)
        before = left
    penalty.multipliers = multipliers / sizes
    return model.settled(x, model.full_gradient(x, model.bend(x)))
