"""Read a problem's data from users' files. docs/files.md describes what is accepted."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from coded_runtime.arrays import Array, DenseOrSparse, is_sparse
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.parquet import ParquetGrid, describe_features
from coded_runtime.io.arrays.selection import flattened
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.deferred import DeferredSparse, materialised
from coded_runtime.io.formats import read_table
from coded_runtime.io.frames import computed_together, numeric_names
from coded_runtime.io.genetics.study import read_study
from coded_runtime.io.names import column_argument, listed, matches, quoted
from coded_runtime.io.options import DEFAULTS, ReadOptions, Wanted, refuse_covariates
from coded_runtime.io.schema import Encoding, Schema
from coded_runtime.io.several_files import Files
from coded_runtime.io.table import Annotated, Aside, Table
from coded_runtime.io.tables.cell_grid import CellGrid, as_word
from coded_runtime.io.tables.cells import is_number
from coded_runtime.io.tables.columnar import as_grid, frame_grid
from coded_runtime.io.tables.features import as_numbers, as_samples, as_vector
from coded_runtime.io.tables.labels import (
    align_to_names,
    align_to_rows,
    has_plink_ids,
    order_of_names,
    row_labels,
)
from coded_runtime.io.tables.numeric_header import (
    resolve_header,
    resolve_header_by_length,
    resolve_header_by_target,
    resolve_header_of_square,
    under_header_flag,
)
from coded_runtime.io.tables.roles import (
    align_target,
    find_column,
    set_aside,
    with_categories,
    with_roles,
)
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.matrices.intake import description_of
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.registry import open_source

__all__ = [
    "NamedMatrix",
    "Quadratic",
    "ReadOptions",
    "Regression",
    "read_matrix",
    "read_quadratic",
    "read_regression",
    "read_vector",
]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class NamedMatrix:
    """A dense or CSR matrix, with its columns' names if the file has any."""

    values: DenseOrSparse
    names: list[str] | None
    labels: dict[str, list[str]] | None = None
    """The columns that identify its rows, by their names, if they were asked for."""
    _describe: Callable[[], Description] | None = field(default=None, repr=False, compare=False)
    schema: Schema = field(default_factory=Schema, repr=False)


@dataclass(frozen=True)
class Regression:
    """One row of ``features`` and one entry of ``target`` for each sample."""

    features: DenseOrSparse
    target: Array
    names: list[str] | None
    schema: Schema = field(default_factory=Schema)
    aside: dict[str, Aside] = field(default_factory=dict)
    places: list[int] | None = None
    """Where each column of the schema stood in the file."""
    _describe: Callable[[], Description] | None = field(default=None, repr=False, compare=False)

    @property
    def covariates(self) -> range:
        """The features that follow PLINK genotypes, and that are not meant to be penalised."""
        variants = sum(column.form == "genotype" for column in self.schema.columns or ())
        return range(variants, self.features.shape[1] if variants else 0)

    def features_of(self, file: str, name: str) -> range:
        """The features that came from a column, given by name or by number.

        A feature's own name also works.
        """
        if len(named := matches(name, self.names or ())) == 1:
            return range(named[0], named[0] + 1)
        columns = self.schema.columns or (Encoding(""),) * self.features.shape[1]
        places = self.places or range(len(columns))
        if (found := find_column(file, name, [column.name for column in columns], places)) is None:
            raise InputError(f"{file}: column {quoted(name)} is not among the features")
        start = sum(column.features for column in columns[:found])
        return range(start, start + columns[found].features)


@dataclass(frozen=True)
class Quadratic:
    """The matrix H and the vector h of the objective x'Hx/2 + h'x."""

    quadratic: DenseOrSparse
    linear: Array
    names: list[str] | None


def features_description(data: Regression | NamedMatrix) -> Description | None:
    """The description from which a worker could read the same matrix, or None if it could not.

    Unlike ``description_of``, it also covers a Parquet table that has been encoded in memory.
    """
    if data._describe is not None:
        return data._describe()
    return description_of(data.features if isinstance(data, Regression) else data.values)


def features_for_workers(data: Regression | NamedMatrix, read_on: str, local: bool) -> Any:
    """The matrix to solve on. A Parquet table that was encoded in memory gives way to its source.

    That pays if it is large and dense, and the workers would otherwise be sent it over a network.
    """
    values = data.features if isinstance(data, Regression) else data.values
    pays = read_on == "auto" and not local and is_large(values.shape) and not is_sparse(values)
    if data._describe is None or not (pays or read_on == "workers"):
        return values
    return ChunkedMatrix.of(cast(Any, open_source(features_description(data))), "the matrix")


