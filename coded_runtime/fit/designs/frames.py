"""The sums that workers compute over their shards of rows, and the limits that these must keep."""

from __future__ import annotations

import copy
import itertools
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import EPSILON, Array, Indices, all_ones, pieces
from coded_runtime.fit.designs.design import Point, mirror
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.runtime.operators.shards import ROUNDING, Shards, Vector
from coded_runtime.runtime.rounds.sums import Limits
from coded_runtime.runtime.sums import (
    NONE,
    ClassGram,
    Gradients,
    GramRows,
    LossGradients,
    LossGramRows,
)
from coded_runtime.store.checks import random_weights

logger = logging.getLogger(__name__)

_FAR = 8.0  # deviations. A nearer mean costs two digits at most, and is taken out afterwards.
REPLY_VALUES = 1 << 23
_GRADIENT_VALUES = 1 << 20
_NEWTON_ACCURACY = 1e-6  # a Newton matrix needs few digits


def tolerance(width: int) -> float:
    """The share of its terms by which a sum over rows of this width may be rounded."""
    return ROUNDING + width * EPSILON


@dataclass
class _WholeGram:
    """The Gram matrix of all columns. Frames that differ only in their target share one."""

    is_kept: bool = False
    values: Array | None = None


class Frame:
    """What the workers need to sum over their rows for one problem.

    They work with Z = F - shifts, the target less ``b_shift``, and the row weights W. A large mean
    is subtracted before anything is squared, since it would cancel the spread. Under a loss,
    ``offset`` holds the rows' offsets, which all frames of a job share.
    """

    may_end_solves = True
    """Whether its checked rounds must also show that the stored rows are undamaged."""

    def __init__(self, problem: Regression, shards: Shards, offset: Vector | None) -> None:
        means, squares = problem.moments
        self.total_weight = total = problem.total_weight
        self.shifts = np.where(total * means**2 >= _FAR**2 * squares, problem.means, 0.0)
        self.lengths = np.sqrt(squares + total * (means - self.shifts) ** 2)
        """The lengths of the columns of Z, or upper bounds on them."""
        self._loss = None if problem.quadratic else problem.loss
        self.predictors = problem.loss.predictors
        self._offset_id = offset.id if offset else NONE
        self._largest_offset = (
            float(np.abs(problem.offset).max()) if problem.offset is not None else 0.0
        )
        self._weights = None if all_ones(problem.weights) else shards.store(problem.weights)
        self._whole = _WholeGram()
        self._store_target(problem, shards)

    def with_target(self, problem: Regression, shards: Shards) -> Frame:
        """The frame of a problem with the same row weights, which shares the Gram matrix."""
        twin = copy.copy(self)
        twin._store_target(problem, shards)
        return twin

    def with_weights(self, weights: Array, shards: Shards, may_end_solves: bool = True) -> Frame:
        """The same frame under row weights that are nowhere larger."""
        twin = copy.copy(self)
        twin._weights, twin._whole = shards.store(weights), _WholeGram()
        twin.may_end_solves = may_end_solves
        return twin

    def keep_whole_gram(self, known: Array | None = None) -> None:
        """Keep the Gram matrix of all columns. Its first use computes it, unless ``known``."""
        self._whole.is_kept = True
        if self._whole.values is None:
            self._whole.values = known

    @property
    def keeps_whole_gram(self) -> bool:
        return self._whole.is_kept

    def forget_gram(self) -> None:
        self._whole.values = None

    def ids(self, with_target: bool) -> tuple[int, int]:
        """The ids of the stored target and row weights."""
        return self._target.id if with_target else NONE, self._weights.id if self._weights else NONE

    def sizes(self, points: Array, offsets: Array, with_target: bool) -> Array:
        """For each point, the length that its residual would have if nothing cancelled."""
        images = np.abs(points) @ self.lengths + np.abs(offsets) * self.total_weight**0.5
        if self._loss is None:
            return np.asarray(images + with_target * self.b_length)
        # A derivative is off by the rounding of its predictor, times the second derivative.
        predictors = images / self.total_weight**0.5 + 1.0 + self._largest_offset
        return np.asarray(predictors * self.b_length)

    def gradients(self, x: Array, offsets: Array, ids: Indices) -> Gradients:
        """The operation that sums gradients. Each argument has a row for each point."""
        arguments = self.shifts, x, offsets, ids[:, 0], ids[:, 1]
        if self._loss is None:
            return Gradients(*arguments)
        return LossGradients(*arguments, self._loss, self._offset_id)

    def limits(self, frames: Sequence[Frame], sizes: Array) -> Limits:
        """How far two workers' gradient sums may differ, for points in these frames.

        A residual is off by the rounding of its size, and each sum is one of its products.
        """
        share = tolerance(len(self.shifts))
        errors = share * sizes[:, np.newaxis]
        lengths = np.array([np.r_[each.lengths, each.total_weight**0.5] for each in frames])

        def limits(sums: Array) -> Array:
            usual = errors * np.hstack([lengths, 2 * np.sqrt(np.abs(sums[:, -1:])) + errors])
            # Far from the optimum of a loss, a few rows can dwarf what is expected of all.
            return np.asarray(usual if self._loss is None else usual + share * np.abs(sums))

        return limits

    def newton_sums(
        self, side: RowRounds, at: Point, columns: Indices, count: int, checked: bool
    ) -> Array:
        """Ask the workers for the sums of ``LossGramRows``, at a point in the terms of Z."""
        assert self._loss is not None
        (target, weights), total = self.ids(True), self.total_weight
        rows = columns, self.shifts[columns], count, weights
        asked = LossGramRows(*rows, self._loss, self._offset_id, target, at.intercept, at.x)

        def limits(sums: Array) -> Array:
            lengths = self.lengths[columns]
            usual = np.append(np.outer(np.append(lengths[-count:], total**0.5), lengths), total)
            return np.asarray(_NEWTON_ACCURACY * (usual * abs(sums[-1]) / total + np.abs(sums)))

        return side.shards.sum(asked, limits if checked else None)

    def class_sums(
        self,
        side: RowRounds,
        variables: tuple[Indices, Indices],
        x: Array,
        levels: Array,
        checked: bool,
    ) -> Array:
        """Ask the workers for the sums of ``ClassGram``, in variables of columns with classes."""
        (columns, classes), count = variables, len(levels)
        asked = ClassGram(
            columns, self.shifts[columns], count, self.ids(False)[1], classes, x, levels
        )
        lengths = np.r_[self.lengths[columns], [self.total_weight**0.5] * count]

        def limits(sums: Array) -> Array:
            return np.asarray(np.outer(_NEWTON_ACCURACY * lengths, lengths).ravel())

        return side.shards.sum(asked, limits if checked else None).reshape(len(lengths), -1)

    def second_moments(self, side: RowRounds, rounds: Counter[int]) -> Array:
        """Compute A'WA for A = [Z, 1, target].

        A checked round gives its last two rows, and tests the rest with a random vector.
        """
        size, lengths = len(self.shifts), self.lengths
        probe = random_weights(size) / np.where(lengths > 0, lengths, 1.0)
        plain = GradientRequest(
            self, np.array([probe, 0 * probe]), np.array([0.0, 1.0]), False, True
        )
        target = GradientRequest(self, np.zeros((1, size)), np.zeros(1), True, True)
        ((probed, ones), count), ((residual,), _) = side.answer([plain, target])
        rounds[side.replies] += count
        whole = np.empty((size + 2, size + 2))
        whole[:size, :size] = self.whole_gram(side, False, rounds)
        off = np.abs(whole[:size, :size] @ probe - probed[:size])
        if not (off <= 2 * size * tolerance(size) * lengths).all():
            logger.warning("a Gram matrix fails its test, so it is asked for again")
            self.forget_gram()
            whole[:size, :size] = self.whole_gram(side, True, rounds)
        whole[size, : size + 1] = whole[: size + 1, size] = ones[:-1]
        whole[-1] = whole[:, -1] = np.r_[-residual[:-1], residual[-1]]
        return whole

    def whole_gram(self, side: RowRounds, checked: bool, rounds: Counter[int]) -> Array:
        if self._whole.values is not None:
            return self._whole.values
        gram = np.empty((len(self.shifts),) * 2)
        self._ask_gram(side, np.arange(len(gram)), gram, checked, rounds)
        mirror(gram)
        if self._whole.is_kept:
            self._whole.values = gram
        return gram

    def gram_rows(
        self, side: RowRounds, columns: Indices, out: Array, checked: bool, rounds: Counter[int]
    ) -> None:
        """Write the last rows of Z'WZ for these columns to ``out``, at least up to the diagonal."""
        if self._whole.is_kept:
            out[:] = self.whole_gram(side, checked, rounds)[columns[-len(out) :]][:, columns]
        else:
            self._ask_gram(side, columns, out, checked, rounds)

    def _ask_gram(
        self, side: RowRounds, columns: Indices, out: Array, checked: bool, rounds: Counter[int]
    ) -> None:
        for band in pieces(len(out), len(columns), REPLY_VALUES):
            used, rows = columns[: len(columns) - len(out) + band.stop], out[band]
            asked = GramRows(used, self.shifts[used], len(rows), self.ids(False)[1])
            lengths = self.lengths[used]
            for compared in (checked, True):
                limits = partial(_gram_limits, lengths) if compared else None
                found = rows[:, : len(used)] = side.shards.sum(asked, limits).reshape(len(rows), -1)
                rounds[side.replies] += 1
                if compared or _within(found, lengths):
                    break
                logger.warning("a Gram matrix cannot be true, so it is asked for again")

    def _store_target(self, problem: Regression, shards: Shards) -> None:
        self.b_shift, self.b_length = problem.b_mean, (2 * problem.value_at_zero) ** 0.5
        if self._loss is not None:  # about the length of the rows' first and second derivatives
            b, weights = problem.b, problem.weights
            squares = sum(float(weights[span].dot(b[span] ** 2)) for span in pieces(len(b), 8))
            self.b_length = squares**0.5 + self.total_weight**0.5
        self._target: Vector = shards.store(problem.b, self.b_shift)


