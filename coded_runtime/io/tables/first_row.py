"""Settle whether a first row of numbers is a header, by row counts where there are any."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import as_position, folded, listed, matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cells import is_text
from coded_runtime.io.tables.grid import Grid
from coded_runtime.io.tables.numeric_header import Likeness, header_likeness
from coded_runtime.io.tables.preamble import ID_NAMES

logger = logging.getLogger(__name__)

_JUDGED_ROWS, _JUDGED_COLUMNS = 300, 1024


def judge_first_row(grid: Grid, options: ReadOptions, wanted: Wanted) -> Grid:
    """Rate a first row that may be a header. It is one if it holds a name that was asked for."""
    if grid.first_row is None:
        return grid
    for name in filter(None, (wanted.target, *(() if wanted.vector else options.ignore))):
        if as_position(name, grid.width) is None and matches(name, grid.first_row.names):
            return as_header(grid, f"it holds the name {name!r}")
    start = grid.values[:_JUDGED_ROWS, :_JUDGED_COLUMNS]
    corner, below = grid.first_row.names[0], start[1:, 0]
    numbered = (below % 1 == 0).all() and len(np.unique(below)) == len(below) > 1
    if grid.width > 1 and is_text(corner) and (numbered or folded(corner) in ID_NAMES - {"x"}):
        return as_header(grid, f"{corner!r} names the row labels")
    judged = (~np.isnan(start[0])) & (np.isnan(start).mean(axis=0) < 0.5)
    indexed = wanted.vector and grid.width == 2 and (np.diff(start[:, 0]) == 1).all()
    if grid.width > 1 and (options.index_column or indexed):
        judged[0] = False
    likeness = header_likeness(start[0, judged], start[1:, judged])
    return replace(grid, first_row=replace(grid.first_row, likeness=likeness))


def settle_alone(grid: Grid) -> Grid:
    """Settle a table that nothing can be counted against."""
    if _likeness(grid) == Likeness.EVIDENT:
        return as_header(grid, "it numbers the columns as pandas does")
    if _likeness(grid) == Likeness.SUSPICIOUS:
        raise _undecided(grid)
    return replace(grid, first_row=None)


def settle_square(grid: Grid, options: ReadOptions) -> Grid:
    """Settle a matrix that must be square."""
    numeric = ~np.isnan(grid.values[-1, int(bool(options.index_column) and grid.width > 1) :])
    if grid.first_row and grid.rows == numeric.sum() - len(options.ignore) + 1:
        return as_header(grid, "the matrix is square without it")
    return replace(grid, first_row=None)


def settle_length(vector: Grid, length: int, reason: str) -> Grid:
    """Settle a column that must have ``length`` entries."""
    # Any other extra row may as well be the last, and dropping the first would shift them all.
    suspect = _starts_like_series(vector) or _likeness(vector) >= Likeness.SUSPICIOUS
    if suspect and vector.rows == length + 1:
        return as_header(vector, reason)
    return vector


def settle_beside(matrix: Grid, vector: Grid) -> Grid:
    """Settle a matrix that must have a row for each entry of ``vector``."""
    if _likeness(matrix) >= Likeness.SUSPICIOUS:
        if matrix.rows == vector.rows + 1:
            return as_header(matrix, f"{vector.file} has {vector.rows} values")
        if matrix.rows == vector.rows:
            if _likeness(vector) == Likeness.SAMPLE:
                _announce_sample(matrix, vector)
            elif _starts_like_series(vector):
                return settle_alone(matrix)
            else:
                raise _undecided(matrix)
    elif (
        matrix.rows == vector.rows
        and _likeness(matrix) == Likeness.POSSIBLE
        and _likeness(vector) >= Likeness.SUSPICIOUS
    ):
        _announce_sample(vector, matrix)
    return matrix


def under_header_flag(vector: Grid, options: ReadOptions, length: int | None) -> Grid:
    """Apply --header to a vector, unless it has the right ``length`` with its first number."""
    if not options.header or vector.first_row is None:
        return vector
    if vector.rows != length:
        return _without_first_row(vector)
    logger.warning("%s is kept despite --header, as %d values are needed", _place(vector), length)
    return replace(vector, first_row=None)


def _likeness(grid: Grid) -> Likeness:
    return grid.first_row.likeness if grid.first_row else Likeness.SAMPLE


def _starts_like_series(vector: Grid) -> bool:
    """Whether it starts with the header that pandas gives a column with no name."""
    return vector.first_row is not None and vector.first_row.names[vector.target or 0] == "0"


def _place(grid: Grid) -> str:
    assert grid.first_row is not None
    return f"{grid.file}: row {grid.first_row.number} ({listed(grid.first_row.names, 3)})"


def as_header(grid: Grid, reason: str) -> Grid:
    logger.warning(
        "%s is taken as a header of numbers, since %s; --no-header keeps it", _place(grid), reason
    )
    return _without_first_row(grid)


def _without_first_row(grid: Grid) -> Grid:
    assert grid.first_row is not None
    names, number = grid.first_row.names, grid.first_row.number
    return replace(grid.take(slice(1, None)), names=names, header_row=number, first_row=None)


def _announce_sample(grid: Grid, other: Grid) -> None:
    logger.warning(
        "%s looks like a header, but is fitted as a sample since %s has as many rows; "
        "--header or --no-header settles it",
        _place(grid),
        other.file,
    )


def _undecided(grid: Grid) -> InputError:
    return InputError(
        f"{_place(grid)} looks like a header made of numbers; "
        "pass --header if it is one, or --no-header if it is a sample"
    )
