"""Minimise a model on the master, which costs no round."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.local import pivoting, projected, semismooth
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.momentum import Momentum
from coded_runtime.fit.penalties.constrained import Constrained
from coded_runtime.fit.penalties.separable import Separable

_FISTA_STEPS = 5000
_STEPS_PER_TEST = 10
_FAR = 1e3
_CLEAR = 1e8


def minimise(model: Model, start: Array, reduction: float = 0.0, rough: float = 0.0) -> Array:
    """Lower a model's stationarity by the factor ``reduction``, or as far as rounding allows.

    ``rough`` takes its place where the linear systems are too large to factor.

    A faint l1 term still chooses among the minima of the rest, but too weakly to move x there. So
    it first acts at a strength that rounding cannot hide, which as a rule finds the same face.
    """
    g = model.penalty
    if model.least_squares and isinstance(g, Separable | Constrained) and g.has_faces:
        base = g.base if isinstance(g, Constrained) else g
        weight = float((base.l1 * np.sqrt(model.units)).max())
        clear = _CLEAR * model.rounding(start)
        if 0 < weight < clear:  # a variable without curvature adds no rounding to the gradient
            clear = _CLEAR * model.rounding(start * (model.curvature.diagonal() > 0))
        if 0 < weight < clear:
            stronger = Separable(base.l1 / weight * clear, base.l2, base.lower, base.upper)
            g = Constrained(stronger, g.polyhedron) if isinstance(g, Constrained) else stronger
            start = _minimise(replace(model, penalty=g), start, reduction, rough)
    return _minimise(model, start, reduction, rough)


def _minimise(model: Model, start: Array, reduction: float, rough: float) -> Array:
    """Try pivoting and then Newton's method, or use FISTA if the prox has no known Jacobian.

    A loss's model that is too large to factor gets projected steps, which need only products.
    """
    if isinstance(model.penalty, Constrained):
        return _under_constraints(model, model.penalty, start)
    g, factor = model.penalty, model.curvature.factor
    may_be_rough = rough and not (model.ridge or model.least_squares)
    if may_be_rough and isinstance(g, Separable) and g.has_faces and model.curvature.is_too_large:
        model.curvature.iterated = True
        return projected.minimise(model, g, start, max(reduction, rough))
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
        return semismooth.newton(model, start, reduction, rough)
    state, goal = Momentum(start), None
    for count in range(_FISTA_STEPS):
        gradient = model.full_gradient(state.y, model.gradient_at(state.y))
        if count % _STEPS_PER_TEST == 0:
            left = model.stationarity(state.y, gradient)
            goal = max(reduction, rough) * left if goal is None else goal
            if count and left <= max(goal, model.rounding(state.y)):
                break
        state.move_to(model.settled(state.y, gradient), lambda d: d / model.units)
    return state.x


def _under_constraints(model: Model, penalty: Constrained, start: Array) -> Array:
    """Minimise a model under linear constraints.

    If there is no minimum, the answer lies far along a ray that shows it.
    """
    ridge, roots = model.ridge / model.units, np.sqrt(model.units)
    first = penalty.polyhedron.start_at(start)
    (x, _), ray = penalty.minimise(
        model.centre, model.gradient, ridge, model.units, first, model.curvature
    )
    if ray is not None:
        size = max(norm(start / roots), norm(model.gradient * roots))
        return start + _FAR * size / norm(ray / roots) * ray
    return x if penalty.polyhedron.holds(x) else start