def _gram_limits(lengths: Array, sums: Array) -> Array:
    return np.outer(ROUNDING * lengths[-len(sums) // len(lengths) :], lengths).ravel()


def _within(rows: Array, lengths: Array) -> bool:
    """Whether no entry exceeds the product of its two columns' lengths."""
    bounds = (1 + 1e-6) * lengths
    return all(
        (np.abs(rows[span]) <= np.outer(bounds[-len(rows) :][span], bounds)).all()
        for span in pieces(len(rows), len(lengths), 1 << 16)
    )


class GradientRequest(NamedTuple):
    """A request for the sums of ``Gradients``. ``x`` and ``offsets`` have a row for each point."""

    frame: Frame
    x: Array
    offsets: Array
    with_target: bool
    checked: bool


class RowRounds:
    """Gives the gradients of several solves in one round, if they subtract the same shifts."""

    def __init__(self, shards: Shards) -> None:
        self.shards, self.replies = shards, shards.replies

    def answer(self, requests: Sequence[GradientRequest]) -> list[tuple[Array, int]]:
        answers: list[tuple[Array, int]] = []
        for _, group in itertools.groupby(requests, lambda each: each.frame.shifts.tobytes()):
            answers += self._answer(list(group))
        return answers

    def _answer(self, requests: list[GradientRequest]) -> list[tuple[Array, int]]:
        shifts, counts = requests[0].frame.shifts, [len(each.x) for each in requests]
        x = np.concatenate([each.x for each in requests])
        offsets = np.concatenate([each.offsets for each in requests])
        ids = np.repeat([each.frame.ids(each.with_target) for each in requests], counts, axis=0)
        sizes = np.concatenate([each.frame.sizes(*each[1:4]) for each in requests])
        frames = [each.frame for each in requests for _ in each.x]
        checked = any(each.checked for each in requests)
        audit = any(each.frame.may_end_solves for each in requests)
        sums = np.empty((len(x), len(shifts) + 2))
        spans = pieces(len(x), len(shifts), _GRADIENT_VALUES)
        if spans[1:] and frames[0].predictors > 1:  # the points of one run must stay together
            spans = [
                slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(counts)])
            ]
        for span in spans:
            asked = frames[0].gradients(x[span], offsets[span], ids[span])
            limits = frames[0].limits(frames[span], sizes[span]) if checked else None
            sums[span] = self.shards.gradients(asked, limits, audit)
        return [(part, len(spans)) for part in np.split(sums, np.cumsum(counts)[:-1])]
