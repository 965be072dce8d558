"""Decide whether a first row of numbers (years, wavenumbers, 0, 1, 2) is a header or a sample."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.names import as_position, listed, matches, normalised
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cell_grid import CellGrid, HeaderEvidence
from coded_runtime.io.tables.cells import ID_NAMES, is_text

logger = logging.getLogger(__name__)

_JUDGED_ROWS, _JUDGED_COLUMNS = 300, 1024


def rate_first_row(grid: CellGrid, options: ReadOptions, wanted: Wanted) -> CellGrid:
    """Rate how much a first row of numbers looks like a header.

    It is one if it holds a name that the user gave.
    """
    if grid.first_row is None:
        return grid
    for name in filter(None, (wanted.target, *(() if wanted.vector else options.ignore))):
        if as_position(name, grid.width) is None and matches(name, grid.first_row.names):
            return as_header(grid, f"it holds the name {name!r}")
    start = grid.values[:_JUDGED_ROWS, :_JUDGED_COLUMNS]
    corner, below = grid.first_row.names[0], start[1:, 0]
    numbered = (below % 1 == 0).all() and len(np.unique(below)) == len(below) > 1
    if grid.width > 1 and is_text(corner) and (numbered or normalised(corner) in ID_NAMES - {"x"}):
        return as_header(grid, f"{corner!r} names the row labels")
    judged = (~np.isnan(start[0])) & (np.isnan(start).mean(axis=0) < 0.5)
    indexed = wanted.vector and grid.width == 2 and (np.diff(start[:, 0]) == 1).all()
    if grid.width > 1 and (options.index_column or indexed):
        judged[0] = False
    evidence = header_evidence(start[0, judged], start[1:, judged])
    return replace(grid, first_row=replace(grid.first_row, evidence=evidence))


def resolve_header(grid: CellGrid) -> CellGrid:
    """Decide whether the first row is a header, when no other file's length can tell."""
    if _evidence(grid) == HeaderEvidence.EVIDENT:
        return as_header(grid, "it numbers the columns as pandas does")
    if _evidence(grid) == HeaderEvidence.SUSPICIOUS:
        raise _undecided(grid)
    return replace(grid, first_row=None)


def resolve_header_of_square(grid: CellGrid, options: ReadOptions) -> CellGrid:
    """Take the first row as a header if that makes the matrix square."""
    numeric = ~np.isnan(grid.values[-1, int(bool(options.index_column) and grid.width > 1) :])
    if grid.first_row and grid.rows == numeric.sum() - len(options.ignore) + 1:
        return as_header(grid, "the matrix is square without it")
    return replace(grid, first_row=None)


def resolve_header_by_length(vector: CellGrid, length: int, reason: str) -> CellGrid:
    """Take a vector's first row as a header if it looks like one, and ``length`` entries are then
    left.
    """
    # Any other extra row may as well be the last, and dropping the first would shift them all.
    suspect = _starts_like_series(vector) or _evidence(vector) >= HeaderEvidence.SUSPICIOUS
    if suspect and vector.rows == length + 1:
        return as_header(vector, reason)
    return vector


def resolve_header_by_target(matrix: CellGrid, vector: CellGrid) -> CellGrid:
    """Decide whether a matrix's first row is a header, given that it needs a row for each entry of
    ``vector``.
    """
    if _evidence(matrix) >= HeaderEvidence.SUSPICIOUS:
        if matrix.rows == vector.rows + 1:
            return as_header(matrix, f"{vector.file} has {vector.rows} values")
        if matrix.rows == vector.rows:
            if _evidence(vector) == HeaderEvidence.SAMPLE:
                _announce_sample(matrix, vector)
            elif _starts_like_series(vector):
                return resolve_header(matrix)
            else:
                raise _undecided(matrix)
    elif (
        matrix.rows == vector.rows
        and _evidence(matrix) == HeaderEvidence.POSSIBLE
        and _evidence(vector) >= HeaderEvidence.SUSPICIOUS
    ):
        _announce_sample(vector, matrix)
    return matrix


