"""A matrix with weighted rows and centred columns, made without a dense copy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices, dense
from coded_runtime.store.matrices.intake import as_matrix, stack
from coded_runtime.store.matrices.matrix import Matrix


class Centred(NamedTuple):
    """The matrix ``stored - roots shifts'``. The shifts are those that would fill it in."""

    stored: Matrix
    roots: Array
    shifts: Array

    @classmethod
    def of(cls, matrix: Matrix, means: Array, roots: Array) -> Centred:
        """Make diag(roots) (matrix - means), with a mean for each column."""
        stored, shifts = matrix.adjusted(means, roots)
        return cls(stored, roots, shifts)

    @classmethod
    def side_by_side(cls, parts: Sequence[Centred]) -> Centred:
        """The columns of all ``parts``, which have the same roots."""
        if len(parts) == 1:
            return parts[0]
        stored = as_matrix(stack([part.stored.T for part in parts]), "the columns").T
        return cls(stored, parts[0].roots, np.concatenate([part.shifts for part in parts]))

    def times(self, x: Array, stored_product: Array | None = None) -> Array:
        """Multiply by a vector or columns. Workers may have done the ``stored_product``."""
        product = self.stored @ x if stored_product is None else stored_product
        return (
            product - np.multiply.outer(self.roots, self.shifts @ x)
            if self.shifts.any()
            else product
        )

    def transposed_times(self, y: Array, stored_product: Array | None = None) -> Array:
        product = self.stored.T @ y if stored_product is None else stored_product
        return (
            product - np.multiply.outer(self.shifts, self.roots @ y)
            if self.shifts.any()
            else product
        )

    def columns(self, indices: Indices) -> Centred:
        return Centred(self.stored.columns(indices), self.roots, self.shifts[indices])

    def gram(self, other: Centred) -> Array:
        """This matrix's transpose times ``other``, which has the same roots."""
        product = dense(self.stored.array().T @ other.stored.array())
        if self.shifts.any() or other.shifts.any():
            product -= np.outer(self.stored.T @ self.roots, other.shifts)
            product -= np.outer(self.shifts, other.transposed_times(self.roots))
        return product

    def dense(self) -> Array:
        values = dense(self.stored.array())
        return values - np.outer(self.roots, self.shifts) if self.shifts.any() else values
