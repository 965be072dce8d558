"""The one interface between the few-round algorithms and the stored matrix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.fit.local.curvature import Curvature, Explicit
from coded_runtime.fit.problems.problem import Evaluation
from coded_runtime.fit.products import Asking
from coded_runtime.store.matrices.dense import DenseMatrix

SQUARE_COPIES = 3  # the Gram matrix, the part that is factored, and its factor


def gram_capacity(memory: int) -> int:
    """The most variables whose Gram matrix fits so many bytes."""
    return math.isqrt(memory // (8 * SQUARE_COPIES))


class Design(ABC):
    """One problem's gradients, and its Hessian on a working set of the variables, ``indices``."""

    capacity: int
    """The most variables that fit the memory."""
    replies: int
    times_the_support = 2.5
    """How large a working set should be. Spare variables save rounds, and cost Gram rows."""
    kept_share = math.inf
    """The set may keep variables that are no longer wanted, up to so many times its size."""
    checks_all = True
    """Every round is checked, whether or not that was asked for."""
    is_local = False
    """Its gradients take no round."""
    transposed = False
    """The workers do both products of ``evaluation``."""

    def __init__(self) -> None:
        self.indices: Indices = np.empty(0, dtype=np.intp)
        self.rounds: Counter[int] = Counter()

    @property
    @abstractmethod
    def stored_bytes(self) -> float: ...

    @property
    def first_size(self) -> int:
        """A working set smaller than this would save nothing."""
        return 0

    @property
    def has_parities(self) -> bool:
        return True

    def hold(self, wanted: Indices, most: int) -> None:
        """Add the wanted variables. The others go only if there would be more than ``most``."""
        missing = np.setdiff1d(wanted, self.indices, assume_unique=True)
        if len(self.indices) + len(missing) > most:
            self._keep(np.flatnonzero(np.isin(self.indices, wanted, assume_unique=True)))
        if len(missing):
            self._add(missing)

    @abstractmethod
    def curvature(self) -> Curvature:
        """The Hessian of the working set."""

    def held_gradient(self, x: Array, gradient: Array) -> Array:
        """The working set's part of the gradient at x, as sharp as the master can make it."""
        return gradient[self.indices]

    @abstractmethod
    def held_evaluations(self, points: Sequence[Array], checked: bool) -> Asking[list[Evaluation]]:
        """In all variables and from one round, for points that are zero outside the working set."""

    @abstractmethod
    def evaluation(self, x: Array) -> Asking[Evaluation]:
        """For any point. It is checked."""

    @abstractmethod
    def hessian_times(self, vectors: Array) -> Asking[Array]: ...

    def _add(self, indices: Indices) -> None:
        self.indices = np.concatenate([self.indices, indices])

    def _keep(self, places: Indices) -> None:
        """Drop all variables but those at these places of ``indices``."""
        self.indices = self.indices[places]


class GramDesign(Design):
    """The master keeps the working set's Gram matrix, and asks only for the rows that it lacks."""

    _gram: Array
    _known: int
    _curvature: Explicit

    def __init__(self) -> None:
        super().__init__()
        self._forget_gram()

    @abstractmethod
    def _fill_gram(self, gram: Array, known: int) -> None:
        """Write its rows from ``known`` on, at least up to the diagonal."""

    def curvature(self) -> Curvature:
        count, known = len(self.indices), self._known
        if count > len(self._gram):
            room = max(count, min(2 * count, self.capacity))
            old, self._gram = self._gram, np.empty((room, room))
            self._gram[:known, :known] = old[:known, :known]
        gram = self._gram[:count, :count]
        if known < count:
            self._fill_gram(gram, known)
            mirror(gram, known)
            self._known = count
        self._curvature.grow(DenseMatrix(gram))
        return self._curvature

    def _keep(self, places: Indices) -> None:
        super()._keep(places)
        known = places[places < self._known]
        self._known = len(known)
        self._gram[: len(known), : len(known)] = self._gram[known][:, known]
        self._gram = self._gram if len(places) else np.empty((0, 0))
        self._curvature = Explicit(DenseMatrix(self._gram[:0, :0]))

    def _forget_gram(self) -> None:
        self._gram, self._known = np.empty((0, 0)), 0
        self._curvature = Explicit(DenseMatrix(self._gram))


def mirror(gram: Array, first: int = 0, band: int = 128) -> None:
    """Copy its rows from ``first`` on, up to the diagonal, into its columns."""
    for start in range(first, len(gram), band):
        rows = slice(start, start + band)
        gram[:start, rows] = gram[rows, :start].T
        gram[rows, rows] = np.tril(gram[rows, rows]) + np.tril(gram[rows, rows], -1).T
