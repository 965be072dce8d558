"""Minimise a model by projected Newton steps, with nothing but products with its Hessian.

Each step keeps every entry on its side of zero and within its bounds, where the model is a plain
quadratic. Conjugate gradients solve that roughly, and the step is then projected back. Damping
holds back the directions without curvature, which equal columns have. Sources: Bertsekas (1982),
and Byrd, Chin, Nocedal and Oztoprak (2016).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, norm, unthreaded_dot
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.penalties.separable import Separable

_STEPS = 10
_CG_STEPS, _CG_REDUCTION = 1000, 0.4  # a run that is cut short loses what it has learnt of G
_MOST_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-12
_DAMPING_PER_ERROR = 10.0
_HALVINGS = 30


def minimise(model: Model, g: Separable, start: Array, reduction: float) -> Array:
    """Lower the stationarity by the factor ``reduction``, or as far as a few steps can."""
    x, gradient = start, model.gradient_at(start)
    first = model.stationarity(x, gradient)
    goal, damping = max(reduction * first, model.rounding(x)), _first_damping(model, x, first)
    for _ in range(_STEPS):
        if model.stationarity(x, gradient) <= goal:
            break
        sides = np.sign(np.where(x != 0, x, -gradient))
        low = np.where((sides >= 0) & (g.l1 > 0), np.maximum(g.lower, 0.0), g.lower)
        high = np.where((sides <= 0) & (g.l1 > 0), np.minimum(g.upper, 0.0), g.upper)
        slope = gradient + g.l1 * sides + g.l2 * x
        free = ((x > low) | (slope < 0)) & ((x < high) | (slope > 0))
        direction = _conjugate_gradients(model, g.l2 + damping / model.units, free, -slope * free)
        for halvings in range(_HALVINGS):
            reached = np.clip(x + direction / 2**halvings, low, high)
            bend = model.curvature.times(move := reached - x)
            if unthreaded_dot(move, slope + (bend + g.l2 * move) / 2) < 0:
                break
        else:
            break
        x, gradient = reached, gradient + bend
        damping = damping * 4**halvings if halvings else max(damping / 4, _LEAST_DAMPING)
    return x


def _first_damping(model: Model, x: Array, stationarity: float) -> float:
    """Damp less the nearer x is to the minimum, as the Levenberg-Marquardt method does."""
    size = norm(x / np.sqrt(model.units))
    damping = _DAMPING_PER_ERROR * stationarity / size if size else _MOST_FIRST_DAMPING
    return min(max(damping, _LEAST_DAMPING), _MOST_FIRST_DAMPING)


def _conjugate_gradients(model: Model, ridge: Array, free: NDArray[np.bool_], rhs: Array) -> Array:
    """Roughly solve (G + diag(ridge)) d = rhs for the ``free`` entries of d."""
    scales = free / (1 / model.units + ridge)
    solution, residual, direction = np.zeros(len(rhs)), rhs.copy(), scales * rhs
    size = first = unthreaded_dot(residual, direction)
    for _ in range(_CG_STEPS):
        image = model.curvature.times(direction) + ridge * direction
        if not (bend := unthreaded_dot(direction, image)) > 0:
            break
        solution += size / bend * direction
        residual -= size / bend * image
        before, size = size, unthreaded_dot(residual, scaled := scales * residual)
        if size <= _CG_REDUCTION**2 * first:
            break
        direction = scaled + size / before * direction
    return solution