def frame_schema(frame: Any) -> Schema:
    """How a solve makes features of a data frame. One of numbers alone is fitted as it is."""
    if (names := numeric_names(frame)) is None:
        return read_matrix(frame).schema
    return Schema(tuple(map(Encoding, names)))


def read_matrix(
    path: Files,
    options: ReadOptions = DEFAULTS,
    *,
    target: str | None = None,
    names: Sequence[str] | None = None,
    labelled: bool = False,
) -> NamedMatrix:
    """Read one matrix, without the column ``target`` if one is named.

    With ``names``, its columns belong to these variables, and are put in their order by name.
    """
    wanted = Wanted(target=target, samples=names is None)
    table = read_table(path, options, wanted)
    if isinstance(table, CellGrid):
        table = with_roles(resolve_header(table), options, wanted)
    labels = row_labels(table) if labelled else None
    describe = None
    if names is None:
        table = _samples(table, None, options, {})
        describe = table.describe
        if labels and table.kept is not None:
            labels = {name: [cells[row] for row in table.kept] for name, cells in labels.items()}
    elif isinstance(stored := cast(Any, table.values), DeferredSparse):
        table = replace(table, values=stored.matrix().array().tocsr())  # constraints are held whole
    elif isinstance(table, CellGrid):
        ours = [table.name(column) for column in table.features]
        order = order_of_names(table.file, ours, "the variables", names) if table.names else None
        if order is not None and len(order) == len(ours):
            table = replace(table, features=[table.features[i] for i in order])
        table = as_numbers(table)
    values = materialised(table.values, options.for_hosts)
    assert isinstance(table, Table)
    return NamedMatrix(values, table.names, labels, describe, table.schema)


def read_vector(
    path: Files,
    options: ReadOptions = DEFAULTS,
    *,
    length: int | None = None,
    names: Sequence[str] | None = None,
) -> Array:
    """Read one row or column, which may hold infinities as bounds do.

    ``length``, if given, is checked, and settles whether a first number is a header. If the
    entries have labels, they are put in the order of the variables' ``names``.
    """
    vector = _read_column(path, options, Wanted(vector=True, allow_infinity=True))
    vector = under_header_flag(vector, options, length)
    reason = f"{length} values are needed"
    if length is not None:
        vector = resolve_header_by_length(vector, length, reason)
    vector = align_to_names(vector, names, "the variables")
    if length is not None:
        _check_length(vector, length, reason)
    return as_vector(vector, allow_infinity=True)


def read_regression(
    matrix_path: Files,
    target_path: FilePath | None = None,
    *,
    target: str | None = None,
    options: ReadOptions = DEFAULTS,
    aside: Mapping[str, str] | None = None,
    labels: Collection[str] = (),
) -> Regression:
    """Read features and a target: from two files, or from one that holds both.

    A data frame may stand for either file.

    ``target`` names a column or variable: of ``target_path`` if that is given. ``aside`` names
    columns of the matrix's file that are not to be fitted, as in ``{"weights": "w"}``. They come
    back under the same keys, and a gap in one counts as a gap in the target. Those whose keys are
    among ``labels`` may hold text, and come back as a code for each label.
    """
    matrix_path, target_path = computed_together(matrix_path, target_path)
    named = aside or {}
    spelt = tuple(name for role, name in named.items() if role in labels)
    wanted = Wanted(samples=True, aside=tuple(named.values()), labels=spelt)
    if target_path is None:
        wanted = replace(wanted, target=target, with_target=True)
    matrix = read_table(matrix_path, options, wanted)
    # A folder that was encoded from genotypes has their ids.
    if isinstance(matrix, Annotated) and has_plink_ids(matrix.frame):
        return _regression(
            read_study(matrix, target_path, target, options, aside or {}, labels), options
        )
    refuse_covariates(matrix.file, options)
    if target_path is None:
        matrix, vector = _with_target(matrix, options, wanted), None
    else:
        vector = _read_column(target_path, options, Wanted(True, target, samples=True))
        if matrix.target is not None:
            logger.warning("%s holds a target, but that of %s is fitted", matrix.file, vector.file)
        vector = _under_header_flag(vector, matrix, options)
        if isinstance(matrix, CellGrid):
            matrix = with_roles(resolve_header_by_target(matrix, vector), options, Wanted())
        vector = resolve_header_by_length(
            vector, matrix.rows, f"{matrix.file} has {matrix.rows} rows"
        )
        matrix, vector = align_target(matrix, vector, options)
        _check_target_is_no_feature(matrix, vector)
        vector = _with_blank_rows(vector, matrix.rows)
        _check_pair(matrix, vector, samples=True)
    return _regression(_samples(matrix, vector, options, aside or {}, labels), options)


