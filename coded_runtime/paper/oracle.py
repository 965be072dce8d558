"""Gradients and Hessian products at any level, from coded rounds."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.plan import Plan
from coded_runtime.fit.problems.problem import Evaluation, Problem
from coded_runtime.paper.layers import Factor
from coded_runtime.paper.spectrum import Spectrum
from coded_runtime.runtime.operators.operator import Operator, stored_bytes
from coded_runtime.store.matrices.matrix import Matrix

_NEGLIGIBLE_EIGENVALUE = 1e-13

Scatter: TypeAlias = Callable[[list[Any], bool], Operator]
"""Stores layers; the flag says whether each multiplies its own stretch of the input."""


class ExactRound(NamedTuple):
    """For each point of the round: f with its gradient, and H_(r) x if that was asked for."""

    evaluations: list[Evaluation]
    head_products: list[Array]


class Oracle:
    """Ships a problem's layers, and multiplies by them.

    A level is named by its rank r, the number of rows that it uses, and H_(r) is its Hessian. With
    ``transposed`` the workers do both products of a gradient, and no matrix is kept here.
    """

    def __init__(
        self,
        scatter: Scatter,
        problem: Problem,
        factor: Factor,
        spectrum: Spectrum,
        plan: Plan,
        transposed: bool,
    ) -> None:
        shape = factor.shape
        self.problem, self.singular_values = problem, spectrum.values
        # With H = 0 any step is stable, and this one moves x by about 1.
        self.lipschitz = spectrum.lipschitz or float(np.abs(problem.linear).max()) or 1.0
        self.full_rank = shape.rows
        self.rounds: Counter[int] = Counter()
        self._overlay, self._symmetric = shape.overlay, factor.symmetric
        self._centred, self._unexplained = factor.centred, factor.unexplained
        self._ends = list(itertools.accumulate(plan.config))
        self._used = [index for index, rows in enumerate(plan.config) if rows]

        cheap = [stage.rank for stage in plan.stages if stage.rank < shape.rows]
        head_rank = max(r for r in (0, *cheap, *self._ends) if r < shape.rows)
        layers = factor.layers(plan.config, spectrum, head_rank)
        self._targets = layers.targets
        self._grams = {
            rank: np.linalg.eigh(layers.head[:rank] @ layers.head[:rank].T) for rank in cheap
        }
        self._linears = {
            rank: self._truncate(layers.head[:rank], layers.head_targets) for rank in cheap
        }
        self._replies = {
            rank: next(i + 1 for i, e in enumerate(self._ends) if e >= rank) for rank in cheap
        }

        transposes = [matrix.T for matrix in layers.matrices]
        self._transposes = None if transposed else transposes
        self._inert = np.flatnonzero(problem.diagonal == 0) if transposed else None
        self._second: Operator | None = None
        self._first = scatter(layers.matrices, False)
        try:
            if transposed:
                self._scatter_transposes(scatter, transposes)
        except BaseException:
            self._first.free()
            raise

    @property
    def stored_bytes(self) -> float:
        return stored_bytes(filter(None, (self._first, self._second)))

    def free(self) -> None:
        self._first.free()
        if self._second is not None:
            self._second.free()

    def replies(self, rank: int) -> int:
        """How many replies a round at this rank waits for."""
        return self._replies.get(rank, self._used[-1] + 1)

    def linear(self, rank: int) -> Array:
        """The linear term h, truncated as H is.

        The whole h with a truncated H would be unbounded below.
        """
        return self._linears.get(rank, self.problem.linear)

    def curvature(self, v: Array, rank: int, mix: Callable[[Array], Array] | None = None) -> Array:
        """Compute H_(r) v, for a vector or columns. ``mix`` acts between the two products."""
        if rank >= self.full_rank:
            return self._exact_products(v, 0)[1]
        replies = self._replies[rank]
        parts = self._forward(v, replies)
        if mix is not None or self._ends[replies - 1] > rank:
            rows = np.concatenate(parts)
            rows[rank:] = 0.0
            if mix is not None:
                rows[:rank] = mix(rows[:rank])
            parts = np.split(rows, self._ends[: replies - 1])
        return _total(self._backward(parts, [i for i in self._used if i < replies]))

    def exact(self, points: list[Array], head_rank: int = 0) -> ExactRound:
        """Evaluate all points in one exact round. ``head_rank`` must end a layer, or be 0."""
        columns = points[0] if len(points) == 1 else np.column_stack(points)
        images, products, heads = self._exact_products(columns, head_rank)
        linear, evaluations = self.problem.linear, []
        for x, image, product in zip(points, _columns(images), _columns(products), strict=True):
            if self._targets is None:
                value = float(x.dot(0.5 * product + linear))
            else:
                residual = image - self._targets
                value = 0.5 * float(residual.dot(residual)) + self._unexplained
            evaluations.append(Evaluation(value, product + linear))
        return ExactRound(evaluations, [] if heads is None else _columns(heads))

    def preconditioner(self, rank: int, shift: float) -> Callable[[Array], Array]:
        """A function that gives a multiple of (H_(r) + shift I)^-1 v, from one cheap product.

        It rests on Woodbury's identity.
        """
        eigenvalues, vectors = self._grams[rank]
        inverse = (vectors / (np.maximum(eigenvalues, 0.0) + shift)) @ vectors.T
        return lambda v: v - self.curvature(v, rank, inverse.dot)

    def _exact_products(self, v: Array, head_rank: int) -> tuple[Array, Array, Array | None]:
        """Compute A v, H v and, for r = ``head_rank``, H_(r) v."""
        last = self._used[-1]
        parts = self._forward(v, last + 1)
        head = [index for index in self._used if self._ends[index] <= head_rank]
        if not self._overlay:
            terms = self._backward(parts, self._used)
            return (
                np.concatenate(parts),
                _total(terms),
                _total(terms[: len(head)]) if head else None,
            )
        if self._centred is not None:
            parts[last] = self._centred.times(v, parts[last])
        image = parts[last]
        terms = self._backward(parts, head if self._symmetric else [*head, last])
        product = image if self._symmetric else terms.pop()
        if self._centred is not None:
            product = self._centred.transposed_times(image, product)
        return image, product, _total(terms) if head else None

    def _forward(self, v: Array, replies: int) -> list[Array]:
        parts = self._first.matvec(v, replies)
        self.rounds[replies] += 1
        return parts

    def _backward(self, parts: list[Array], wanted: list[int]) -> list[Array]:
        """Compute A_j' parts[j] for each wanted layer j."""
        if self._transposes is not None:
            return [self._transposes[index] @ parts[index] for index in wanted]
        if not wanted:
            return []
        assert self._second is not None
        replies = wanted[-1] + 1
        stacked = np.zeros((self._second.shape[1], *parts[0].shape[1:]))
        stacked[: self._ends[replies - 1]] = np.concatenate(parts[:replies])
        terms = self._second.matvec(stacked, replies)
        self.rounds[replies] += 1
        for index in wanted:
            terms[index][self._inert] = 0.0  # decoding would leave rounding noise in them
        return [terms[index] for index in wanted]

    def _scatter_transposes(self, scatter: Scatter, transposes: list[Matrix]) -> None:
        stored = [i for i in self._used if not (self._symmetric and transposes[i].fills_in)]
        if stored:
            nothing = np.empty((0, 0))
            layers = [t if i in stored else nothing for i, t in enumerate(transposes)]
            self._second = scatter(layers, True)

    def _truncate(self, head: Array, targets: Array | None) -> Array:
        if targets is not None:
            return -(head.T @ targets[: len(head)])
        eigenvalues, vectors = self._grams[len(head)]
        kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE * eigenvalues.max()
        basis = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T @ head
        projection: Array = basis.T @ (basis @ self.problem.linear)
        return projection


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _columns(values: Array) -> list[Array]:
    return [values] if values.ndim == 1 else list(np.ascontiguousarray(values.T))
