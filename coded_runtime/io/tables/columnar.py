"""Read tables that are stored by column, such as Parquet, as if their cells were text."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.io.memory import check_dense
from coded_runtime.io.table import Frame, as_texts
from coded_runtime.io.tables.cell_grid import CellGrid, as_word
from coded_runtime.io.tables.cells import parse_number

Tile: TypeAlias = tuple[int, Indices, CellGrid]
"""A tile's first row, the positions of its columns in the table, and its cells."""


def frame_grid(
    frame: Frame, places: Iterable[int | None], features: Iterable[int] = ()
) -> CellGrid:
    """Read some columns of a frame and its ``features`` into a grid, with their roles."""
    features = list(features)
    chosen = [place for place in dict.fromkeys([*places, *features]) if place is not None]
    check_dense(frame.file, (frame.rows, len(chosen)))
    spans = pieces(len(chosen), frame.rows)
    columns = (column for span in spans for column in frame.read(chosen[span]))
    now: dict[int | None, int] = {place: i for i, place in enumerate(chosen)}
    return replace(
        as_grid(frame.file, range(frame.rows), len(chosen), columns),
        names=[frame.names[place] for place in chosen],
        places=chosen,
        features=[now[place] for place in features],
        target=now.get(frame.target),
        label=now.get(frame.label),
        keys=[now[key] for key in frame.keys if key in now],
    )


def as_grid(file: str, rows: range, width: int, columns: Iterable[Any]) -> CellGrid:
    """Make a grid of ``width`` columns, each of which is an array or a list."""
    words = {"": as_word(0)}
    values, text_columns = np.empty((len(rows), width)), set()
    for place, column in enumerate(columns):
        values[:, place] = cells = as_cells(column, words)
        if np.isnan(cells).any():
            text_columns.add(place)
    numbers = np.arange(rows.start, rows.stop) + 1
    return CellGrid(file, values, list(words), frozenset(text_columns), numbers)


def as_cells(column: Any, words: dict[str, float]) -> Array:
    """Convert a column to a grid's cells, and add its new ``words``.

    Text is parsed as it would be in a text file, so that the code '07' matches the level 7.
    """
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


def column_tiles(
    file: str, rows: range, places: Indices, read: Callable[[Indices], Iterable[Any]]
) -> Iterator[Tile]:
    """Read the columns at ``places`` a few at a time.

    ``read`` gives these ``rows`` of some columns.
    """
    for span in pieces(len(places), len(rows)):
        yield rows.start, places[span], as_grid(file, rows, len(places[span]), read(places[span]))
