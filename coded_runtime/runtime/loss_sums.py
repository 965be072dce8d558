"""The two operations on rows, under a loss. ``offset`` is the id of the rows' own offsets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coded_runtime.arrays import Array, ones
from coded_runtime.losses.loss import Loss, weighted
from coded_runtime.runtime.sums import NONE, Gradients, GramRows, Rows, shifted

_ENTRIES_PER_TERM = 50  # a row's exponentials and logarithms take as long as so many entries


@dataclass(frozen=True, eq=False)
class LossGradients(Gradients):
    """r is the loss's derivative, and the last sum is the deviance.

    A point without a target gets the plain sums, by which the stored rows are checked.
    """

    loss: Loss
    offset: int

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"{Gradients.name}:{self.loss.name}"

    @cached_property
    def inputs(self) -> list[int]:
        return sorted({*self.targets.tolist(), *self.weights.tolist(), self.offset} - {NONE})

    def cost(self, width: float) -> float:
        return super().cost(width) + _ENTRIES_PER_TERM * len(self.points)

    def _tile_rows(self, width: int) -> int:
        return 2 * super()._tile_rows(width)  # a loss makes many more calls for each tile

    def _misfits(self, predictors: Array, tile: Rows) -> tuple[Array, Array]:
        deviances = np.empty(len(predictors))
        for point, (eta, target) in enumerate(zip(predictors, self.targets, strict=True)):
            weights = tile.vectors.get(self.weights[point], ones(len(eta)))
            if target == NONE:
                deviances[point] = weights.dot(eta**2)
                eta *= weights
                continue
            rows = eta + tile.vectors.get(self.offset, 0.0), tile.vectors[target], weights
            deviances[point] = weighted(self.loss.deviance, *rows).sum()
            eta[:] = weighted(self.loss.derivative, *rows)
        return predictors, deviances


@dataclass(frozen=True, eq=False)
class LossGramRows(GramRows):
    """W also holds the loss's second derivatives, at Z ``point`` + ``level`` + offset.

    Z'W1 and the sum of W follow. ``point`` has an entry for each of the ``columns``.
    """

    loss: Loss
    offset: int
    target: int
    level: float
    point: Array

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"{GramRows.name}:{self.loss.name}"

    @property
    def inputs(self) -> list[int]:
        return sorted({self.target, self.weights, self.offset} - {NONE})

    @property
    def size(self) -> int:
        return (self.count + 1) * len(self.columns) + 1

    def _add(self, total: Array, tile: Rows) -> Iterator[None]:
        values = shifted(self._chosen(tile.values), self.shifts if self.shifts.any() else None)
        eta = values @ self.point + self.level + tile.vectors.get(self.offset, 0.0)
        weights = tile.vectors.get(self.weights, ones(len(eta)))
        bends = weighted(self.loss.second_derivative, eta, tile.vectors[self.target], weights)
        end = self.count * len(self.columns)
        total[end:-1] += bends @ values
        total[-1] += bends.sum()
        stored = isinstance(tile.values, np.ndarray) and np.may_share_memory(values, tile.values)
        if isinstance(values, np.ndarray) and not stored:
            # A second copy of each tile would cost more than squaring it.
            values *= np.sqrt(bends)[:, np.newaxis]
            bends = ones(len(bends))
        yield from self._add_squares(total[:end], values, bends, None)
