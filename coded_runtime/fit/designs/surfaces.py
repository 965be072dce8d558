"""A loss as a function of x and the level, known through sums over its rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.fit.designs.design import mirror
from coded_runtime.fit.designs.frames import REPLY_VALUES
from coded_runtime.fit.local.curvature import Curvature, Explicit
from coded_runtime.fit.problems.likelihood import LARGEST_VALUE
from coded_runtime.fit.products import Asking
from coded_runtime.store.matrices.dense import DenseMatrix

_LARGEST_SUM = 1e145


class Place(NamedTuple):
    x: Array
    level: float
    """The intercept that goes with centred columns."""


class Tangent(NamedTuple):
    """The loss at a place. An overflow leaves its value infinite."""

    x: Array
    level: float
    value: float
    gradient: Array
    slope: float
    """With respect to the level, and 0 if there is no intercept."""
    checked: bool


class NewtonMatrix(NamedTuple):
    """The Hessian of some variables, where the level follows them as its own Newton step would."""

    indices: Indices
    curvature: Curvature
    diagonal: Array
    means: Array
    """Those of the centred columns, under the Hessian's row weights."""
    level_step: float
    """One over the level's own curvature, and 0 if there is no intercept."""


class Surface(ABC):
    """Its sums are over Z, of which ``rest`` has still to be subtracted to centre it."""

    trials = 1
    """How many step lengths are worth trying at once."""
    smallest = 0
    """A Newton matrix of fewer variables would save nothing."""

    def __init__(self, rest: Array, empty: NDArray[np.bool_], has_intercept: bool) -> None:
        self._rest, self._empty, self._has_intercept = rest, empty, has_intercept

    @abstractmethod
    def _gradient_sums(self, x: Array, offsets: Array, checked: bool) -> Asking[Array]:
        """Those of ``LossGradients``."""

    @abstractmethod
    def _gram_sums(self, at: Place, columns: Indices, count: int, checked: bool) -> Array:
        """Those of ``LossGramRows``. The place is on Z, and has only these columns."""

    def tangents(self, places: Sequence[Place], checked: bool) -> Asking[list[Tangent]]:
        x, levels = (np.array(each) for each in zip(*places, strict=True))
        sums = yield from self._gradient_sums(x, levels - x @ self._rest, checked)
        fine = (sums[:, -1] < LARGEST_VALUE) & (np.abs(sums) < _LARGEST_SUM).all(axis=1)
        values = np.where(fine, sums[:, -1] / 2, np.inf).tolist()
        sums[~fine] = 0.0
        gradients = np.where(self._empty, 0.0, sums[:, :-2] - np.outer(sums[:, -2], self._rest))
        slopes = (sums[:, -2] * self._has_intercept).tolist()
        found = zip(places, values, gradients, slopes, strict=True)
        return [
            Tangent(*at, value, gradient, slope, checked) for at, value, gradient, slope in found
        ]

    def newton_matrix(self, at: Place, indices: Indices, checked: bool) -> NewtonMatrix:
        """x is zero outside ``indices``."""
        size, on_z = len(indices), Place(at.x[indices], at.level - float(at.x.dot(self._rest)))
        gram = np.empty((size, size))
        for band in pieces(size, size, REPLY_VALUES):
            # A predictor needs all the columns, and an operation gives the rows of its last ones.
            order = np.r_[: band.start, band.stop : size, band]
            place, count = Place(on_z.x[order], on_z.level), band.stop - band.start
            sums = self._gram_sums(place, indices[order], count, checked)
            gram[band, order] = sums[: count * size].reshape(count, size)
        mirror(gram)
        total, empty = float(sums[-1]), self._empty[indices]
        step = 1 / total if self._has_intercept and total > 0 else 0.0
        means = step * sums[count * size : -1]
        for band in pieces(size, size):
            gram[band] -= np.outer(total * means[band], means)
        gram[empty], gram[:, empty] = 0.0, 0.0
        means = np.where(empty, 0.0, means - self._rest[indices])
        return NewtonMatrix(indices, Explicit(DenseMatrix(gram)), gram.diagonal(), means, step)


class LossDesign(ABC):
    """What the proximal Newton method needs of a stored matrix.

    ``capacity`` is the most variables of a working set.
    """

    transposed = False
    """The workers do both products of a gradient."""

    def __init__(self, capacity: int, replies: int) -> None:
        self.capacity, self.replies, self.rounds = capacity, replies, Counter[int]()

    @property
    @abstractmethod
    def stored_bytes(self) -> float: ...

    @property
    def has_parities(self) -> bool:
        return True

    @abstractmethod
    def tangents(self, places: Sequence[Place], checked: bool) -> Asking[list[Tangent]]:
        """In all variables, from one round."""

    @abstractmethod
    def best_level(self, x: Array) -> Asking[float]: ...

    @abstractmethod
    def surface(self, choose: Callable[[], Indices]) -> tuple[Surface, Indices | None]:
        """Where to take steps: on the chosen variables without rounds, or (None) on all of them."""
