"""The gradient of a fit on its rows as given: from coded products, or from the workers' sums."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from coded_runtime.arrays import Array, all_finite, ones
from coded_runtime.errors import InputError
from coded_runtime.fit.designs.design import Iterate, Point
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.losses.registry import is_built_in
from coded_runtime.paper.schemes import GradientScheme
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.operators.operator import Operator
from coded_runtime.runtime.rounds.activity import pool_status
from coded_runtime.runtime.rounds.stored import StoredBlocks
from coded_runtime.runtime.sums import NONE, Gradients, LossGradients
from coded_runtime.store.matrices.centred import Centred
from coded_runtime.store.matrices.intake import stack

_FIRST_RELEASES = "0.1.0"  # their workers take a negative weight of a loss for zero


class GradientRounds(ABC):
    """Rounds that evaluate a fit's smooth term and its gradient."""

    stored_bytes: float

    @abstractmethod
    def evaluate(self, points: Sequence[Point]) -> list[Iterate]:
        """Evaluate all the points in one round."""

    @abstractmethod
    def free(self) -> None: ...


def evaluate_from(
    problem: Regression, points: Sequence[Point], product: Array | None = None
) -> list[Iterate]:
    """Evaluate some points on the master. Workers may have done the ``product`` with their x."""
    image = problem.centred.times(np.column_stack([point.x for point in points]), product)
    values, residuals, slopes = problem.residuals(image, [point.intercept for point in points])
    gradients = problem.centred.transposed_times(residuals).T
    found = zip(points, values.tolist(), gradients, slopes.tolist(), strict=True)
    return [
        Iterate(*point, value, gradient, slope, True) for point, value, gradient, slope in found
    ]


class CodedProducts(GradientRounds):
    """The workers multiply by the rows, and the master does the rest."""

    def __init__(self, problem: Regression, operator: Operator) -> None:
        self._problem, self._operator = problem, operator
        self.stored_bytes = getattr(operator, "stored_bytes", math.nan)

    def evaluate(self, points: Sequence[Point]) -> list[Iterate]:
        product = self._operator.matvec(np.column_stack([point.x for point in points]))[-1]
        return evaluate_from(self._problem, points, product)

    def free(self) -> None:
        self._operator.free()


class WorkerSums(GradientRounds):
    """Each worker sums the gradient over its shards of the rows, under the weights of a scheme.

    A shard's weight goes into those of its rows, so that a worker sends a single sum.
    """

    def __init__(
        self, problem: Regression, backend: Backend, scheme: GradientScheme, replies: int
    ) -> None:
        self._problem, self._scheme, self._replies = problem, scheme, replies
        self._table = np.asarray(scheme.shard_weights(backend.workers, replies), np.float64)
        self._check(backend)
        rows, _, self._shifts = Centred.of(problem.matrix, problem.means, ones(len(problem.b)))
        edges = np.arange(backend.workers + 1) * len(problem.b) // backend.workers
        held = [
            [(slice(*edges[shard : shard + 2]), own[shard]) for shard in np.flatnonzero(own)]
            for own in self._table
        ]

        def store(values: Array, weighted: bool = False) -> int:
            parts = ([values[span] * (w if weighted else 1.0) for span, w in own] for own in held)
            blocks = backend.store([[np.concatenate(own)[:, np.newaxis]] for own in parts])
            return stored.enter_context(blocks)._id

        with contextlib.ExitStack() as stored:
            blocks = [[stack([rows[span] for span, _ in own])] for own in held]
            self._blocks: StoredBlocks = stored.enter_context(backend.store(blocks))
            self._ids = store(problem.b - problem.b_mean), store(problem.weights, weighted=True)
            self._offset = NONE if problem.offset is None else store(problem.offset)
            self._stored = stored.pop_all()
        self.stored_bytes = self._blocks.stored_bytes

    def evaluate(self, points: Sequence[Point]) -> list[Iterate]:
        problem, x = self._problem, np.array([point.x for point in points])
        offsets = np.array([point.intercept for point in points]) - x @ self._shifts
        ids = (np.full(len(points), each) for each in self._ids)
        asked = Gradients(np.zeros(problem.size), x, offsets, *ids)
        if not problem.quadratic:
            asked = LossGradients(**vars(asked), loss=problem.loss, offset=self._offset)
        found = []
        for point, sums in zip(points, asked.split(self._sum(asked))[0], strict=True):
            value, sums = (
                (sums[-1] / 2, sums) if all_finite(sums) else (math.inf, np.zeros_like(sums))
            )
            slope = float(sums[-2]) * (problem.has_intercept and not problem.quadratic)
            gradient = sums[:-2] - sums[-2] * self._shifts
            found.append(Iterate(*point, float(value), gradient, slope, False))
        return found

    def free(self) -> None:
        self._stored.close()

    def _sum(self, asked: Gradients) -> Array:
        """Run a round until the scheme can combine its replies."""
        replies: dict[int, Array] = {}
        totals: list[Array] = []

        def take(slot: int, segment: int, values: Array) -> bool:
            replies[slot] = values
            if len(replies) < self._replies:
                return False
            if (factors := self._scheme.combination(self._table[list(replies)])) is not None:
                with np.errstate(all="ignore"):
                    totals.append(factors @ np.array(list(replies.values())))
            return bool(totals)

        if not self._blocks._gather(asked, take):
            raise InputError(f"{self._scheme.name} finds no combination of all the replies")
        return totals[0]

    def _check(self, backend: Backend) -> None:
        problem, name, workers = self._problem, self._scheme.name, backend.workers
        if self._table.shape != (workers, workers) or not self._table.any(axis=1).all():
            raise InputError(f"{name} must give each of {workers} workers some of as many shards")
        if len(problem.b) < workers:
            raise InputError(f"{name} needs a row for each of {workers} workers")
        if not is_built_in(problem.loss):
            raise InputError(f"workers do not know the loss {problem.loss.name}, as {name} needs")
        is_old = not problem.quadratic and _FIRST_RELEASES in pool_status(backend).releases
        if is_old or not (isinstance(backend, Backend) and backend._sums_rows()):
            raise InputError(f"{name} needs workers of this release, which sum over their rows")
