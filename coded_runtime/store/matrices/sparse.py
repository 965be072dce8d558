"""A sparse matrix, stored by row or by column."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Array, Indices
from coded_runtime.store.matrices.matrix import Matrix, Moments


class SparseMatrix(Matrix):
    """A sparse matrix in memory, from a CSR or CSC array of float64 without duplicate entries."""

    fills_in = True

    def __init__(self, values: Any, single_precision: bool = False) -> None:
        self._values, self.single_precision = values, single_precision
        self.shape = (int(values.shape[0]), int(values.shape[1]))
        self._forms = {values.format: values}

    @property
    def entries(self) -> int:
        return int(self._values.nnz)

    @property
    def nbytes(self) -> int:
        index_bytes = 4 if max(self.entries, *self.shape) < 1 << 31 else 8
        return 8 * self.entries + index_bytes * (self.entries + min(self.shape) + 1)

    @cached_property
    def largest(self) -> float:
        data = self._values.data
        return float(max(data.max(initial=0.0), -data.min(initial=0.0)))

    @property
    def _by_column(self) -> Any:
        if "csc" not in self._forms:
            self._forms["csc"] = self._values.tocsc()
        return self._forms["csc"]

    def _by_row(self) -> Any:
        return self._forms["csr"] if "csr" in self._forms else self._values.tocsr()

    @property
    def T(self) -> SparseMatrix:
        """The transpose. It keeps any conversion made so far, as one costs about ten products."""
        transpose = SparseMatrix(self._values.T)
        converted = (form.T for form in self._forms.values() if form is not self._values)
        transpose._forms.update((form.format, form) for form in converted)
        return transpose

    def __getitem__(self, rows: slice) -> SparseMatrix:
        if not range(self.shape[0])[rows]:  # SciPy would read every entry of a CSC array for it
            return SparseMatrix(sparse.csr_array((0, self.shape[1])))
        return SparseMatrix(self._forms.get("csr", self._values)[rows])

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

    def cut(self, count: int) -> list[tuple[slice, Matrix]]:
        """Cut between entries, so that even a row with most of them is shared out evenly."""
        values = self._by_row()
        edges = [self.entries * piece // count for piece in range(count + 1)]
        starts = [0, *(np.searchsorted(values.indptr, edges[1:-1], side="right") - 1).tolist()]
        stops = [min(row + 1, self.shape[0]) for row in starts[1:]] + [self.shape[0]]
        pieces: list[tuple[slice, Matrix]] = []
        for start, stop, (low, high) in zip(starts, stops, itertools.pairwise(edges), strict=True):
            pointers = values.indptr[start : stop + 1].clip(low, high) - low
            runs = (values.data[low:high], values.indices[low:high], pointers)
            piece = sparse.csr_array(runs, shape=(stop - start, self.shape[1]))
            pieces.append((slice(start, stop), SparseMatrix(piece)))
        return pieces

    def row_edges(self, count: int) -> list[int]:
        work = self._forms.setdefault("csr", self._by_row()).indptr + np.arange(self.shape[0] + 1)
        edges: list[int] = np.searchsorted(work, work[-1] * np.arange(count + 1) // count).tolist()
        return edges

    def measure(self, weights: Array) -> Moments:
        values, total, full = self._by_column, weights.sum(), self._is_full(weights)
        # Only a full column can have a mean that is large enough to cancel its spread. Each is
        # measured from one of its own entries.
        origin, moved = np.zeros(self.shape[1]), values.data
        if full.any():
            origin[full] = values[:, full][[int(weights.argmax())]].toarray().ravel()
            moved = moved - self._for_each_entry(origin)
        sums = self._column_sums(moved, weights)
        squares = self._column_sums(moved**2, weights)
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

    def identity(self) -> Any:
        return self._by_row()

    def _for_each_entry(self, by_column: Array) -> Array:
        return np.repeat(by_column, np.diff(self._by_column.indptr))

    def _column_sums(self, entries: Array, weights: Array) -> Array:
        values = self._by_column
        summed = sparse.csc_array((entries, values.indices, values.indptr), shape=self.shape)
        return np.asarray(summed.T @ weights)

    def _is_full(self, weights: Array) -> Any:
        """Whether each column has an entry in every row that counts."""
        counted = (weights != 0).astype(np.float64)
        if counted.all():
            return np.diff(self._by_column.indptr) == len(weights)
        return self._column_sums(np.ones(self.entries), counted) == counted.sum()
