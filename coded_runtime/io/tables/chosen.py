"""Columns that the user takes from the features: as categories, or to set aside, as weights are."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.deferred import as_array
from coded_runtime.io.names import find_name, matches, quoted
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.table import Annotated, Table
from coded_runtime.io.tables.columnar import frame_grid
from coded_runtime.io.tables.grid import Grid
from coded_runtime.io.tables.kinds import Column, read_column
from coded_runtime.io.tables.labels import by_key, identifies_rows
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)


def with_categories(matrix: Grid | Table, names: Sequence[str]) -> Grid:
    """Mark the named features as categories. An array becomes a grid, in which NaN is a gap."""
    chosen = frozenset(_feature(matrix, name, "--categorical") for name in names)
    if isinstance(matrix, Table):
        if not isinstance(matrix.values, np.ndarray):
            raise InputError(f"{matrix.file} is sparse or encoded, so --categorical cannot apply")
        grid = Grid.of_array(matrix.file, matrix.values)
        features = list(range(grid.width))
        matrix = replace(grid, features=features, names=matrix.names, places=matrix.places)
    return replace(matrix, categorical=chosen)


def set_aside(
    matrix: Grid | Table, names: Mapping[str, str], labels: Collection[str]
) -> tuple[Grid | Table, dict[str, Column]]:
    """The matrix without these columns, and the columns. Each is keyed by the name of its flag.

    Those whose keys are among ``labels`` are read as categories, and the others as numbers.
    """
    if not names:
        return matrix, {}

    def read(grid: Grid, column: int, role: str) -> Column:
        return read_column(
            replace(grid, categorical=frozenset([column] * (role in labels))), column
        )

    columns, chosen = {}, set()
    for role, name in names.items():
        if isinstance(matrix, Annotated) and (place := _beside(matrix, name)) is not None:
            columns[role] = read(frame_grid(matrix.frame, [place]), 0, role)
            continue
        chosen.add(column := _feature(matrix, name, f"--{role}"))
        if isinstance(matrix, Grid):
            columns[role] = read(matrix, column, role)
        else:
            columns[role] = read(
                replace(_alone(matrix, column), file=f"{matrix.file}:{name}"), 0, role
            )
    return _without(matrix, chosen), columns


def matched(matrix: Grid | Table, vector: Grid, options: ReadOptions) -> tuple[Grid | Table, Grid]:
    """Put ``vector`` in the order of the matrix's rows. An id that does so is not fitted."""
    keys = matrix if isinstance(matrix, Grid) else _keys(matrix, vector)
    if keys is None:
        return matrix, vector
    vector, key = by_key(vector, keys)
    if key is None or options.index_column is False:
        return matrix, vector
    if isinstance(matrix, Grid):
        features, found = matrix.features, [key] * (key in matrix.features)
    else:
        features, found = list(range(matrix.columns)), matches(keys.name(key), matrix.names or ())
    if len(found) != 1 or len(features) == 1 or not identifies_rows(keys, key):
        return matrix, vector
    logger.warning(
        "%s: %s identifies the rows, and is not fitted; --no-index-column keeps it",
        *(matrix.file, keys.title(key)),
    )
    matrix = _without(matrix, {*found})
    return replace(matrix, label=key) if isinstance(matrix, Grid) else matrix, vector


def _keys(table: Table, vector: Grid) -> Grid | None:
    """The columns by which an array's rows may be matched to ``vector``."""
    names = [name for name in map(vector.name, vector.keys) if name]
    if vector.label is None and not any(vector.names or ()):
        return None
    if isinstance(table, Annotated):
        frame = table.frame
        shared = [place for name in names for place in matches(name, frame.names)]
        return frame_grid(frame, [*(frame.keys if frame.label is None else [frame.label]), *shared])
    shared = [column for name in names for column in matches(name, table.names or ())]
    return _alone(table, shared[0]) if shared else None


def _beside(table: Annotated, name: str) -> int | None:
    """The column of the frame with this name, unless it is a feature or the target."""
    frame, found = table.frame, matches(name, table.frame.names)
    if len(found) != 1 or found[0] == frame.target or frame.names[found[0]] in (table.names or ()):
        return None
    return found[0]


def _feature(matrix: Grid | Table, name: str, flag: str) -> int:
    """The feature with this name, or with this number in the file."""
    if isinstance(matrix, Grid):
        places: Sequence[int] = [*map(matrix.in_file, range(matrix.width))]
        found = find_column(matrix.file, name, matrix.names or (), places)
        found = found if found in matrix.features else None
    else:
        places = matrix.places or range(matrix.columns)
        found = find_column(matrix.file, name, matrix.names or (), places)
    if found is None:
        raise InputError(f"{matrix.file}: {flag} {quoted(name)} is the target, ignored or an index")
    return found


def find_column(file: str, name: str, names: Sequence[str], places: Sequence[int]) -> int | None:
    """Among the columns that had these ``places`` in the file. None for the number of another."""
    known = dict(zip(places, names, strict=False))
    in_file = [known.get(place, "") for place in range(max(places) + 1)]
    place = find_name(file, "column", name, in_file)
    return places.index(place) if place in places else None


def _without(matrix: Grid | Table, columns: set[int]) -> Grid | Table:
    if not columns:
        return matrix
    features = matrix.features if isinstance(matrix, Grid) else range(matrix.columns)
    if not (kept := [column for column in features if column not in columns]):
        raise InputError(f"{matrix.file} has no column left to fit")
    return replace(matrix, features=kept) if isinstance(matrix, Grid) else _only(matrix, kept)


def _alone(table: Table, column: int) -> Grid:
    alone = _only(table, [column])
    return replace(Grid.of_array(table.file, as_array(alone.values)), names=alone.names)


def _only(table: Table, columns: list[int]) -> Table:
    values: Any = table.values
    names = table.names and [table.names[column] for column in columns]
    if isinstance(values, ChunkedMatrix):
        values = ChunkedMatrix.of(values.source.select(np.array(columns)), "the matrix")
        values.source.names = names
    elif isinstance(values, Matrix):
        name = (table.names or [""] * table.columns)[columns[0]]
        raise InputError(
            f"{table.file} is encoded as a whole, so {quoted(name)} cannot be taken from its "
            "features; leave that out as you encode it"
        )
    else:
        values = values[:, columns]
    places = table.places or range(table.columns)
    return replace(table, values=values, names=names, places=[places[c] for c in columns])
