"""Matrices that stay in their files, and whose rows and columns are chosen before they are made."""

from __future__ import annotations

import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from coded_runtime.arrays import Array, Indices, dense
from coded_runtime.errors import InputError
from coded_runtime.io.memory import check_sparse
from coded_runtime.scratch import check_room
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.registry import open_source
from coded_runtime.store.sources.sparse_source import SparseSource, invalid_sparse


@dataclass(frozen=True, kw_only=True)
class Deferred(ABC):
    """A matrix that has not been read yet.

    It takes ``[rows]`` and ``[:, columns]``, with rising indices.
    """

    name: str
    whole: tuple[int, int]
    dtype: np.dtype[Any]
    rows: Indices | None = None
    columns: Indices | None = None

    @abstractmethod
    def matrix(self) -> Matrix:
        """Read the chosen rows and columns as a Matrix."""

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.rows, self.columns
        return (
            self.whole[0] if rows is None else len(rows),
            self.whole[1] if columns is None else len(columns),
        )

    def __getitem__(self, key: Any) -> Self:
        if isinstance(key, tuple):
            return replace(self, columns=_among(self.columns, key[1]))
        return replace(self, rows=_among(self.rows, key))


@dataclass(frozen=True, kw_only=True)
class DeferredSparse(Deferred):
    """A large sparse matrix, which has been opened but not yet read."""

    source: SparseSource

    @property
    def T(self) -> DeferredSparse:
        """The transpose, which must be taken before any rows or columns are chosen."""
        return replace(self, whole=self.whole[::-1], source=self.source.transposed())

    def unread(self) -> Matrix:
        """The matrix for workers to read. The master passes over it only if they cannot."""
        from coded_runtime.store.matrices.unread import UnreadSparseMatrix

        is_whole = self.rows is None and self.columns is None and self.source.description
        return UnreadSparseMatrix(self.source, self.matrix) if is_whole else self.matrix()

    def matrix(self) -> Matrix:
        from coded_runtime.store.matrices.sparse_intake import sparse_matrix

        if self.rows is None and self.columns is None:
            try:
                check_room(Path(tempfile.gettempdir()), 4 * self.source.entries)
            except OSError as error:
                raise InputError(f"cannot copy {self.name} to TMPDIR: {error.strerror}") from None
        return sparse_matrix(self.source.select(self.rows, self.columns))


def sparse_values(description: Description, stream: bool = True, described: bool = False) -> Any:
    """Open a described sparse matrix. It is loaded, unless it is large and may ``stream``.

    With ``described`` it keeps its description, however small it is.
    """
    name, (height, width) = description["name"], description["shape"]
    check_sparse(name, (height, width), 0)
    source = cast(SparseSource, open_source(description))
    if not (described or (stream and is_large((1, source.entries)))):
        check_sparse(name, source.shape, source.entries)
        return source.load()
    if source.entries > height * width:
        raise invalid_sparse(name, "its arrays do not fit its shape")
    return DeferredSparse(name=name, whole=source.shape, dtype=source.dtype, source=source)


def materialised(values: Any, for_hosts: bool = False) -> Any:
    """Build a deferred matrix, and leave any other as it is."""
    if for_hosts and isinstance(values, DeferredSparse):
        return values.unread()
    return values.matrix() if isinstance(values, Deferred) else values


def as_array(values: Any) -> Array:
    """Convert any kind of matrix to a dense array in memory."""
    return dense(values.matrix().array() if isinstance(values, Deferred) else values)


def _among(chosen: Indices | None, places: Any) -> Indices:
    return np.asarray(places, np.intp) if chosen is None else chosen[places]
