"""The interface of g, and the adapter that gives it to a user's own prox object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import Array, Indices, as_vector, norm
from coded_runtime.errors import InputError

Step: TypeAlias = Any
"""A number, or one for each entry where ``allowed_steps`` permits that."""

_DESCENT = 1e-9
_FAR = 1e100


class Penalty(ABC):
    """A closed, proper, convex g. Only ``prox`` and ``value`` are required."""

    has_faces = False
    """Whether the local solver is exact for it, which as a rule means that it has ``face``."""

    def __init_subclass__(cls) -> None:
        # What a class knows of its own prox need not hold for a subclass that replaces it.
        if {"prox", "value"} & vars(cls).keys():
            cls.has_faces = "face" in vars(cls)
        if {"prox", "value"} & vars(cls).keys() and "conjugate" not in vars(cls):
            for name in {"has_conjugate", "has_finite_conjugate", "is_zero"} - vars(cls).keys():
                setattr(cls, name, vars(Penalty)[name])

    @abstractmethod
    def prox(self, v: Array, step: Step) -> Array:
        """argmin over x of g(x) + |x - v|^2 / (2 step), as a new array."""

    @abstractmethod
    def value(self, x: Array) -> float:
        """The value g(x).

        It is only asked for at outputs of ``prox``, so a constraint adds nothing.
        """

    def conjugate(self, u: Array) -> tuple[float, float]:
        """The largest s in [0, 1] at which g*(s u) is finite, and g*(s u)."""
        raise NotImplementedError

    def duality_gap(self, x: Array, gradient: Array, step: Step) -> tuple[float, float]:
        """The s of ``conjugate`` for u = -gradient, and the gap g(x) + g*(s u) - s u'x."""
        scale, conjugate = self.conjugate(-gradient)
        return scale, self.value(x) + conjugate + scale * float(gradient.dot(x))

    def has_conjugate(self, size: int) -> bool:
        """Whether s is above 0 for every u in ``conjugate``, so that a fit has a duality gap."""
        return False

    @property
    def has_finite_conjugate(self) -> bool:
        """Whether s is always 1, so that every quadratic has a minimum and a duality gap."""
        return False

    @property
    def is_zero(self) -> bool:
        return False

    @property
    def widths(self) -> Step:
        """How far apart each entry's bounds are."""
        return np.inf

    def face(self, v: Array, step: Step, x: Array) -> Face:
        """The Jacobian of the latest call of ``prox``, which took ``v`` to ``x``."""
        raise NotImplementedError

    def scales(self, lengths: Array, empty: NDArray[np.bool_]) -> Array:
        """The columns' ``lengths``, with better ones for the ``empty`` columns if g knows any."""
        return lengths

    def allowed_steps(self, steps: Array) -> Step:
        """Steps that ``prox`` can take, as near to those wanted as they may be, but no longer."""
        return self._own_steps(steps) if self.has_faces else float(steps.min())

    def _own_steps(self, steps: Array) -> Step:
        return steps

    def project(self, x: Array, step: Step) -> Array:
        """The nearest point at which g is finite. ``step`` is a usual one for the problem."""
        return self.prox(x, 1e-18 * step)  # so tiny a step only projects

    def falls_for_ever(self, x: Array, direction: Array, linear: Array, step: Step) -> bool:
        """Whether a ray stays feasible, and linear'x + g(x) falls along it at a steady rate."""
        if self.has_finite_conjugate:
            return False
        roots = np.sqrt(step)
        direction = direction / norm(direction / roots)
        far = self.prox(x + _FAR * direction, step / _FAR)
        reached = (far - x) / _FAR
        slope = float(linear.dot(reached)) + (self.value(far) - self.value(x)) / _FAR
        feasible = norm((reached - direction) / roots) < _DESCENT
        return feasible and slope < -_DESCENT * norm(linear * roots)

    def multipliers(self, x: Array, gradient: Array, step: Step) -> Array | None:
        """The multipliers of the caller's linear constraints, or None if g has none."""
        return None

    def check_size(self, size: int) -> None:  # noqa: B027
        """Refuse to act on vectors of a length that the parameters do not fit."""

    def identity(self, size: int) -> list[Any]:
        """Values that tell this g from any other, for a checkpoint."""
        probe = self.prox(np.random.default_rng(0).standard_normal(size), 0.5)
        return [type(self).__name__, f"{probe.sum():.6e} {self.value(probe):.6e}"]


