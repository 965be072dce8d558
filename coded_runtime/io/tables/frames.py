"""Tables that are stored by column, as in Parquet, with their cells read as in a text file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, pieces
from coded_runtime.io.memory import check_dense
from coded_runtime.io.table import Table
from coded_runtime.io.tables.cells import parse_number
from coded_runtime.io.tables.grid import Grid, as_word


@dataclass(frozen=True)
class Frame:
    """Columns that are read only when they are needed. Their roles are those of a grid."""

    file: str
    rows: int
    names: list[str]
    read: Callable[[Sequence[int]], Iterable[Any]]
    """Gives these columns, each as an array or a list."""
    label: int | None = None
    keys: Sequence[int] = ()
    target: int | None = None

    @classmethod
    def of(cls, file: str, columns: dict[str, Any]) -> Frame:
        """Columns that identify rows. The last holds their labels."""
        cells, last = list(columns.values()), len(columns) - 1

        def read(places: Sequence[int]) -> list[Any]:
            return [cells[place] for place in places]

        return cls(file, len(cells[0]), list(columns), read, last, range(len(cells)))

    def column(self, place: int) -> Any:
        return next(iter(self.read([place])))

    def grid(self, places: Iterable[int | None], features: Iterable[int] = ()) -> Grid:
        """These columns and the ``features``, with their roles."""
        features = list(features)
        chosen = [place for place in dict.fromkeys([*places, *features]) if place is not None]
        check_dense(self.file, (self.rows, len(chosen)))
        spans = pieces(len(chosen), self.rows)
        columns = (column for span in spans for column in self.read(chosen[span]))
        now: dict[int | None, int] = {place: i for i, place in enumerate(chosen)}
        return replace(
            as_grid(self.file, range(self.rows), len(chosen), columns),
            names=[self.names[place] for place in chosen],
            places=chosen,
            features=[now[place] for place in features],
            target=now.get(self.target),
            label=now.get(self.label),
            keys=[now[key] for key in self.keys if key in now],
        )


@dataclass(frozen=True, kw_only=True)
class Annotated(Table):
    """An array with columns beside it that are not fitted, such as its rows' labels."""

    frame: Frame


def annotated(table: Table, frame: Frame) -> Annotated:
    return Annotated(**vars(table), frame=frame)


def as_grid(file: str, rows: range, width: int, columns: Iterable[Any]) -> Grid:
    words = {"": as_word(0)}
    values, wordy = np.empty((len(rows), width)), set()
    for place, column in enumerate(columns):
        values[:, place] = cells = as_cells(column, words)
        if np.isnan(cells).any():
            wordy.add(place)
    numbers = np.arange(rows.start, rows.stop) + 1
    return Grid(file, values, list(words), frozenset(wordy), numbers)


def as_texts(column: Any) -> list[str]:
    """A column as pandas would write it to a text file."""
    if isinstance(column, np.ndarray):
        column = (column.astype("M8[us]") if column.dtype.kind == "M" else column).tolist()
    known = (cell for cell in column if cell is not None)
    if all(isinstance(cell, datetime) and cell.timetz() == time() for cell in known):
        column = [cell and cell.date() for cell in column]
    texts = (cell.decode(errors="replace") if type(cell) is bytes else cell for cell in column)
    return ["" if cell is None else str(cell).strip() for cell in texts]


def as_cells(column: Any, words: dict[str, float]) -> Array:
    """Text is read as it would be from a file, so that the code '07' meets the level 7."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "b":
        return as_cells([False, True], words)[column.astype(np.intp)]
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        values = column.astype(np.float64)
        values[np.isnan(values)] = as_word(0)
        if (infinite := np.isinf(values)).any():
            values[infinite] = as_cells(column[infinite].tolist(), words)
        return values
    texts = as_texts(column)
    cells: dict[str, float] = {}
    for text in dict.fromkeys(texts):
        number = None if text[:1].isalpha() else parse_number(text, ".", grouping=False)
        if number is None or not math.isfinite(number):
            number = words.setdefault(text, as_word(len(words)))
        cells[text] = number
    return np.fromiter(map(cells.__getitem__, texts), np.float64, len(texts))
