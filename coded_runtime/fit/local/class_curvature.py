"""The Hessian of the multinomial loss, for more variables than a Gram matrix could hold."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.local.curvature import Curvature
from coded_runtime.store.matrices.centred import Centred


class ClassCurvature(Curvature):
    """A G that is known by its products. Each row of F adds diag(p) - pp' for its ``chances`` p.

    A variable has a place among the ``columns`` and a class. The place after the last column stands
    for a column of ones, and so for an intercept.
    """

    def __init__(
        self, columns: Centred, places: Indices, classes: Indices, chances: Array, weights: Array
    ) -> None:
        width = len(columns.shifts)
        used, self._places = np.unique(places, return_inverse=True)
        self._columns, self._classes = columns.columns(used[used < width]), classes
        self._chances, self._weights = np.ascontiguousarray(chances), weights
        self._weighted = self._chances * weights[:, np.newaxis]

    @property
    def is_too_large(self) -> bool:
        return True

    def times(self, v: Array) -> Array:
        table = np.zeros((len(self._columns.shifts) + 1, self._chances.shape[1]))
        table[self._places, self._classes] = v
        image = self._columns.times(table[:-1]) + table[-1]
        image -= np.einsum("ik,ik->i", image, self._chances)[:, np.newaxis]
        image *= self._weighted
        return self._of_variables(self._columns.transposed_times(image), image.sum(axis=0))

    def diagonal(self) -> Array:
        spreads, (stored, _, shifts) = self._weighted * (1 - self._chances), self._columns
        values, totals, shifts = stored.array(), spreads.sum(axis=0), shifts[:, np.newaxis]
        squares = (values * values).T @ spreads + shifts * (
            shifts * totals - 2 * (stored.T @ spreads)
        )
        return self._of_variables(np.maximum(squares, 0.0), totals)

    def part(self, indices: Indices) -> ClassCurvature:
        variables = self._places[indices], self._classes[indices]
        return ClassCurvature(self._columns, *variables, self._chances, self._weights)

    def written_out(self, indices: Indices) -> tuple[None, None]:
        return None, None

    def _of_variables(self, by_column: Array, of_ones: Array) -> Array:
        return np.asarray(np.vstack([by_column, of_ones])[self._places, self._classes])
