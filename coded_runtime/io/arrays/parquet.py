"""Describe a Parquet file or folder: its columns, their roles, and how they are encoded."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast
from urllib.parse import unquote

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.input_files import InputFile, in_natural_order
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.names import column_argument, listed, matches, quoted
from coded_runtime.io.options import ReadOptions, Wanted, before_transposing
from coded_runtime.io.table import Annotated, Frame, Table
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.columnar import as_grid, frame_grid
from coded_runtime.io.tables.features import mean_of_known
from coded_runtime.io.tables.kinds import Kind, read_column
from coded_runtime.io.tables.roles import with_roles
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.sources.description import Description, describe, packed_indices
from coded_runtime.store.sources.locations import Location, damage_reported
from coded_runtime.store.sources.parquet_source import (
    TEXT,
    Column,
    Encoder,
    ParquetSource,
    ParquetTable,
    distinct_cells,
    numpy_type,
    open_part,
    part_name,
)
from coded_runtime.store.sources.registry import open_source
from coded_runtime.store.sources.urls import joined

_JUDGED_ROWS = 1 << 16
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")


def read_parquet(
    source: InputFile, parts: list[Location], options: ReadOptions, wanted: Wanted
) -> Table | CellGrid:
    """Read a table from its ``parts``. A large one of numbers stays on its disk."""
    file = source.name
    if source.part is not None:
        raise InputError(f"{file} has no sheets or variables; drop ':{source.part}'")
    with damage_reported(source.name, "Parquet"):
        layout = ParquetLayout(source, parts, options.ignore)
    if not layout.rows or not layout.width:
        raise InputError(f"{file} holds no rows of data")
    stored = _open(layout.description)
    frame = Frame(file, layout.rows, layout.names, stored.table.read)
    if wanted.receiver and not options.samples_in_columns:
        values: Any = ChunkedMatrix.of(stored.select(np.arange(layout.width)), file)
        return UnreadParquet(file, values, frame=frame, layout=layout, cells=stored.table)
    frame, features = _with_roles(layout, stored.table, frame, *before_transposing(options, wanted))
    large = options.leaves_on_disk((layout.rows, len(features)))
    if large and wanted.vector and 1 not in (layout.rows, len(features)):
        raise InputError(f"{file} has {len(features)} columns; choose one with --target")
    aside = {place for name in wanted.aside for place in matches(name, frame.names)}
    numbers = [place for place in features if layout.columns[place].dtype != TEXT]
    recoded = options.missing or options.categorical or options.samples_in_columns
    if wanted.vector or recoded or not large or {*features} - {*numbers} - aside:
        grid = frame_grid(frame, [frame.label, *frame.keys, *features, frame.target], features)
        return (
            grid
            if stored.description is None
            else ParquetGrid(**vars(grid), description=stored.description)
        )
    values = ChunkedMatrix.of(stored.select(np.array(numbers, np.intp)), "the matrix")
    values.source.names = [layout.names[place] for place in numbers]
    return Annotated(file, values, values.names, places=numbers, frame=frame)


def _with_roles(
    layout: ParquetLayout, table: ParquetTable, frame: Frame, options: ReadOptions, wanted: Wanted
) -> tuple[Frame, list[int]]:
    """Give a frame its label, keys and target. Return it, and the positions of its features."""
    usable = [column.dtype is not None for column in layout.columns]
    # Roles depend on the names and on the first column alone, which can stand in for the others.
    rows = range(min(frame.rows, _JUDGED_ROWS))
    cells = table.read([0], slice(len(rows))) if usable[0] else [np.zeros(len(rows))]
    first, names = as_grid(frame.file, rows, 1, cells), frame.names[: layout.width]
    values = np.broadcast_to(first.values, (len(rows), layout.width))
    outline = replace(first, values=values, names=names, text_columns=frozenset())
    ignore = (name for name in options.ignore if not matches(name, frame.names[layout.width :]))
    roles = with_roles(outline, replace(options, ignore=tuple(ignore)), wanted)
    for place in [*roles.features, roles.target]:
        if place is not None and not usable[place]:
            raise InputError(
                f"{frame.file}: column {quoted(names[place])} holds {layout.type_name(place)}; "
                f"leave it out with --ignore {column_argument(place, names)}"
            )
    index = [place for place in range(layout.width, len(usable)) if usable[place]]
    stored = [place for place in index if layout.columns[place].field is not None]
    label = next(iter(stored[::-1]), roles.label)
    label = next(iter(index), None) if label is None else label
    keys = [place for place in [*index, *roles.keys] if usable[place]]
    return replace(frame, label=label, keys=keys, target=roles.target), roles.features


def parquet_parts(folder: InputFile) -> list[Location]:
    """List a folder's Parquet files, with part.2 before part.10.

    Names that start with _ or a dot are skipped.
    """
    if listing := folder.listing:
        paths = (path for path in listing if _is_shown(*path.split("/")))
        found = (Location(joined(folder.name, p), listing[p]) for p in in_natural_order(paths))
        return [part for part in found if _is_parquet(part)]
    addresses = []
    for home, folders, names in os.walk(folder.path, followlinks=True):
        folders[:] = [name for name in folders if _is_shown(name, "file")]
        addresses += [os.path.join(home, name) for name in names if _is_shown(name)]
    return [part for part in map(Location.of, in_natural_order(addresses)) if _is_parquet(part)]


def _is_shown(*path: str) -> bool:
    *folders, name = path
    return name[:1] not in "._" and all(each[:1] not in "._" or "=" in each for each in folders)


def _is_parquet(part: Location) -> bool:
    if part.address.endswith((".parquet", ".parq", ".pq")):
        return True
    if not (part.identity if part.is_remote else os.path.isfile(part.address)):
        return False
    with part.openable() if part.is_remote else open(part.address, "rb") as file:
        return bool(file.read(4) == b"PAR1")


def _partitions(folder: str, parts: Sequence[Location]) -> list[dict[str, Any]]:
    """The values that folders such as year=2020 give to each part, as Hive writes them."""
    found: list[dict[str, Any]] = []
    for part in parts:
        inside = part.address.removeprefix(folder)
        *names, _ = (unquote(inside) if folder[:4].lower() == "http" else inside).split("/")
        pairs = (map(unquote, name.split("=", 1)) for name in names if "=" in name)
        found.append({key: None if value == _NO_PARTITION else value for key, value in pairs})
    for key in dict.fromkeys(key for own in found for key in own):
        values = [own.setdefault(key, None) for own in found]
        if all(
            re.fullmatch(r"-?\d{1,10}", v) and abs(int(v)) < 2**31 for v in values if v is not None
        ):
            for own in found:
                own[key] = None if own[key] is None else int(own[key])
    return found


class ParquetLayout:
    """Reads the footers of a table's parts, and finds its columns and its ``description``.

    A list of numbers gives a column for each item. A pandas index comes after all other columns.
    """

    def __init__(self, source: InputFile, parts: list[Location], ignored: Sequence[str]) -> None:
        self._arrow = require("pyarrow", "parquet", f"reading {source.name}")
        self._name, self._files = source.name, parts
        self._folder = "" if parts[1:] else None
        """It is empty for a list of files."""
        if source.listing or source.path.is_dir():
            self._folder = source.name if source.listing else str(source.path.absolute())
        schemas, row_groups = [], []
        for part in self._files:
            with self._opened(part) as file:
                schemas.append(file.schema_arrow)
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                row_groups.append([group.num_rows for group in groups])
        self.rows = sum(map(sum, row_groups))
        check_sparse(source.name, (self.rows, 1), 0)
        self._schema, partitions = self._unified(schemas)
        index = (schemas[0].pandas_metadata or {}).get("index_columns", [])
        fields = [field for field in self._schema if field.name not in index]
        named = [column for field in fields for column in self._columns(field, ignored)]
        self.width = len(named)
        """How many columns come before the index."""
        counted = range(0)
        for level in index:
            if isinstance(level, str) and level in self._schema.names:
                named += self._columns(self._schema.field(level), [level])
            elif isinstance(level, dict) and len(parts) == 1:
                counted = range(level["start"], level["stop"], level["step"])
                if len(counted) == self.rows:
                    named.append((str(level["name"] or ""), Column(None, np.dtype(int))))
        self.names, self.columns = [name for name, _ in named], [column for _, column in named]
        self.description = describe(
            "parquet",
            source.name,
            self._files,
            (self.rows, len(named)),
            folder=self._folder,
            row_groups=row_groups,
            partitions=partitions,
            fields=[[f, None if dtype is None else dtype.str, i] for f, dtype, i in self.columns],
            index_columns=len(named) - self.width,
            range_index=[counted.start, counted.step],
        )

    def type_name(self, place: int) -> str:
        """The Arrow type of a column, as a message shows it."""
        return str(self._schema.field(self.columns[place].field).type)[:60]

    @contextmanager
    def _opened(self, part: Location) -> Iterator[Any]:
        with damage_reported(part_name(self._name, self._folder, part), "Parquet"):
            yield open_part(part, self._name)

    def _unified(self, schemas: list[Any]) -> tuple[Any, list[dict[str, Any]]]:
        """The common schema, and the values that folders such as year=2020 give to each part."""
        name, first = self._name, schemas[0].names
        if repeated := [field for field, times in Counter(first).items() if times > 1]:
            raise InputError(f"{name} has several columns named {quoted(repeated[0])}")
        for part, schema in zip(self._files, schemas, strict=True):
            if odd := sorted(set(schema.names) ^ set(first)):
                one, other = (os.path.basename(each.address) for each in (self._files[0], part))
                raise InputError(
                    f"{name} is not one table: only one of {one} and {other} has {listed(odd, 3)}"
                )
        if self._folder is None:
            return schemas[0], [{}]
        found = _partitions(self._folder, self._files) if self._folder else [{}] * len(schemas)
        keys = [{key: own[key] for key in found[0] if key not in first} for own in found]
        is_text = {key: any(isinstance(own[key], str) for own in keys) for key in keys[0]}
        extra = [self._arrow.field(k, "string" if text else "int32") for k, text in is_text.items()]
        plain = ([f.with_type(self._plain(f.type)) for f in [*s, *extra]] for s in schemas)
        try:
            every = [*map(self._arrow.schema, plain)]
            return self._arrow.unify_schemas(every, promote_options="permissive"), keys
        except self._arrow.ArrowException as error:
            raise InputError(f"{name} is not one table: {str(error)[:160]}") from None

    def _plain(self, kind: Any) -> Any:
        """The type of the values in an extension type or a dictionary."""
        kind = getattr(kind, "storage_type", kind)
        return kind.value_type if self._arrow.types.is_dictionary(kind) else kind

    def _columns(self, field: Any, ignored: Sequence[str]) -> list[tuple[str, Column]]:
        """The columns that one field gives, with their names."""
        kind, name = self._plain(field.type), field.name
        shown = "" if _UNNAMED_INDEX.fullmatch(name) else name.strip()
        whole = [(shown, Column(name, numpy_type(kind)))]
        if not hasattr(kind, "value_type") or any(matches(each, [name]) for each in ignored):
            return whole
        if (dtype := numpy_type(kind.value_type)) is None or dtype.hasobject:
            return whole
        length = getattr(kind, "list_size", None) or self._first_length(name)
        check_sparse(self._name, (1, 8 * length), 0)
        return [(f"{name}[{item}]", Column(name, dtype, item)) for item in range(length)] or whole

    def _first_length(self, field: str) -> int:
        """The length of the first list in a field that is neither null nor empty, or else 0."""
        for part in self._files:
            with self._opened(part) as file:
                for batch in file.iter_batches(16, columns=[field]):
                    if first := next(filter(None, batch[field].to_pylist()), None):
                        return len(first)
        return 0


@dataclass(frozen=True, kw_only=True)
class ParquetGrid(CellGrid):
    """The cells of a Parquet table that has been loaded, as it is small or has text or gaps."""

    description: Description
    """The description of all the table's columns, as they are stored."""


