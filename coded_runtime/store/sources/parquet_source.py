"""Fetch from a Parquet file, or from a folder of Parquet files that are the parts of one table.

Its description has a file for each part, and adds these keys.

- ``folder``: the address of the folder, if it is one. Messages name the parts from there.
- ``row_groups``: for each part, the number of rows in each of its row groups.
- ``partitions``: for each part, the values that folders such as year=2020 give to its rows.
- ``fields``: for each column, the arguments of a ``Column``.
- ``index_columns``: how many of the last columns are a pandas index.
- ``range_index``: the start and step of a pandas index that only counts the rows.
- ``encodings``: for a table with categories or gaps, the arguments of an ``Encoder`` for each
  column that is used. Such a table may also have ``kept_rows``, which are packed indices.
"""

from __future__ import annotations

import bisect
import itertools
import math
import os
import shlex
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import EXACT_BELOW, FLOAT64, Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.store.sources.description import Fields, checked, checked_dtype, invalid
from coded_runtime.store.sources.locations import Location, damage_reported
from coded_runtime.store.sources.source import Source, as_described, count

TEXT = np.dtype(object)
"""The dtype of a column of text, bytes or dates."""

_BATCH_ENTRIES = 1 << 20
_MOST_BATCHES = 1 << 24


class Column(NamedTuple):
    """One column of a table. A field of lists of numbers gives a column for each item."""

    field: str | None
    """The name of its field, or None for an index that only counts the rows."""
    dtype: np.dtype[Any] | None
    """None for a nested type, which no table of numbers can hold."""
    item: int | None = None
    """Its position in a field of lists."""


class Encoder(NamedTuple):
    """How one column of a table becomes features."""

    column: int
    fill: float | None = None
    """The value of a gap in a column of numbers."""
    cells: list[Any] | None = None
    """Every distinct cell, as ``distinct_cells`` gives them, unless the column holds numbers."""
    codes: list[float] | None = None
    """For each of the ``cells``, its value, or else the number of its level."""
    levels: int = 0
    """How many indicators a column of categories gives. Any other column gives one feature."""


class _RowGroup(NamedTuple):
    part: int
    number: int
    rows: range


def open_described(fields: Fields) -> Source:
    table = ParquetTable(fields)
    if not fields.has("encodings"):
        return as_described(ParquetSource(table, range(len(table.columns))), fields)
    encoders = [_encoder(each, table) for each in fields.get("encodings", list)]
    return as_described(
        EncodedTable(table, encoders, fields.chosen("kept_rows", table.rows)), fields
    )


def open_part(file: Location, name: str) -> Any:
    """Open one Parquet file, which reads its footer."""
    opened: Any = file.remote_file() if file.is_remote else file.local_path()
    part = require("pyarrow.parquet", "parquet", f"reading {name}").ParquetFile(
        opened,
        page_checksum_verification=True,
        pre_buffer=False,
        buffer_size=0 if file.is_remote else 1 << 16,
    )
    part.remote = opened if file.is_remote else None
    return part


def _column_spans(group: Any, fields: Collection[str]) -> Iterator[tuple[int, int]]:
    """The bytes of a row group that hold these fields."""
    for column in map(group.column, range(group.num_columns)):
        path = column.path_in_schema
        if path in fields or path.partition(".")[0] in fields:
            first = column.dictionary_page_offset or column.data_page_offset
            yield first, first + column.total_compressed_size


def _joined(column: Any) -> Any:
    """A column as one Arrow array. ``combine_chunks`` would copy even a single one."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _concatenated(runs: list[Any]) -> Any:
    """Join a column's runs. Long integers stay exact, though a null has made floats of some."""
    whole = np.concatenate(runs) if runs[1:] else runs[0]
    integers = (run for run in runs if run.dtype.kind in "iu" and whole.dtype.kind == "f")
    if any(np.abs(run.astype(np.float64)).max(initial=0) >= EXACT_BELOW for run in integers):
        return np.concatenate(runs, dtype=object)
    return whole


def _is_rounded(integers: Any) -> bool:
    floats = integers.drop_null().cast("float64", safe=False).to_numpy()
    return bool(np.abs(floats).max(initial=0) >= EXACT_BELOW)


def part_name(name: str, folder: str | None, file: Location) -> str:
    """What messages call one part of the table ``name``."""
    if file.is_remote or folder == "":
        return file.address
    return name if folder is None else os.path.join(name, os.path.relpath(file.address, folder))


def numpy_type(kind: Any) -> np.dtype[Any] | None:
    """The dtype in which an Arrow type is read, or None if it is nested."""
    arrow = require("pyarrow", "parquet", "Parquet")
    types = arrow.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        names = {"halffloat": "float16", "float": "float32"}  # Arrow's own way would import pandas
        return np.dtype(names.get(str(kind), str(kind)))
    if types.is_decimal(kind):
        return FLOAT64
    return None if types.is_nested(kind) else TEXT


