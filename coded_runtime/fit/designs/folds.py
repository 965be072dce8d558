"""A fold on shards of rows. Its sums are those of all rows, less those of the rows it holds out."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import EPSILON, Array
from coded_runtime.fit.designs.frames import Frame, Points, RowRounds, tolerance
from coded_runtime.fit.designs.rows import RowDesign
from coded_runtime.fit.problems.least_squares import LeastSquares
from coded_runtime.fit.problems.problem import Evaluation
from coded_runtime.fit.products import Asking
from coded_runtime.store.checks import random_weights
from coded_runtime.store.matrices.matrix import Moments

logger = logging.getLogger(__name__)

_LEAST_SPREAD = 1e-4  # of a column's whole sum of squares; below it, the subtraction costs digits
_ROUNDING_OF_TOLERANCE = 1e-2
_SQUARED_ROUNDING = 1e3 * EPSILON


def squared(frame: Frame, side: RowRounds, rounds: Counter[int]) -> Array:
    """A'WA for A = [Z, 1, target]. A checked round gives its last rows, and tests the rest."""
    size, lengths = len(frame.shifts), frame.lengths
    probe = random_weights(size) / np.where(lengths > 0, lengths, 1.0)
    plain = Points(frame, np.array([probe, 0 * probe]), np.array([0.0, 1.0]), False, True)
    target = Points(frame, np.zeros((1, size)), np.zeros(1), True, True)
    ((probed, ones), count), ((residual,), _) = side.answer([plain, target])
    rounds[side.replies] += count
    whole = np.empty((size + 2, size + 2))
    whole[:size, :size] = frame.whole_gram(side, False, rounds)
    off = np.abs(whole[:size, :size] @ probe - probed[:size])
    if not (off <= 2 * size * tolerance(size) * lengths).all():
        logger.warning("a Gram matrix fails its test, so it is asked for again")
        frame.forget_gram()
        whole[:size, :size] = frame.whole_gram(side, True, rounds)
    whole[size, : size + 1] = whole[: size + 1, size] = ones[:-1]
    whole[-1] = whole[:, -1] = np.r_[-residual[:-1], residual[-1]]
    return whole


def fold_moments(problem: LeastSquares, whole: Frame, sums: Array, varies: Any) -> Moments | None:
    """From its squared sums. None if it has lost most of the spread of a column that ``varies``."""
    size, total = problem.size, problem.total_weight
    means = sums[size, :size] / total
    squares = np.where(varies, sums.diagonal()[:size] - total * means**2, 0.0)
    if (squares < _LEAST_SPREAD * varies * whole.lengths**2).any():
        return None
    return Moments(whole.shifts + means, squares)


class FoldDesign(RowDesign):
    """Its gradients come from ``sums``, unless their rounding could show at the tolerance."""

    is_local = checks_all = True

    def __init__(
        self,
        problem: LeastSquares,
        frame: Frame,
        side: RowRounds,
        memory: int,
        sums: Array,
        tol: float,
    ) -> None:
        super().__init__(problem, frame, side, memory)
        self._sums, self._tol = sums, tol

    @property
    def first_size(self) -> int:
        return 0

    def held_evaluations(self, points: Sequence[Array], checked: bool) -> Asking[list[Evaluation]]:
        x = np.array(points)
        offsets = self._problem.b_mean - self._frame.b_shift - x @ self._rest
        mixes = np.column_stack([x, offsets, -np.ones(len(x))])
        sums = mixes @ self._sums
        sums[:, -1] = np.vecdot(sums, mixes)
        gradients, values = self._centred(sums)
        rounding = _SQUARED_ROUNDING * (x**2 @ self._frame.lengths**2 + self._frame.b_length**2)
        if (rounding <= _ROUNDING_OF_TOLERANCE * self._tol * values).all():
            return list(map(Evaluation, values.tolist(), gradients))
        return (yield from self._evaluations(points, True))

    def _gram_rows(self, out: Array) -> None:
        out[:] = self._sums[self.indices[-len(out) :]][:, self.indices]
