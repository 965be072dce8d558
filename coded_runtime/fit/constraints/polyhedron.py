"""The set that rows and bounds leave: a point of it or a proof that it is empty, and its minima."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from coded_runtime.arrays import EPSILON, Array, Indices
from coded_runtime.errors import InfeasibleError, InputError
from coded_runtime.fit.constraints.linear import LinearConstraints, compact
from coded_runtime.fit.constraints.programme import Hessian, PiecewiseLinear, PrimalDual, Programme
from coded_runtime.fit.constraints.scaling import scaled_rows, variable_units
from coded_runtime.fit.constraints.strategy import Answer, solve

SATISFIED = 1e-9
"""A row holds if it is missed by no more than this share of its terms."""

_CANCELLED = 1e-12
_FLOOR = 1e-5
_BOUNDS_WEIGHT = 0.05
_SPARSITY = 1e-5
_FURTHEST = 1e60


class Objective(NamedTuple):
    """A quadratic about ``centre``, with an l1 term.

    It is gradient'd + d'(hessian + diag(ridge))d / 2 + sum of l1 |x|, with d = x - centre.
    """

    centre: Array
    gradient: Array
    ridge: Any
    l1: Any
    hessian: Hessian | None = None


class _Scaled(NamedTuple):
    A: Any
    units: Array
    row_sizes: Array


class Polyhedron:
    """lower <= x <= upper and low <= A x <= high. An empty one raises InfeasibleError.

    A row with one entry becomes a bound, so A has only the other ``rows``.
    """

    def __init__(self, rows: LinearConstraints, lower: Any, upper: Any) -> None:
        self.rows, size = rows, rows.A.shape[1]
        self.lower, self.upper = np.full(size, lower), np.full(size, upper)
        self._kept = self._take_bounds()
        self.A = compact(rows.A[self._kept])
        self.low, self.high = rows.low[self._kept], rows.high[self._kept]
        self.multipliers = np.zeros(len(self.low))
        """The latest multipliers, from which the next search starts. Restrictions share them."""
        self._last: tuple[Array, _Scaled] | None = None
        self.vertex = self._find_vertex()

    def restricted(self, indices: Indices) -> Polyhedron:
        """The polyhedron of some variables, while the others are zero."""
        part = copy.copy(self)
        part.A, part._last = compact(self.A[:, indices]), None
        part.lower, part.upper = self.lower[indices], self.upper[indices]
        return part

    def units(self, sizes: Array) -> Array:
        """Choose units for x.

        ``sizes`` are the units that the objective suggests, or 0 where it suggests none.
        """
        return self._scaled(sizes).units

    def minimise(self, objective: Objective, sizes: Array, start: PrimalDual) -> Answer:
        A, units, row_sizes = self._scaled(sizes)
        centre, gradient, ridge, l1, hessian = objective
        penalty = PiecewiseLinear.of(self.lower / units, self.upper / units, l1 * units).joined(
            PiecewiseLinear.of(self.low / row_sizes, self.high / row_sizes, 0.0)
        )
        programme = Programme(
            hessian, units, ridge * units**2, centre / units, gradient * units, A, penalty
        )
        (x, y), ray = solve(programme, PrimalDual(start.x / units, start.y * row_sizes))
        return Answer(PrimalDual(x * units, y / row_sizes), None if ray is None else ray * units)

    def terms(self, x: Array) -> Array:
        """What each row's error is measured against."""
        _, units, row_sizes = self._last[1] if self._last else self._scaled(0 * x)
        return np.asarray(abs(self.A) @ np.abs(x) + _FLOOR * np.abs(x / units).max() * row_sizes)

    def holds(self, x: Array) -> bool:
        """Whether x satisfies every row, up to rounding."""
        values = self.A @ x
        return bool(
            (abs(values - values.clip(self.low, self.high)) <= SATISFIED * self.terms(x)).all()
        )

    def start_at(self, x: Array) -> PrimalDual:
        """Pair x with the latest multipliers of the rows that it touches."""
        y = self.multipliers
        distances = np.abs(self.A @ x - np.where(y > 0, self.high, self.low))
        return PrimalDual(x, y * (distances <= SATISFIED * self.terms(x)))

    def of_all_rows(self, y: Array, bounds: Array) -> Array:
        """The multipliers of A's rows and of the bounds, as those of the caller's rows."""
        spread = np.zeros(len(self.rows.low))
        spread[self._kept] = y
        for (rows, columns, entries), side in zip(self._bounding, (-1, 1), strict=True):
            spread[rows] += side * np.maximum(side * bounds[columns], 0.0) / entries
        return spread

    def _scaled(self, sizes: Array) -> _Scaled:
        sizes = sizes / (sizes.max() or 1.0)
        if self._last is None or not np.allclose(sizes, self._last[0], 0.5, 0.0):
            bounds = np.abs([self.lower, self.upper])
            bounds = np.where(bounds > 0, bounds, np.inf).min(axis=0)
            units = variable_units(self.A, [(sizes, 1.0), (bounds, _BOUNDS_WEIGHT)])
            A, row_sizes = scaled_rows(self.A, units)
            self._last = sizes, _Scaled(A, units, row_sizes)
        return self._last[1]

    def _take_bounds(self) -> Indices:
        """Tighten the bounds by the rows with one entry, and return the rows that remain."""
        A, low, high = sparse.csr_array(self.rows.A), self.rows.low, self.rows.high
        rows = np.flatnonzero(np.diff(A.indptr) == 1)
        columns, entries = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
        with np.errstate(over="ignore"):
            ends = np.sort([low[rows] / entries, high[rows] / entries], axis=0)
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, columns, ends[0])
        np.minimum.at(upper, columns, ends[1])
        # LinearConstraints that clash stay rows, so that they are judged as any others are.
        taken = (lower <= upper) & (lower < _FURTHEST) & (upper > -_FURTHEST)
        self._bounding = []
        for own, new, end in zip((self.lower, self.upper), (lower, upper), ends, strict=True):
            tightest = np.flatnonzero((taken & (new != own))[columns] & (end == new[columns]))
            tightest = tightest[np.unique(columns[tightest], return_index=True)[1]]
            self._bounding.append((rows[tightest], columns[tightest], entries[tightest]))
            own[taken] = new[taken]
        kept = np.isfinite(low) | np.isfinite(high)
        kept[rows[taken[columns]]] = False
        return np.flatnonzero(kept)

    def _find_vertex(self) -> Array:
        """A point with few non-zeros, by a linear programme that may miss the rows at a price."""
        x: Array = np.clip(0.0, self.lower, self.upper)
        if ((self.low <= (values := self.A @ x)) & (values <= self.high)).all():
            return x
        A, units, row_sizes = self._scaled(0 * x)
        missed = np.abs(values - values.clip(self.low, self.high))
        if (missed > _FURTHEST * row_sizes).any():
            raise InputError(f"the constraints need an x above {_FURTHEST:g}; rescale them")
        endless, none = np.full(len(self.low), np.inf), np.zeros(len(x))
        priced = PiecewiseLinear.of(
            -endless, endless, 1.0, self.low / row_sizes, self.high / row_sizes
        )
        # Uneven weights leave one best point, which is then a vertex.
        weights = units.clip(1e-2, 1e2) * np.random.default_rng(0).uniform(1, 1.1, len(x))
        point = PrimalDual(x / units, self.multipliers)
        for share in (_SPARSITY, 0.0):
            penalty = PiecewiseLinear.of(self.lower / units, self.upper / units, share * weights)
            point = solve(
                Programme(None, units, none, none, none, A, penalty.joined(priced)), point
            )[0]
            x = point.x * units
            values, terms = self.A @ x, self.terms(x)
            missed = values - values.clip(self.low, self.high)
            if (np.abs(missed) <= 16 * EPSILON * terms).all():
                return x
        if not self.holds(x):
            self._refute(point.y * (np.abs(point.y) > _CANCELLED) / row_sizes)
        # The rows clash only in their last digits, so they are moved to meet.
        equal = self.low == self.high
        self.low = np.where(equal, values, np.minimum(self.low, values))
        self.high = np.where(equal, values, np.maximum(self.high, values))
        return x

    def _refute(self, y: Array) -> None:
        """Raise InfeasibleError with y as its proof, or InputError if rounding leaves that open.

        By Farkas's lemma, y is a proof if y'Ax is above its limit everywhere within the bounds.
        """
        combined = self.A.T @ y
        combined[np.abs(combined) <= _CANCELLED * (abs(self.A).T @ np.abs(y))] = 0.0
        least = (
            combined[combined != 0] * np.where(combined > 0, self.lower, self.upper)[combined != 0]
        )
        most = y[y != 0] * np.where(y > 0, self.high, self.low)[y != 0]
        if not least.sum() - most.sum() > _CANCELLED * (np.abs(least).sum() + np.abs(most).sum()):
            raise InputError(
                "rounding hides whether any x satisfies the constraints, since some rows are "
                "nearly dependent; loosen or remove those"
            )
        proof = self.of_all_rows(y, -combined)
        left = np.abs(self.rows.A.T @ proof) > _CANCELLED * (abs(self.rows.A).T @ np.abs(proof))
        causes = self.rows.named(np.flatnonzero(proof)) + ["the bounds"] * bool(left.any())
        raise InfeasibleError(
            f"no x satisfies the constraints, which contradict each other: see {'; '.join(causes)}",
            proof[: self.rows.given],
        )
