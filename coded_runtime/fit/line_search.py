"""Searches along one line that use only the slope of a convex function, and not its value."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator

_FLAT_ENOUGH = 0.1
_TRIALS = 60
_GROWTH = 8.0
_ROOT_TRIALS, _ROOT_ACCURACY = 200, 1e-14


def step_length(slope_at: Callable[[float], float], slope: float) -> float:
    """Find where the slope, now negative, has nearly vanished. The length is at most 1.

    The last call of ``slope_at`` is at the length returned. Values of the function itself would be
    lost in rounding long before its slopes are.
    """
    low, high, low_slope, high_slope, length = 0.0, math.inf, slope, 0.0, 1.0
    for trial in range(_TRIALS):
        found = slope_at(length)
        # Past the minimum, a long flat stretch could undo all that was gained before it.
        if _FLAT_ENOUGH * slope <= found <= -_FLAT_ENOUGH * slope * (low / length or 1e-3):
            break
        if found < 0:
            low, low_slope = length, found
        else:
            high, high_slope = length, found
        if low >= 1.0 or high - low <= 1e-12 * low or trial == _TRIALS - 1:
            break
        if trial % 2 == 0:
            length = low + (high - low) * low_slope / (low_slope - high_slope)
        else:  # secants crawl along a kink, so every other trial halves the range's logarithm
            length = math.sqrt(low * high) if low else high / _GROWTH
    return length


def root_search(start: float) -> Generator[float, float, None]:
    """Points that close in on the root of a rising function, whose value at each is sent back.

    It repeats a point once it has finished. Secants give way to halving when they crawl, as they
    do on an exponential.
    """
    low, high, reach = -math.inf, math.inf, 0.25
    point, before, moves = start, (math.nan, math.nan), [math.inf, math.inf]
    for _ in range(_ROOT_TRIALS):
        found = yield point
        low, high = (point, high) if found < 0 else (low, point)
        rise, close = found - before[1], _ROOT_ACCURACY * max(1.0, abs(point))
        secant = -found * ((point - before[0]) / rise) if 0 < abs(rise) < math.inf else math.nan
        if not found or high - low <= close or (abs(secant) <= close and moves[1] <= 1e-4):
            break
        if high - low == math.inf:
            reach *= 4
            move = (
                secant if abs(secant) < min(reach, moves[0] / 2) else math.copysign(reach, -found)
            )
        elif low < point + secant < high and close < abs(secant) < moves[0] / 2:
            move = secant
        else:
            move = (low + high) / 2 - point
        before, moves, point = (point, found), [moves[1], abs(move)], point + move
    while True:
        yield point
