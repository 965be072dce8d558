"""Read tables that are stored by column, as Parquet and data frames are, into grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import EXACT_BELOW, Array, Indices, pieces
from coded_runtime.io.memory import check_dense
from coded_runtime.io.table import Columnar, Declared, Frame, as_texts
from coded_runtime.io.tables.cell_grid import CellGrid, as_word
from coded_runtime.io.tables.cells import parse_number


def frame_grid(
    frame: Frame, places: Iterable[int | None], features: Iterable[int] = ()
) -> CellGrid:
    """Read a frame's ``features`` and some other columns into a grid, with their roles.

    The features come first, so that they can be fitted without another copy.
    """
    features = list(features)
    chosen = [place for place in dict.fromkeys([*features, *places]) if place is not None]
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
        declared=_declared(frame, chosen),
        regrouped=frame.regrouped,
    )


def frame_tiles(frame: Columnar, places: Indices) -> Iterator[tuple[int, Indices, CellGrid]]:
    """Read some columns in tiles. Each comes with its first row and its columns' positions."""
    for start, stop in itertools.pairwise(frame.edges or (0, frame.rows)):
        for span in pieces(len(places), stop - start):
            own = places[span].tolist()
            tile = as_grid(
                frame.file, range(start, stop), len(own), frame.read(own, slice(start, stop))
            )
            yield start, places[span], replace(tile, declared=_declared(frame, own))


def _declared(frame: Frame, places: list[int]) -> dict[int, Declared]:
    return {i: frame.declared[place] for i, place in enumerate(places) if place in frame.declared}


def as_grid(file: str, rows: range, width: int, columns: Iterable[Any]) -> CellGrid:
    """Make a grid of ``width`` columns, each of which is an array or a list."""
    words, spelt = {"": as_word(0)}, {}
    values, text_columns = np.empty((len(rows), width), order="F"), set()
    for place, column in enumerate(columns):
        kind = column.dtype.kind if isinstance(column, np.ndarray) else "O"
        column = column if kind in "biuf" else np.array(as_texts(column), dtype=object)
        values[:, place] = cells = as_cells(column, words)
        if (is_word := np.isnan(cells)).any():
            text_columns.add(place)
        if kind in "iu" and len(cells):
            is_rounded = max(cells.max(), -cells.min()) >= EXACT_BELOW
        else:
            is_rounded = kind not in "biuf" and not is_word.all()
        if is_rounded:
            spelt[place] = column
    numbers = np.arange(rows.start, rows.stop) + 1
    return CellGrid(file, values, list(words), frozenset(text_columns), numbers, spelt=spelt)


def as_cells(column: Any, words: dict[str, float]) -> Array:
    """Convert an array of numbers, or some texts, to a grid's cells, and add the new ``words``."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "b":
        return as_cells(["False", "True"], words)[column.astype(np.intp)]
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        values = column.astype(np.float64)
        values[np.isnan(values)] = as_word(0)
        if (infinite := np.isinf(values)).any():
            values[infinite] = as_cells(as_texts(column[infinite]), words)
        return values
    texts = list(column)
    cells: dict[str, float] = {}
    for text in dict.fromkeys(texts):
        number = None if text[:1].isalpha() else parse_number(text, ".", grouping=False)
        if number is None or not math.isfinite(number):
            number = words.setdefault(text, as_word(len(words)))
        cells[text] = number
    return np.fromiter(map(cells.__getitem__, texts), np.float64, len(texts))