def under_header_flag(vector: CellGrid, options: ReadOptions, length: int | None) -> CellGrid:
    """Apply --header to a vector, unless it has the right ``length`` with its first number."""
    if not options.header or vector.first_row is None:
        return vector
    if vector.rows != length:
        return _without_first_row(vector)
    logger.warning("%s is kept despite --header, as %d values are needed", _place(vector), length)
    return replace(vector, first_row=None)


def _evidence(grid: CellGrid) -> HeaderEvidence:
    return grid.first_row.evidence if grid.first_row else HeaderEvidence.SAMPLE


def _starts_like_series(vector: CellGrid) -> bool:
    """Whether a vector starts with 0, the header that pandas gives to an unnamed column."""
    return vector.first_row is not None and vector.first_row.names[vector.target or 0] == "0"


def _place(grid: CellGrid) -> str:
    assert grid.first_row is not None
    return f"{grid.file}: row {grid.first_row.number} ({listed(grid.first_row.names, 3)})"


def as_header(grid: CellGrid, reason: str) -> CellGrid:
    logger.warning(
        "%s is taken as a header of numbers, since %s; --no-header keeps it", _place(grid), reason
    )
    return _without_first_row(grid)


def _without_first_row(grid: CellGrid) -> CellGrid:
    assert grid.first_row is not None
    names, number = grid.first_row.names, grid.first_row.number
    return replace(grid.take(slice(1, None)), names=names, header_row=number, first_row=None)


def _announce_sample(grid: CellGrid, other: CellGrid) -> None:
    logger.warning(
        "%s looks like a header, but is fitted as a sample since %s has as many rows; "
        "--header or --no-header settles it",
        _place(grid),
        other.file,
    )


def _undecided(grid: CellGrid) -> InputError:
    return InputError(
        f"{_place(grid)} looks like a header made of numbers; "
        "pass --header if it is one, or --no-header if it is a sample"
    )


def header_evidence(first: Array, below: Array) -> HeaderEvidence:
    """Rate ``first`` as a header, by differences from the rows below that samples seldom show by
    chance.
    """
    below = below[np.isfinite(below).all(axis=1)]
    if not below.size or not np.isfinite(first).all():
        return HeaderEvidence.SAMPLE
    width = len(first)
    whole = bool((first == np.round(first)).all())
    only_whole = whole and len(below) >= 2 and np.mean(below != np.round(below)) >= 0.9
    with np.errstate(over="ignore", invalid="ignore"):
        if width >= 2 and np.array_equal(first, np.arange(width)):
            if only_whole and width >= 3:
                return HeaderEvidence.EVIDENT
            if width >= 3 or not (below == first).any(axis=0).all():
                return HeaderEvidence.SUSPICIOUS
        varied = len(np.unique(first)) > width / 2
        signs = (
            only_whole and width >= 4,
            only_whole and width == 3 and _is_sorted(first),
            width >= 8 and _is_sorted(first) and np.mean([*map(_is_sorted, below)]) < 0.5,
            width >= 5 and _is_even(first) and not any(map(_is_even, below)),
            (width >= 2 or only_whole) and _lies_apart(first, below),
        )
    if varied and any(signs):
        return HeaderEvidence.SUSPICIOUS
    return HeaderEvidence.POSSIBLE if whole else HeaderEvidence.SAMPLE


def _is_sorted(row: Array) -> bool:
    """Whether a row nearly always rises, or nearly always falls.

    A target's column may break the order.
    """
    steps = np.diff(row)
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def _is_even(row: Array) -> bool:
    """Whether a row's entries are evenly spaced."""
    steps = np.diff(row)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _lies_apart(first: Array, below: Array) -> bool:
    """Whether most entries of ``first`` are far outside the range of the column below them."""
    low, high = below.min(axis=0), below.max(axis=0)
    # A few rows say little about a range, so only another order of magnitude counts then.
    reach = 5 * (high - low) if len(below) >= 5 else 30 * np.abs(below).max(axis=0)
    apart = (reach > 0) & ((first > high + reach) | (first < low - reach))
    return bool(apart.mean() > 0.5)