def distinct_cells(values: Any, column: Column) -> tuple[list[Any], Indices]:
    """A column's distinct cells as strings or floats, with None for a null, and each row's.

    An integer that a float would round is given as its digits.
    """

    def exact(cell: Any) -> float | str | None:
        if cell is None or cell != cell:
            return None
        return str(cell) if column.dtype == TEXT or abs(cell) >= EXACT_BELOW else float(cell)

    if values.dtype != TEXT:
        numbers, inverse = np.unique(values, return_inverse=True)
        return [*map(exact, numbers.tolist())], inverse
    places: dict[float | str | None, int] = {}
    cells = map(exact, values.tolist())
    found = np.fromiter((places.setdefault(cell, len(places)) for cell in cells), np.intp)
    return list(places), found


def is_spark_vector(kind: Any) -> bool:
    """Whether an Arrow type is that of Spark's vectors, which are dense or sparse row by row."""
    is_struct = require("pyarrow", "parquet", "Parquet").types.is_struct(kind)
    return is_struct and {field.name for field in kind} == {"type", "size", "indices", "values"}


class ParquetSource(Source):
    """Some columns of numbers of a table, in the narrowest type that holds them all."""

    by_column = True

    def __init__(self, table: ParquetTable, places: Sequence[int]) -> None:
        dtypes = {table.columns[place].dtype or TEXT for place in places}
        shape = table.rows, len(places)
        super().__init__(table.name, shape, np.result_type(*dtypes), table.files)
        self.table, self._places = table, places

    def edges(self, axis: int) -> Sequence[int]:
        if not axis:
            return self.table.edges()
        return super().edges(1) if self.table.batch_rows >= self.shape[0] else [0, self.shape[1]]

    def fetch(self, rows: slice, columns: slice) -> Any:
        read = self.table.read(self._places[columns], rows)
        # A null makes a column of integers one of floats.
        dtypes = {FLOAT64 if each.dtype == TEXT else each.dtype for each in read}
        return np.array(read, np.result_type(self.dtype, *dtypes)).T

    def _selected(self, columns: Indices) -> Source:
        return ParquetSource(self.table, [self._places[column] for column in columns])


class EncodedTable(Source):
    """The features of a table with categories and gaps, in the ``rows`` that were kept."""

    by_column = True

    def __init__(self, table: ParquetTable, encoders: list[Encoder], rows: Indices | None) -> None:
        self._starts = [0, *itertools.accumulate(max(1, each.levels) for each in encoders)]
        shape = table.rows if rows is None else len(rows), self._starts[-1]
        super().__init__(table.name, shape, FLOAT64, table.files)
        self._table, self._encoders, self._rows = table, encoders, rows

    def edges(self, axis: int) -> Sequence[int]:
        if axis:
            return self._starts
        edges, rows = self._table.edges(), self._rows
        return edges if rows is None else np.unique(np.searchsorted(rows, edges)).tolist()

    def fetch(self, rows: slice, columns: slice) -> Array:
        tile = np.zeros((count(rows), count(columns)), order="F")
        kept: slice | Indices = slice(None)
        if self._rows is not None:
            chosen = self._rows[rows]
            rows, kept = slice(int(chosen[0]), int(chosen[-1]) + 1), chosen - chosen[0]
        first = bisect.bisect_right(self._starts, columns.start) - 1
        encoders = self._encoders[first : bisect.bisect_left(self._starts, columns.stop)]
        read = self._table.read([encoder.column for encoder in encoders], rows)
        for encoder, start, cells in zip(encoders, self._starts[first:], read, strict=False):
            values = self._values(encoder, cells[kept])
            if not encoder.levels:
                tile[:, start - columns.start] = values
                continue
            places = values.astype(np.intp) + (start - columns.start)
            inside = np.flatnonzero((places >= 0) & (places < tile.shape[1]))
            tile[inside, places[inside]] = 1.0
        return tile

    def _values(self, encoder: Encoder, cells: Any) -> Array:
        if encoder.cells is None or encoder.codes is None:
            values = np.asarray(cells, np.float64)
            return (
                values if encoder.fill is None else np.where(np.isnan(values), encoder.fill, values)
            )
        codes = dict(zip(encoder.cells, encoder.codes, strict=True))
        distinct, inverse = distinct_cells(cells, self._table.columns[encoder.column])
        if not all(cell in codes for cell in distinct):
            raise self.changed()
        return np.array([codes[cell] for cell in distinct])[inverse]