def _regression(table: Table, options: ReadOptions) -> Regression:
    assert table.target is not None
    return Regression(
        materialised(table.values, options.for_hosts),
        table.target,
        table.names,
        table.schema,
        table.aside,
        table.places,
        table.describe,
    )


def read_quadratic(
    matrix_path: Files, linear_path: Files, options: ReadOptions = DEFAULTS
) -> Quadratic:
    """Read a square matrix, and a vector with one entry for each of its rows."""
    matrix = read_table(matrix_path, options, Wanted())
    names = None
    if isinstance(matrix, CellGrid):
        matrix = with_roles(resolve_header_of_square(matrix, options), options, Wanted())
        names = matrix.names and [matrix.name(column) for column in matrix.features]
    columns = len(matrix.features) if isinstance(matrix, CellGrid) else matrix.columns
    if matrix.rows != columns:
        labelled = (
            isinstance(matrix, CellGrid) and matrix.label is None and columns == matrix.rows + 1
        )
        hint = "; pass --index-column if the first holds labels" if labelled else ""
        raise InputError(
            f"{matrix.file} must hold a square matrix, but has {matrix.rows} rows and "
            f"{columns} columns{hint}"
        )
    vector = _read_column(linear_path, options, Wanted(vector=True))
    vector = _under_header_flag(vector, matrix, options)
    vector = resolve_header_by_length(vector, matrix.rows, f"{matrix.file} has {matrix.rows} rows")
    if isinstance(matrix, CellGrid):
        matrix = align_to_names(matrix, names, "its columns")
        vector = (
            align_to_names(vector, names, matrix.file) if names else align_to_rows(vector, matrix)
        )
    _check_pair(matrix, vector)
    table = as_numbers(matrix) if isinstance(matrix, CellGrid) else matrix
    return Quadratic(materialised(table.values), as_vector(vector), table.names)


def _with_target(table: CellGrid | Table, options: ReadOptions, wanted: Wanted) -> CellGrid | Table:
    if isinstance(table, CellGrid) and wanted.target is not None:
        return with_roles(resolve_header(table), options, wanted)
    if isinstance(table, Annotated) and table.frame.target is not None:
        return table
    if isinstance(table, CellGrid) or table.target is None:
        raise InputError(
            f"{table.file} needs a target: name its column with --target, or give a second file"
        )
    if len(table.target) != table.rows:
        raise InputError(
            f"{table.file}: the target has {len(table.target)} values, "
            f"but the matrix has {table.rows} rows"
        )
    return table


def _samples(
    matrix: CellGrid | Table,
    vector: CellGrid | None,
    options: ReadOptions,
    aside: Mapping[str, str],
    labels: Collection[str] = (),
) -> Table:
    """Apply the rules for text and gaps. The target is ``vector``, or else the matrix's own."""
    if isinstance(matrix, CellGrid):
        vector = vector or matrix
    elif vector is None and isinstance(matrix, Annotated) and matrix.frame.target is not None:
        vector = frame_grid(matrix.frame, [matrix.frame.target])
    elif vector is None and matrix.target is not None and len(matrix.target) == matrix.rows:
        vector = _as_column(matrix.file, matrix.target, matrix.schema.target)
    matrix, columns = set_aside(matrix, aside, labels)
    if options.categorical or (options.missing and isinstance(matrix.values, np.ndarray)):
        matrix = with_categories(matrix, options.categorical)
    table = as_samples(matrix, vector, columns, options)
    if isinstance(matrix, ParquetGrid):
        table = replace(table, describe=describe_features(matrix, table))
    return table


def _as_column(file: str, values: Array, name: str | None = None) -> CellGrid:
    grid = CellGrid.of_array(file, values.reshape(-1, 1))
    return replace(grid, target=0, names=[name] if name else None)


