"""Matrices that stay in their files, and whose rows and columns are chosen before they are made."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from coded_runtime.arrays import Array, Indices, dense
from coded_runtime.store.matrices.matrix import Matrix


@dataclass(frozen=True, kw_only=True)
class Deferred(ABC):
    """It takes ``[rows]`` and ``[:, columns]`` as an array does, with indices in rising order."""

    name: str
    whole: tuple[int, int]
    dtype: np.dtype[Any]
    rows: Indices | None = None
    columns: Indices | None = None

    @abstractmethod
    def matrix(self) -> Matrix: ...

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


def made(values: Any) -> Any:
    return values.matrix() if isinstance(values, Deferred) else values


def as_array(values: Any) -> Array:
    """Any kind of matrix as a dense one in memory."""
    return dense(values.matrix().array() if isinstance(values, Deferred) else values)


def _among(chosen: Indices | None, places: Any) -> Indices:
    return np.asarray(places, np.intp) if chosen is None else chosen[places]