def _encoder(entry: Any, table: ParquetTable) -> Encoder:
    match entry:
        case [int(column), float() | None, None, None, 0] if 0 <= column < len(table.columns):
            return Encoder(*entry)
        case [int(column), None, list(cells), list(codes), int(levels)] if (
            0 <= column < len(table.columns)
            and 0 <= levels <= len(cells) == len(codes)
            and all(cell is None or type(cell) in (str, float) for cell in cells)
            and all(type(code) is float for code in codes)
            and not (levels and any(code % 1 or not 0 <= code < levels for code in codes))
        ):
            return Encoder(*entry)
    raise invalid("encodings")


def _column(entry: Any) -> Column:
    match entry:
        case [str() | None as field, dtype, int() | None as item] if item is None or item >= 0:
            if dtype is None:
                return Column(field, None, item)
            return Column(field, TEXT if dtype == TEXT.str else checked_dtype(dtype), item)
    raise invalid("fields")


class ParquetTable:
    """Reads the cells of a described table, by column. Only one of its parts is open at a time."""

    def __init__(self, fields: Fields) -> None:
        self._arrow = require("pyarrow", "parquet", f"reading {fields.name}")
        self.name, self.files = fields.name, fields.files
        self._folder = fields.get("folder", str) if fields.has("folder") else None
        self.columns = [_column(entry) for entry in fields.get("fields", list)]
        self._list_lengths = Counter(c.field for c in self.columns if c.item is not None)
        self._partitions = [checked(p, dict, "partitions") for p in fields.get("partitions", list)]
        self._range_index = fields.get("range_index", list)
        self._heights = [checked(h, list, "row_groups") for h in fields.get("row_groups", list)]
        self.rows, self._groups = 0, list[_RowGroup]()
        for part, heights in enumerate(self._heights):
            for number, height in enumerate(heights):
                rows = range(self.rows, self.rows + checked(height, int, "row_groups"))
                self._groups += [_RowGroup(part, number, rows)] if rows else []
                self.rows = rows.stop
        width = max(1, len(self.columns) - fields.get("index_columns", int))
        self.batch_rows = max(1, _BATCH_ENTRIES // width if self._list_lengths else self.rows)
        """How many rows to read at a time. A row group of lists may be far too large."""
        if (
            fields.shape != (self.rows, len(self.columns))
            or not len(self.files) == len(self._heights) == len(self._partitions)
            or self.rows > _MOST_BATCHES * self.batch_rows
            or [type(number) for number in self._range_index] != [int, int]
        ):
            raise invalid("table")
        self._opened: dict[int, Any] = {}
        self._cursor: tuple[Any, int, Any, Iterator[Any]] | None = None
        if len(self.files) == 1:  # a temporary copy must be opened before it is removed
            with self._reading(0):
                self._file(0)

    def edges(self) -> list[int]:
        """Where each row group or batch begins, and where the last one ends."""
        starts = (row for group in self._groups for row in group.rows[:: self.batch_rows])
        return [*starts, self.rows]

    def read(self, places: Sequence[int], rows: slice | None = None) -> list[Any]:
        """Read these columns, each as an array that has NaN or None for a null."""
        span, columns = range(self.rows)[rows or slice(None)], [self.columns[p] for p in places]
        fields = list(dict.fromkeys(column.field for column in columns))
        found: dict[str | None, list[Any]] = {field: [] for field in fields}
        first = bisect.bisect_right(self._groups, span.start, key=lambda group: group.rows.stop)
        last = bisect.bisect_left(self._groups, span.stop, key=lambda group: group.rows.start)
        for group in self._groups[first:last]:
            own = range(max(span.start, group.rows.start), min(span.stop, group.rows.stop))
            try:
                with self._reading(group.part):
                    for field, values in self._fields(group, fields, own):
                        found[field].append(values)
            finally:  # a change explains an error better than damage does
                self.files[group.part].check_unchanged(self.name)
        whole = {field: _concatenated(runs) for field, runs in found.items()}
        return [whole[c.field] if c.item is None else whole[c.field][:, c.item] for c in columns]

    def _reading(self, part: int) -> AbstractContextManager[None]:
        return damage_reported(part_name(self.name, self._folder, self.files[part]), "Parquet")

    def _file(self, part: int) -> Any:
        """Open a part, and close the one before it, as there may be thousands."""
        if part not in self._opened:
            file = open_part(self.files[part], self.name)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            if [group.num_rows for group in groups] != self._heights[part]:
                raise ValueError("its row groups are not those that were described")
            self._opened = {part: file}
        return self._opened[part]

    def _fields(
        self, group: _RowGroup, fields: list[str | None], rows: range
    ) -> Iterator[tuple[str | None, Any]]:
        partition = self._partitions[group.part]
        table = self._rows(group, [f for f in fields if f is not None and f not in partition], rows)
        for field in fields:
            if field in partition:
                value = math.nan if partition[field] is None else partition[field]
                yield field, np.full(len(rows), value, TEXT if isinstance(value, str) else None)
            elif field is not None:
                yield field, self._as_array(field, _joined(table[field]))
            else:
                start, step = self._range_index
                yield field, start + step * np.arange(rows.start, rows.stop)

    def _rows(self, group: _RowGroup, fields: list[str], rows: range) -> Any:
        """Read rows of one row group. A read that follows the last one carries on from there."""
        if not fields:
            return None
        key = group, fields
        if self._cursor is None or self._cursor[0] != key or self._cursor[1] > rows.start:
            file, height = self._file(group.part), min(self.batch_rows, len(group.rows))
            if file.remote:
                file.remote.fetch_ahead(
                    _column_spans(file.metadata.row_group(group.number), {*fields})
                )
            batches = file.iter_batches(height, [group.number], fields, use_threads=False)
            self._cursor = key, group.rows.start, [], batches
        (_, start, held, batches), self._cursor = self._cursor, None
        end = start + sum(map(len, held))
        while end < rows.stop:
            if (batch := next(batches, None)) is None:
                raise ValueError("it has fewer rows than its footer says")
            held, start = ([batch], end) if end <= rows.start else ([*held, batch], start)
            end += len(batch)
        table = self._arrow.Table.from_batches(held).slice(rows.start - start)
        if rows.stop < group.rows.stop:
            self._cursor = key, rows.stop, table.slice(len(rows)).to_batches(), batches
        return table.slice(0, len(rows))

    def _as_array(self, field: str, values: Any) -> Any:
        arrow, values = self._arrow, getattr(values, "storage", values)
        if arrow.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if (dtype := numpy_type(values.type)) is None:
            return self._as_matrix(field, values)
        if dtype.hasobject:
            if arrow.types.is_timestamp(values.type):
                values = values.cast(arrow.timestamp("us", values.type.tz), safe=False)
            return np.array(values.to_pylist(), dtype=object)
        if arrow.types.is_decimal(values.type):
            values = values.cast("string").cast("float64")  # a direct cast is not the nearest
        elif values.null_count and dtype.kind != "f":
            if dtype.itemsize == 8 and _is_rounded(values):
                return np.array(values.to_pylist(), dtype=object)
            values = values.cast("float64", safe=False)
        if values.null_count or dtype.kind == "b" or not len(values):
            return values.to_numpy(zero_copy_only=False)
        # Arrow's own conversion imports pandas, which takes a worker longer than most reading.
        return np.frombuffer(
            values.buffers()[1], dtype, len(values), values.offset * dtype.itemsize
        )

    def _as_matrix(self, field: str, lists: Any) -> Any:
        """Turn a field of lists into a matrix with a row for each list."""
        length = self._list_lengths[field]
        present = lists.drop_null()
        if is_spark_vector(lists.type):
            values = self._spark_matrix(field, present, length)
        else:
            self._check_lengths(field, _lengths(present) == length)
            values = self._as_array(field, present.flatten()).reshape(-1, length)
        if not lists.null_count:
            return values
        matrix = np.full((len(lists), length), math.nan)
        matrix[lists.is_valid().to_numpy(zero_copy_only=False)] = values
        return matrix

    def _spark_matrix(self, field: str, vectors: Any, length: int) -> Any:
        kinds, sizes, indices, lists = map(vectors.field, ("type", "size", "indices", "values"))
        is_sparse, counts = np.array(kinds.to_pylist()) == 0, _lengths(lists)
        stated = np.array(sizes.to_pylist(), dtype=np.float64)
        self._check_lengths(field, np.where(is_sparse, stated, counts) == length)
        rows = np.repeat(np.arange(len(vectors)), counts)
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        if is_sparse.any():
            own = indices.filter(self._arrow.array(is_sparse))
            self._check_lengths(field, _lengths(own) == counts[is_sparse])
            places[is_sparse[rows]] = own.flatten().to_numpy(zero_copy_only=False)
            self._check_lengths(field, (places >= 0) & (places < length))
        matrix = np.zeros((len(vectors), length))
        matrix[rows, places] = self._as_array(field, lists.flatten())
        return matrix

    def _check_lengths(self, field: str, fitting: Any) -> None:
        if not fitting.all():
            raise InputError(
                f"{self.name}: the lists in column {field[:40]!r} differ in length; "
                f"leave it out with --ignore {shlex.quote(field)}"
            )


def _lengths(lists: Any) -> Any:
    compute = require("pyarrow.compute", "parquet", "Parquet")
    return compute.list_value_length(lists).fill_null(0).to_numpy()
