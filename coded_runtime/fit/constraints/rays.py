"""Directions along which a programme's objective falls for ever.

Seen from far away all limits are at zero, so the search runs on that cone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.constraints.faces import Walk
from coded_runtime.fit.constraints.interior import approach
from coded_runtime.fit.constraints.programme import PrimalDual, Programme, Sizes
from coded_runtime.fit.constraints.staircase import Staircase

_DAMPING, _RIDGE = 1e-13, 1e-4


def ray_towards(programme: Programme, far: PrimalDual, sizes: Sizes) -> Array | None:
    """The ray, if there is one. A point that has run far out shortens the walk to its face."""
    walk = _walk(_cone(programme), PrimalDual(far.x, 0 * far.y), sizes)
    walk.follow(_DAMPING)
    return walk.ray(_DAMPING)


def guessed_ray(programme: Programme, sizes: Sizes) -> Array | None:
    """It takes few factorisations, but may miss one. A slight ridge gives the cone a minimum."""
    cone = _cone(programme)
    held = replace(cone, ridge=cone.ridge + _RIDGE * sizes.force / sizes.length)
    start = PrimalDual(cone.centre, np.zeros(cone.A.shape[0]))
    far = approach(held, start, sizes._replace(length=sizes.length / _RIDGE))
    return _walk(cone, far, sizes).ray(_DAMPING) if far and far.x.any() else None


def _cone(programme: Programme) -> Programme:
    *knots, weight = programme.stairs
    stairs = Staircase._make([*(np.where(np.isinf(each), each, 0.0) for each in knots), weight])
    return replace(programme, centre=0 * programme.centre, stairs=stairs)


def _walk(cone: Programme, far: PrimalDual, sizes: Sizes) -> Walk:
    x, stairs = far.x * (sizes.length / np.abs(far.x).max()), cone.stairs
    return Walk(cone, PrimalDual(x.clip(stairs.lower[: len(x)], stairs.upper[: len(x)]), far.y))
