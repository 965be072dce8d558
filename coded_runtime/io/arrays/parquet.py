"""Describe a Parquet file or folder: its columns, their roles, and how they are encoded."""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, cast
from urllib.parse import unquote

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.input_files import InputFile, in_natural_order
from coded_runtime.io.memory import check_sparse
from coded_runtime.io.names import listed, matches, quoted
from coded_runtime.io.options import ReadOptions, Wanted, before_transposing
from coded_runtime.io.schema import Encoding
from coded_runtime.io.table import Annotated, Columnar, Declared, Table
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.columnar import as_grid, frame_grid
from coded_runtime.io.tables.encoder import Anomalies, Cells
from coded_runtime.io.tables.roles import with_frame_roles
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
    is_spark_vector,
    numpy_type,
    open_part,
    part_name,
)
from coded_runtime.store.sources.registry import open_source
from coded_runtime.store.sources.urls import joined

logger = logging.getLogger(__name__)

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9]\d{0,9}")  # a code such as 02139 is text
_MIDNIGHT = re.compile(r"(?<=^\d{4}-\d\d-\d\d) 00:00:00(\.0+)?$")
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
    frame = layout.frame(stored.table)
    if wanted.receiver and not options.samples_in_columns:
        values: Any = ChunkedMatrix.of(stored.select(np.arange(layout.width)), file)
        return UnreadParquet(file, values, frame=frame)
    frame, features = with_frame_roles(frame, *before_transposing(options, wanted))
    large = options.leaves_on_disk((layout.rows, len(features)))
    if large and wanted.vector and 1 not in (layout.rows, len(features)):
        raise InputError(f"{file} has {len(features)} columns; choose one with --target")
    aside = {place for name in wanted.aside for place in matches(name, frame.names)}
    numbers = [
        place
        for place in features
        if layout.columns[place].dtype != TEXT and place not in frame.declared
    ]
    recoded = options.missing or options.categorical or options.samples_in_columns
    if wanted.vector or recoded or not large or {*features} - {*numbers} - aside:
        grid = frame_grid(frame, [frame.label, *frame.keys, frame.target], features)
        return (
            grid
            if stored.description is None
            else ParquetGrid(**vars(grid), description=stored.description)
        )
    values = ChunkedMatrix.of(stored.select(np.array(numbers, np.intp)), "the matrix")
    values.source.names = [layout.names[place] for place in numbers]
    return Annotated(file, values, values.names, places=numbers, frame=frame)


def parquet_parts(folder: InputFile) -> list[Location]:
    """List a folder's Parquet files, with part.2 before part.10.

    Names that start with _ or a dot are skipped. Any other file that is left out gets a notice,
    or is an error if it looks like a part.
    """
    if listing := folder.listing:
        paths = in_natural_order(path for path in listing if _is_shown(*path.split("/")))
        files = [Location(joined(folder.name, path), listing[path]) for path in paths]
    else:
        files = [*map(Location.of, in_natural_order(_files_under(folder)))]
    parts = [file for file in files if _is_parquet(file)]
    others = sorted({file.address for file in files} - {part.address for part in parts})
    if parts and others:
        forms = {_form(part.address) for part in parts}
        start = len(folder.name if listing else str(folder.path.absolute()))
        names = [other[start:].lstrip("/") for other in others]
        if lost := [name for name in names if _form(name) in forms]:
            raise InputError(f"{folder.name}: its part {quoted(lost[0])} is empty or damaged")
        logger.warning("%s: left out %s, as it is not Parquet", folder.name, listed(names, 3))
    return parts


def _files_under(folder: InputFile) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}")

    for home, folders, names in os.walk(folder.path, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if _is_shown(name, "file")]
        for path in (os.path.join(home, name) for name in names if _is_shown(name)):
            try:
                os.stat(path)  # a link may have led to a part, or to a folder of them
            except OSError as error:
                refuse(error)
            yield path


