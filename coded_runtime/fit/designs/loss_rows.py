"""A loss on shards of rows. Workers send sums, and the master holds nothing more for a row."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.fit.designs.design import gram_capacity
from coded_runtime.fit.designs.frames import Frame, Points, RowRounds, tolerance
from coded_runtime.fit.designs.rows import first_set_size
from coded_runtime.fit.designs.surfaces import LossDesign, Place, Surface
from coded_runtime.fit.line_search import root_search
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.products import Ask, Asking
from coded_runtime.runtime.loss_sums import LossGradients, LossGramRows
from coded_runtime.runtime.operators.shards import Shards, Vector
from coded_runtime.runtime.rounds.sums import Limits
from coded_runtime.runtime.sums import NONE, Gradients

_NEWTON_ACCURACY = 1e-6  # a Newton matrix needs few digits


class LossFrame(Frame):
    """All frames of one set-up have the same loss, and share the stored ``offset``."""

    def __init__(self, problem: Likelihood, shards: Shards, offset: Vector | None) -> None:
        super().__init__(problem, shards)
        self.offset, self.loss = offset, problem.loss
        self.offset_id = offset.id if offset else NONE
        b, weights = problem.b, problem.weights
        squares = sum(float(weights[span].dot(b[span] ** 2)) for span in pieces(len(b), 8))
        self.b_length = squares**0.5 + self.total_weight**0.5
        """About the length of the rows' derivatives, and of their second derivatives."""
        self._reach = 1.0 + (0.0 if problem.offset is None else float(np.abs(problem.offset).max()))

    def sizes(self, points: Array, offsets: Array, with_target: bool) -> Array:
        """A derivative is off by the rounding of its predictor, times the second derivative."""
        predictors = super().sizes(points, offsets, False) / self.total_weight**0.5
        return np.asarray((predictors + self._reach) * self.b_length)

    def gradients(self, x: Array, offsets: Array, ids: Indices) -> Gradients:
        return LossGradients(
            self.shifts, x, offsets, ids[:, 0], ids[:, 1], self.loss, self.offset_id
        )

    def limits(self, frames: Sequence[Frame], sizes: Array) -> Limits:
        plain, share = super().limits(frames, sizes), tolerance(len(self.shifts))
        # Far from the optimum, a few rows can dwarf what is expected of all.
        return lambda sums: plain(sums) + share * np.abs(sums)


class LossOnRows(Surface, LossDesign):
    """Only rounds that may end the solve are checked by a second worker."""

    transposed = True
    trials = 3

    def __init__(self, problem: Likelihood, frame: LossFrame, side: RowRounds, memory: int) -> None:
        LossDesign.__init__(self, min(problem.size, gram_capacity(memory)), side.replies)
        rest = problem.means - frame.shifts
        Surface.__init__(self, rest, problem.diagonal == 0, problem.has_intercept)
        self._frame, self._side, self.smallest = frame, side, first_set_size(problem.matrix)
        self._first_level = problem.level_at_zero

    @property
    def stored_bytes(self) -> float:
        return self._side.shards.stored_bytes

    def surface(self, choose: Callable[[], Indices]) -> tuple[Surface, None]:
        return self, None

    def best_level(self, x: Array) -> Asking[float]:
        search = root_search(self._first_level)
        level = next(search)
        while True:
            (at,) = yield from self.tangents([Place(x, level)], False)
            if (level := search.send(at.slope if at.value < np.inf else np.inf)) == at.level:
                return level

    def _gradient_sums(self, x: Array, offsets: Array, checked: bool) -> Asking[Array]:
        asked = Points(self._frame, x, offsets, True, checked)
        sums: Array = yield Ask(self._side, asked, self.rounds)
        return sums

    def _gram_sums(self, at: Place, columns: Indices, count: int, checked: bool) -> Array:
        frame, (target, weights) = self._frame, self._frame.ids(True)
        gram = columns, frame.shifts[columns], count, weights
        asked = LossGramRows(*gram, frame.loss, frame.offset_id, target, at.level, at.x)
        limits = partial(self._gram_limits, frame.lengths[columns], count) if checked else None
        self.rounds[self.replies] += 1
        return self._side.shards.sum(asked, limits)

    def _gram_limits(self, lengths: Array, count: int, sums: Array) -> Array:
        total = self._frame.total_weight
        usual = np.append(np.outer(np.append(lengths[-count:], total**0.5), lengths), total)
        return np.asarray(_NEWTON_ACCURACY * (usual * abs(sums[-1]) / total + np.abs(sums)))