@dataclass(frozen=True, kw_only=True)
class UnreadParquet(Annotated):
    """A Parquet table whose receiver will choose among the columns, and read them itself."""

    layout: ParquetLayout
    cells: ParquetTable


def describe_features(grid: ParquetGrid, kept: Indices | None) -> Callable[[], Description]:
    """Return a function that describes the features which ``as_samples`` makes of ``grid``.

    The function reads the columns with text or gaps again, so nothing is spent unless it is called.
    """
    special = grid.text_columns | grid.categorical
    features = [(grid.in_file(c), c in special, c in grid.categorical) for c in grid.features]
    return partial(_describe_encoded, grid.description, features, grid.numbers - 1, kept)


def _describe_encoded(
    stored: Description, features: list[tuple[int, bool, bool]], rows: Indices, kept: Indices | None
) -> Description:
    table, used = _open(stored).table, slice(None) if kept is None else kept
    encoders = [
        _encoder(table, place, categorical, rows, used) if special else Encoder(place)
        for place, special, categorical in features
    ]
    encodings = [list(encoder) for encoder in encoders]
    return stored | {"encodings": encodings, "kept_rows": packed_indices(rows[used])}


def _encoder(
    table: ParquetTable, place: int, categorical: bool, rows: Indices, used: slice | Indices
) -> Encoder:
    """A column's kind is settled by the ``rows``, and its levels and mean by the ``used`` ones."""
    (cells,) = table.read([place])
    grid = as_grid(table.name, range(table.rows), 1, [cells]).take(rows)
    column = read_column(replace(grid, categorical=frozenset([0] if categorical else [])), 0)
    values, levels = column.values[used], 0
    if column.kind == Kind.CATEGORIES:
        present, codes = np.unique(values, return_inverse=True)  # gaps are the last level
        values, levels = codes.astype(np.float64), len(present)
    else:
        fill = mean_of_known(values)
        if column.kind == Kind.NUMBERS and table.columns[place].dtype != TEXT:
            return Encoder(place, fill)
        values = np.where(np.isnan(values), fill, values)
    distinct, inverse = distinct_cells(cells[rows[used]], table.columns[place])
    meanings = np.empty(len(distinct))
    meanings[inverse] = values
    return Encoder(place, None, distinct, meanings.tolist(), levels)


def _open(description: Description) -> ParquetSource:
    return cast(ParquetSource, open_source(description))
