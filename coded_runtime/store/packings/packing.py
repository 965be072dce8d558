"""What every format of stored values supplies, and the plain dense format."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import FLOAT64
from coded_runtime.store.sources.files import File, FileArray, InexactError
from coded_runtime.store.sources.source import Origin

TYPES = ("<f8", "<f4", "<f2", "|i1", "|u1", "<i2", "<u2", "|b1")
"""The types that values are stored in. The wire gives a type by its place here."""

STAMP_BYTES = 16
"""A block's file ends with so many random bytes, which tell it from any other."""
_Stored = TypeVar("_Stored")

Form: TypeAlias = tuple[tuple[int, int], np.dtype[Any]]


def stored_type(dtype: Any) -> np.dtype[Any]:
    """The type in which values are stored: their own if it is among TYPES, and else float64."""
    little: np.dtype[Any] = np.dtype(dtype).newbyteorder("<")
    return little if little.str in TYPES else FLOAT64


def words(nbytes: int) -> int:
    """How many words of eight bytes hold ``nbytes``. Stored sizes are counted in words."""
    return -(-nbytes // 8)


@dataclass(frozen=True)
class Packing(ABC):
    """A matrix as a few plain arrays, each filled up to a whole word.

    Its *lines* are its rows, or its columns if it lies ``by_column``.
    """

    name: ClassVar[str]

    shape: tuple[int, int]
    by_column: bool = False
    dtype: np.dtype[Any] = FLOAT64
    count: int = 0
    """A number that the format defines: a sparse one's entries, or the genotypes' covariates."""

    @property
    @abstractmethod
    def forms(self) -> list[Form]:
        """The shapes and types of the format's arrays."""

    @abstractmethod
    def _view(self, *arrays: NDArray[Any]) -> Any: ...

    @abstractmethod
    def _source(self, *arrays: FileArray) -> Origin: ...

    @property
    def is_valid(self) -> bool:
        """Whether fields from a message or a file make sense."""
        return not self.count

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    def part(self, rows: slice, columns: slice) -> Self:
        """The packing of some rows and columns."""
        return replace(self, shape=(rows.stop - rows.start, columns.stop - columns.start))

    def joined(self, shape: tuple[int, int], parts: Sequence[Packing]) -> Self:
        """The packing of a matrix that is made of these parts."""
        return replace(self, shape=shape, count=sum(part.count for part in parts))

    @property
    def T(self) -> Self:
        """The packing that reads the same bytes as the transpose."""
        return replace(self, shape=self.shape[::-1], by_column=not self.by_column)

    @property
    def lines(self) -> int:
        return self.shape[self.by_column]

    @property
    def length(self) -> int:
        return self.shape[not self.by_column]

    @property
    def size(self) -> int:
        """The stored size, in words of eight bytes."""
        return sum(words(math.prod(shape) * dtype.itemsize) for shape, dtype in self.forms)

    def arrays(self, stored: NDArray[Any]) -> list[NDArray[Any]]:
        """View these words as the format's arrays."""
        return [
            np.frombuffer(stored, dtype, math.prod(shape), start).reshape(shape)
            for start, (shape, dtype) in self._placed(0)
        ]

    def view(self, stored: NDArray[Any]) -> Any:
        """View these words as the matrix, with no copy. Raises ValueError if they cannot be one."""
        return self._view(*self.arrays(stored))

    def source(self, file: File, start: int) -> Any:
        """Open the matrix that begins at byte ``start`` of a file. Its ``put`` writes a tile."""
        placed = self._placed(start)
        return self._source(*(FileArray(file, at, s, False, dtype) for at, (s, dtype) in placed))

    def _placed(self, start: int) -> Iterator[tuple[int, Form]]:
        for shape, dtype in self.forms:
            yield start, (shape, dtype)
            start += 8 * words(math.prod(shape) * dtype.itemsize)


def narrowly(store: Callable[[Packing], _Stored], packing: Packing) -> _Stored:
    """Call ``store(packing)``, and again in float64 if some value does not fit the type."""
    try:
        return store(packing)
    except InexactError:
        return store(replace(packing, dtype=FLOAT64))


class Plain(Packing):
    """Dense values in their own type."""

    name = "plain"

    @property
    def forms(self) -> list[Form]:
        return [((self.lines, self.length), self.dtype)]

    def _view(self, *arrays: NDArray[Any]) -> Any:
        return arrays[0].T if self.by_column else arrays[0]

    def _source(self, *arrays: FileArray) -> FileArray:
        return FileArray(arrays[0].file, arrays[0].start, self.shape, self.by_column, self.dtype)
