"""Minimise a model on the master, which costs no round."""

from __future__ import annotations

from coded_runtime.arrays import Array
from coded_runtime.solve.local import multipliers, newton, pivoting
from coded_runtime.solve.local.model import Model
from coded_runtime.solve.momentum import Momentum
from coded_runtime.solve.penalties.equalities import WithEqualities
from coded_runtime.solve.penalties.separable import Separable

_FISTA_STEPS = 5000
_STEPS_PER_TEST = 10


def minimise(model: Model, start: Array, reduction: float = 0.0, rough: float = 0.0) -> Array:
    """By pivoting, or else by Newton's method; and by FISTA if the prox has no known Jacobian."""
    if isinstance(model.penalty, WithEqualities):
        start = multipliers.approach(model, model.penalty, start, rough)
    factor = model.curvature.factor
    if (
        factor
        and isinstance(model.penalty, Separable)
        and model.penalty.has_faces
        and not model.ridge
    ):
        start, settled = pivoting.exchange(model, model.penalty, factor, start)
        if settled:
            return start
    if model.penalty.has_faces:
        return newton.minimise(model, start, reduction, rough)
    state, goal = Momentum(start), None
    for count in range(_FISTA_STEPS):
        gradient = model.full_gradient(state.y, model.bend(state.y))
        if count % _STEPS_PER_TEST == 0:
            left = model.stationarity(state.y, gradient)
            goal = max(reduction, rough) * left if goal is None else goal
            if count and left <= max(goal, model.rounding(state.y)):
                break
        state.move_to(model.settled(state.y, gradient), lambda d: d / model.units)
    return state.x
