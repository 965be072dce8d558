"""Units for the variables and the rows, which do not depend on those that the caller chose."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, is_sparse

_SWEEPS = 25
_SETTLED = 0.2
_NEGLIGIBLE = -12.0  # like all sizes here, a logarithm to base 2
_WIDEST = 300


def variable_units(A: Any, hints: Sequence[tuple[Array, float]]) -> Array:
    """Magnitudes for x that bring A's entries near 1 in geometric mean (Curtis and Reid, 1972).

    A hint has a size for some of the variables, up to a common factor, and a weight beside A's 1.
    The results are powers of two, so that scaling by them is exact.
    """
    height, width = A.shape
    if is_sparse(A):
        entries: Any = sparse.coo_array(A)
        rows, columns, values = entries.row, entries.col, entries.data
    else:
        rows, columns = np.nonzero(A)
        values = A[rows, columns]
    logs, units, advice = np.log2(np.abs(values)), np.zeros(width), []
    for sizes, weight in hints:
        if len(known := np.flatnonzero((sizes > 0) & (sizes < np.inf))):
            advice.append((known, np.log2(sizes[known]), weight))
    for known, sizes, _ in advice[:1]:
        units[:] = sizes.mean()
        units[known] = sizes
    for _ in range(2):  # the second time without the entries that have proved negligible
        in_row = np.maximum(np.bincount(rows, minlength=height), 1)
        in_column = np.bincount(columns, minlength=width)
        for _ in range(_SWEEPS):
            scaled = logs + units[columns]
            scaled -= (np.bincount(rows, scaled, height) / in_row)[rows]
            change = -np.bincount(columns, scaled, width) / np.maximum(in_column, 1)
            weights = 1.0 * (in_column > 0)
            for known, sizes, weight in advice:
                wanted = sizes - units[known]
                change[known] += weight * (wanted - wanted.mean())
                weights[known] += weight
            change /= np.where(weights > 0, weights, 1.0)
            units += change
            if np.abs(change).max() < _SETTLED:
                break
        if (kept := scaled > _NEGLIGIBLE).all():
            break
        rows, columns, logs = rows[kept], columns[kept], logs[kept]
    return np.asarray(np.exp2(np.round(units - units.mean()).clip(-_WIDEST, _WIDEST)))


def scaled_rows(A: Any, units: Array) -> tuple[Any, Array]:
    """A in those units, with each row divided by a power of two near its largest entry."""
    A = rescaled(A, np.ones(A.shape[0]), units)
    if not A.shape[0]:
        return A, np.empty(0)
    largest = abs(A).max(axis=1)
    sizes = np.ldexp(1.0, np.frexp(largest.toarray().ravel() if is_sparse(A) else largest)[1])
    return rescaled(A, 1 / sizes, np.ones(len(units))), sizes


def rescaled(A: Any, rows: Array, columns: Array) -> Any:
    """diag(rows) A diag(columns), for a dense or a sparse A."""
    if not is_sparse(A):
        return A * columns * rows[:, np.newaxis]
    A = sparse.csr_array(A)
    values = A.data * columns[A.indices] * np.repeat(rows, np.diff(A.indptr))
    # SciPy may sort a matrix's indices in place, so two matrices must not share them.
    return sparse.csr_array((values, A.indices.copy(), A.indptr), shape=A.shape)
