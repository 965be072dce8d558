"""Bring a matrix's columns to like sizes before they are mixed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.store.matrices.matrix import Matrix

# A parity mixes columns, so each decoded product carries the rounding of the largest. Columns are
# therefore stored within this many powers of two of each other, and without a much larger mean.
_SPREAD = 10


class Balance(NamedTuple):
    """Column j is stored as ``(column - shifts[j]) * scales[j]``."""

    shifts: Array
    scales: Array

    @classmethod
    def of(cls, matrix: Matrix, lengths: Array | None = None) -> Balance:
        """``lengths`` are the sizes to balance the columns by, if not their own."""
        height, (means, squares) = matrix.shape[0], matrix.plain_moments
        far = (height * means**2 > 4.0**_SPREAD * squares) & (lengths is None)
        shifts = far * means - matrix.adjusted(far * means, np.ones(height))[1]
        return cls(shifts, _scales(_lengths(matrix, shifts) if lengths is None else lengths))

    @classmethod
    def none(cls, columns: int) -> Balance:
        return cls(np.zeros(columns), np.ones(columns))

    @property
    def changed(self) -> np.ndarray:
        """Whether each column is stored otherwise than it came."""
        return np.asarray((self.shifts != 0) | (self.scales != 1))

    def stored(self, matrix: Matrix) -> Matrix:
        """The balanced columns, as rows."""
        height = matrix.shape[0]
        centred = matrix.adjusted(self.shifts, np.ones(height))[0]
        return centred.T.adjusted(np.zeros(height), self.scales)[0]

    def longest(self, matrix: Matrix) -> float:
        """The length of the longest column, as stored."""
        return float((_lengths(matrix, self.shifts) * self.scales).max())


def _lengths(matrix: Matrix, shifts: Array) -> Array:
    means, squares = matrix.plain_moments
    return np.sqrt(squares + matrix.shape[0] * (means - shifts) ** 2)


def _scales(lengths: Array) -> Array:
    """Powers of two, which scale exactly. Most matrices get all ones, and so need no scaling."""
    real = lengths > 0
    powers = np.log2(lengths[real])
    scales = np.ones(len(lengths))
    if len(powers) and np.ptp(powers) > _SPREAD:
        scales[real] = np.exp2(np.round(np.median(powers) - powers))
    return scales
