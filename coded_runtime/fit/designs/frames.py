"""What the workers subtract from the rows and weigh them by, and the rounds that go by that."""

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
from coded_runtime.fit.designs.design import mirror
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.runtime.operators.shards import ROUNDING, Shards, Vector
from coded_runtime.runtime.rounds.sums import Limits
from coded_runtime.runtime.sums import NONE, Gradients, GramRows

logger = logging.getLogger(__name__)

_FAR = 8.0  # deviations. A nearer mean costs two digits at most, and is taken out afterwards.
REPLY_VALUES = 1 << 23
_GRADIENT_VALUES = 1 << 20


def tolerance(width: int) -> float:
    return ROUNDING + width * EPSILON


@dataclass
class _WholeGram:
    """Frames that differ only in their target share one."""

    is_kept: bool = False
    values: Array | None = None


class Frame:
    """Z = F - shifts, and the target less ``b_shift``, under some row weights.

    A large mean is subtracted before anything is squared, since it would cancel the spread.
    """

    may_end_solves = True

    def __init__(self, problem: Regression, shards: Shards) -> None:
        means, squares = problem.moments
        self.total_weight = total = problem.total_weight
        self.shifts = np.where(total * means**2 >= _FAR**2 * squares, problem.means, 0.0)
        self.lengths = np.sqrt(squares + total * (means - self.shifts) ** 2)
        """Those of Z's columns, or more."""
        self._weights = None if all_ones(problem.weights) else shards.store(problem.weights)
        self._whole = _WholeGram()
        self._aim(problem, shards)

    def with_target(self, problem: Regression, shards: Shards) -> Frame:
        """For a problem with the same weights, and so with the same Gram matrix."""
        twin = copy.copy(self)
        twin._aim(problem, shards)
        return twin

    def with_weights(self, weights: Array, shards: Shards, may_end_solves: bool = True) -> Frame:
        """For weights that are nowhere larger."""
        twin = copy.copy(self)
        twin._weights, twin._whole = shards.store(weights), _WholeGram()
        twin.may_end_solves = may_end_solves
        return twin

    def keep_whole_gram(self) -> None:
        """For one that serves several problems. It is made at its first use."""
        self._whole.is_kept = True

    @property
    def keeps_whole_gram(self) -> bool:
        return self._whole.is_kept

    def forget_gram(self) -> None:
        self._whole.values = None

    def ids(self, with_target: bool) -> tuple[int, int]:
        return self._target.id if with_target else NONE, self._weights.id if self._weights else NONE

    def sizes(self, points: Array, offsets: Array, with_target: bool) -> Array:
        """For each point, the length that its residual would have if nothing cancelled."""
        fixed = np.abs(offsets) * self.total_weight**0.5 + with_target * self.b_length
        return np.asarray(np.abs(points) @ self.lengths + fixed)

    def gradients(self, x: Array, offsets: Array, ids: Indices) -> Gradients:
        """With a row of each argument for each point."""
        return Gradients(self.shifts, x, offsets, *ids.T)

    def limits(self, frames: Sequence[Frame], sizes: Array) -> Limits:
        return _Limits(frames, sizes)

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
        """The last rows of Z'WZ for these columns, at least up to the diagonal."""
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

    def _aim(self, problem: Regression, shards: Shards) -> None:
        self.b_shift, self.b_length = problem.b_mean, (2 * problem.value_at_zero) ** 0.5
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


class Points(NamedTuple):
    """A request for the sums of ``Gradients``, with a row for each point."""

    frame: Frame
    x: Array
    offsets: Array
    with_target: bool
    checked: bool


class RowRounds:
    """Gives the gradients of several solves in one round, if they subtract the same shifts."""

    def __init__(self, shards: Shards) -> None:
        self.shards, self.replies = shards, shards.replies

    def answer(self, requests: Sequence[Points]) -> list[tuple[Array, int]]:
        answers: list[tuple[Array, int]] = []
        for _, group in itertools.groupby(requests, lambda each: each.frame.shifts.tobytes()):
            answers += self._answer(list(group))
        return answers

    def _answer(self, requests: list[Points]) -> list[tuple[Array, int]]:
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
        for span in spans:
            asked = frames[0].gradients(x[span], offsets[span], ids[span])
            limits = frames[0].limits(frames[span], sizes[span]) if checked else None
            sums[span] = self.shards.gradients(asked, limits, audit)
        return [(part, len(spans)) for part in np.split(sums, np.cumsum(counts)[:-1])]


class _Limits:
    """The residual is off by the rounding of its ``sizes``, and each sum is one of its products."""

    def __init__(self, frames: Sequence[Frame], sizes: Array) -> None:
        self._errors = tolerance(len(frames[0].shifts)) * sizes[:, np.newaxis]
        self._lengths = np.array([np.r_[f.lengths, f.total_weight**0.5] for f in frames])

    def __call__(self, sums: Array) -> Array:
        own = 2 * np.sqrt(np.abs(sums[:, -1:])) + self._errors
        return np.asarray(self._errors * np.hstack([self._lengths, own]))
