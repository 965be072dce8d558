"""Read the numeric columns of a Parquet file, by row group and column."""

from __future__ import annotations

import copy
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.arrays.stored import as_table
from coded_runtime.io.arrays.streamed import watched
from coded_runtime.io.names import address, quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import InputFile, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.matrices.sources import Source


def read_parquet(source: InputFile, options: ReadOptions, wanted: Wanted) -> Table:
    """A pandas index is left out, and a null counts as a gap."""
    parquet = require("pyarrow.parquet", "parquet", f"reading {source.name}")
    with damage_reported(source, "Parquet"):
        columns = ParquetColumns(parquet.ParquetFile(source.path), source)
        return as_table(source.name, columns, options, wanted)


class ParquetColumns(Source):
    by_column = True
    names: list[str]

    def __init__(self, file: Any, source: InputFile) -> None:
        self.file, self._schema, layout = file, file.schema_arrow, file.metadata
        index = (self._schema.pandas_metadata or {}).get("index_columns", [])
        self.names = [name for name in self._schema.names if name not in index]
        if repeated := [name for name, times in Counter(self.names).items() if times > 1]:
            raise InputError(f"{source.name} has several columns named {quoted(repeated[0])}")
        heights = (layout.row_group(group).num_rows for group in range(layout.num_row_groups))
        self._starts = list(itertools.accumulate(heights, initial=0))
        super().__init__(source.name, (layout.num_rows, len(self.names)), watched=watched(source))

    def edges(self, axis: int) -> Sequence[int]:
        return super().edges(axis) if axis else sorted(set(self._starts))

    def select(self, columns: Indices) -> Source:
        types = require("pyarrow.types", "parquet", "Parquet")
        tests = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
        for column in columns.tolist():
            kind = self._schema.field(self.names[column]).type
            if not any(test(kind) for test in tests):
                raise InputError(
                    f"{self.name}: column {quoted(self.names[column])} holds {kind}, not numbers; "
                    f"leave it out with --ignore {address(column, self.names)}"
                )
        chosen = copy.copy(self)
        chosen.names = [self.names[column] for column in columns]
        chosen.shape = (self.shape[0], len(columns))
        return chosen

    def fetch(self, rows: slice, columns: slice) -> Any:
        spans = enumerate(itertools.pairwise(self._starts))
        groups = [
            group for group, (start, stop) in spans if start < rows.stop and rows.start < stop
        ]
        table = self.file.read_row_groups(groups, self.names[columns], use_threads=False)
        table = table.slice(rows.start - self._starts[groups[0]], rows.stop - rows.start)
        piece = np.empty((table.num_rows, len(self.names[columns])), order="F")
        for values, name in zip(piece.T, self.names[columns], strict=True):
            values[:] = table[name].cast("float64", safe=False).to_numpy()
        return piece
