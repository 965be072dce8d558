"""Read a problem's data from users' files. docs/files.md describes what is accepted."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass, replace

from coded_runtime.arrays import Array, Matrix
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.stored import flattened
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.formats import read_table
from coded_runtime.io.options import DEFAULTS, ReadOptions, Wanted
from coded_runtime.io.table import Table
from coded_runtime.io.tables.cells import is_number, quoted
from coded_runtime.io.tables.first_row import (
    settle_alone,
    settle_length,
    settle_pair,
    settle_square,
    under_header_flag,
)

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

    values: Matrix
    names: list[str] | None


@dataclass(frozen=True)
class Regression:
    """One row of ``features`` and one entry of ``target`` for each sample."""

    features: Matrix
    target: Array
    names: list[str] | None


@dataclass(frozen=True)
class Quadratic:
    """H and h of x'Hx/2 + h'x."""

    quadratic: Matrix
    linear: Array
    names: list[str] | None


def read_matrix(
    path: FilePath, options: ReadOptions = DEFAULTS, *, target: str | None = None
) -> NamedMatrix:
    """Read one matrix, without the column ``target`` if one is named."""
    table = settle_alone(read_table(path, options, Wanted(target=target)))
    return NamedMatrix(table.values, table.names)


def read_vector(
    path: FilePath, options: ReadOptions = DEFAULTS, *, length: int | None = None
) -> Array:
    """Read one row or column, which may hold infinities as bounds do.

    ``length``, if given, is checked, and settles whether a first number is a header.
    """
    table = _read_column(path, options, Wanted(vector=True, allow_infinity=True))
    if length is None:
        return flattened(under_header_flag(table, options, None))
    reason = f"{length} values are needed"
    table = settle_length(under_header_flag(table, options, length), length, reason)
    _check_length(table, length, reason)
    return flattened(table)


def read_regression(
    matrix_path: FilePath,
    target_path: FilePath | None = None,
    *,
    target: str | None = None,
    options: ReadOptions = DEFAULTS,
) -> Regression:
    """Read features and a target: from two files, one table, or one svmlight file.

    ``target`` names a column or variable: of ``target_path`` if that is given.
    """
    if target_path is None:
        table = read_table(matrix_path, options, Wanted(target=target))
        if table.target is None:
            raise InputError(
                f"{table.file} needs a target: name its column with --target, or give a second file"
            )
        table = settle_alone(table)
        assert table.target is not None
        if len(table.target) != table.rows:
            raise InputError(
                f"{table.file}: the target has {len(table.target)} values, "
                f"but the matrix has {table.rows} rows"
            )
        return Regression(table.values, table.target, table.names)
    matrix = read_table(matrix_path, options, Wanted())
    vector = _read_column(target_path, options, Wanted(vector=True, target=target))
    if matrix.target is not None:
        logger.warning("%s holds a target, but that of %s is fitted", matrix.file, vector.file)
    matrix, vector = settle_pair(matrix, _under_header_flag(vector, matrix, options))
    _check_pair(matrix, vector)
    _check_target_is_no_feature(matrix, vector)
    return Regression(matrix.values, flattened(vector), matrix.names)


def read_quadratic(
    matrix_path: FilePath, linear_path: FilePath, options: ReadOptions = DEFAULTS
) -> Quadratic:
    """Read a square matrix, and a vector with one entry for each of its rows."""
    matrix = settle_square(read_table(matrix_path, options, Wanted()))
    if matrix.rows != matrix.columns:
        hint = "; pass --index-column if the first holds labels"
        raise InputError(
            f"{matrix.file} must hold a square matrix, but has {matrix.rows} rows and "
            f"{matrix.columns} columns{hint if matrix.columns == matrix.rows + 1 else ''}"
        )
    vector = _read_column(linear_path, options, Wanted(vector=True))
    matrix, vector = settle_pair(matrix, _under_header_flag(vector, matrix, options))
    _check_pair(matrix, vector)
    return Quadratic(matrix.values, flattened(vector), matrix.names)


def _read_column(path: FilePath, options: ReadOptions, wanted: Wanted) -> Table:
    """Read a vector as a column. A header made of a number is left for the caller to settle."""
    # The flags may be meant for the matrix's file alone.
    table = read_table(path, replace(options, skip_rows=0, header=None), wanted)
    if options.header is False:
        table = replace(table, first_row=None)
        if table.names:
            logger.warning("%s starts with names, so --no-header is not applied to it", table.file)
    if table.columns == 1:
        return table
    if table.rows == 2:
        table = under_header_flag(table, options, None)
        table = settle_alone(table) if table.columns > 2 else table
    # The names above a row label its entries.
    return Table(table.file, flattened(table).reshape(-1, 1), row_labels=table.names)


def _under_header_flag(vector: Table, matrix: Table, options: ReadOptions) -> Table:
    """--header may be meant for the matrix alone, but only if that needs it."""
    needed = matrix.names is not None and any(map(is_number, matrix.names))
    return under_header_flag(vector, options, matrix.rows if needed else None)


def _check_length(
    vector: Table, length: int, reason: str, extra_first: Table | None = None
) -> None:
    if vector.rows == length:
        return
    longer = vector if vector.rows == length + 1 else extra_first
    hint = ""
    if vector.rows < length and vector.blank_row is not None:
        hint = f"; its row {vector.blank_row} is empty"
    elif longer is not None and longer.first_row is not None:
        hint = f"; pass --header if row {longer.first_row.number} of {longer.file} holds names"
    raise InputError(f"{vector.file} has {vector.rows} values, but {reason}{hint}")


def _check_pair(matrix: Table, vector: Table) -> None:
    longer = matrix if matrix.rows == vector.rows + 1 else None
    reason = f"{matrix.file} has {matrix.rows} rows of {matrix.columns} columns"
    _check_length(vector, matrix.rows, reason, longer)
    ours, theirs = matrix.row_labels, vector.row_labels
    if ours and theirs and ours != theirs and Counter(ours) == Counter(theirs):
        one, other = next((a, b) for a, b in zip(ours, theirs, strict=True) if a != b)
        raise InputError(
            f"{matrix.file} and {vector.file} list the same row labels in different orders "
            f"({quoted(one)} meets {quoted(other)}); sort them alike"
        )


def _check_target_is_no_feature(matrix: Table, vector: Table) -> None:
    name = vector.names[0] if vector.names else None
    if name and not is_number(name) and name in (matrix.names or ()):
        logger.warning(
            "%s has a column %s too, which is fitted as a feature; --ignore leaves it out",
            matrix.file,
            quoted(name),
        )
