"""Bring a matrix's columns to like sizes before they are mixed into parities.

Each decoded product carries the rounding of the largest column in its parity. So columns are stored
within a few powers of two of each other, and without a mean that is much larger than their spread.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, ones
from coded_runtime.store.matrices.matrix import Matrix, Moments

_POWERS_OF_TWO = 10


class Balance(NamedTuple):
    """Column j is stored as ``(column - shifts[j]) * scales[j]``."""

    shifts: Array
    scales: Array

    @classmethod
    def of(cls, matrix: Matrix, lengths: Array | None = None) -> Balance:
        """``lengths`` are the sizes to balance the columns by, if not their own."""
        height, (means, squares) = matrix.shape[0], matrix.plain_moments
        far = (height * means**2 > 4.0**_POWERS_OF_TWO * squares) & (lengths is None)
        shifts = far * means - matrix.adjusted(far * means, ones(height))[1]
        if (dtype := matrix.packing.dtype).itemsize < 8 and not matrix.fills_in:
            shifts = shifts.astype(dtype).astype(np.float64)  # subtracting these is exact
        return cls(shifts, _scales(column_lengths(matrix, shifts) if lengths is None else lengths))

    @classmethod
    def none(cls, columns: int) -> Balance:
        return cls(np.zeros(columns), np.ones(columns))

    @property
    def changed(self) -> np.ndarray:
        """Whether each column is stored otherwise than it came."""
        return np.asarray((self.shifts != 0) | (self.scales != 1))

    def applied_to(self, matrix: Matrix) -> Matrix:
        """The matrix as it is stored."""
        if not self.changed.any():
            return matrix
        height = matrix.shape[0]
        centred = matrix.adjusted(self.shifts, ones(height))[0]
        return centred.T.adjusted(np.zeros(height), self.scales)[0].T

    def undone(self, stored: Array, columns: Any) -> Array:
        """Some stored columns in their own units again. It writes over ``stored``."""
        stored /= self.scales[columns]
        stored += self.shifts[columns]
        return stored

    def moments(self, matrix: Matrix) -> Moments:
        """The moments of the columns as they are stored."""
        means, squares = matrix.plain_moments
        return Moments((means - self.shifts) * self.scales, squares * self.scales**2)

    def longest(self, matrix: Matrix) -> float:
        """The length of the longest column as it is stored."""
        return float((column_lengths(matrix, self.shifts) * self.scales).max())


def column_lengths(matrix: Matrix, shifts: Array | float = 0.0) -> Array:
    return matrix.plain_moments.lengths(matrix.shape[0], shifts)


def differ_widely(lengths: Array) -> bool:
    """Whether lines of these lengths are too unlike to be mixed or checked as they are."""
    real = lengths[lengths > 0]
    return bool(len(real) and np.ptp(np.log2(real)) > _POWERS_OF_TWO)


def _scales(lengths: Array) -> Array:
    """Powers of two, which scale exactly. Most matrices get all ones, and so need no scaling."""
    scales = np.ones(len(lengths))
    if differ_widely(lengths):
        powers = np.log2(lengths[lengths > 0])
        scales[lengths > 0] = np.exp2(np.round(np.median(powers) - powers))
    return scales
