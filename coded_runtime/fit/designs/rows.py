"""Least squares on shards of rows. Workers send sums, and the master holds nothing for a row."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.fit.designs.design import GramDesign, gram_capacity
from coded_runtime.fit.designs.frames import Frame, Points, RowRounds, tolerance
from coded_runtime.fit.problems.least_squares import LeastSquares
from coded_runtime.fit.problems.problem import Evaluation
from coded_runtime.fit.products import Ask, Asking
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)

_POINTS_PER_ASK = 64
# A Gram matrix of s columns takes about as long as a gradient of p, where s * s is this times p.
_AS_LONG_AS_A_ROUND = 40
_FIRST_SET_ROUNDS = 2


def first_set_size(matrix: Matrix) -> int:
    return int((_FIRST_SET_ROUNDS * _AS_LONG_AS_A_ROUND * matrix.entries / matrix.shape[0]) ** 0.5)


class RowDesign(GramDesign):
    """Only rounds that may end the solve are checked by a second worker.

    The others must agree with the Gram matrix, which came from rounds of its own. After any
    disagreement the Gram matrix is made again, and every round is checked.
    """

    checks_all = False
    transposed = True
    times_the_support = 1.6

    def __init__(self, problem: LeastSquares, frame: Frame, side: RowRounds, memory: int) -> None:
        super().__init__()
        self._problem, self._frame, self._side = problem, frame, side
        self.capacity, self.replies = min(problem.size, gram_capacity(memory)), side.replies
        self._at_zero: Evaluation | None = None

    @property
    def stored_bytes(self) -> float:
        return self._side.shards.stored_bytes

    @property
    def first_size(self) -> int:
        if self._frame.keeps_whole_gram:
            return self.capacity
        return first_set_size(self._problem.matrix)

    def held_evaluations(self, points: Sequence[Array], checked: bool) -> Asking[list[Evaluation]]:
        checked, first = checked or self.checks_all, self._at_zero is None
        moved = [x for x in points if x.any() or not first]
        found = yield from self._evaluations([0 * points[0]] * first + moved, checked)
        if first:
            self._at_zero = found.pop(0)
            found = [found.pop(0) if x.any() else self._at_zero for x in points]
            if checked:
                self._problem.linear = self._at_zero.gradient
        if self.checks_all or (first and checked) or all(map(self._fits_gram, points, found)):
            return found
        logger.warning("a gradient and the Gram matrix disagree, so every round is now checked")
        self.checks_all = True
        self._forget_gram()
        self._frame.forget_gram()
        return found if checked else (yield from self._evaluations(points, True))

    def evaluation(self, x: Array) -> Asking[Evaluation]:
        return (yield from self._evaluations([x], True))[0]

    def hessian_times(self, vectors: Array) -> Asking[Array]:
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], 1, _POINTS_PER_ASK):
            product[:, span] = (yield from self._gradients(vectors[:, span].T, True, False))[0].T
        return product

    @cached_property
    def _rest(self) -> Array:
        """What of the means the workers do not subtract."""
        return self._problem.means - self._frame.shifts

    def _evaluations(self, points: Sequence[Array], checked: bool) -> Asking[list[Evaluation]]:
        gradients, values = yield from self._gradients(np.array(points), checked, True)
        return list(map(Evaluation, values.tolist(), gradients))

    def _gradients(self, x: Array, checked: bool, with_target: bool) -> Asking[tuple[Array, Array]]:
        offsets = with_target * (self._problem.b_mean - self._frame.b_shift) - x @ self._rest
        asked = Points(self._frame, x, offsets, with_target, checked)
        return self._centred((yield Ask(self._side, asked, self.rounds)))

    def _centred(self, sums: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):  # only a wrong reply can overflow
            gradients = sums[:, :-2] - np.outer(sums[:, -2], self._rest)
        gradients[:, self._problem.diagonal == 0] = 0.0
        return gradients, 0.5 * sums[:, -1]

    def _fill_gram(self, gram: Array, known: int) -> None:
        problem, held = self._problem, self.indices
        self._gram_rows(gram[known:])
        if (rest := self._rest[held]).any():
            for rows in pieces(len(held) - known, len(held)):
                gram[known:][rows] -= np.outer(problem.total_weight * rest[known:][rows], rest)
        empty = np.flatnonzero(problem.diagonal[held] == 0)
        gram[empty], gram[:, empty] = 0.0, 0.0

    def _gram_rows(self, out: Array) -> None:
        self._frame.gram_rows(self._side, self.indices, out, self.checks_all, self.rounds)

    def _fits_gram(self, x: Array, found: Evaluation) -> bool:
        assert self._at_zero is not None
        held, start, lengths = (
            self.indices[: self._known],
            self._at_zero.gradient,
            self._frame.lengths,
        )
        if np.count_nonzero(x[held]) < np.count_nonzero(x):
            return True  # a caller's start, which came before any Gram matrix and was checked
        size = self._frame.sizes(x[np.newaxis], np.zeros(1), True)[0]
        limit = tolerance(len(x)) * size
        with np.errstate(all="ignore"):
            expected = start[held] + self._gram[: len(held), : len(held)] @ x[held]
            value = self._problem.value_at_zero + 0.5 * x[held].dot(start[held] + expected)
            return bool(
                (np.abs(found.gradient) <= 2 * size * lengths).all()
                and (np.abs(found.gradient[held] - expected) <= limit * lengths[held]).all()
                and abs(value - found.value) <= limit * size
            )
