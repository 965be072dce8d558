"""Columns that the user takes from the features: as categories, or to set aside, as weights are."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import dense
from coded_runtime.errors import InputError
from coded_runtime.io.names import find_name, quoted
from coded_runtime.io.table import Table
from coded_runtime.io.tables.grid import Grid
from coded_runtime.io.tables.kinds import Column, read_column
from coded_runtime.matrices.chunked import ChunkedMatrix


def with_categories(matrix: Grid | Table, names: Sequence[str]) -> Grid:
    """Mark the named features as categories. An array becomes a grid, in which NaN is a gap."""
    chosen = frozenset(_feature(matrix, name, "--categorical") for name in names)
    if isinstance(matrix, Table):
        if not isinstance(matrix.values, np.ndarray):
            raise InputError(f"{matrix.file} is sparse or encoded, so --categorical cannot apply")
        grid = Grid.of_array(matrix.file, matrix.values)
        matrix = replace(grid, features=list(range(grid.width)), names=matrix.names)
    return replace(matrix, categorical=chosen)


def set_aside(
    matrix: Grid | Table, names: Mapping[str, str], labels: Collection[str]
) -> tuple[Grid | Table, dict[str, Column]]:
    """The matrix without these columns, and the columns. Each is keyed by the name of its flag.

    Those whose keys are among ``labels`` are read as categories, and the others as numbers.
    """
    if not names:
        return matrix, {}
    chosen = {role: _feature(matrix, name, f"--{role}") for role, name in names.items()}
    features = matrix.features if isinstance(matrix, Grid) else range(matrix.columns)
    if not (kept := [column for column in features if column not in chosen.values()]):
        raise InputError(f"{matrix.file} has no column left to fit")

    def read(grid: Grid, column: int, role: str) -> Column:
        return read_column(
            replace(grid, categorical=frozenset([column] * (role in labels))), column
        )

    if isinstance(matrix, Grid):
        columns = {role: read(matrix, column, role) for role, column in chosen.items()}
        return replace(matrix, features=kept), columns
    columns = {}
    for role, column in chosen.items():
        alone = _only(matrix, [column])
        grid = Grid.of_array(f"{matrix.file}:{names[role]}", dense(alone.values))
        columns[role] = read(replace(grid, names=alone.names), 0, role)
    return _only(matrix, kept), columns


def _feature(matrix: Grid | Table, name: str, flag: str) -> int:
    """The feature with this name, or with this number in the file."""
    if isinstance(matrix, Grid):
        place = find_name(matrix.file, "column", name, matrix.names or [""] * matrix.width)
        if place in matrix.features:
            return place
    else:
        places = matrix.places or range(matrix.columns)
        if (found := find_column(matrix.file, name, matrix.names or (), places)) is not None:
            return found
    raise InputError(f"{matrix.file}: {flag} {quoted(name)} is the target, ignored or an index")


def find_column(file: str, name: str, names: Sequence[str], places: Sequence[int]) -> int | None:
    """Among the columns that had these ``places`` in the file. None for the number of another."""
    known = dict(zip(places, names, strict=False))
    in_file = [known.get(place, "") for place in range(max(places) + 1)]
    place = find_name(file, "column", name, in_file)
    return places.index(place) if place in places else None


def _only(table: Table, columns: list[int]) -> Table:
    values: Any = table.values
    names = table.names and [table.names[column] for column in columns]
    if isinstance(values, ChunkedMatrix):
        values = ChunkedMatrix.of(values.source.select(np.array(columns)), "the matrix")
        values.source.names = names
    else:
        values = values[:, columns]
    places = table.places or range(table.columns)
    return replace(table, values=values, names=names, places=[places[c] for c in columns])
