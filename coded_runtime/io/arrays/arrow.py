"""The columns of a Parquet file, or of a folder of them, as pyarrow reads them."""

from __future__ import annotations

import bisect
import math
import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.names import listed, matches, quoted
from coded_runtime.io.source import InputFile, damage_reported

_BATCH_ENTRIES = 1 << 20
_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")


class Column(NamedTuple):
    name: str
    field: str
    dtype: np.dtype[Any] | None
    """Object for text and dates, and None for what no table can hold."""
    item: int | None = None
    """Its position in a field of lists."""


class _Group(NamedTuple):
    part: int
    number: int
    rows: range


def parquet_parts(folder: Path) -> list[Path]:
    """Its Parquet files, with part.2 before part.10. Writers start their own with _ or a dot."""
    parts = []
    for home, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        paths = (Path(home, name) for name in names if name[0] not in "._")
        parts += [path for path in paths if _is_parquet(path)]
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _is_parquet(path: Path) -> bool:
    if (named := path.suffix in (".parquet", ".parq", ".pq")) or not path.is_file():
        return named
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


class ArrowTable:
    """A list of numbers gives a column for each item. A pandas index comes after all others."""

    def __init__(self, source: InputFile, parts: list[Path], ignored: Sequence[str]) -> None:
        self._arrow = require("pyarrow", "parquet", f"reading {source.name}")
        self._source, self._parts = source, parts
        self._opened: dict[int, Any] = {}
        self._cursor: tuple[Any, int, Any, Iterator[Any]] | None = None
        self.groups: list[_Group] = []
        self.rows, schemas = 0, []
        for part in range(len(parts)):
            with self._reading(part):
                file = self._file(part)
                schemas.append(file.schema_arrow)
                for number in range(file.num_row_groups):
                    end = self.rows + file.metadata.row_group(number).num_rows
                    self.groups.append(_Group(part, number, range(self.rows, end)))
                    self.rows = end
        self.groups = [group for group in self.groups if group.rows]
        check_sparse(source.name, (self.rows, 1), 0)
        self._stored = set(schemas[0].names)
        self._schema, self._keys = self._unified(schemas)
        index = (schemas[0].pandas_metadata or {}).get("index_columns", [])
        fields = [field for field in self._schema if field.name not in index]
        self.columns = [c for f in fields for c in self._columns(f, ignored)]
        self.width = len(self.columns)
        """How many columns come before the index."""
        self._count = range(0)
        for level in index:
            if isinstance(level, str) and level in self._schema.names:
                self.columns += self._columns(self._schema.field(level), [level])
            elif isinstance(level, dict) and len(parts) == 1:
                self._count = range(level["start"], level["stop"], level["step"])
                if len(self._count) == self.rows:
                    self.columns.append(Column(str(level["name"] or ""), "", np.dtype(int)))
        self._lengths = Counter(c.field for c in self.columns if c.item is not None)
        self.height = max(1, _BATCH_ENTRIES // self.width) if self._lengths else self.rows
        """How many rows to read at a time. A row group of lists may be far too large."""

    def edges(self) -> list[int]:
        return [*(row for group in self.groups for row in group.rows[:: self.height]), self.rows]

    def read(self, places: Sequence[int], rows: slice | None = None) -> list[Any]:
        """Each is an array, which has NaN or None for a null."""
        span, columns = range(self.rows)[rows or slice(None)], [self.columns[p] for p in places]
        fields = list(dict.fromkeys(column.field for column in columns))
        found: dict[str, list[Any]] = {field: [] for field in fields}
        first = bisect.bisect_right(self.groups, span.start, key=lambda group: group.rows.stop)
        last = bisect.bisect_left(self.groups, span.stop, key=lambda group: group.rows.start)
        for group in self.groups[first:last]:
            own = range(max(span.start, group.rows.start), min(span.stop, group.rows.stop))
            with self._reading(group.part):
                for field, values in self._fields(group, fields, own):
                    found[field].append(values)
        whole = {f: np.concatenate(runs) if runs[1:] else runs[0] for f, runs in found.items()}
        return [whole[c.field] if c.item is None else whole[c.field][:, c.item] for c in columns]

    def kind(self, place: int) -> str:
        return str(self._schema.field(self.columns[place].field).type)[:60]

    def _reading(self, part: int) -> Any:
        inside = self._parts[part].relative_to(self._source.path)
        name = os.path.join(self._source.name, inside) if inside.name else self._source.name
        return damage_reported(InputFile(name, self._parts[part], None, None), "Parquet")

    def _file(self, part: int) -> Any:
        """Only the latest stays open, as there may be thousands."""
        if part not in self._opened:
            parquet = require("pyarrow.parquet", "parquet", "Parquet")
            file = parquet.ParquetFile(
                self._parts[part],
                page_checksum_verification=True,
                pre_buffer=False,
                buffer_size=1 << 16,
            )
            self._opened = {part: file}
        return self._opened[part]

    def _unified(self, schemas: list[Any]) -> tuple[Any, list[dict[str, Any]]]:
        """The fields of all parts, and the values that folders such as year=2020 give to each."""
        name, first = self._source.name, schemas[0].names
        if repeated := [field for field, times in Counter(first).items() if times > 1]:
            raise InputError(f"{name} has several columns named {quoted(repeated[0])}")
        for part, schema in zip(self._parts, schemas, strict=True):
            if odd := sorted(set(schema.names) ^ set(first)):
                raise InputError(
                    f"{name} is not one table: only one of {self._parts[0].name} and {part.name} "
                    f"has {listed(odd, 3)}"
                )
        if not self._source.path.is_dir():
            return schemas[0], [{}]
        datasets, home = require("pyarrow.dataset", "parquet", "Parquet"), str(self._source.path)
        hive = datasets.HivePartitioning.discover()
        found = datasets.dataset(
            [*map(str, self._parts)], partitioning=hive, partition_base_dir=home
        )
        keys = [datasets.get_partition_keys(f.partition_expression) for f in found.get_fragments()]
        extra = [field for field in found.schema if field.name not in first]
        plain = ([f.with_type(self._plain(f.type)) for f in [*s, *extra]] for s in schemas)
        try:
            every = [*map(self._arrow.schema, plain)]
            return self._arrow.unify_schemas(every, promote_options="permissive"), keys
        except self._arrow.ArrowException as error:
            raise InputError(f"{name} is not one table: {str(error)[:160]}") from None

    def _plain(self, kind: Any) -> Any:
        kind = getattr(kind, "storage_type", kind)
        return kind.value_type if self._arrow.types.is_dictionary(kind) else kind

    def _dtype(self, kind: Any) -> np.dtype[Any] | None:
        types = self._arrow.types
        if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
            empty: NDArray[Any] = self._arrow.array([], kind).to_numpy(zero_copy_only=False)
            return empty.dtype
        if types.is_decimal(kind):
            return np.dtype(np.float64)
        return None if types.is_nested(kind) else np.dtype(object)

    def _columns(self, field: Any, ignored: Sequence[str]) -> list[Column]:
        kind, name = self._plain(field.type), field.name
        whole = [
            Column("" if _UNNAMED_INDEX.fullmatch(name) else name.strip(), name, self._dtype(kind))
        ]
        if not hasattr(kind, "value_type") or any(matches(each, [name]) for each in ignored):
            return whole
        if (dtype := self._dtype(kind.value_type)) is None or dtype.hasobject:
            return whole
        length = getattr(kind, "list_size", None) or next(self._each_length(name), 0)
        check_sparse(self._source.name, (1, 8 * length), 0)
        return [Column(f"{name}[{item}]", name, dtype, item) for item in range(length)] or whole

    def _each_length(self, field: str) -> Iterator[int]:
        for group in self.groups:
            with self._reading(group.part):
                for batch in self._file(group.part).iter_batches(16, [group.number], [field]):
                    yield from map(len, filter(None, batch[field].to_pylist()))

    def _fields(self, group: _Group, fields: list[str], rows: range) -> Iterator[tuple[str, Any]]:
        stored = self._stored
        table = self._rows(group, [field for field in fields if field in stored], rows)
        for field in fields:
            if field in stored:
                yield field, self._as_array(field, table[field].combine_chunks())
            elif field:
                yield field, np.full(len(rows), self._keys[group.part].get(field))
            else:
                count = self._count[rows.start : rows.stop]
                yield field, np.arange(count.start, count.stop, count.step)

    def _rows(self, group: _Group, fields: list[str], rows: range) -> Any:
        """A read that follows the last one carries on from there."""
        if not fields:
            return None
        key = group, fields
        if self._cursor is None or self._cursor[0] != key or self._cursor[1] > rows.start:
            file, height = self._file(group.part), min(self.height, len(group.rows))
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
        if (dtype := self._dtype(values.type)) is None:
            return self._as_matrix(field, values)
        if dtype.hasobject:
            if arrow.types.is_timestamp(values.type):
                values = values.cast(arrow.timestamp("us", values.type.tz), safe=False)
            return np.array(values.to_pylist(), dtype=object)
        if arrow.types.is_decimal(values.type):
            values = values.cast("string").cast("float64")  # a direct cast is not the nearest
        elif values.null_count and dtype.kind != "f":
            values = values.cast("float64", safe=False)
        return values.to_numpy(zero_copy_only=False)

    def _as_matrix(self, field: str, lists: Any) -> Any:
        length = self._lengths[field]
        present = lists.drop_null()
        compute = require("pyarrow.compute", "parquet", "Parquet")
        if (compute.list_value_length(present).to_numpy() != length).any():
            raise InputError(
                f"{self._source.name}: the lists in column {quoted(field)} differ in length; "
                f"leave it out with --ignore {shlex.quote(field)}"
            )
        values = self._as_array(field, present.flatten()).reshape(-1, length)
        if not lists.null_count:
            return values
        matrix = np.full((len(lists), length), math.nan)
        matrix[lists.is_valid().to_numpy(zero_copy_only=False)] = values
        return matrix