class Restrictable(Penalty):
    """A g that keeps its form when most entries are held at zero, so a working set can use it."""

    largest_block = 1
    """The most entries that can only leave zero together."""

    def excess(self, gradient: Array) -> float:
        """By how much its weight would have to grow, to hold zero against this gradient."""
        return 1.0

    def strengthened(self, factor: float) -> Restrictable:
        """The same penalty, with the weight that makes zeros multiplied by ``factor``."""
        return self

    @property
    @abstractmethod
    def favours_zeros(self) -> bool:
        """Whether many entries of an optimum are likely to be zero."""

    @abstractmethod
    def sparsest(self, size: int) -> Array:
        """A feasible point with few non-zeros."""

    @abstractmethod
    def strongest(self, x: Array, gradient: Array, step: Step, count: int) -> tuple[Indices, bool]:
        """Choose the support of x and the entries that violate optimality most, ``count`` in all.

        The flag is true if they leave out some that would lower the objective by moving.
        """

    @abstractmethod
    def restricted(self, indices: Indices) -> Restrictable:
        """The penalty of these entries alone, while the others are zero."""


def most_violating(pulls: Array, step: Step, taken: Any, count: int) -> tuple[Indices, bool]:
    """Choose the ``taken`` entries and those with the largest ``pulls``, as ``strongest`` does.

    A pull is the slope at which an entry would lower the objective by moving.
    """
    scores = pulls * np.sqrt(step)
    scores[taken] = np.inf
    chosen = np.argpartition(scores, len(scores) - count)[len(scores) - count :]
    return chosen, int(np.count_nonzero(scores > 0)) > count


class _UserPenalty(Penalty):
    def __init__(self, user: Any) -> None:
        self._prox = getattr(user, "prox", None)
        self._value = getattr(user, "value", user)
        if not callable(self._prox) or not callable(self._value):
            raise InputError(
                "prox must be an object with prox(v, step), and with value(x) or __call__(x)"
            )

    def prox(self, v: Array, step: Step) -> Array:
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


class Face(NamedTuple):
    """How a prox responds to a small change of its argument.

    Its Jacobian times its step is B B', with B = diag(scales) (I + U diag(bends) U'). B acts on the
    ``free`` entries, and the prox holds all others still. U, the ``axes``, has orthonormal columns.
    A bend of -1 forbids any move along its axis.
    """

    free: Indices
    scales: Array
    axes: Any = None
    bends: Array | float = -1.0

    def times(self, z: Array) -> Array:
        """Multiply B by a vector."""
        return self.scales * self._bent(z, self.bends)

    def transposed_times(self, v: Array) -> Array:
        """Multiply B' by a vector or by columns."""
        return self._bent((self.scales * v.T).T, self.bends)

    def preimage(self, v: Array) -> Array:
        """A z for which B z is as much of v as B can give."""
        stretch = np.asarray(1.0 + self.bends)
        inverse = np.divide(1.0, stretch, out=np.zeros_like(stretch), where=stretch > 0)
        return self._bent(v / self.scales, inverse - 1.0)

    def preconditioner(self, diagonal: Array) -> Callable[[Array], Array]:
        """Roughly invert I + B' diag(diagonal) B.

        It is exact for the face of a group lasso, if the diagonal is constant within each group.
        """
        across = self.scales**2 * diagonal
        if self.axes is None:
            return lambda r: r / (1 + across)
        along = (self.axes * self.axes).T @ across
        bends = np.minimum(np.sqrt((1 + along) / (1 + (1 + self.bends) ** 2 * along)) - 1, 0.0)
        return lambda r: self._bent(self._bent(r, bends) / (1 + across), bends)

    def _bent(self, z: Array, bends: Array | float) -> Array:
        if self.axes is None:
            return z
        return np.asarray(z + self.axes @ (bends * (self.axes.T @ z).T).T)
