"""LinearSolve a programme until only rounding is left, by the cheapest way that works."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.fit.constraints.faces import Walk
from coded_runtime.fit.constraints.interior import approach
from coded_runtime.fit.constraints.programme import PrimalDual, Programme
from coded_runtime.fit.constraints.rays import guessed_ray, ray_towards

_WALKS = 16
_FIRST_DAMPING, _LAST_DAMPING, _MOST_DAMPING = 1e-10, 1e-15, 1e-6
_EXACT, _ROUNDING = 8 * EPSILON, 1e-13
_FEW_TURNS = 40
_SMALL = 40
_FAR = 100.0


class Answer(NamedTuple):
    point: PrimalDual
    ray: Array | None = None
    """Along it, the objective falls for ever."""


@np.errstate(all="ignore")  # a step that overflows is refused, and tried with more damping
def solve(programme: Programme, start: PrimalDual) -> Answer:
    """The best point that it finds, which the caller must judge."""
    best = walk = Walk(programme, programme.tamed(start))
    sizes, may_be_endless = walk.sizes, programme.gradient.any() and not programme.ridge.all()
    damping, guided = _FIRST_DAMPING, len(start.x) + len(start.y) <= _SMALL
    for _ in range(_WALKS):
        if walk.error <= _EXACT:
            return Answer(walk.start)
        try:
            if not _arrives_quickly(programme, walk, damping):
                near = None if guided else approach(programme, walk.start, walk.sizes)
                lost = may_be_endless and not (guided or near)
                if lost and (ray := guessed_ray(programme, sizes)) is not None:
                    return Answer(start, ray)
                walk, guided = Walk(programme, programme.tamed(near) if near else walk.start), True
                if near is None or not walk.exchange(damping):
                    walk = Walk(programme, walk.start)
                    walk.follow(damping)
            if may_be_endless and np.abs(walk.point.x).max() > _FAR * sizes.length:
                if (ray := ray_towards(programme, walk.point, sizes)) is not None:
                    return Answer(start, ray)
                may_be_endless = False
        except np.linalg.LinAlgError:
            walk, damping = Walk(programme, walk.start), min(100 * damping, _MOST_DAMPING)
            continue
        before, walk = walk, _from_the_end_of(programme, walk)
        stalled = walk.error > best.error / 2
        best = min(best, walk, key=lambda each: max(each.overall_error, _ROUNDING * each.error))
        if stalled and walk.overall_error <= _ROUNDING and best.error < _ROUNDING**0.5:
            break
        if walk.overall_error > max(before.overall_error / 1e3, _ROUNDING):
            damping = max(damping / 100, _LAST_DAMPING)
    return Answer(best.start)


def _arrives_quickly(programme: Programme, walk: Walk, damping: float) -> bool:
    # On most faces of a linear programme, a whole step has no meaning.
    return walk.exchange(damping) if programme.stiffest else walk.follow(damping, _FEW_TURNS)


def _from_the_end_of(programme: Programme, walk: Walk) -> Walk:
    point, snapped = walk.point, walk.snapped()
    tidy = Walk(programme, snapped)
    if tidy.error <= _EXACT or all(map(np.array_equal, point, snapped)):
        return tidy
    return min(tidy, Walk(programme, point), key=lambda each: each.error)
