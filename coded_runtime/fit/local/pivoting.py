"""The local solver's quick way, for a separable g: guess the face, solve on it, and exchange.

Each exchange moves every variable that is on the wrong side, as in block principal pivoting (Kim
and Park, 2011). The face's factor is kept from one solve to the next, so along a path an exchange
costs only a few products. Where the guesses do not settle, Newton's method takes over.
"""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array, Indices, norm
from coded_runtime.fit.constraints.active_set import most_entering
from coded_runtime.fit.local.curvature import KeptFactor
from coded_runtime.fit.local.quadratic_model import Model
from coded_runtime.fit.penalties.separable import Separable

_EXCHANGES = 60
_SETBACKS = 4
_SETTLED = 30  # times the rounding of a single step


def exchange(
    model: Model, penalty: Separable, factor: KeptFactor, start: Array
) -> tuple[Array, bool]:
    """A feasible point that is no worse than ``start``, and whether it is the minimum."""
    l1, l2, lower, upper = (
        np.broadcast_to(each, start.shape)
        for each in (penalty.l1, penalty.l2, penalty.lower, penalty.upper)
    )
    roots = np.sqrt(model.units)
    best = x = start
    slopes = model.gradient_at(x) + l2 * x
    least, setbacks = _objective(model, penalty, x, slopes - l2 * x), 0
    free = ((x != 0) | (l1 == 0)) & (lower < x) & (x < upper)
    signs = np.sign(x)
    try:
        for _ in range(_EXCHANGES):
            up = np.where(x < upper, -slopes - np.where(x < 0, -l1, l1), 0.0)
            down = np.where(x > lower, slopes - np.where(x > 0, -l1, l1), 0.0)
            pulls = np.where(free, 0.0, np.maximum(up, down) * roots)
            entering = _strongest(pulls, model.rounding(x), int(free.sum()))
            if not len(entering) and x is not start:
                left = norm(((slopes + l1 * signs) * roots)[free])
                if left <= _SETTLED * model.rounding(x):
                    return x, True
            free[entering] = True
            signs[entering] = np.where(x != 0, np.sign(x), np.sign(up - down))[entering]
            low = np.where((signs > 0) & (l1 > 0), np.maximum(lower, 0.0), lower)
            high = np.where((signs < 0) & (l1 > 0), np.minimum(upper, 0.0), upper)
            while True:  # each pass fixes at least one variable
                face, x = np.flatnonzero(free), x.copy()
                x[face] -= factor.solve(face, l2, (slopes + l1 * signs)[face])
                outside = free & ((x < low) | (x > high))
                x = np.where(outside, np.clip(x, low, high), x)
                slopes, free = model.gradient_at(x) + l2 * x, free & ~outside
                if not outside.any():
                    break
            value = _objective(model, penalty, x, slopes - l2 * x)
            if value < least:
                best, least = x, value
            elif (setbacks := setbacks + 1) > _SETBACKS:
                break
    except np.linalg.LinAlgError:  # the face is singular
        pass
    return best, False


def _strongest(pulls: Array, noise: float, free: int) -> Indices:
    """Choose the variables to free, which are those that violate optimality most."""
    pulling = np.flatnonzero(pulls > noise)
    most = most_entering(free)
    return pulling[np.argsort(-pulls[pulling])[:most]]


def _objective(model: Model, penalty: Separable, x: Array, smooth: Array) -> float:
    return 0.5 * float((x - model.centre).dot(smooth + model.gradient)) + penalty.value(x)
