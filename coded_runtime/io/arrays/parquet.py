"""Read Parquet as any other table. A large one of numbers stays on its disk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.arrow import ArrowTable
from coded_runtime.io.arrays.streamed import watched
from coded_runtime.io.names import address, matches, quoted
from coded_runtime.io.options import ReadOptions, Wanted, as_it_lies
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.io.tables.columns import with_roles
from coded_runtime.io.tables.frames import Annotated, Frame, as_grid
from coded_runtime.io.tables.grid import Grid
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.sources.source import Source

_JUDGED_ROWS = 1 << 16


def read_parquet(
    source: InputFile, parts: list[Path], options: ReadOptions, wanted: Wanted
) -> Table | Grid:
    file = source.name
    if source.part is not None:
        raise InputError(f"{file} has no sheets or variables; drop ':{source.part}'")
    with damage_reported(source, "Parquet"):
        table = ArrowTable(source, parts, options.ignore)
    if not table.rows or not table.width:
        raise InputError(f"{file} holds no rows of data")
    frame = Frame(file, table.rows, [column.name for column in table.columns], table.read)
    if wanted.receiver and not options.samples_in_columns:
        values: Any = ChunkedMatrix.of(ParquetColumns(table, range(table.width), source), file)
        return Annotated(file, values, frame=frame)
    frame, features = _with_roles(table, frame, *as_it_lies(options, wanted))
    large = is_large((table.rows, len(features)))
    if large and wanted.vector and 1 not in (table.rows, len(features)):
        raise InputError(f"{file} has {len(features)} columns; choose one with --target")
    aside = {place for name in wanted.aside for place in matches(name, frame.names)}
    numbers = [place for place in features if table.columns[place].dtype != np.dtype(object)]
    recoded = options.missing or options.categorical or options.samples_in_columns
    if wanted.vector or recoded or not large or {*features} - {*numbers} - aside:
        return frame.grid([frame.label, *frame.keys, *features, frame.target], features)
    values = ChunkedMatrix.of(ParquetColumns(table, numbers, source), "the matrix")
    return Annotated(file, values, values.names, places=numbers, frame=frame)


def _with_roles(
    table: ArrowTable, frame: Frame, options: ReadOptions, wanted: Wanted
) -> tuple[Frame, list[int]]:
    """The frame with its label, keys and target; and its features."""
    usable = [column.dtype is not None for column in table.columns]
    # Roles depend on the names and on the first column alone, which can stand in for the others.
    rows = range(min(frame.rows, _JUDGED_ROWS))
    cells = table.read([0], slice(len(rows))) if usable[0] else [np.zeros(len(rows))]
    first, names = as_grid(frame.file, rows, 1, cells), frame.names[: table.width]
    values = np.broadcast_to(first.values, (len(rows), table.width))
    outline = replace(first, values=values, names=names, wordy=frozenset())
    ignore = (name for name in options.ignore if not matches(name, frame.names[table.width :]))
    roles = with_roles(outline, replace(options, ignore=tuple(ignore)), wanted)
    for place in [*roles.features, roles.target]:
        if place is not None and not usable[place]:
            raise InputError(
                f"{frame.file}: column {quoted(names[place])} holds {table.kind(place)}; "
                f"leave it out with --ignore {address(place, names)}"
            )
    index = [place for place in range(table.width, len(usable)) if usable[place]]
    stored = [place for place in index if table.columns[place].field]
    label = next(iter(stored[::-1]), roles.label)
    label = next(iter(index), None) if label is None else label
    keys = [place for place in [*index, *roles.keys] if usable[place]]
    return replace(frame, label=label, keys=keys, target=roles.target), roles.features


class ParquetColumns(Source):
    """Columns of numbers, in the narrowest type that holds them all."""

    by_column = True

    def __init__(self, table: ArrowTable, places: Sequence[int], source: InputFile) -> None:
        dtypes = {table.columns[place].dtype or np.dtype(object) for place in places}
        shape = table.rows, len(places)
        super().__init__(source.name, shape, np.result_type(*dtypes), watched(source))
        self.table, self._places, self._source = table, places, source
        self.names = [table.columns[place].name for place in places]

    def edges(self, axis: int) -> Sequence[int]:
        if not axis:
            return self.table.edges()
        return super().edges(1) if self.table.height >= self.shape[0] else [0, self.shape[1]]

    def select(self, columns: Indices) -> Source:
        return ParquetColumns(self.table, [self._places[c] for c in columns], self._source)

    def fetch(self, rows: slice, columns: slice) -> Any:
        try:
            read = self.table.read(self._places[columns], rows)
        except InputError:
            self.check_unchanged()
            raise
        # A null makes a column of integers one of floats.
        return np.array(read, np.result_type(self.dtype, *{each.dtype for each in read})).T
