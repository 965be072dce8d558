"""The smooth term f of a problem, whose objective is f(x) + g(x)."""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, as_vector
from coded_runtime.errors import InputError
from coded_runtime.fit.result import Result
from coded_runtime.machine import available_memory
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)

# Squared norms of products of two such values still fit a float64.
_MAGNITUDES = (1e-60, 1e60)
_SMALLEST_SCALE = 1e-100


class Evaluation(NamedTuple):
    """f and its gradient at one point."""

    value: float
    gradient: Array
    intercept: float | None = None
    """The intercept that ``value`` is for, where x does not give it in closed form."""
    slack: float = 0.0
    """How far below ``value`` a plane with this gradient must pass, to lie nowhere above f."""
    decrement: float = math.inf
    """The relative Newton decrement, if it has been found."""


class Problem(ABC):
    """A smooth convex f. A quadratic one is x'Hx / 2 + h'x plus a constant.

    It refers to the caller's matrix, which it never changes, and otherwise holds only vectors.
    """

    size: int
    matrix: Matrix
    value_at_zero: float
    least_squares: bool
    predictors = 1
    """How many variables each column has."""
    quadratic = True
    """Whether the Hessian is the same everywhere, as for least squares and for programmes."""
    mean_curvature = 1.0
    """Under a loss, the mean of its second derivatives at x = 0, by which F'WF is scaled."""

    @abstractmethod
    def evaluate(self, x: Array) -> Evaluation:
        """Evaluate f by a pass of the master over the matrix, at a point that no round has seen."""

    @property
    @abstractmethod
    def linear(self) -> Array:
        """The gradient at zero, which is h for a quadratic."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of H, or under a loss that of F'WF."""

    @cached_property
    def scales(self) -> Array:
        """Each column's length, which is the root of ``diagonal``.

        An empty column counts as the shortest.
        """
        scales = np.sqrt(self.diagonal)
        real = scales > _SMALLEST_SCALE
        return np.where(real, scales, scales[real].min() if real.any() else 1.0)

    @abstractmethod
    def hessian_times(self, vectors: Array) -> Array:
        """Multiply H by some columns, on the master. Under a loss, H is ``mean_curvature`` F'WF."""

    @abstractmethod
    def balancing_lengths(self) -> Array | None:
        """The sizes by which stored columns are balanced, or None for their own lengths."""

    def check_convex(self) -> None:  # noqa: B027
        """Raise InputError unless f is convex."""

    @abstractmethod
    def identity(self, with_matrix: bool = True) -> list[Any]:
        """The data that tell this problem from any other, for a checkpoint."""

    def variables(self, x0: Any) -> Array:
        """Check a caller's coefficients, and give them as the solvers' vector."""
        return as_vector(x0, "x0", self.size, f"x has {self.size}")

    def coefficients(self, x: Array) -> Array:
        """The solvers' vector, in the shape that the caller is given."""
        return x

    def presented(self, result: Result) -> Result:
        """A result with its x and its intercept in the shapes that the caller is given."""
        return result

    def intercept(self, x: Array) -> float:
        """The best intercept for x, or 0 if the problem has none."""
        return 0.0


def check_magnitude(largest: float, name: str) -> None:
    """Refuse a largest entry whose square would overflow or vanish."""
    if largest and not _MAGNITUDES[0] <= largest <= _MAGNITUDES[1]:
        raise InputError(
            f"the largest entry of {name} is {largest:.1e}; rescale it to lie between "
            f"{_MAGNITUDES[0]:g} and {_MAGNITUDES[1]:g}"
        )


def check_memory(entries: int, purpose: str, source: Matrix | None = None) -> None:
    """Refuse a working copy that cannot fit, before the kernel kills the process for it.

    A copy of a ``source`` that was left on its disk is logged, since nobody would expect it.
    """
    if entries > 1 << 24 and 8 * entries > (free := available_memory()):
        raise InputError(
            f"{purpose} needs {8 * entries / 2**30:.1f} GiB of memory, "
            f"but {free / 2**30:.1f} GiB are free"
        )
    if source is not None and source.on_disk:
        logger.warning("%s takes %s MB of the master's memory", purpose, f"{8e-6 * entries:,.0f}")
