"""Turn a caller's data into a Matrix."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import all_finite, as_real, is_sparse, not_finite
from coded_runtime.errors import InputError
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import DenseMatrix, is_large
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.files import plain_file
from coded_runtime.store.sources.locations import Location
from coded_runtime.store.sources.plain_source import describe_plain
from coded_runtime.store.sources.source import ArraySource, MappedSource, Source


def as_matrix(value: Any, name: str, *, check_later: bool = False) -> Matrix:
    """Check a finite real matrix. Dense input keeps its dtype and memory, or stays on its disk.

    With ``check_later``, the entries of a large dense matrix are left for its first pass to check.
    """
    matrix = value if isinstance(value, Matrix) else _new_matrix(value, name)
    if matrix.unchecked:
        matrix.unchecked = name
        if not check_later:
            _ = matrix.largest
    return matrix


def description_of(matrix: object) -> Description | None:
    """The description from which ``open_source`` gives the entries of a Matrix from a file.

    It is None for anything else, and for a view such as a transpose or a centred matrix.
    """
    if isinstance(matrix, ChunkedMatrix) and matrix.is_whole:
        return matrix.source.description or _describe_memory_map(matrix.source)
    if isinstance(matrix, Matrix) and matrix.fills_in:
        from coded_runtime.store.matrices.sparse_intake import LoadedSparseMatrix
        from coded_runtime.store.matrices.streamed import StreamedMatrix
        from coded_runtime.store.matrices.unread import UnreadSparseMatrix

        if isinstance(matrix, UnreadSparseMatrix):
            return matrix.source.description
        if isinstance(matrix, LoadedSparseMatrix):
            return matrix.source_description
        if isinstance(matrix, StreamedMatrix) and matrix.is_whole:
            description: Description | None = matrix.source.description
            return description
    return None


def _describe_memory_map(source: Source) -> Description | None:
    if not isinstance(source, MappedSource) or (array := plain_file(source)) is None:
        return None
    file = Location.of(array.file.path)
    return describe_plain(source.name, file, array.start, array.shape, array.by_column, array.dtype)


def _new_matrix(value: Any, name: str) -> Matrix:
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.exists(value)):
        raise InputError(f"{name} is a path; give coded_runtime.open_matrix(path) in its place")
    if hasattr(type(value), "obs_names"):  # an AnnData object
        value = value.X
    if is_sparse(value):
        from coded_runtime.store.matrices.sparse import SparseMatrix

        return SparseMatrix(checked_sparse(value, name), value.dtype == np.float32)
    value = dask_array(value, name)
    if (found := sparse_elsewhere(value, name)) is not None:
        return found
    if (source := as_source(value, name)) is not None:
        if is_large(source.shape):
            return ChunkedMatrix.of(source, name)
        value = source.read(*(slice(0, length) for length in source.shape))
    values = as_real(value, name)
    if values.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {values.shape}")
    matrix = DenseMatrix(values)
    if matrix.is_large:
        matrix.unchecked = name
    elif not math.isfinite(matrix.largest):
        rows, piece = next(part for part in matrix.row_pieces() if not all_finite(part[1]))
        row, column = np.argwhere(~np.isfinite(piece))[0]
        error = not_finite(name, rows.start + row, column)
        if isinstance(value, np.memmap) and value.filename:
            place = f"row {rows.start + row + 1}, column {column + 1}"
            raise InputError(f"{error}: {place} of the array from {value.filename}")
        raise error
    return matrix


def dask_array(value: Any, name: str, *, sized: bool = True) -> Any:
    """Convert a Dask data frame to an array of float64. Anything else is left as it is."""
    frames = sys.modules.get("dask.dataframe")
    if frames is None or not isinstance(value, frames.DataFrame):
        return value
    if text := [column for column, kind in value.dtypes.items() if kind.kind not in "biuf"]:
        raise InputError(f"{name} must hold real numbers, unlike its column {text[0]!r}")
    return value.astype(np.float64).to_dask_array(lengths=sized or None)


def sparse_elsewhere(value: Any, name: str) -> Matrix | None:
    """Read a backed sparse X of AnnData, or a Dask array of sparse chunks. Else return None."""
    chunk = getattr(value, "_meta", None)
    backed = hasattr(type(value), "to_memory") and getattr(value, "format", "") in ("csr", "csc")
    if not (backed or is_sparse(chunk) or hasattr(type(chunk), "to_scipy_sparse")):
        return None
    from coded_runtime.store.matrices import sparse_intake as compressed

    if backed:
        return compressed.backed_matrix(value, name)
    return compressed.chunks_matrix(
        value.compute_chunk_sizes() if np.isnan(value.shape).any() else value, name
    )


def as_source(value: Any, name: str) -> Source | None:
    """Wrap an array that is not in memory as a source. Return None for any other value."""
    shape = getattr(value, "shape", None)
    if not (isinstance(shape, tuple) and len(shape) == 2 and hasattr(value, "__getitem__")):
        return None
    if isinstance(value, np.ndarray):
        # In mode "c", letting go of a page would undo the caller's writes to it.
        if isinstance(value, np.memmap) and value.mode not in (None, "c") and is_large(shape):
            return MappedSource(value, f"the array from {value.filename or 'a file'}")
        return None
    if any(length != length for length in shape):
        raise InputError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it")
    if hasattr(value, "__array__") and not (is_large(shape) and _slices_like_an_array(value)):
        return None
    return ArraySource(value, name, _home(value))


def _slices_like_an_array(value: Any) -> bool:
    """Whether ``value[rows, columns]`` works as in NumPy, which it does not in a data frame."""
    try:
        return hasattr(type(value), "chunks") or np.shape(value[:1, :1]) == (1, 1)
    except Exception:
        return False


def _home(array: Any) -> Path | None:
    """The file of an HDF5 array that is open for reading, or the folder of a Zarr array."""
    file, root = getattr(array, "file", None), getattr(getattr(array, "store", None), "root", None)
    if getattr(file, "mode", None) == "r" and (name := getattr(file, "filename", None)):
        return Path(name).absolute()
    return root.absolute() / getattr(array, "path", "") if isinstance(root, Path) else None


def valid_sparse(value: Any, name: str) -> Any:
    """Copy a sparse matrix to float64 and check its indices. CSC stays CSC, and the rest is CSR."""
    from scipy.sparse import csc_array, csr_array

    if value.ndim != 2 or value.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a real matrix, not {value.dtype} of shape {value.shape}")
    # It is copied, because SciPy sorts and merges indices in place.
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
    """Copy a sparse matrix as ``valid_sparse`` does, and check that every entry is finite."""
    matrix = valid_sparse(value, name)
    if not all_finite(matrix.data):
        entries = matrix.tocsr().tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        raise not_finite(name, entries.row[first], entries.col[first])
    return matrix


def stack(matrices: Sequence[Matrix]) -> Any:
    """Stack the rows of several matrices into one array, which is sparse if any of them is."""
    return stacked([matrix.array() for matrix in matrices])


def stacked(arrays: Sequence[Any]) -> Any:
    """Stack dense or sparse arrays. The result is CSR if any of them is sparse."""
    if not any(map(is_sparse, arrays)):
        return np.concatenate(arrays)
    from scipy import sparse

    return sparse.csr_array(sparse.vstack([sparse.csr_array(a) for a in arrays], format="csr"))
