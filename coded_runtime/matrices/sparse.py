"""A sparse matrix, stored by row or by column."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices
from coded_runtime.matrices.matrix import Matrix, Mixing, Moments


class SparseMatrix(Matrix):
    """``values`` is a CSR or CSC array of float64, without duplicate entries."""

    fills_in = True

    def __init__(self, values: Any, single_precision: bool = False) -> None:
        self._values, self.single_precision = values, single_precision
        self.shape = (int(values.shape[0]), int(values.shape[1]))

    @property
    def entries(self) -> int:
        return int(self._values.nnz)

    @cached_property
    def largest(self) -> float:
        return float(np.abs(self._values.data).max(initial=0.0))

    @cached_property
    def _by_column(self) -> Any:
        return self._values.tocsc()

    @property
    def T(self) -> SparseMatrix:
        return SparseMatrix(self._values.T)

    def __getitem__(self, rows: slice) -> SparseMatrix:
        return SparseMatrix(self._values[rows])

    def __matmul__(self, x: Array) -> Array:
        return np.asarray(self._values @ x)

    def array(self) -> Any:
        return self._values

    def row_pieces(self) -> Iterator[tuple[slice, Any]]:
        yield slice(0, self.shape[0]), self._values

    def diagonal(self) -> Array:
        return np.asarray(self._values.diagonal())

    def columns(self, indices: Indices) -> SparseMatrix:
        return SparseMatrix(self._by_column[:, indices])

    def measure(self, weights: Array) -> Moments:
        values, total = self._by_column, weights.sum()
        origin = values[[int(weights.argmax())]].toarray().ravel()
        moved = values.data - self._for_each_entry(origin)
        weighted = weights[values.indices]
        # Stored and absent entries are summed apart, so that a large mean does not cancel.
        absent = np.where(self._is_full(weights), 0.0, total - self._column_sums(weighted))
        sums = self._column_sums(weighted * moved) - absent * origin
        squares = self._column_sums(weighted * moved**2) + absent * origin**2
        return Moments(origin + sums / total, np.maximum(squares - sums**2 / total, 0.0))

    def adjusted(self, shifts: Array, row_scales: Array) -> tuple[SparseMatrix, Array]:
        applied = np.where(self._is_full(row_scales), shifts, 0.0) if shifts.any() else shifts
        if not applied.any() and (row_scales == 1).all():
            return self, shifts
        values = self._by_column.copy()
        values.data -= self._for_each_entry(applied)
        values.data *= row_scales[values.indices]
        values.eliminate_zeros()
        return SparseMatrix(values), shifts - applied

    def mixed(self, mixings: Sequence[Mixing]) -> Iterator[tuple[int, Matrix]]:
        by_row = self._values.tocsr()
        sources = [(by_row[rows], parity, list(holders)) for rows, parity, holders in mixings]
        for holder in sorted({holder for mixing in mixings for holder in mixing.holders}):
            share = [
                _mixture(rows, parity, holders.index(holder))
                for rows, parity, holders in sources
                if holder in holders
            ]
            yield holder, SparseMatrix(sparse.vstack(share, format="csr"))

    def flattened(self) -> tuple[int, Iterable[Array]]:
        values = self._values.tocsc()
        runs = (values.indptr, values.indices, values.data)
        return values.nnz + 1, (np.asarray(run, dtype=np.float64) for run in runs)

    def identity(self) -> Any:
        return self._values.tocsr()

    def _for_each_entry(self, by_column: Array) -> Array:
        return np.repeat(by_column, np.diff(self._by_column.indptr))

    def _column_sums(self, entries: Array) -> Array:
        values = self._by_column
        summed = sparse.csc_array((entries, values.indices, values.indptr), shape=self.shape)
        return np.asarray(summed.T @ np.ones(self.shape[0]))

    def _is_full(self, weights: Array) -> Any:
        """Whether each column has an entry in every row that counts."""
        counted = (weights != 0).astype(np.float64)
        return self._column_sums(counted[self._by_column.indices]) == counted.sum()


def _mixture(rows: Any, parity: Array, number: int) -> Any:
    stripes = parity.shape[1]
    height = rows.shape[0] // stripes
    if number < stripes:
        return rows[number * height : (number + 1) * height]
    weights = sparse.csr_array(parity[[number - stripes]])
    return sparse.kron(weights, sparse.eye_array(height), format="csr") @ rows
