"""A matrix with weighted rows and centred columns, made without a dense copy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.matrices.matrix import Matrix


class Centred(NamedTuple):
    """The matrix ``stored - roots shifts'``. The shifts are those that would fill it in."""

    stored: Matrix
    roots: Array
    shifts: Array

    @classmethod
    def of(cls, matrix: Matrix, means: Array, roots: Array) -> Centred:
        """diag(roots) (matrix - means), with a mean for each column."""
        stored, shifts = matrix.adjusted(means, roots)
        return cls(stored, roots, shifts)

    def times(self, x: Array, stored_product: Array | None = None) -> Array:
        """Its product with a vector or columns. Workers may have done the ``stored_product``."""
        product = self.stored @ x if stored_product is None else stored_product
        return product - np.multiply.outer(self.roots, self.shifts @ x)

    def transposed_times(self, y: Array, stored_product: Array | None = None) -> Array:
        product = self.stored.T @ y if stored_product is None else stored_product
        return product - np.multiply.outer(self.shifts, self.roots @ y)
