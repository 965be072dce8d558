"""The local solver: proximal-point steps, each by a semismooth Newton method on its dual.

A step minimises the model plus a damping |x - anchor|^2 / (2 s). For any u, let

    x(u) = prox_sg(anchor - s gradient(u)).

The step's answer is the u with u = x(u), and that equation is the gradient of a smooth convex
function of u. So Newton's method with a line search solves it, however singular G is. Then s
grows, and soon the damping is lost in rounding. Source: Li, Sun and Toh (2018).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, norm
from coded_runtime.fit.line_search import step_length
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.penalties.penalty import Face, Step

_FIRST_STEP = 100.0
_LONGEST_STEP = 1e13  # times the largest eigenvalue; beyond it the Newton systems are all rounding
_SAFE_CONDITION = 1e5
_STAGES = 60
_NEWTON_STEPS = 40
_STAGE_ACCURACY = 0.1
_FLAT = 1e-13
_RAY_STEP = 1e9  # a move along a ray must dwarf the rounding of the point that it starts from


class _Stage(NamedTuple):
    x: Array
    smooth: Array
    newton_steps: int


def newton(model: Model, start: Array, reduction: float = 0.0, rough: float = 0.0) -> Array:
    """Lower the stationarity by the factor ``reduction``, or as far as rounding allows.

    ``rough`` takes its place if the Newton systems prove too large to factor. For a model that is
    unbounded below, the answer lies far along a direction that shows it.
    """
    x, smooth = start, model.gradient_at(start)
    first = left = model.stationarity(x, model.full_gradient(x, smooth))
    longest = _LONGEST_STEP / model.largest
    # A ridge damps the step by itself.
    step_size = longest if model.ridge * _SAFE_CONDITION >= model.largest else _FIRST_STEP
    for _ in range(_STAGES):
        share = max(reduction, rough) if model.curvature.iterated else reduction
        goal = max(share * first, model.rounding(x))
        if left <= goal or step_size < 1e-3:
            break
        try:
            stage = _proximal_step(model, x, smooth, step_size, goal)
        except np.linalg.LinAlgError:  # too long for a factorisation
            stage, longest = None, step_size / 10
        if stage is None:
            step_size = 0.1 / (1 / step_size + model.ridge)
            continue
        movement, change, before = stage.x - x, stage.smooth - smooth, left
        x, smooth = stage.x, stage.smooth
        gradient = model.full_gradient(x, smooth)
        left = model.stationarity(x, gradient)
        length = norm(movement / np.sqrt(model.units))
        flat = not model.ridge and length and movement.dot(change) <= _FLAT * length**2
        far = step_size >= min(_RAY_STEP, longest)
        if flat and far and model.penalty.falls_for_ever(x, movement, gradient, model.units):
            break
        blocked = step_size >= longest and length < left / (10 / step_size + 10 * model.ridge)
        if left > before / 1.5 and (blocked or left <= 1e3 * model.rounding(x)):
            break
        # The easier a step was, the further the next may reach.
        step_size = min(step_size * max(5.0, 10.0 ** (4 - stage.newton_steps / 2)), longest)
    return start if x is start else model.settled(x, model.full_gradient(x, smooth))


def _proximal_step(
    model: Model, anchor: Array, smooth: Array, step_size: float, goal: float
) -> _Stage | None:
    """Take one proximal-point step.

    It returns None if Newton's method fails, as it does on too long a step.
    """
    damping, roots = 1 / step_size, np.sqrt(model.units)
    step = model.units / (damping + model.ridge)
    origin = anchor + model.ridge / (damping + model.ridge) * (model.centre - anchor)
    u, left = anchor, math.inf
    v = origin - step * smooth
    face, x = _linearised(model, anchor, smooth, v, step)
    for count in range(1, _NEWTON_STEPS + 1):
        direction = _newton_direction(model, face, u - x)
        change = model.curvature.times(direction)
        slope = float(change.dot(u - x)) if count > 1 else 0.0  # the first guess is taken whole
        length, v, x = _search(model, u, v, step, direction, change, slope)
        u, smooth = u + length * direction, smooth + length * change
        face = model.penalty.face(v, step, x)
        before, left = left, model.stationarity(u, smooth + (u - origin) / step)
        if left <= max(goal / 2, _STAGE_ACCURACY * damping * norm((u - anchor) / roots)):
            return _Stage(u, smooth, count)
        # Long steps blur the prox. Where nothing else is left, another step cannot help.
        if before / 2 < left <= 1e3 * model.rounding(u):
            return _Stage(u, smooth, count)
    return None


def _linearised(model: Model, u: Array, smooth: Array, v: Array, step: Step) -> tuple[Face, Array]:
    """The face on which a short step from u ends, and where the prox would take v on that face.

    The prox itself would fling v far off, since its step is long. This first guess is much better.
    """
    gradient = model.full_gradient(u, smooth)
    near = model.penalty.prox(u - model.units * gradient, model.units)
    subgradient = (u - near) / model.units - gradient
    face = model.penalty.face(near + step * subgradient, step, near)
    excess = ((v - near) / step - subgradient)[face.free]
    near[face.free] += face.times(face.transposed_times(excess))
    return face, near


def _newton_direction(model: Model, face: Face, residual: Array) -> Array:
    """The d with (I + BB'G) d = -residual, arranged so that nothing large cancels."""
    free, direction = face.free, -residual
    if not len(free):
        return direction
    rhs = -face.preimage(residual[free])
    direction[free] = 0.0 if face.axes is None else direction[free] - face.times(rhs)
    if direction.any():
        rhs -= face.transposed_times(model.curvature.times(direction)[free])
    units = np.broadcast_to(model.units, direction.shape)[free]
    direction[free] += face.times(model.curvature.solve(face, rhs, 1 / units))
    return direction


def _search(
    model: Model, u: Array, v: Array, step: Step, direction: Array, change: Array, slope: float
) -> tuple[float, Array, Array]:
    """Search along a Newton direction.

    It returns the step length, with the prox's argument and result at that length.
    """
    shift, moved, x = step * change, v, u

    def slope_at(length: float) -> float:
        nonlocal moved, x
        moved = v - length * shift
        x = model.penalty.prox(moved, step)
        return float(change.dot(u + length * direction - x))

    if slope < 0:
        return step_length(slope_at, slope), moved, x
    slope_at(1.0)  # where G is zero along the direction, the whole of it is right
    return 1.0, moved, x
