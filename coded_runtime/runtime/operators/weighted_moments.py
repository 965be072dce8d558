"""The moments of a matrix's columns under row weights, from the workers that have read it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.runtime.operators.shards import ROUNDING, Shards
from coded_runtime.runtime.sums import Squares
from coded_runtime.store.checks import random_weights
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.measures import LEAST_SPREAD

_ATTEMPTS = 3


def moments_from_rows(shards: Shards, weights: Array) -> Moments:
    """Sum over shards of rows. A column with a far mean is summed again, about that mean."""
    (height, width), total = shards.matrix.shape, float(weights.sum())
    stored = shards.store(weights)

    def about(shifts: Array) -> tuple[Moments, Array]:
        lengths = shards.matrix.plain_moments.lengths(height, shifts) * weights.max() ** 0.5
        limits = ROUNDING * np.r_[lengths * total**0.5, lengths**2]
        sums, raw = shards.sum(Squares(shifts, stored.id), lambda _: limits).reshape(2, width)
        return Moments(shifts + sums / total, raw - sums**2 / total), raw

    found, raw = about(np.zeros(width))
    far = found.squares < LEAST_SPREAD * raw
    if far.any():
        found, raw = about(np.where(far, found.means, 0.0))
    return found._replace(squares=np.where(found.squares > ROUNDING * raw, found.squares, 0.0))


def moments_from_columns(
    matrix: Matrix, weights: Array, times: Callable[[Array, bool], Array]
) -> Moments | None:
    """``times(z, squared)`` gives F'z, or the same with F's entries squared.

    Squares have no check sums. So they are also asked for a mixture of the weights and a constant,
    which the plain moments predict. None means that this check has kept failing.
    """
    height, total, scale = len(weights), float(weights.sum()), float(weights.max())
    plain = matrix.plain_moments.lengths(height) ** 2
    for _ in range(_ATTEMPTS):
        share, constant = random_weights(2)
        vectors = np.column_stack([weights, share * weights + constant * scale])
        raw, mixed = times(vectors, True).T
        error = mixed - share * raw - constant * scale * plain
        if (np.abs(error) <= (8 * ROUNDING + height * 1e-15) * scale * plain).all():
            break
    else:
        return None
    means = times(weights, False) / total
    found = Moments(means, raw - total * means**2)
    far = np.flatnonzero(found.squares < LEAST_SPREAD * raw)
    for span in pieces(len(far), height):
        exact = matrix.columns(far[span]).measure(weights)
        found.means[far[span]], found.squares[far[span]] = exact
    return found
