"""Decide which columns are features, the target, labels, categories, set aside or ignored."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.deferred import as_array
from coded_runtime.io.names import column_argument, find_name, listed, matches, normalised, quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Annotated, Columnar, Table
from coded_runtime.io.tables.cell_grid import CellGrid, as_word, cell_text, word_positions
from coded_runtime.io.tables.cells import ID_NAMES, UNSAVED, is_text
from coded_runtime.io.tables.columnar import as_cells, as_grid, frame_grid
from coded_runtime.io.tables.kinds import Column, read_column
from coded_runtime.io.tables.labels import align_by_key, identifies_rows
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)

# What pandas, R and readr call an index once it has been read back and written again.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|row\.?names?")
_LABEL = re.compile(r"[^\W\d]|# ?\d|\d{1,4}([-/.])\d\d?\1\d|\d{4}-\d\d|\d\d?:\d\d")
_DISTINCT_ROWS = 300
_JUDGED_ROWS = 1 << 16


def with_roles(grid: CellGrid, options: ReadOptions, wanted: Wanted) -> CellGrid:
    """Mark each column as a feature, the target, labels or a key, unless the reader has done so."""
    if grid.features or grid.target is not None:
        return grid
    file, known = grid.file, grid.names or [""] * grid.width
    ignored: set[int] = set()
    for name in options.ignore:
        found = matches(name, known)
        # In a vector's file, the columns of the matrix's file are not expected.
        ignored.update(found or ([] if wanted.vector else [find_name(file, "column", name, known)]))
    padding = {
        column for column in grid.text_columns if not known[column] and grid.is_empty(column)
    }
    present = [column for column in range(grid.width) if column not in padding]
    target = None if wanted.target is None else find_name(file, "column", wanted.target, known)
    labels: list[int] = []
    if len(set(present) - ignored) > 1 and present[0] not in ignored and present[0] != target:
        labels = _label_columns(grid, present, options, wanted)
    # A vector's file may hold the very column that is ignored in the matrix's.
    if wanted.vector:
        ignored -= {target, *(present if len(present) == 1 else ())}
    data = [column for column in present if column not in ignored and column not in labels]
    if target is not None and target not in data:
        raise InputError(f"{file}: the target, column {target + 1}, is empty, ignored or an index")
    features = [] if wanted.vector and target is not None else [c for c in data if c != target]
    if not features and not (wanted.vector and data):
        raise InputError(f"{file} has no column left to fit")
    if grid.names and not wanted.vector and (unnamed := [c for c in features if not known[c]]):
        logger.warning(
            "%s: no name is above %s, which is fitted as a feature",
            file,
            ", ".join(map(grid.title, unnamed[:6])),
        )
    ids = [c for c in present if wanted.vector and normalised(known[c]) in ID_NAMES - {"x"}]
    keys = [c for c in sorted({*present[:1], *labels, *ignored, *ids}) if c != target]
    return replace(
        grid, features=features, target=target, label=max(labels, default=None), keys=keys
    )


def with_frame_roles(
    frame: Columnar, options: ReadOptions, wanted: Wanted
) -> tuple[Columnar, list[int]]:
    """Give a table its label, keys and target. Return it, and the positions of its features."""
    file, width, names = frame.file, frame.width, frame.names[: frame.width]
    if not frame.rows or not width:
        raise InputError(f"{file} holds no rows of data")
    # Roles depend on the names and on the first column alone, which can stand in for the others.
    rows = range(min(frame.rows, _JUDGED_ROWS))
    cells = [np.zeros(len(rows))] if 0 in frame.unusable else frame.read([0], slice(len(rows)))
    first = as_grid(file, rows, 1, cells)
    values = np.broadcast_to(first.values, (len(rows), width))
    outline = replace(first, values=values, names=names, text_columns=frozenset())
    ignore = (name for name in options.ignore if not matches(name, frame.names[width:]))
    roles = with_roles(outline, replace(options, ignore=tuple(ignore)), wanted)
    for place in [*roles.features, roles.target]:
        if place is not None and place in frame.unusable:
            raise InputError(
                f"{file}: column {quoted(names[place])} {frame.unusable[place]}; "
                f"leave it out with --ignore {column_argument(place, names)}"
            )
    index = [place for place in range(width, len(frame.names)) if place not in frame.unusable]
    label = next((place for place in index[::-1] if place != frame.counter), roles.label)
    label = next(iter(index), None) if label is None else label
    keys = [place for place in [*index, *roles.keys] if place not in frame.unusable]
    return replace(frame, label=label, keys=keys, target=roles.target), roles.features


def transposed_table(grid: CellGrid, options: ReadOptions) -> CellGrid:
    """Transpose a table: its header becomes the row labels, and its labels become the header."""
    grid = with_roles(grid, replace(options, ignore=()), Wanted())
    values, names = grid.values[:, grid.features].T, None
    if grid.label is not None:
        names = grid.spelling(grid.label)
    words = {word: as_word(position) for position, word in enumerate(grid.words)}
    if grid.names:
        labels = as_cells([grid.name(column) for column in grid.features], words)
        values, names = np.column_stack([labels, values]), ["", *(names or [""] * grid.rows)]
    text_columns = frozenset(np.flatnonzero(np.isnan(values).any(axis=0)).tolist())
    numbers = np.arange(1, len(values) + 1)
    return CellGrid(
        f"{grid.file} (turned)",
        values,
        list(words),
        text_columns,
        numbers,
        names,
        decimal=grid.decimal,
    )


def _label_columns(
    grid: CellGrid, present: list[int], options: ReadOptions, wanted: Wanted
) -> list[int]:
    if options.index_column is not None:
        return present[:1] if options.index_column else []
    first = present[0]
    labels: list[int] = []
    while grid.names and len(labels) < len(present) - 1:
        if not _UNNAMED.fullmatch(normalised(grid.names[present[len(labels)]])):
            break
        labels.append(present[len(labels)])
    values = grid.values[:, first]
    counts = grid.rows > 1 and values[0] % 1 == 0 and values[-1] - values[0] == grid.rows - 1
    counts = counts and bool((np.diff(values) == 1).all())
    id_like = normalised(grid.name(first)) in ID_NAMES
    beside_vector = wanted.vector and len(present) == 2 and grid.rows > 1
    if not labels and (
        _is_text_id(grid, first, options) or (beside_vector and (counts or id_like))
    ):
        labels = [first]
    if labels:
        logger.warning(
            "%s: the row labels in column %s (%s) are left out%s",
            grid.file,
            " and column ".join(str(column + 1) for column in labels),
            listed([cell_text(cell) for cell in grid.cells(slice(3), first)]),
            "" if np.isnan(values).any() or wanted.vector else "; --no-index-column keeps them",
        )
    elif not wanted.vector and (
        (counts and (id_like or grid.rows >= 5)) or (id_like and _is_numeric_id(grid, first))
    ):
        logger.warning(
            "%s: column %d counts the rows, and is fitted as a feature; --index-column drops it",
            grid.file,
            first + 1,
        )
    return labels


def _is_text_id(grid: CellGrid, column: int, options: ReadOptions) -> bool:
    """Whether a column holds distinct names or dates.

    Text that repeats is a category, which the user may well have meant as a feature. Without
    --one-hot it cannot be one, so hundreds of distinct rows are then proof enough.
    """
    values = grid.values[: None if options.one_hot else _DISTINCT_ROWS, column]
    if not np.isnan(values).all():
        return False
    if len(np.unique(word_positions(values))) < len(values):
        return False
    cells = [cell_text(cell) for cell in grid.cells(slice(_DISTINCT_ROWS), column)]
    labels = sum(is_text(cell) and cell != UNSAVED and bool(_LABEL.match(cell)) for cell in cells)
    return labels > len(cells) / 2


def _is_numeric_id(grid: CellGrid, column: int) -> bool:
    """Whether a column holds a different whole number in each row, as an id does."""
    values = grid.values[:, column]
    whole = grid.rows >= 5 and normalised(grid.name(column)) != "x" and (values % 1 == 0).all()
    return bool(whole) and len(grid.texts(column)[0]) == grid.rows


def with_categories(matrix: CellGrid | Table, names: Sequence[str]) -> CellGrid:
    """Mark the named features as categories. An array becomes a grid, in which NaN is a gap."""
    chosen = frozenset(_feature(matrix, name, "--categorical") for name in names)
    if isinstance(matrix, Table):
        if not isinstance(matrix.values, np.ndarray):
            raise InputError(f"{matrix.file} is sparse or encoded, so --categorical cannot apply")
        grid = CellGrid.of_array(matrix.file, matrix.values)
        features = list(range(grid.width))
        matrix = replace(
            grid,
            features=features,
            names=matrix.names,
            places=matrix.places,
            part=matrix.schema.part,
        )
    return replace(matrix, categorical=chosen)


def set_aside(
    matrix: CellGrid | Table, names: Mapping[str, str], labels: Collection[str]
) -> tuple[CellGrid | Table, dict[str, Column]]:
    """Take columns such as weights out of the matrix.

    Return the rest, and those columns by the names of their flags. Those whose keys are among
    ``labels`` are read as categories, and the others as numbers.
    """
    if not names:
        return matrix, {}

    def read(grid: CellGrid, column: int, role: str) -> Column:
        return read_column(
            replace(grid, categorical=frozenset([column] * (role in labels))), column
        )

    columns, chosen = {}, set()
    for role, name in names.items():
        if isinstance(matrix, Annotated) and (place := _frame_column(matrix, name)) is not None:
            columns[role] = read(frame_grid(matrix.frame, [place]), 0, role)
            continue
        chosen.add(column := _feature(matrix, name, f"--{role}"))
        if isinstance(matrix, CellGrid):
            columns[role] = read(matrix, column, role)
        else:
            columns[role] = read(
                replace(_single_column(matrix, column), file=f"{matrix.file}:{name}"), 0, role
            )
    return _without(matrix, chosen), columns


def align_target(
    matrix: CellGrid | Table, vector: CellGrid, options: ReadOptions
) -> tuple[CellGrid | Table, CellGrid]:
    """Put ``vector`` in the order of the matrix's rows.

    An id column that matches them is not fitted.
    """
    keys = matrix if isinstance(matrix, CellGrid) else _keys(matrix, vector)
    vector, key = (vector, None) if keys is None else align_by_key(vector, keys)
    rows = matrix.frame if isinstance(matrix, Annotated) else matrix
    for one, other in ((rows, vector), (vector, rows)):
        if key is None and getattr(one, "regrouped", False):
            logger.warning(
                "%s is partitioned, which has regrouped its rows, but %s is matched to it by "
                "position; give both a column of ids, or keep the target in the table",
                *(one.file, other.file),
            )
            break
    if keys is None or key is None or options.index_column is False:
        return matrix, vector
    if isinstance(matrix, CellGrid):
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
    return replace(matrix, label=key) if isinstance(matrix, CellGrid) else matrix, vector


def _keys(table: Table, vector: CellGrid) -> CellGrid | None:
    """The columns by which an array's rows may be matched to ``vector``."""
    names = [name for name in map(vector.name, vector.keys) if name]
    if vector.label is None and not any(vector.names or ()):
        return None
    if isinstance(table, Annotated):
        frame = table.frame
        shared = [place for name in names for place in matches(name, frame.names)]
        return frame_grid(frame, [*(frame.keys if frame.label is None else [frame.label]), *shared])
    shared = [column for name in names for column in matches(name, table.names or ())]
    return _single_column(table, shared[0]) if shared else None


