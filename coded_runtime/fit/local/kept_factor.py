"""Linear systems on a face of a Gram matrix that changes by a few variables at a time."""

from __future__ import annotations

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces

_BAND = 64
_SMALLEST_PIVOT = 1e-10  # of its diagonal entry
_IDLE_SHARE, _FEWEST_IDLE = 0.15, 16


class KeptFactor:
    """W, the inverse of the Cholesky factor of G + diag(l2) on the variables in ``_order``.

    A new variable adds a row to W, by matrix products alone. One that leaves stays in W, and is
    held at zero by a projection, until so many are idle that W is better made again.
    """

    def __init__(self) -> None:
        self.gram = np.empty((0, 0))
        """It may be replaced by a larger one that begins with it."""
        self._order: Indices = np.empty(0, dtype=np.intp)
        self._inverse, self._l2 = np.empty((0, 0)), np.empty(0)

    def solve(self, face: Indices, l2: Array, rhs: Array) -> Array:
        """The z with (G + diag(l2)) z = rhs on the ``face``. LinAlgError if that is singular."""
        if not len(face):
            return rhs
        wanted = np.zeros(len(self.gram), dtype=bool)
        wanted[face] = True
        idle = np.flatnonzero(~wanted[self._order])
        if (l2[self._order] != self._l2).any():
            self._order = self._order[:0]
        elif len(idle) > max(_FEWEST_IDLE, _IDLE_SHARE * len(face)):
            self._order = self._order[: idle[0]]  # the rows before the first of them still hold
        try:
            self._extend(wanted, l2)
        except np.linalg.LinAlgError:
            if wanted[self._order].all():
                raise
            self._order = self._order[: np.argmin(wanted[self._order])]
            self._extend(wanted, l2)
        order, spread = self._order, np.zeros(len(wanted))
        inverse, spread[face] = self._inverse[: len(order), : len(order)], rhs
        half = inverse @ spread[order]
        if len(idle := np.flatnonzero(~wanted[order])):
            held = inverse[idle[0] :, idle]
            held /= np.linalg.norm(held, axis=0)
            half[idle[0] :] -= held @ np.linalg.solve(held.T @ held, half[idle[0] :] @ held)
        spread[order] = half @ inverse
        return spread[face]

    def _extend(self, wanted: Array, l2: Array) -> None:
        missing = wanted.copy()
        missing[self._order] = False
        new, known = np.flatnonzero(missing), len(self._order)
        if (count := known + len(new)) > len(self._inverse):
            room = min(count + count // 2, len(self.gram) + count // 4)
            old, self._inverse = self._inverse, np.zeros((room, room))
            self._inverse[:known, :known] = old[:known, :known]
        try:
            for span in pieces(len(new), 1, _BAND):
                self._add(new[span], l2[new[span]])
        finally:
            self._l2 = l2[self._order]

    def _add(self, new: Indices, l2: Array) -> None:
        known, rows = len(self._order), self.gram[new]
        inverse, own = self._inverse[:known, :known], rows[:, new] + np.diag(l2)
        below = rows[:, self._order] @ inverse.T
        corner = np.linalg.cholesky(own - below @ below.T)
        if not (corner.diagonal() ** 2 > _SMALLEST_PIVOT * own.diagonal()).all():
            raise np.linalg.LinAlgError
        scales = np.sqrt(own.diagonal())
        corner = np.tril(np.linalg.inv(corner / scales[:, np.newaxis])) / scales
        added = self._inverse[known : known + len(new)]
        added[:, :known] = -(corner @ below) @ inverse
        added[:, known : known + len(new)] = corner
        self._order = np.concatenate([self._order, new])
