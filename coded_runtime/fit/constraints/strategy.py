"""Solve a programme until only rounding is left, or find a ray along which it falls for ever.

The cheap active-set methods are tried first, and the interior-point method guides them if they
fail. Seen from far away all limits are at zero, so the search for a ray runs on that cone.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.fit.constraints.active_set import ActiveSetPass
from coded_runtime.fit.constraints.interior_point import interior_point
from coded_runtime.fit.constraints.programme import (
    Magnitudes,
    PiecewiseLinear,
    PrimalDual,
    Programme,
)

_PASSES = 16
_FIRST_DAMPING, _LAST_DAMPING, _MOST_DAMPING = 1e-10, 1e-15, 1e-6
_EXACT, _ROUNDING = 8 * EPSILON, 1e-13
_FEW_TURNS = 40
_SMALL = 40
_FAR = 100.0

_RAY_DAMPING, _RAY_RIDGE = 1e-13, 1e-4


class Answer(NamedTuple):
    point: PrimalDual
    ray: Array | None = None
    """A direction along which the objective falls for ever, if one was found."""


@np.errstate(all="ignore")  # a step that overflows is refused, and tried with more damping
def solve(programme: Programme, start: PrimalDual) -> Answer:
    """Return the best point that is found, which the caller must judge."""
    best = search = ActiveSetPass(programme, programme.clip_multipliers(start))
    sizes, may_be_unbounded = search.sizes, programme.gradient.any() and not programme.ridge.all()
    damping, guided = _FIRST_DAMPING, len(start.x) + len(start.y) <= _SMALL
    for _ in range(_PASSES):
        if search.error <= _EXACT:
            return Answer(search.start)
        try:
            if not _arrives_quickly(programme, search, damping):
                near = None if guided else interior_point(programme, search.start, search.sizes)
                lost = may_be_unbounded and not (guided or near)
                if lost and (ray := guessed_ray(programme, sizes)) is not None:
                    return Answer(start, ray)
                search, guided = (
                    ActiveSetPass(
                        programme, programme.clip_multipliers(near) if near else search.start
                    ),
                    True,
                )
                if near is None or not search.exchange(damping):
                    search = ActiveSetPass(programme, search.start)
                    search.follow(damping)
            if may_be_unbounded and np.abs(search.point.x).max() > _FAR * sizes.length:
                if (ray := ray_towards(programme, search.point, sizes)) is not None:
                    return Answer(start, ray)
                may_be_unbounded = False
        except np.linalg.LinAlgError:
            search, damping = (
                ActiveSetPass(programme, search.start),
                min(100 * damping, _MOST_DAMPING),
            )
            continue
        before, search = search, _from_the_end_of(programme, search)
        stalled = search.error > best.error / 2
        best = min(best, search, key=lambda each: max(each.overall_error, _ROUNDING * each.error))
        if stalled and search.overall_error <= _ROUNDING and best.error < _ROUNDING**0.5:
            break
        if search.overall_error > max(before.overall_error / 1e3, _ROUNDING):
            damping = max(damping / 100, _LAST_DAMPING)
    return Answer(best.start)


def _arrives_quickly(programme: Programme, search: ActiveSetPass, damping: float) -> bool:
    # On most faces of a linear programme, a whole step has no meaning.
    return (
        search.exchange(damping)
        if programme.largest_curvature
        else search.follow(damping, _FEW_TURNS)
    )


def _from_the_end_of(programme: Programme, search: ActiveSetPass) -> ActiveSetPass:
    """Begin the next pass where one has ended.

    Entries are put on their kinks first, if that is no worse.
    """
    point, snapped = search.point, search.snapped()
    tidy = ActiveSetPass(programme, snapped)
    if tidy.error <= _EXACT or all(map(np.array_equal, point, snapped)):
        return tidy
    return min(tidy, ActiveSetPass(programme, point), key=lambda each: each.error)


def ray_towards(programme: Programme, far: PrimalDual, sizes: Magnitudes) -> Array | None:
    """Find the ray, if there is one. A point that has run far out shortens the way to its face."""
    search = _pass_on_cone(_cone(programme), PrimalDual(far.x, 0 * far.y), sizes)
    search.follow(_RAY_DAMPING)
    return search.ray(_RAY_DAMPING)


def guessed_ray(programme: Programme, sizes: Magnitudes) -> Array | None:
    """Look for a ray in a few factorisations, which may miss it.

    A slight ridge gives the programme on the cone a minimum.
    """
    cone = _cone(programme)
    held = replace(cone, ridge=cone.ridge + _RAY_RIDGE * sizes.force / sizes.length)
    start = PrimalDual(cone.centre, np.zeros(cone.A.shape[0]))
    far = interior_point(held, start, sizes._replace(length=sizes.length / _RAY_RIDGE))
    return _pass_on_cone(cone, far, sizes).ray(_RAY_DAMPING) if far and far.x.any() else None


def _cone(programme: Programme) -> Programme:
    *knots, weight = programme.penalty
    penalty = PiecewiseLinear._make(
        [*(np.where(np.isinf(each), each, 0.0) for each in knots), weight]
    )
    return replace(programme, centre=0 * programme.centre, penalty=penalty)


def _pass_on_cone(cone: Programme, far: PrimalDual, sizes: Magnitudes) -> ActiveSetPass:
    x, penalty = far.x * (sizes.length / np.abs(far.x).max()), cone.penalty
    return ActiveSetPass(
        cone, PrimalDual(x.clip(penalty.lower[: len(x)], penalty.upper[: len(x)]), far.y)
    )
