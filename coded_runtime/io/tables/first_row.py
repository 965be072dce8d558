"""Settle whether a first row of numbers is a header, by row counts where there are any."""

from __future__ import annotations

import logging
from dataclasses import replace

from coded_runtime.errors import InputError
from coded_runtime.io.names import listed
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.table import Table
from coded_runtime.io.tables.numeric_header import Likeness

logger = logging.getLogger(__name__)


def settle_alone(table: Table) -> Table:
    """Settle a table that nothing can be counted against."""
    if _likeness(table) == Likeness.EVIDENT:
        return _as_header(table, "it numbers the columns as pandas does")
    if _likeness(table) == Likeness.SUSPICIOUS:
        raise _undecided(table)
    return replace(table, first_row=None)


def settle_square(table: Table) -> Table:
    """Settle a matrix that must be square."""
    if table.first_row and table.rows == table.columns + 1:
        return _as_header(table, "the matrix is square without it")
    return replace(table, first_row=None)


def settle_length(vector: Table, length: int, reason: str) -> Table:
    """Settle a column that must have ``length`` entries."""
    # Any other extra row may as well be the last, and dropping the first would shift them all.
    suspect = _starts_like_series(vector) or _likeness(vector) >= Likeness.SUSPICIOUS
    if suspect and vector.rows == length + 1:
        return _as_header(vector, reason)
    return vector


def settle_pair(matrix: Table, vector: Table) -> tuple[Table, Table]:
    """Settle a matrix and a column that must have the same number of rows."""
    if _likeness(matrix) >= Likeness.SUSPICIOUS:
        if matrix.rows == vector.rows + 1:
            matrix = _as_header(matrix, f"{vector.file} has {vector.rows} values")
        elif matrix.rows == vector.rows:
            if _likeness(vector) == Likeness.SAMPLE:
                _announce_sample(matrix, vector)
            elif _starts_like_series(vector):
                matrix = settle_alone(matrix)
            else:
                raise _undecided(matrix)
    elif (
        matrix.rows == vector.rows
        and _likeness(matrix) == Likeness.POSSIBLE
        and _likeness(vector) >= Likeness.SUSPICIOUS
    ):
        _announce_sample(vector, matrix)
    return matrix, settle_length(vector, matrix.rows, f"{matrix.file} has {matrix.rows} rows")


def under_header_flag(vector: Table, options: ReadOptions, length: int | None) -> Table:
    """Apply --header to a vector, unless it has the right ``length`` with its first number."""
    if not options.header or vector.first_row is None:
        return vector
    if vector.rows != length:
        return _without_first_row(vector)
    logger.warning("%s is kept despite --header, as %d values are needed", _place(vector), length)
    return replace(vector, first_row=None)


def _likeness(table: Table) -> Likeness:
    return table.first_row.likeness if table.first_row else Likeness.SAMPLE


def _starts_like_series(vector: Table) -> bool:
    """Whether it starts with the header that pandas gives a column with no name."""
    return vector.first_row is not None and vector.first_row.names == ["0"]


def _place(table: Table) -> str:
    assert table.first_row is not None
    return f"{table.file}: row {table.first_row.number} ({listed(table.first_row.names, 3)})"


def _as_header(table: Table, reason: str) -> Table:
    logger.warning(
        "%s is taken as a header of numbers, since %s; --no-header keeps it", _place(table), reason
    )
    return _without_first_row(table)


def _without_first_row(table: Table) -> Table:
    assert table.first_row is not None
    return replace(
        table,
        values=table.values[1:],
        names=table.first_row.names,
        target=None if table.target is None else table.target[1:],
        first_row=None,
        row_labels=table.row_labels and table.row_labels[1:],
    )


def _announce_sample(table: Table, other: Table) -> None:
    logger.warning(
        "%s looks like a header, but is fitted as a sample since %s has as many rows; "
        "--header or --no-header settles it",
        _place(table),
        other.file,
    )


def _undecided(table: Table) -> InputError:
    return InputError(
        f"{_place(table)} looks like a header made of numbers; "
        "pass --header if it is one, or --no-header if it is a sample"
    )
