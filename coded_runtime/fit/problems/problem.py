"""The smooth part f of a problem, x'Hx/2 + h'x + a constant unless it has a loss of its own."""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.factors import Factor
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
    """The one that ``value`` is for, where x does not give it in closed form."""
    slack: float = 0.0
    """How far below ``value`` a plane with this gradient must pass, to lie nowhere above f."""
    decrement: float = math.inf
    """The relative Newton decrement, if it has been found."""


class Problem(ABC):
    """It refers to the caller's matrix, which it never changes, and otherwise holds vectors."""

    size: int
    matrix: Matrix
    value_at_zero: float
    least_squares: bool
    unexplained = 0.0
    """For least squares, the part of f that lies outside the factor's rows."""

    @abstractmethod
    def factor(self) -> Factor:
        """A new working copy, in the form that is layered and shipped."""

    @abstractmethod
    def evaluate(self, x: Array) -> Evaluation:
        """On this process, from the caller's matrix. It scores a point that no round has."""

    @property
    @abstractmethod
    def linear(self) -> Array:
        """h, the gradient at zero."""

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of H."""

    @cached_property
    def scales(self) -> Array:
        """sqrt(H_ii), the length of each column. An empty one counts as the shortest."""
        scales = np.sqrt(self.diagonal)
        real = scales > _SMALLEST_SCALE
        return np.where(real, scales, scales[real].min() if real.any() else 1.0)

    @abstractmethod
    def hessian_times(self, vectors: Array) -> Array:
        """On this process."""

    @abstractmethod
    def balancing_lengths(self) -> Array | None:
        """The sizes by which stored columns are balanced, if not their own."""

    def check_convex(self) -> None:  # noqa: B027
        """``factor`` does this by itself."""

    @abstractmethod
    def identity(self) -> list[Any]:
        """The data that tell this problem from any other, for a checkpoint."""

    def intercept(self, x: Array) -> float:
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

    One of a ``source`` that was left on its disk is announced, since nobody would expect it.
    """
    if entries > 1 << 24 and 8 * entries > (free := available_memory()):
        raise InputError(
            f"{purpose} needs {8 * entries / 2**30:.1f} GiB of memory, "
            f"but {free / 2**30:.1f} GiB are free"
        )
    if source is not None and source.on_disk:
        logger.warning("%s takes %s MB of the master's memory", purpose, f"{8e-6 * entries:,.0f}")
