"""The one interface between the master's algorithms and the matrix on the workers.

A design gives the gradient of the smooth term f at some points, which takes a round. It also keeps
a working set of the variables, and gives the Hessian of f on that set.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.fit.local.curvature import Curvature, Explicit
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.shared_rounds import Asking
from coded_runtime.store.matrices.dense import DenseMatrix

SQUARE_COPIES = 3  # the Gram matrix, the part that is factored, and its factor


Memo: TypeAlias = Callable[[Sequence[Any], Callable[[], Array]], Array]
"""Gives a costly array from a checkpoint by the values that decide it, or else computes it."""


class Point(NamedTuple):
    """Coefficients x, with the intercept that goes with centred columns.

    A quadratic f has its intercept in closed form, so there it is always 0.
    """

    x: Array
    intercept: float = 0.0


class Iterate(NamedTuple):
    """A point with the value and the gradient of f there. An overflow leaves the value infinite."""

    x: Array
    intercept: float
    value: float
    gradient: Array
    intercept_gradient: float
    checked: bool
    """Whether the round that gave it was guarded against wrong replies."""

    @property
    def point(self) -> Point:
        return Point(self.x, self.intercept)

    def objective(self, penalty: Penalty) -> float:
        return self.value + penalty.value(self.x)


class NewtonMatrix(NamedTuple):
    """The Hessian of a loss in some variables, with the intercept eliminated."""

    places: Indices
    """The places of those variables in the working set."""
    curvature: Curvature
    diagonal: Array
    means: Array
    """The means of the centred columns, under the row weights of the Hessian."""
    intercept_step: float
    """One over the curvature of the intercept, or 0 if there is no intercept."""


class Design(ABC):
    """One problem on its stored matrix. ``indices`` are the variables of the working set."""

    capacity: int
    """The most variables of a working set that fit the master's memory."""
    replies: int
    """How many replies a round waits for."""
    set_per_nonzero: float
    """A good size for the working set, over the non-zeros. Spare variables save rounds."""
    kept_share = math.inf
    """The set may keep variables that are no longer wanted, up to so many times its wanted size."""
    by_rows = False
    """Whether the workers hold shards of rows, and so evaluate f even on the working set."""
    transposed = False
    """Whether the workers do both products of a gradient at a point outside the working set."""
    is_local = False
    """Whether its gradients take no round as a rule."""

    def __init__(self) -> None:
        self.indices: Indices = np.empty(0, dtype=np.intp)
        self.rounds: Counter[int] = Counter()

    @property
    @abstractmethod
    def smallest_set(self) -> int:
        """The size below which a working set would save no time."""

    @cached_property
    def fast_capacity(self) -> int:
        """The size beyond which a working set is solved in a slower way, to save memory."""
        return self.capacity

    @abstractmethod
    def evaluate(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        """Evaluate f and its whole gradient at each point, in one round.

        Points that are zero outside the working set may be cheaper. Unless ``checked`` is set, the
        design may save the work of guarding the round against wrong replies.
        """

    @abstractmethod
    def hessian_times(self, vectors: Array) -> Asking[Array]:
        """Compute ``Problem.hessian_times`` on the workers."""

    @abstractmethod
    def best_intercept(self, x: Array) -> Asking[float]:
        """Find the centred intercept that minimises a loss at x."""

    @abstractmethod
    def gradient_at_zero(self) -> Array:
        """The gradient of f at zero, without a pass of the master over F if a round gave it."""

    def hold(self, wanted: Indices, most: int) -> None:
        """Add variables to the working set. Others go only if it would have more than ``most``."""
        missing = np.setdiff1d(wanted, self.indices, assume_unique=True)
        if len(self.indices) + len(missing) > most:
            places = np.flatnonzero(np.isin(self.indices, wanted, assume_unique=True))
            self.indices = self.indices[places]
            self._keep(places)
        if len(missing):
            self.indices = np.concatenate([self.indices, missing])
            self._add(missing)

    def restrict(self, at: Iterate) -> Iterate:
        """Cut an iterate down to the variables of the working set, outside which it is zero."""
        return at._replace(x=at.x[self.indices], gradient=at.gradient[self.indices])

    @abstractmethod
    def gram(self) -> Curvature:
        """The Hessian of a quadratic f on the working set."""

    @abstractmethod
    def evaluate_on_set(self, points: Sequence[Point], checked: bool) -> Asking[list[Iterate]]:
        """Evaluate a loss at points that have an entry for each variable of the working set."""

    @abstractmethod
    def newton_matrix(self, at: Point, places: Indices, checked: bool) -> NewtonMatrix:
        """The Hessian of a loss at a point of the working set that is zero outside ``places``."""

    @abstractmethod
    def _keep(self, places: Indices) -> None:
        """Let go of all variables but those that stood at these places of the working set."""

    @abstractmethod
    def _add(self, indices: Indices) -> None:
        """Take in variables that have been appended to the working set."""


class GramCache:
    """The Gram matrix of a working set. Only the rows of new variables are ever computed."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.clear()

    @property
    def known(self) -> Array:
        """The Gram matrix of the leading variables, as far as it has been computed."""
        return self._values[: self._count, : self._count]

    def clear(self) -> None:
        self._values, self._count = np.empty((0, 0)), 0
        self._curvature = Explicit(DenseMatrix(self._values))

    def extended(self, count: int, fill: Callable[[Array, int], None]) -> Curvature:
        """The Gram matrix of ``count`` variables.

        ``fill(gram, first)`` must write its rows from ``first`` on, at least up to the diagonal.
        """
        if count > len(self._values):
            room = max(count, min(2 * count, self._capacity))
            known, self._values = self.known, np.empty((room, room))
            self.known[:] = known
        gram = self._values[:count, :count]
        if self._count < count:
            fill(gram, self._count)
            mirror(gram, self._count)
            self._count = count
        self._curvature.grow(DenseMatrix(gram))
        return self._curvature

    def keep(self, places: Indices) -> None:
        """Drop all variables but those at these rising places."""
        known = places[places < self._count]
        if not len(known):
            self.clear()
            return
        self._count = len(known)
        self.known[:] = self._values[known][:, known]
        self._curvature = Explicit(DenseMatrix(self._values[:0, :0]))


def gram_capacity(memory: int) -> int:
    """The most variables whose Gram matrix fits so many bytes."""
    return math.isqrt(memory // (8 * SQUARE_COPIES))


def eliminate_intercept(
    places: Indices, gram: Array, sums: Array, total: float, shifts: Array, empty: NDArray[np.bool_]
) -> NewtonMatrix:
    """Make a Newton matrix from Z'WZ, Z'W1 and 1'W1, where the centred columns are Z - ``shifts``.

    ``gram`` is overwritten. A ``total`` of 0 stands for a fit without an intercept. The ``empty``
    columns are set to exactly zero.
    """
    step = 1 / total if total > 0 else 0.0
    means = step * sums
    for band in pieces(len(gram), len(gram)) if step else ():
        gram[band] -= np.outer(total * means[band], means)
    gram[empty], gram[:, empty] = 0.0, 0.0
    means = np.where(empty, 0.0, means - shifts)
    return NewtonMatrix(places, Explicit(DenseMatrix(gram)), gram.diagonal(), means, step)


def mirror(gram: Array, first: int = 0, band: int = 128) -> None:
    """Make a matrix symmetric, by copying its lower triangle from row ``first`` on."""
    for start in range(first, len(gram), band):
        rows = slice(start, start + band)
        gram[:start, rows] = gram[rows, :start].T
        gram[rows, rows] = np.tril(gram[rows, rows]) + np.tril(gram[rows, rows], -1).T
