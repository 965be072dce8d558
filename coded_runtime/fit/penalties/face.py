"""How a prox responds to a small change of its argument."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, Indices


class Face(NamedTuple):
    """The prox's Jacobian times its step is B B', with B = diag(scales) (I + U diag(bends) U').

    B acts on the ``free`` entries, and the prox holds all others still. U, the ``axes``, has
    orthonormal columns. A bend of -1 forbids any move along its axis.
    """

    free: Indices
    scales: Array
    axes: Any = None
    bends: Array | float = -1.0

    def times(self, z: Array) -> Array:
        """B z."""
        return self.scales * self._bent(z, self.bends)

    def transposed_times(self, v: Array) -> Array:
        """B' v, for a vector or columns."""
        return self._bent((self.scales * v.T).T, self.bends)

    def preimage(self, v: Array) -> Array:
        """A z for which B z is as much of v as B can give."""
        stretch = np.asarray(1.0 + self.bends)
        inverse = np.divide(1.0, stretch, out=np.zeros_like(stretch), where=stretch > 0)
        return self._bent(v / self.scales, inverse - 1.0)

    def _bent(self, z: Array, bends: Array | float) -> Array:
        if self.axes is None:
            return z
        return np.asarray(z + self.axes @ (bends * (self.axes.T @ z).T).T)
