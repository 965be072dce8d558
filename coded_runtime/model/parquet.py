"""A Parquet file's columns, text and index included, one row group at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.model.frames import Tile, column_tiles


class ParquetTable:
    def __init__(self, name: str, file: Any) -> None:
        self._name, self._file = name, file
        self._fields: list[str] = file.schema_arrow.names
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        self.index = [place for place, field in enumerate(self._fields) if field in index]
        """The columns in which pandas keeps its index."""
        self.names = ["" if field.startswith("__index_level_") else field for field in self._fields]

    def tiles(self, places: Indices) -> Iterator[Tile]:
        start = 0
        for group in range(self._file.num_row_groups):
            rows = range(start, start + self._file.metadata.row_group(group).num_rows)
            if rows:
                yield from column_tiles(self._name, rows, places, partial(self._read, group))
            start = rows.stop

    def labels(self, place: int) -> list[str]:
        groups = range(self._file.num_row_groups)
        cells = (cell for group in groups for cell in self._read(group, [place], False)[0])
        return ["" if cell is None else str(cell) for cell in cells]

    def _read(self, group: int, places: Indices | list[int], as_numbers: bool = True) -> list[Any]:
        types = require("pyarrow.types", "parquet", "Parquet")
        fields = [self._fields[place] for place in places]
        try:
            table = self._file.read_row_group(group, fields, use_threads=False)
            return [
                column.to_numpy()
                if as_numbers and (types.is_floating(column.type) or types.is_integer(column.type))
                else column.to_pylist()
                for column in map(table.column, fields)
            ]
        except MemoryError:
            raise
        except Exception as error:  # Arrow has many kinds
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(f"cannot read {self._name}: {cause}") from error
