"""Tell a header made of numbers (wavenumbers, years, pandas' 0, 1, 2) from a first sample."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import numpy as np

from coded_runtime.arrays import Array


class Likeness(enum.IntEnum):
    """How much a row of numbers looks like a header."""

    SAMPLE = 0
    # It looks like a sample, but whole numbers can be names, as in a pandas Series' "0".
    POSSIBLE = 1
    SUSPICIOUS = 2
    EVIDENT = 3


@dataclass(frozen=True)
class FirstRow:
    """A first row of numbers, with the name that it would give each column as a header."""

    number: int
    names: list[str]
    likeness: Likeness = Likeness.SAMPLE


def header_likeness(first: Array, below: Array) -> Likeness:
    """Judge ``first`` against the rows below it, by signs that samples seldom show by chance."""
    below = below[np.isfinite(below).all(axis=1)]
    if not below.size or not np.isfinite(first).all():
        return Likeness.SAMPLE
    width = len(first)
    whole = bool((first == np.round(first)).all())
    only_whole = whole and len(below) >= 2 and np.mean(below != np.round(below)) >= 0.9
    with np.errstate(over="ignore", invalid="ignore"):
        if width >= 2 and np.array_equal(first, np.arange(width)):
            if only_whole and width >= 3:
                return Likeness.EVIDENT
            if width >= 3 or not (below == first).any(axis=0).all():
                return Likeness.SUSPICIOUS
        varied = len(np.unique(first)) > width / 2
        signs = (
            only_whole and width >= 4,
            only_whole and width == 3 and _is_sorted(first),
            width >= 8 and _is_sorted(first) and np.mean([*map(_is_sorted, below)]) < 0.5,
            width >= 5 and _is_even(first) and not any(map(_is_even, below)),
            (width >= 2 or only_whole) and _lies_apart(first, below),
        )
    if varied and any(signs):
        return Likeness.SUSPICIOUS
    return Likeness.POSSIBLE if whole else Likeness.SAMPLE


def _is_sorted(row: Array) -> bool:
    """Whether nearly every step goes one way; a target's column may break the order."""
    steps = np.diff(row)
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def _is_even(row: Array) -> bool:
    steps = np.diff(row)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _lies_apart(first: Array, below: Array) -> bool:
    """Whether most entries are far outside their column's range."""
    low, high = below.min(axis=0), below.max(axis=0)
    # A few rows say little about a range, so only another order of magnitude counts then.
    reach = 5 * (high - low) if len(below) >= 5 else 30 * np.abs(below).max(axis=0)
    apart = (reach > 0) & ((first > high + reach) | (first < low - reach))
    return bool(apart.mean() > 0.5)
