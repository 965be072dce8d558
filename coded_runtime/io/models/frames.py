"""Tiles from what is stored by column and may hold text: a data frame, or a Parquet file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from coded_runtime.arrays import Indices, pieces
from coded_runtime.io.tables.frames import as_grid
from coded_runtime.io.tables.grid import Grid

Tile: TypeAlias = tuple[int, Indices, Grid]
"""Its first row and its columns' positions in the table, and its cells."""


def column_tiles(
    file: str, rows: range, places: Indices, read: Callable[[Indices], Iterable[Any]]
) -> Iterator[Tile]:
    """``read`` gives these ``rows`` of some columns, each as an array or a list."""
    for span in pieces(len(places), len(rows)):
        yield rows.start, places[span], as_grid(file, rows, len(places[span]), read(places[span]))
