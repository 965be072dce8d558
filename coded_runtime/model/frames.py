"""Tiles from what is stored by column and may hold text: a data frame, or a Parquet file."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.io.tables.cells import parse_number
from coded_runtime.io.tables.grid import Grid, as_word

Tile: TypeAlias = tuple[int, Indices, Grid]
"""Its first row and its columns' positions in the table, and its cells."""


def column_tiles(
    file: str, rows: range, places: Indices, read: Callable[[Indices], Sequence[Any]]
) -> Iterator[Tile]:
    """``read`` gives these ``rows`` of some columns, each as an array or a list."""
    for span in pieces(len(places), len(rows)):
        words = [""]
        values = np.column_stack([_as_cells(column, words) for column in read(places[span])])
        wordy = frozenset(np.flatnonzero(np.isnan(values).any(axis=0)).tolist())
        numbers = np.arange(rows.start, rows.stop) + 1
        yield rows.start, places[span], Grid(file, values, words, wordy, numbers)


def _as_cells(column: Any, words: list[str]) -> Array:
    """Text is read as it would be from a file, so that the code '07' meets the level 7."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return np.where(np.isnan(column), as_word(0), column.astype(np.float64))
    texts = ["" if value is None else str(value).strip() for value in column]
    cells: dict[str, float] = {}
    for text in dict.fromkeys(texts):
        number = None if text[:1].isalpha() else parse_number(text, ".", grouping=False)
        if number is None or not math.isfinite(number):
            number = as_word(len(words))
            words.append(text)
        cells[text] = number
    return np.fromiter(map(cells.__getitem__, texts), np.float64, len(texts))
