"""Turn a grid's columns into numbers: two values as 1 and 0, categories one-hot, and gaps."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import EXACT_BELOW, Array, DenseOrSparse
from coded_runtime.errors import InputError
from coded_runtime.io.memory import check_dense
from coded_runtime.io.names import normalised, quoted
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.schema import Encoding, Schema
from coded_runtime.io.table import Aside, Table
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.cells import parse_number
from coded_runtime.io.tables.faults import check_numbers, check_samples
from coded_runtime.io.tables.kinds import (
    Column,
    Kind,
    as_classes,
    as_many_classes,
    read_column,
    read_feature,
)
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)

# With more indicators than this in all its rows, a matrix is made sparse.
_MOST_DENSE_INDICATORS = 1 << 24
_MISSING_LEVEL = "(missing)"


def as_numbers(grid: CellGrid, allow_infinity: bool = False) -> Table:
    """Read the features of a table in which every cell must be a number."""
    columns = {i: read_column(grid, c, allow_infinity) for i, c in _special_features(grid)}
    check_numbers(list(columns.values()))
    values = _feature_values(grid)
    for i, column in columns.items():
        values[:, i] = column.values
    return Table(grid.file, values, grid.names and _names(grid))


def as_vector(grid: CellGrid, allow_infinity: bool = False) -> Array:
    """Read the target's column, in which every cell must be a number."""
    assert grid.target is not None
    column = read_column(grid, grid.target, allow_infinity)
    check_numbers([column])
    return column.values


def as_samples(
    matrix: CellGrid | Table,
    vector: CellGrid | None,
    aside: Mapping[str, Column],
    options: ReadOptions,
) -> Table:
    """Encode the features, and the target's column of ``vector``, under the user's rules for text
    and gaps.
    """
    columns = {}
    if isinstance(matrix, CellGrid):
        columns = {
            i: read_feature(matrix, c, options.one_hot) for i, c in _special_features(matrix)
        }
    target = None if vector is None or vector.target is None else read_column(vector, vector.target)
    if target is not None and options.binary:
        target = as_classes(target, options.positive)
    elif target is not None and options.multiclass:
        target = as_many_classes(target)
    check_samples(list(columns.values()), target, list(aside.values()), options)
    _announce_pairs([*columns.values(), *filter(None, [target])])
    _announce_numerals(list(columns.values()))
    needed = [*aside.values(), *filter(None, [target])]
    kept = _complete_rows(
        matrix, [*(columns.values() if options.missing == "drop" else ()), *needed]
    )
    if isinstance(matrix, Table):
        values = matrix.values if isinstance(kept, slice) else _only_rows(matrix, kept)
        places, ids = matrix.places or range(matrix.columns), matrix.ids
        encodings = matrix.names and tuple(
            Encoding(name, id=ids[place] if ids else None)
            for name, place in zip(matrix.names, places, strict=True)
        )
        table = replace(
            matrix, values=values, schema=replace(matrix.schema, columns=encodings or None)
        )
    else:
        table = _encoded(matrix, columns, kept, options.missing == "mean")
    table = replace(table, kept=None if isinstance(kept, slice) else kept)
    if target is None:
        return replace(table, target=None)
    classes, codes = tuple(target.levels) or None, target.values[kept]
    if target.kind == Kind.CLASSES:  # a class may have gone with the rows that were dropped
        present, inverse = np.unique(codes, return_inverse=True)
        classes, codes = (
            tuple(target.levels[int(code)] for code in present),
            inverse.astype(np.float64),
        )
    return replace(
        table,
        target=codes,
        schema=replace(table.schema, target=target.name or None, classes=classes),
        aside={role: Aside(column.name, column.values[kept]) for role, column in aside.items()},
    )


def _only_rows(table: Table, rows: NDArray[Any]) -> Any:
    values: Any = table.values
    if isinstance(values, Matrix):
        raise InputError(
            f"{table.file} is encoded as a whole, so no row can be dropped; solve from its source"
        )
    return values[rows]


def _encoded(
    grid: CellGrid, columns: dict[int, Column], kept: slice | NDArray[Any], filled: bool
) -> Table:
    values, names = _feature_values(grid)[kept], _names(grid)
    for i, column in columns.items():
        values[:, i] = column.values[kept]
        if column.kind == Kind.TWO_VALUES:
            names[i] += f"={column.levels[1]}"
    categories = {i: column for i, column in columns.items() if column.kind == Kind.CATEGORIES}
    means = _fill_gaps(grid.file, values, [i for i in columns if i not in categories])
    # New rows may have gaps in a column that has none here.
    with np.errstate(over="ignore", invalid="ignore"):
        fills = values.mean(axis=0).tolist() if filled else [None] * len(names)
    encodings = tuple(
        _encoding(columns[i], values[:, i], means.get(i, fill))
        if i in columns
        else Encoding(grid.name(c), fill=fill)
        for i, (c, fill) in enumerate(zip(grid.features, fills, strict=True))
    )
    plain = all(encoding == Encoding("") for encoding in encodings)
    label = None if grid.label is None else grid.name(grid.label) or None
    schema = Schema(None if plain else encodings, label=label, part=grid.part)
    places = [*map(grid.in_file, grid.features)]
    table = Table(grid.file, values, grid.names and names, places=places, schema=schema)
    if not categories:
        return table
    features, names = _one_hot(grid.file, values, names, categories)
    return replace(table, values=features, names=names)


