"""A loss on coded columns. The master holds the working set's columns, and a round is F'r."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from coded_runtime.arrays import Array, Indices, all_ones
from coded_runtime.fit.designs.columns import column_capacity, is_too_wide_for_gram
from coded_runtime.fit.designs.surfaces import LossDesign, NewtonMatrix, Place, Surface, Tangent
from coded_runtime.fit.local.curvature import Factored
from coded_runtime.fit.problems.likelihood import LARGEST_VALUE, Likelihood
from coded_runtime.fit.products import Ask, Asking
from coded_runtime.losses.loss import weighted
from coded_runtime.runtime.loss_sums import LossGradients, LossGramRows
from coded_runtime.runtime.operators.prepared import PreparedMatrix
from coded_runtime.runtime.sums import NONE, Rows
from coded_runtime.store.matrices.centred import Centred

_TARGET, _WEIGHTS, _OFFSET = 1, 2, 3


class HeldColumns(Surface):
    """The master does for some columns the sums that workers would do for their rows."""

    def __init__(self, problem: Likelihood, indices: Indices) -> None:
        self._problem, self.indices = problem, indices
        self.columns = problem.centred.columns(indices)
        super().__init__(self.columns.shifts, problem.diagonal[indices] == 0, problem.has_intercept)
        self._weights = NONE if all_ones(problem.weights) else _WEIGHTS
        self._offset = NONE if problem.offset is None else _OFFSET
        vectors = {_TARGET: problem.b, _WEIGHTS: problem.weights}
        vectors |= {} if problem.offset is None else {_OFFSET: problem.offset}
        stored = self.columns.stored
        self._rows = Rows(stored.array().tocsr() if stored.fills_in else stored.array(), vectors)

    def newton_matrix(self, at: Place, indices: Indices, checked: bool) -> NewtonMatrix:
        problem = self._problem
        if not is_too_wide_for_gram(problem.matrix, len(indices)):
            return super().newton_matrix(at, indices, checked)
        eta = problem.predictor(self.columns.times(at.x), at.level)
        bends = weighted(problem.loss.second_derivative, eta, problem.b, problem.weights)
        bends = np.maximum(bends, np.finfo(float).tiny * (problem.weights > 0))
        stored, total = self.columns.stored.columns(indices), float(bends.sum())
        means, squares = stored.measure(bends)
        if not problem.has_intercept:
            means, squares = 0 * means, squares + total * means**2
        factor = Centred.of(stored, means, np.sqrt(bends)).columns(np.arange(len(indices)))
        step = problem.has_intercept / total
        return NewtonMatrix(indices, Factored(factor), squares, means - self._rest[indices], step)

    def _gradient_sums(self, x: Array, offsets: Array, checked: bool) -> Asking[Array]:
        ids = np.full(len(x), _TARGET), np.full(len(x), self._weights)
        asked = LossGradients(0 * x[0], x, offsets, *ids, self._problem.loss, self._offset)
        yield from ()
        return asked.split(np.asarray(asked.over(self._rows)))[0]

    def _gram_sums(self, at: Place, columns: Indices, count: int, checked: bool) -> Array:
        gram = columns, np.zeros(len(columns)), count, self._weights
        asked = LossGramRows(*gram, self._problem.loss, self._offset, _TARGET, at.level, at.x)
        return np.asarray(asked.over(self._rows))


class LossOnColumns(LossDesign):
    """Every round is checked."""

    def __init__(self, problem: Likelihood, prepared: PreparedMatrix, memory: int) -> None:
        super().__init__(column_capacity(problem, memory), prepared.columns.replies)
        self._problem, self._prepared = problem, prepared
        self._held: HeldColumns | None = None

    @property
    def stored_bytes(self) -> float:
        return self._prepared.stored_bytes

    @property
    def has_parities(self) -> bool:
        return self._prepared._has_parities()

    def surface(self, choose: Callable[[], Indices]) -> tuple[Surface, Indices]:
        indices = np.sort(choose())
        if self._held is None or not np.array_equal(indices, self._held.indices):
            self._held = None  # so that two sets are never held at once
            self._held = HeldColumns(self._problem, indices)
        return self._held, indices

    def best_level(self, x: Array) -> Asking[float]:
        yield from ()
        return self._problem.best_level(self._image(x))

    def tangents(self, places: Sequence[Place], checked: bool) -> Asking[list[Tangent]]:
        problem, held = self._problem, self._held
        loss, rows = problem.loss, (problem.b, problem.weights)
        with np.errstate(all="ignore"):
            etas = [problem.predictor(self._image(x), level) for x, level in places]
            values = np.array([weighted(loss.value, eta, *rows).sum() for eta in etas])
            slopes = np.column_stack([weighted(loss.derivative, eta, *rows) for eta in etas])
        values[~(values < LARGEST_VALUE)] = np.inf
        slopes[:, np.isinf(values)] = 0.0
        gradients = yield Ask(self._prepared.columns, slopes, self.rounds)
        gradients -= np.outer(problem.means, slopes.sum(axis=0))
        if held is not None:  # its own products have none of the rounding that decoding adds
            own = held.columns.transposed_times(slopes)
            for difference, vector in zip((gradients[held.indices] - own).T, slopes.T, strict=True):
                self._prepared.check_unchanged(held.indices, difference, vector)
            gradients[held.indices] = own
        gradients[problem.diagonal == 0] = 0.0
        totals = (slopes.sum(axis=0) * problem.has_intercept).tolist()
        found = zip(places, values.tolist(), gradients.T.copy(), totals, strict=True)
        return [Tangent(*at, value, gradient, slope, True) for at, value, gradient, slope in found]

    def _image(self, x: Array) -> Array:
        held, support = self._held, np.count_nonzero(x)
        if held is not None and np.count_nonzero(x[held.indices]) == support:
            return held.columns.times(x[held.indices])
        return self._problem.centred.times(x) if support else np.zeros(len(self._problem.b))
