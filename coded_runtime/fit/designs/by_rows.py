"""The design on shards of rows. Workers send sums, and the master holds nothing for a row."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array, Indices, pieces
from coded_runtime.fit.designs.design import (
    Design,
    GramCache,
    Iterate,
    Memo,
    NewtonMatrix,
    Point,
    eliminate_intercept,
    gram_capacity,
    mirror,
)
from coded_runtime.fit.designs.frames import (
    REPLY_VALUES,
    Frame,
    GradientRequest,
    RowRounds,
    tolerance,
)
from coded_runtime.fit.line_search import root_search
from coded_runtime.fit.local.curvature import Curvature
from coded_runtime.fit.problems.regression import LARGEST_VALUE, Likelihood, Regression
from coded_runtime.fit.shared_rounds import Asking, Request
from coded_runtime.runtime.operators.shards import Shards
from coded_runtime.store.matrices.matrix import Moments

logger = logging.getLogger(__name__)

_POINTS_PER_REQUEST = 64
# A Gram matrix of s columns takes about as long as a gradient of p, where s * s is this times p.
_AS_LONG_AS_A_ROUND = 40
_FIRST_SET_ROUNDS = 2
_SMALLEST_SET = 200
_LARGEST_SUM = 1e145
_LEAST_SPREAD = 1e-4  # of a column's whole sum of squares; below it, the subtraction costs digits
_ROUNDING_OF_TOLERANCE = 1e-2
_SQUARED_ROUNDING = 1e3 * EPSILON


class FoldSums(NamedTuple):
    """The second moments of a least-squares fold, from which the master computes its gradients."""

    moments: Array
    tol: float
    """The tolerance of the solve. Gradients whose rounding could show at it take a round."""


class RowDesign(Design):
    """The design of a matrix that is stored as shards of rows.

    A round is checked by a second worker only on request, since that doubles its work.

    Under least squares the other rounds must agree with the Gram matrix, which came from rounds of
    its own. After any disagreement the Gram matrix is made again, and every round is checked.

    Under a loss the master caches nothing, so the working set is all variables, and ``capacity``
    bounds each Newton matrix.
    """

    by_rows = transposed = True
    set_per_nonzero = 1.6

    def __init__(
        self,
        problem: Regression,
        frame: Frame,
        side: RowRounds,
        memory: int,
        fold: FoldSums | None = None,
    ) -> None:
        super().__init__()
        self._problem, self._frame, self._side, self._fold = problem, frame, side, fold
        self.capacity, self.replies = min(problem.size, gram_capacity(memory)), side.replies
        self.is_local = self._checks_all = fold is not None
        row_entries = problem.matrix.entries / problem.matrix.shape[0]
        cheap = int((_FIRST_SET_ROUNDS * _AS_LONG_AS_A_ROUND * row_entries) ** 0.5)
        self._cheap_set = _SMALLEST_SET if fold else max(_SMALLEST_SET, cheap)
        self._shifts = problem.means - frame.shifts
        """What remains to be subtracted from the workers' columns, to centre them."""
        self._gram = GramCache(self.capacity)
        self._at_zero: Iterate | None = None
        if not problem.quadratic:
            self.indices = np.arange(problem.size)

    @property
    def smallest_set(self) -> int:
        return self.capacity if self._frame.keeps_whole_gram else self._cheap_set

    def evaluate(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        if self._fold and (found := self._from_moments(points, self._fold)):
            return found
        checked |= self._checks_all
        if self._fold or not self._problem.quadratic:
            return (yield from self._evaluate(points, checked))
        if first := self._at_zero is None:  # later gradients are compared with the one at zero
            moved = [point for point in points if point.x.any()]
            self._at_zero, *found = yield from self._evaluate(
                [Point(0 * points[0].x), *moved], checked
            )
            found = [found.pop(0) if point.x.any() else self._at_zero for point in points]
        else:
            found = yield from self._evaluate(points, checked)
        if self._checks_all or (first and checked) or all(map(self._agrees_with_gram, found)):
            return found
        logger.warning("a gradient and the Gram matrix disagree, so every round is now checked")
        self._checks_all = True
        self._gram.clear()
        self._frame.forget_gram()
        return found if checked else (yield from self._evaluate(points, True))

    def hessian_times(self, vectors: Array) -> Asking[Array]:
        product = np.empty_like(vectors)
        for span in pieces(vectors.shape[1], 1, _POINTS_PER_REQUEST):
            x = vectors[:, span].T
            sums = yield from self._gradient_sums(x, -(x @ self._shifts), False, True)
            product[:, span] = self._problem.mean_curvature * self._centred(sums).T
        return product

    def best_intercept(self, x: Array) -> Asking[float]:
        assert isinstance(self._problem, Likelihood)
        search = root_search(self._problem.intercept_at_zero)
        intercept = next(search)
        while True:
            (at,) = yield from self._evaluate([Point(x, intercept)], False)
            intercept = search.send(at.intercept_gradient if at.value < np.inf else np.inf)
            if intercept == at.intercept:
                return intercept

    def gradient_at_zero(self) -> Array:
        known = self._at_zero
        return known.gradient if known and known.checked else self._problem.linear

    def hold(self, wanted: Indices, most: int) -> None:
        if self._problem.quadratic:
            super().hold(wanted, most)

    def gram(self) -> Curvature:
        return self._gram.extended(len(self.indices), self._fill_gram)

    def evaluate_on_set(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        return self._evaluate(points, checked)

    def newton_matrix(self, at: Point, places: Indices, checked: bool) -> NewtonMatrix:
        problem, size = self._problem, len(places)
        intercept, gram = at.intercept - float(at.x.dot(self._shifts)), np.empty((size, size))
        for band in pieces(size, size, REPLY_VALUES):
            # A predictor needs all the columns, and an operation gives the rows of its last ones.
            order, count = np.r_[: band.start, band.stop : size, band], band.stop - band.start
            point = Point(at.x[places[order]], intercept)
            sums = self._newton_sums(point, places[order], count, checked)
            gram[band, order] = sums[: count * size].reshape(count, size)
        mirror(gram)
        total, empty = float(sums[-1]) * problem.has_intercept, problem.diagonal[places] == 0
        column_sums = sums[count * size : -1]
        return eliminate_intercept(places, gram, column_sums, total, self._shifts[places], empty)

    def class_gram(
        self, places: Indices, classes: Indices, x: Array, levels: Array, checked: bool
    ) -> tuple[Array, Array]:
        """The sums of ``ClassGram``, and the shifts that would centre their columns."""
        shifts = self._shifts[places]
        levels = levels - np.bincount(classes, x * shifts, len(levels))
        self.rounds[self.replies] += 1
        return self._frame.class_sums(self._side, (places, classes), x, levels, checked), shifts

    def _keep(self, places: Indices) -> None:
        self._gram.keep(places)

    def _add(self, indices: Indices) -> None:
        """Do nothing yet, since the Gram matrix gains its new rows when it is next asked for."""

    def _evaluate(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        x, offsets = self._in_frame(points)
        sums = yield from self._gradient_sums(x, offsets, True, checked)
        return self._iterates(points, sums, checked)

    def _from_moments(self, points: Sequence[Point], fold: FoldSums) -> list[Iterate] | None:
        """Evaluate a fold without a round. None means that too much would be lost to rounding."""
        x, offsets = self._in_frame(points)
        mixtures = np.column_stack([x, offsets, -np.ones(len(x))])
        sums = mixtures @ fold.moments
        sums[:, -1] = np.vecdot(sums, mixtures)
        rounding = _SQUARED_ROUNDING * (x**2 @ self._frame.lengths**2 + self._frame.b_length**2)
        precise = (rounding <= _ROUNDING_OF_TOLERANCE * fold.tol * sums[:, -1] / 2).all()
        return self._iterates(points, sums, True) if precise else None

    def _in_frame(self, points: Sequence[Point]) -> tuple[Array, Array]:
        """A row of coefficients for each point, and the constant that workers add to its Zx."""
        x, intercepts = (np.array(each) for each in zip(*points, strict=True))
        return x, intercepts + (self._problem.b_mean - self._frame.b_shift) - x @ self._shifts

    def _gradient_sums(
        self, x: Array, offsets: Array, with_target: bool, checked: bool
    ) -> Asking[Array]:
        asked = GradientRequest(self._frame, x, offsets, with_target, checked)
        sums: Array = yield Request(self._side, asked, self.rounds)
        return sums

    def _newton_sums(self, at: Point, columns: Indices, count: int, checked: bool) -> Array:
        self.rounds[self.replies] += 1
        return self._frame.newton_sums(self._side, at, columns, count, checked)

    def _iterates(self, points: Sequence[Point], sums: Array, checked: bool) -> list[Iterate]:
        """Make iterates from the sums of ``Gradients``, which have a row for each point."""
        problem, values = self._problem, sums[:, -1] / 2
        if not problem.quadratic:
            finite = (sums[:, -1] < LARGEST_VALUE) & (np.abs(sums) < _LARGEST_SUM).all(axis=1)
            values[~finite], sums[~finite] = np.inf, 0.0
        totals = (
            sums[:, -2] if problem.has_intercept and not problem.quadratic else np.zeros(len(sums))
        )
        found = zip(points, values.tolist(), self._centred(sums), totals.tolist(), strict=True)
        return [Iterate(*at, value, gradient, last, checked) for at, value, gradient, last in found]

    def _centred(self, sums: Array) -> Array:
        """Turn the products with Z in the sums of ``Gradients`` into those with the centred F."""
        with np.errstate(all="ignore"):  # only a wrong reply can overflow
            gradients = sums[:, :-2] - np.outer(sums[:, -2], self._shifts)
        gradients[:, self._problem.diagonal == 0] = 0.0
        return gradients

    def _fill_gram(self, gram: Array, first: int) -> None:
        problem, held, new = self._problem, self.indices, gram[first:]
        if self._fold:
            new[:] = self._fold.moments[held[first:]][:, held]
        else:
            self._frame.gram_rows(self._side, held, new, self._checks_all, self.rounds)
        if (shifts := self._shifts[held]).any():
            for rows in pieces(len(new), len(held)):
                new[rows] -= np.outer(problem.total_weight * shifts[first:][rows], shifts)
        empty = np.flatnonzero(problem.diagonal[held] == 0)
        gram[empty], gram[:, empty] = 0.0, 0.0

    def _agrees_with_gram(self, at: Iterate) -> bool:
        """Whether an iterate is what the Gram matrix and the gradient at zero predict."""
        assert self._at_zero is not None
        gram, lengths = self._gram.known, self._frame.lengths
        held = self.indices[: len(gram)]
        x, at_zero = at.x[held], self._at_zero.gradient[held]
        if np.count_nonzero(x) < np.count_nonzero(at.x):
            return True  # such a point comes only in a checked round
        size = self._frame.sizes(at.x[np.newaxis], np.zeros(1), True)[0]
        limit = tolerance(len(at.x)) * size
        with np.errstate(all="ignore"):
            expected = at_zero + gram @ x
            value = self._problem.value_at_zero + 0.5 * x.dot(at_zero + expected)
            return bool(
                (np.abs(at.gradient) <= 2 * size * lengths).all()
                and (np.abs(at.gradient[held] - expected) <= limit * lengths[held]).all()
                and abs(value - at.value) <= limit * size
            )


class RowDesigns:
    """Makes the designs of all problems on one set of shards, and shares their Gram matrices.

    All those problems have the matrix, the loss and the offset of the ``first``.
    """

    def __init__(self, first: Regression, shards: Shards, memory: int, tol: float) -> None:
        self._first, self._shards, self._memory, self._tol = first, shards, memory, tol
        self._side = RowRounds(shards)
        self._offset = None if first.offset is None else shards.store(first.offset)
        self._frame = Frame(first, shards, self._offset)
        self._shares_gram = first.quadratic and first.size <= gram_capacity(memory)
        self._moments: Array | None = None

    def design(self, problem: Regression, memo: Memo | None) -> tuple[Regression, RowDesign]:
        """A problem's design, with a copy of the problem if that can save a pass over F."""
        is_fold = self._shares_gram and problem.part_of is self._first
        if is_fold and (fold := self._fold(problem, memo or (lambda _, compute: compute()))):
            return fold
        if problem is self._first:
            frame = self._frame
        elif problem.weights is self._first.weights:
            if self._shares_gram:
                self._frame.keep_whole_gram()
            frame = self._frame.with_target(problem, self._shards)
        else:
            frame = Frame(problem, self._shards, self._offset)
        return problem, RowDesign(problem, frame, self._side, self._memory)

    def _fold(self, problem: Regression, memo: Memo) -> tuple[Regression, RowDesign] | None:
        """Take a fold's second moments as those of all rows, less those of the rows it holds out.

        None means that the fold adds weight, or has lost most of the spread of some column.
        """
        whole, frame, rounds = self._first, self._frame, Counter[int]()
        held_out = whole.weights - problem.weights
        if (held_out < 0).any() or not held_out.any():
            return None
        if self._moments is None:
            frame.keep_whole_gram()
            self._moments = memo([frame.shifts], partial(frame.second_moments, self._side, rounds))
            frame.keep_whole_gram(self._moments[:-2, :-2])
        everything = self._moments

        def remaining() -> Array:
            part = frame.with_weights(held_out, self._shards, False)
            sums = part.second_moments(self._side, rounds)
            return np.asarray(np.subtract(everything, sums, out=sums))

        sums = memo([frame.shifts, held_out], remaining)
        size, total, varies = problem.size, problem.total_weight, whole.moments.squares > 0
        means = sums[size, :size] / total
        squares = np.where(varies, sums.diagonal()[:size] - total * means**2, 0.0)
        if (squares < _LEAST_SPREAD * varies * frame.lengths**2).any():
            return None
        problem = problem.with_moments(Moments(frame.shifts + means, squares))
        own = frame.with_weights(problem.weights, self._shards)
        design = RowDesign(problem, own, self._side, self._memory, FoldSums(sums, self._tol))
        design.rounds.update(rounds)
        return problem, design