def _frame_column(table: Annotated, name: str) -> int | None:
    """Find the frame's column with this name, unless it is a feature or the target."""
    frame, found = table.frame, matches(name, table.frame.names)
    if len(found) != 1 or found[0] == frame.target or frame.names[found[0]] in (table.names or ()):
        return None
    return found[0]


def _feature(matrix: CellGrid | Table, name: str, flag: str) -> int:
    """Find the feature with this name, or with this number in the file."""
    if isinstance(matrix, CellGrid):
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
    """Find a column by name or number among those that had these ``places`` in the file.

    Return None if the number is that of a column which is not among them.
    """
    known = dict(zip(places, names, strict=False))
    in_file = [known.get(place, "") for place in range(max(places) + 1)]
    place = find_name(file, "column", name, in_file)
    return places.index(place) if place in places else None


def _without(matrix: CellGrid | Table, columns: set[int]) -> CellGrid | Table:
    if not columns:
        return matrix
    features = matrix.features if isinstance(matrix, CellGrid) else range(matrix.columns)
    if not (kept := [column for column in features if column not in columns]):
        raise InputError(f"{matrix.file} has no column left to fit")
    return replace(matrix, features=kept) if isinstance(matrix, CellGrid) else _only(matrix, kept)


def _single_column(table: Table, column: int) -> CellGrid:
    """One column of an array, as a grid."""
    alone = _only(table, [column])
    return replace(CellGrid.of_array(table.file, as_array(alone.values)), names=alone.names)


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
