"""What a reader returns: a matrix that is ready to be fitted, and the columns beside it."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, DenseOrSparse, Indices
from coded_runtime.io.schema import Schema
from coded_runtime.store.sources.description import Description

PLINK_IDS = ["FID", "IID"]


class Declared(enum.Enum):
    """What a format with types says of a column that holds no numbers."""

    TEXT = enum.auto()
    CATEGORIES = enum.auto()


class Aside(NamedTuple):
    """A column that is neither a feature nor the target. Labels are given as codes."""

    name: str
    values: Array


@dataclass(frozen=True)
class Table:
    """The numbers of one file, always in two dimensions, with their names, target and schema."""

    file: str
    values: DenseOrSparse
    names: list[str] | None = None
    # The target, where the file holds one apart from ``values``.
    target: Array | None = None
    # Each column's position in the file, before any was encoded, if some may be left out.
    places: list[int] | None = None
    schema: Schema = field(default_factory=Schema)
    aside: dict[str, Aside] = field(default_factory=dict)
    # The rows that are left, if some were dropped for their gaps.
    kept: Indices | None = None
    # Whether the file is a folder of encoded blocks, whose columns can no longer be chosen.
    is_encoded: bool = False
    # Describes values that were encoded in memory, if a source could give them too.
    describe: Callable[[], Description] | None = None
    # An id for each column of the file, if some of them share a name.
    ids: list[str] | None = None

    @property
    def rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])


@dataclass(frozen=True)
class Frame:
    """A table whose columns are read only when they are needed.

    Its label, keys and target are column positions.
    """

    file: str
    rows: int
    names: list[str]
    read: Callable[..., Iterable[Any]]
    """Reads the columns at these positions, each as an array or a list."""
    label: int | None = None
    keys: Sequence[int] = ()
    target: int | None = None
    declared: Mapping[int, Declared] = field(default_factory=dict)
    regrouped: bool = False
    """Whether it was written in partitions, so that its rows have lost their first order."""

    @classmethod
    def of(cls, file: str, columns: dict[str, Any]) -> Frame:
        """Make a frame of columns that identify rows. The last column holds their labels."""
        cells, last = list(columns.values()), len(columns) - 1

        def read(places: Sequence[int]) -> list[Any]:
            return [cells[place] for place in places]

        return cls(file, len(cells[0]), list(columns), read, last, range(len(cells)))

    def column(self, place: int) -> Any:
        return next(iter(self.read([place])))


@dataclass(frozen=True, kw_only=True)
class Columnar(Frame):
    """A whole table whose columns know their types: Parquet, or a data frame in memory.

    Its ``read`` also takes a slice of the rows.
    """

    width: int
    """How many columns come before those of the index."""
    unusable: Mapping[int, str]
    """Why some of the columns cannot be read."""
    counter: int | None = None
    """The position of an index that only counts the rows."""
    edges: Sequence[int] = ()
    """The rows at which reading may best start and stop."""


@dataclass(frozen=True, kw_only=True)
class Annotated(Table):
    """An array with columns beside it that are not fitted, such as its rows' labels."""

    frame: Frame


def annotated(table: Table, frame: Frame) -> Annotated:
    return Annotated(**vars(table), frame=frame)


def as_texts(column: Any) -> list[str]:
    """Convert a column to strings, as pandas would write it to a text file."""
    if isinstance(column, np.ndarray):
        column = (column.astype("M8[us]") if column.dtype.kind == "M" else column).tolist()
    column = [None if isinstance(cell, float) and cell != cell else cell for cell in column]
    known = (cell for cell in column if cell is not None)
    if all(isinstance(cell, datetime) and cell.timetz() == time() for cell in known):
        column = [cell and cell.date() for cell in column]
    texts = (cell.decode(errors="replace") if type(cell) is bytes else cell for cell in column)
    return ["" if cell is None else str(cell).strip() for cell in texts]
