"""A sparse matrix that is stored as the three arrays of CSR or CSC. A large one is not loaded."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.deferred import Deferred
from coded_runtime.io.memory import check_sparse
from coded_runtime.scratch import check_room
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.matrices.matrix import Matrix


@dataclass(frozen=True, kw_only=True)
class StoredSparse(Deferred):
    arrays: tuple[Any, Any, Any]
    by_column: bool
    home: Path | None

    @property
    def T(self) -> StoredSparse:
        return replace(self, whole=self.whole[::-1], by_column=not self.by_column)

    def matrix(self) -> Matrix:
        from coded_runtime.store.matrices.sparse_intake import compressed_matrix

        if self.rows is None and self.columns is None:
            try:
                check_room(Path(tempfile.gettempdir()), 4 * len(self.arrays[0]))
            except OSError as error:
                raise InputError(f"cannot copy {self.name} to TMPDIR: {error.strerror}") from None
        return compressed_matrix(
            self.name, self.whole, *self.arrays, self.by_column, self.home, self.columns, self.rows
        )


def stored_sparse(
    name: str, shape: Sequence[int], arrays: Sequence[Any], by_column: bool, home: Path | None
) -> Any:
    """``arrays`` are its data, indices and index pointers, each of which can be sliced."""
    from scipy.sparse import csc_array, csr_array

    (height, width), (data, indices, pointers) = map(int, shape), map(_Sized, arrays)
    check_sparse(name, (height, width), 0)
    if (
        len(pointers) != (width if by_column else height) + 1
        or len(data) != len(indices)
        or (is_large((1, len(data))) and len(data) > height * width)
        or {indices.dtype.kind, pointers.dtype.kind} - {"i", "u"}
    ):
        raise InputError(f"{name} is not a valid sparse matrix: its arrays do not fit its shape")
    if is_large((1, len(data))):
        return StoredSparse(
            name=name,
            whole=(height, width),
            dtype=data.dtype,
            arrays=(data, indices, pointers),
            by_column=by_column,
            home=home,
        )
    check_sparse(name, (height, width), len(data))
    values = data[:].astype(data.dtype.newbyteorder("="))
    values = values.astype(np.float32) if values.dtype == np.float16 else values
    form: Any = csc_array if by_column else csr_array
    return form((values, indices[:], pointers[:]), shape=(height, width))


class _Sized:
    """A Zarr array has no len."""

    def __init__(self, array: Any) -> None:
        self._array, self.dtype, (self._length,) = array, array.dtype, array.shape

    def __len__(self) -> int:
        return int(self._length)

    def __getitem__(self, span: slice) -> Any:
        return np.asarray(self._array[slice(*span.indices(self._length))])
