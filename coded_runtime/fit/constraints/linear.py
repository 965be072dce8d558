"""The caller's ``equal`` and ``between``, checked and stacked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices, as_real, dense, is_sparse, not_finite
from coded_runtime.errors import InputError
from coded_runtime.store.matrices.intake import as_matrix

NO_BOUND_FROM = 1e20  # as in the files of OSQP and other solvers

_ALWAYS_DENSE, _DENSE_SHARE = 20_000, 0.2
_RELEASED_ROWS = 1000
_NAMED = 6
_MAGNITUDES = (1e-60, 1e60)


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """The constraints low <= A x <= high. The first ``equalities`` rows are those of ``equal``."""

    A: Any
    low: Array
    high: Array
    equalities: int
    given: int
    """How many rows the caller gave. A simplex adds one more."""

    @classmethod
    def of(
        cls, equal: Any, between: Any, size: int, total: float | None = None
    ) -> LinearConstraints | None:
        """Check and stack the caller's constraints, and a simplex's ``total``.

        It returns None if there are no constraints.
        """
        parts = []
        if equal is not None:
            parts.append(_equal(equal, size))
        if between is not None:
            parts.append(_between(between, size))
        if not parts:
            return None
        equalities, given = len(parts[0][1]) * (equal is not None), sum(len(p[1]) for p in parts)
        if total is not None:
            parts.append((np.ones((1, size)), np.array([total]), np.array([total])))
        matrices, low, high = zip(*parts, strict=True)
        if any(map(is_sparse, matrices)):
            A: Any = sparse.vstack([sparse.csr_array(each) for each in matrices], format="csr")
            A.sum_duplicates()
            A.eliminate_zeros()
        else:
            A = np.vstack(matrices)
        return cls(compact(A), np.concatenate(low), np.concatenate(high), equalities, given)

    def named(self, rows: Indices) -> list[str]:
        """Name some rows in words, numbered as the caller would count them."""
        own = rows[(rows >= self.equalities) & (rows < self.given)] - self.equalities
        kinds = {"equal": rows[rows < self.equalities], "between": own}
        return [
            f"row{'s' * (len(each) > 1)} {_listed(each)} of {name}"
            for name, each in kinds.items()
            if len(each)
        ] + ["the simplex"] * bool((rows >= self.given).any())

    def identity(self) -> list[Any]:
        if self.equalities == self.given <= _RELEASED_ROWS:  # as released checkpoints have it
            return [dense(self.A), self.low]
        return [sparse.csr_array(self.A), self.low, self.high]


def compact(A: Any) -> Any:
    """Give a matrix in dense or sparse form, whichever is quicker to multiply."""
    entries = A.nnz if is_sparse(A) else np.count_nonzero(A)
    if A.shape[0] * A.shape[1] <= max(_ALWAYS_DENSE, entries / _DENSE_SHARE):
        return dense(A)
    return sparse.csr_array(A)


def _listed(rows: Indices) -> str:
    return ", ".join(map(str, rows[:_NAMED])) + f" and {len(rows) - _NAMED} more" * (
        len(rows) > _NAMED
    )


def _equal(equal: Any, size: int) -> tuple[Any, Array, Array]:
    if not isinstance(equal, tuple | list) or len(equal) != 2:
        raise InputError("equal must be a pair (A, c), for the constraint A x = c")
    A = _matrix(equal[0], "equal's A", size)
    c = _limits(equal[1], "equal's c", A.shape[0])
    if np.isinf(c).any():
        raise not_finite("equal's c", np.isinf(c).argmax())
    return A, c, c


def _between(between: Any, size: int) -> tuple[Any, Array, Array]:
    if not isinstance(between, tuple | list) or len(between) != 3:
        raise InputError("between must be a triple (A, low, high), for low <= A x <= high")
    A, low, high = _matrix(between[0], "between's A", size), between[1], between[2]
    low = _limits(-np.inf if low is None else low, "between's low", A.shape[0])
    high = _limits(np.inf if high is None else high, "between's high", A.shape[0])
    low[low <= -NO_BOUND_FROM], high[high >= NO_BOUND_FROM] = -np.inf, np.inf
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        row = empty.argmax()
        raise InputError(
            f"no x satisfies row {row} of between, whose low is {low[row]:g} and high {high[row]:g}"
        )
    return A, low, high


def _matrix(value: Any, name: str, size: int) -> Any:
    given: Any = value if is_sparse(value) else as_real(value, name)
    given = given.reshape(1, -1) if given.ndim < 2 else given
    if given.shape[-1] != size:
        raise InputError(f"{name} has {given.shape[-1]} columns, but x has {size} entries")
    if not given.shape[0]:
        return np.empty((0, size))
    A = as_matrix(given, name).array().astype(np.float64)
    largest = dense(abs(A).max(axis=1)).ravel()
    if (odd := (largest > _MAGNITUDES[1]) | ((largest > 0) & (largest < _MAGNITUDES[0]))).any():
        raise InputError(
            f"the largest entry in row {odd.argmax()} of {name} is {largest[odd][0]:.1e}; rescale "
            f"the row to bring it between {_MAGNITUDES[0]:g} and {_MAGNITUDES[1]:g}"
        )
    return A


def _limits(value: Any, name: str, count: int) -> Array:
    """Check limits that are given as one for each row, or as one number for all."""
    limits = as_real(dense(value) if is_sparse(value) else value, name).astype(np.float64)
    if sum(length > 1 for length in limits.shape) > 1:
        raise InputError(f"{name} must be a number or a vector, but has shape {limits.shape}")
    if limits.ndim and limits.size != count:
        raise InputError(f"{name} has {limits.size} entries, but A has {count} rows")
    limits = np.broadcast_to(limits.ravel(), count).copy()
    if np.isnan(limits).any():
        raise InputError(f"{name} holds NaN, first at {name}[{np.isnan(limits).argmax()}]")
    return limits