def _encoding(column: Column, values: Array, fill: float | None) -> Encoding:
    """A column's encoding, which has only the levels of the rows that are fitted."""
    if column.kind != Kind.CATEGORIES:
        return replace(column.encoding, fill=fill)
    codes = np.unique(values).tolist()
    levels = tuple(None if math.isnan(code) else column.levels[int(code)] for code in codes)
    return replace(column.encoding, levels=levels, fill=None if fill is None else 0.0)


def _special_features(grid: CellGrid) -> list[tuple[int, int]]:
    """The features that may hold more than numbers, each with its column."""
    special = grid.text_columns | grid.categorical | grid.declared.keys()
    return [(i, column) for i, column in enumerate(grid.features) if column in special]


def _feature_values(grid: CellGrid) -> Array:
    leading = grid.values[:, : len(grid.features)]
    if grid.features == list(range(leading.shape[1])) and leading.flags.forc:
        return leading
    return grid.values.take(grid.features, axis=1)


def _names(grid: CellGrid) -> list[str]:
    return [grid.name(column) or f"x{i}" for i, column in enumerate(grid.features)]


def _announce_pairs(columns: list[Column]) -> None:
    pairs: dict[str, list[str]] = {}
    for column in columns:
        if column.kind in (Kind.YES_OR_NO, Kind.TWO_VALUES):
            zero, one = map(quoted, column.levels)
            pairs.setdefault(column.grid.file, []).append(f"{one} and {zero} in {column.title}")
    for file, said in pairs.items():
        logger.warning("%s: read as 1 and 0: %s", file, "; ".join(said))


def _announce_numerals(columns: list[Column]) -> None:
    texts = [c for c in columns if c.kind == Kind.NUMBERS and c.position in c.grid.declared]
    if texts:
        logger.warning(
            "%s: the digits in %s are stored as text, but are fitted as numbers; "
            "--categorical makes levels of them, and --ignore leaves them out",
            *(texts[0].grid.file, _some([column.title for column in texts])),
        )


def _warn_of_similar_levels(column: Column) -> None:
    """Warn of levels that differ only in case or spacing, or that are one number.

    North and north may be one level, but Aa and aa are two.
    """
    first: dict[str | float, str] = {}
    for level in column.levels:
        number = parse_number(level, column.grid.decimal, grouping=False)
        loose = normalised(level) if number is None or abs(number) >= EXACT_BELOW else number
        if (twin := first.setdefault(loose, level)) != level:
            logger.warning(
                "%s: %s and %s in %s are separate levels; spell them alike if they are one",
                *(column.grid.file, quoted(twin), quoted(level), column.title),
            )
            return


def _complete_rows(matrix: CellGrid | Table, columns: list[Column]) -> slice | NDArray[Any]:
    """The rows in which none of ``columns`` has a gap. Dropping any is announced."""
    incomplete = np.zeros(matrix.rows, dtype=bool)
    for column in columns:
        incomplete |= np.isnan(column.values)
    if not incomplete.any():
        return slice(None)
    logger.warning(
        "%s: dropped %d of %d rows, for gaps in %s",
        matrix.file,
        incomplete.sum(),
        matrix.rows,
        _some([column.title for column in columns if np.isnan(column.values).any()]),
    )
    return np.flatnonzero(~incomplete)


def _fill_gaps(file: str, values: Array, columns: list[int]) -> dict[int, float]:
    """Fill each gap with the mean of its column's other entries, and return those means."""
    means, count = {}, 0
    for column in columns:
        if (gaps := np.isnan(values[:, column])).any():
            # A feature known only in rows without a target is constant, whatever its value.
            means[column] = 0.0 if gaps.all() else float(values[~gaps, column].mean())
            values[gaps, column], count = means[column], count + int(gaps.sum())
    if means:
        logger.warning(
            "%s: filled %d gap(s) in %d feature(s) with the feature's mean", file, count, len(means)
        )
    return means


def _one_hot(
    file: str, values: Array, names: list[str], categories: dict[int, Column]
) -> tuple[DenseOrSparse, list[str]]:
    """Replace each column of categories with an indicator column for each of its levels."""
    # Each cell gives one entry of the result, in the column that ``places`` holds.
    places = np.empty(values.shape, dtype=np.int64)
    new_names: list[str] = []
    gaps = 0
    for i, name in enumerate(names):
        places[:, i] = len(new_names)
        if i not in categories:
            new_names.append(name)
            continue
        levels = [*categories[i].levels, _MISSING_LEVEL]
        _warn_of_similar_levels(categories[i])
        gaps += int(np.isnan(values[:, i]).sum())
        codes = np.nan_to_num(values[:, i], nan=len(levels) - 1).astype(np.int64)
        present, inverse = np.unique(codes, return_inverse=True)
        places[:, i] += inverse
        values[:, i] = 1.0
        new_names += [f"{name}={levels[code]}" for code in present]
    shape = len(values), len(new_names)
    indicators = shape[1] - len(names) + len(categories)
    logger.warning(
        "%s: encoded %s as %d features of 1 and 0%s",
        file,
        _some([column.title for column in categories.values()]),
        indicators,
        f", with {gaps} gap(s) as the level {_MISSING_LEVEL}" if gaps else "",
    )
    if shape[0] * indicators > _MOST_DENSE_INDICATORS and indicators > 3 * len(names):
        from scipy.sparse import csr_array

        ends = np.arange(shape[0] + 1) * len(names)
        return csr_array((values.ravel(), places.ravel(), ends), shape=shape), new_names
    check_dense(file, shape)
    encoded = np.zeros(shape)
    np.put_along_axis(encoded, places, values, axis=1)
    return encoded, new_names


def _some(titles: list[str], most: int = 6) -> str:
    return ", ".join(titles[:most]) + (f" and {len(titles) - most} more" * (len(titles) > most))