def _form(path: str) -> str:
    """A file's name without the numbers and ids in which the parts of one table differ."""
    return re.sub(r"[\da-f-]*\d[\da-f-]*", "0", os.path.basename(path))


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
        found.append({k: None if v == _NO_PARTITION else _MIDNIGHT.sub("", v) for k, v in pairs})
    for key in dict.fromkeys(key for own in found for key in own):
        values = [own.setdefault(key, None) for own in found]
        if all(_WHOLE.fullmatch(v) and abs(int(v)) < 2**31 for v in values if v is not None):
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
        self._is_regrouped = False
        self._partial: dict[str, str] = {}
        """For each field that some part lacks, the words that say so."""
        self._schema, partitions = self._unified(schemas)
        pandas = [schema.pandas_metadata or {} for schema in schemas]
        index = [*pandas[0].get("index_columns", [])]
        index += [n for n in self._partial if _UNNAMED_INDEX.fullmatch(n) and n not in index]
        self._categories = {f.name for f in schemas[0] if self._arrow.types.is_dictionary(f.type)}
        self._categories.update(
            each.get("field_name")
            for each in pandas[0].get("columns", [])
            if each.get("pandas_type") == "categorical"
        )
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

    def frame(self, table: ParquetTable) -> Columnar:
        """The table with its columns' types, to be read from ``table``."""
        declared, unusable, counter = {}, {}, None
        for place, (field, dtype, item) in enumerate(self.columns):
            if field is None:
                counter = place
            elif dtype is None:
                kind = str(self._schema.field(field).type)[:60]
                unusable[place] = self._partial.get(field, f"holds {kind}")
            elif field in self._categories and item is None:
                declared[place] = Declared.CATEGORIES
            elif dtype == TEXT:
                declared[place] = Declared.TEXT
        return Columnar(
            self._name,
            self.rows,
            self.names,
            table.read,
            declared=declared,
            regrouped=self._is_regrouped,
            width=self.width,
            unusable=unusable,
            counter=counter,
            edges=table.edges(),
        )

    @contextmanager
    def _opened(self, part: Location) -> Iterator[Any]:
        with damage_reported(part_name(self._name, self._folder, part), "Parquet"):
            yield open_part(part, self._name)

    def _unified(self, schemas: list[Any]) -> tuple[Any, list[dict[str, Any]]]:
        """The common schema, and the values that folders such as year=2020 give to each part."""
        name, first = self._name, schemas[0].names
        if repeated := [field for field, times in Counter(first).items() if times > 1]:
            raise InputError(f"{name} has several columns named {quoted(repeated[0])}")
        if self._folder is None:
            return schemas[0], [{}]
        found = _partitions(self._folder, self._files) if self._folder else [{}] * len(schemas)
        for part, schema in zip(self._files, schemas, strict=True):
            for field in set(schema.names) ^ set(first):
                one, other = (os.path.basename(each.address) for each in (self._files[0], part))
                self._partial.setdefault(field, f"is in only one of {one} and {other}")
        self._is_regrouped = any(own != found[0] for own in found)
        # A key that the files hold too is read from them, where it has its own type.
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
        whole = [(shown, Column(name, None if name in self._partial else numpy_type(kind)))]
        items = kind.field("values").type if is_spark_vector(kind) else kind
        is_used = name not in self._partial and not any(matches(each, [name]) for each in ignored)
        if not (hasattr(items, "value_type") and is_used):
            return whole
        if (dtype := numpy_type(items.value_type)) is None or dtype.hasobject:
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
                        if isinstance(first, dict):  # only a sparse vector states its size
                            return int(first["size"] or len(first["values"] or ()))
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

    frame: Columnar


def describe_features(grid: ParquetGrid, table: Table) -> Callable[[], Description]:
    """Return a function that describes the features which ``as_samples`` has made of ``grid``.

    The function reads the columns with text or gaps again, so nothing is spent unless it is called.
    """
    encodings = table.schema.columns or (Encoding(""),) * len(grid.features)
    special = grid.text_columns | grid.categorical | grid.declared.keys()
    features = [
        (grid.in_file(c), each if c in special else None)
        for c, each in zip(grid.features, encodings, strict=True)
    ]
    rows = (grid.numbers - 1)[slice(None) if table.kept is None else table.kept]
    return partial(_describe_encoded, grid.description, features, rows)


def _describe_encoded(
    stored: Description, features: list[tuple[int, Encoding | None]], rows: Indices
) -> Description:
    table = _open(stored).table
    encodings = [list(_encoder(table, place, column, rows)) for place, column in features]
    return stored | {"encodings": encodings, "kept_rows": packed_indices(rows)}


def _encoder(table: ParquetTable, place: int, column: Encoding | None, rows: Indices) -> Encoder:
    """Encode each distinct cell of these rows once, so that a worker has only to look them up."""
    if column is None or (column.is_number and table.columns[place].dtype != TEXT):
        return Encoder(place, column.fill if column else None)
    cells = table.read([place])[0][rows]
    distinct, inverse = distinct_cells(cells, table.columns[place])
    examples = cells[np.unique(inverse, return_index=True)[1]]
    grid = as_grid(table.name, range(len(examples)), 1, [examples])
    values = Cells(grid, 0).encoded(column, Anomalies())
    values[np.isnan(values)] = column.fill or 0.0
    levels = len(column.levels) if column.form == "categories" else 0
    return Encoder(place, None, distinct, values.tolist(), levels)


def _open(description: Description) -> ParquetSource:
    return cast(ParquetSource, open_source(description))