def _read_column(path: Files, options: ReadOptions, wanted: Wanted) -> CellGrid:
    """Read a vector as a target's column. A header of one number is left for the caller."""
    # The flags may be meant for the matrix's file alone.
    grid = read_table(
        path, replace(options, skip_rows=0, header=None, samples_in_columns=False), wanted
    )
    if isinstance(grid, Table):
        column = _as_column(grid.file, flattened(grid))
        if not isinstance(grid, Annotated) or grid.frame.rows != column.rows:
            return column
        cells = [grid.frame.column(0), column.values[:, 0]]
        both = as_grid(grid.file, range(column.rows), 2, cells)
        return replace(both, names=[grid.frame.names[0], ""], label=0, keys=[0], target=1)
    if options.header is False:
        grid = replace(grid, first_row=None)
        if grid.names:
            logger.warning("%s starts with names, so --no-header is not applied to it", grid.file)
    if grid.width > 1 and wanted.target is not None:
        grid = resolve_header(under_header_flag(grid, options, None))
    grid = with_roles(grid, options, wanted)
    if grid.rows == 2 and len(grid.features) > 1:
        grid = under_header_flag(grid, options, None)
        grid = resolve_header(grid) if len(grid.features) > 2 else grid
    if grid.target is not None:
        return grid
    if len(grid.features) == 1:
        return replace(grid, features=[], target=grid.features[0])
    if grid.rows == 1:
        return grid.transposed(grid.features)
    names = grid.names or [""] * grid.width
    choice = f"; choose one, as in --target {column_argument(grid.features[-1], names)}"
    raise InputError(
        f"{grid.file} must hold one row or one column, but has {grid.rows} rows and "
        f"{len(grid.features)} columns"
        + (f" ({listed([names[c] for c in grid.features], 3)})" if grid.names else "")
        + (choice if wanted.samples else "")
    )


def _under_header_flag(
    vector: CellGrid, matrix: CellGrid | Table, options: ReadOptions
) -> CellGrid:
    """Apply --header to a vector.

    If the matrix's names are numbers, the flag may be meant for the matrix alone.
    """
    needed = matrix.names is not None and any(map(is_number, matrix.names))
    return under_header_flag(vector, options, matrix.rows if needed else None)


def _all_numbers(vector: CellGrid) -> range:
    """The row numbers that a column spans in its file, with those of blank rows."""
    first = vector.numbers[0] if vector.header_row is None else vector.header_row + 1
    return range(first, vector.numbers[-1] + 1)


def _with_blank_rows(vector: CellGrid, length: int) -> CellGrid:
    """Restore a single column's blank rows as gaps, if that gives it the right length."""
    numbers = _all_numbers(vector)
    if vector.width > 1 or not vector.rows < length == len(numbers):
        return vector
    values = np.full((length, 1), as_word(0))
    values[vector.numbers - numbers.start] = vector.values
    return replace(
        vector, values=values, numbers=np.array(numbers), text_columns=frozenset({0}), spelt={}
    )


def _check_length(
    vector: CellGrid, length: int, reason: str, extra_first: CellGrid | None = None
) -> None:
    if vector.rows == length:
        return
    longer = vector if vector.rows == length + 1 else extra_first
    blank = np.setdiff1d(_all_numbers(vector), vector.numbers)
    hint = ""
    if vector.rows < length and len(blank) and vector.transposed_row is None:
        hint = f"; its row {blank[0]} is empty"
    elif longer is not None and longer.first_row is not None:
        hint = f"; pass --header if row {longer.first_row.number} of {longer.file} holds names"
    raise InputError(f"{vector.file} has {vector.rows} values, but {reason}{hint}")


def _check_pair(matrix: CellGrid | Table, vector: CellGrid, samples: bool = False) -> None:
    longer = matrix if isinstance(matrix, CellGrid) and matrix.rows == vector.rows + 1 else None
    reason = f"{matrix.file} has {matrix.rows} rows"
    if vector.rows == (len(matrix.features) if isinstance(matrix, CellGrid) else matrix.columns):
        reason += f" and {vector.rows} columns" + "; pass --samples-in-columns" * samples
    _check_length(vector, matrix.rows, reason, longer)


def _check_target_is_no_feature(matrix: CellGrid | Table, vector: CellGrid) -> None:
    name = vector.name(vector.target or 0)
    features = map(matrix.name, matrix.features) if isinstance(matrix, CellGrid) else matrix.names
    if name and not is_number(name) and name in (features or ()):
        remedy = (
            "encode --target" if isinstance(matrix, Table) and matrix.is_encoded else "--ignore"
        )
        logger.warning(
            "%s has a column %s too, which is fitted as a feature; %s leaves it out",
            matrix.file,
            quoted(name),
            remedy,
        )
