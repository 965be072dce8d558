"""Turn a caller's data into a Matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import all_finite, as_real, is_sparse, not_finite
from coded_runtime.errors import InputError
from coded_runtime.matrices.dense import DenseMatrix
from coded_runtime.matrices.matrix import Matrix


def as_matrix(value: Any, name: str) -> Matrix:
    """Check a finite real matrix. Dense input keeps its dtype and memory."""
    if isinstance(value, Matrix):
        return value
    if is_sparse(value):
        from coded_runtime.matrices.sparse import SparseMatrix

        return SparseMatrix(checked_sparse(value, name), value.dtype == np.float32)
    values = as_real(value, name)
    if values.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {values.shape}")
    matrix = DenseMatrix(values)
    if not math.isfinite(matrix.largest):
        rows, piece = next(part for part in matrix.row_pieces() if not all_finite(part[1]))
        row, column = np.argwhere(~np.isfinite(piece))[0]
        error = not_finite(name, rows.start + row, column)
        if isinstance(value, np.memmap) and value.filename:
            place = f"row {rows.start + row + 1}, column {column + 1}"
            raise InputError(f"{error}: {place} of the array from {value.filename}")
        raise error
    return matrix


def valid_sparse(value: Any, name: str) -> Any:
    """A float64 copy with valid indices, by column if it came so and otherwise by row."""
    from scipy.sparse import csc_array, csr_array

    if value.ndim != 2 or value.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a real matrix, not {value.dtype} of shape {value.shape}")
    # A copy, because SciPy sorts and merges indices in place.
    try:
        value = value.copy()
        # Converting trusts the indices, and crashes on ones that are out of range.
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
            if (np.diff(value.indptr) < 0).any():
                raise ValueError("its index pointers decrease")
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from None
    form: Any = csc_array if value.format == "csc" else csr_array
    matrix = form(value.astype(np.float64, copy=False))
    matrix.sum_duplicates()
    return matrix


def checked_sparse(value: Any, name: str) -> Any:
    """``valid_sparse``, with every entry finite."""
    matrix = valid_sparse(value, name)
    if not all_finite(matrix.data):
        entries = matrix.tocsr().tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        raise not_finite(name, entries.row[first], entries.col[first])
    return matrix


def stack(matrices: Sequence[Matrix]) -> Any:
    """One array of all their rows. It is sparse if any of them is."""
    arrays = [matrix.array() for matrix in matrices]
    if not any(map(is_sparse, arrays)):
        return np.concatenate(arrays)
    from scipy import sparse

    return sparse.csr_array(sparse.vstack([sparse.csr_array(a) for a in arrays], format="csr"))
