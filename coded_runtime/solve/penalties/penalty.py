"""The interface of g, and the adapter that gives it to a user's own prox object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, as_vector
from coded_runtime.errors import InputError


class Penalty(ABC):
    """A closed, proper, convex g. Only ``prox`` and ``value`` are required."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """argmin over x of g(x) + |x - v|^2 / (2 step), as a new array."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """g(x). It is only asked for at outputs of ``prox``, so a constraint adds nothing."""

    def conjugate(self, u: Array) -> tuple[float, float]:
        """The largest s in [0, 1] at which g*(s u) is finite, and g*(s u)."""
        raise NotImplementedError

    def has_conjugate(self, size: int) -> bool:
        """Whether ``conjugate`` has s above 0 for every u: a duality gap for least squares."""
        return False

    @property
    def has_finite_conjugate(self) -> bool:
        """Whether s is always 1: a duality gap for every quadratic, none of them unbounded."""
        return False

    @property
    def is_zero(self) -> bool:
        return False

    def check_size(self, size: int) -> None:  # noqa: B027
        """Refuse to act on vectors of a length that the parameters do not fit."""

    def identity(self, size: int) -> list[Any]:
        """Values that tell this g from any other, for a checkpoint."""
        probe = self.prox(np.random.default_rng(0).standard_normal(size), 0.5)
        return [type(self).__name__, f"{probe.sum():.6e} {self.value(probe):.6e}"]


class _UserPenalty(Penalty):
    def __init__(self, user: Any) -> None:
        self._prox = getattr(user, "prox", None)
        self._value = getattr(user, "value", user)
        if not callable(self._prox) or not callable(self._value):
            raise InputError(
                "prox must be an object with prox(v, step), and with value(x) or __call__(x)"
            )

    def prox(self, v: Array, step: float) -> Array:
        assert self._prox is not None
        return as_vector(self._prox(v.copy(), step), "the result of prox", len(v))

    def value(self, x: Array) -> float:
        value = self._value(x.copy())
        if np.ndim(value):
            raise InputError(f"the prox object's value must be one number, not {np.shape(value)}")
        # An indicator may answer with a bool, or reject its own projection by a rounding error.
        if isinstance(value, bool | np.bool_) or value == np.inf:
            return 0.0
        if np.asarray(value).dtype.kind not in "iuf" or not np.isfinite(value):
            raise InputError(f"the prox object's value is {value}")
        return float(value)


def as_penalty(g: Any) -> Penalty:
    """Accept a Penalty, or anything with ``prox(v, step)`` and ``value(x)`` or ``__call__(x)``."""
    return g if isinstance(g, Penalty) else _UserPenalty(g)
