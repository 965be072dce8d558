"""Decide which of a table's columns are features, the target, row labels, padding or ignored."""

from __future__ import annotations

import logging
import re
from dataclasses import replace

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import find_name, folded, listed, matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cells import UNSAVED, is_text
from coded_runtime.io.tables.columnar import as_cells
from coded_runtime.io.tables.grid import Grid, as_word, spelled, word_positions
from coded_runtime.io.tables.preamble import ID_NAMES

logger = logging.getLogger(__name__)

# What pandas, R and readr call an index once it has been read back and written again.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|row\.?names?")
_LABEL = re.compile(r"[^\W\d]|# ?\d|\d{1,4}([-/.])\d\d?\1\d|\d{4}-\d\d|\d\d?:\d\d")
_DISTINCT_ROWS = 300


def with_roles(grid: Grid, options: ReadOptions, wanted: Wanted) -> Grid:
    """Give each column its role, unless its reader has."""
    if grid.features or grid.target is not None:
        return grid
    file, known = grid.file, grid.names or [""] * grid.width
    ignored: set[int] = set()
    for name in options.ignore:
        found = matches(name, known)
        # In a vector's file, the columns of the matrix's file are not expected.
        ignored.update(found or ([] if wanted.vector else [find_name(file, "column", name, known)]))
    padding = {column for column in grid.wordy if not known[column] and grid.is_empty(column)}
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
    ids = [c for c in present if wanted.vector and folded(known[c]) in ID_NAMES - {"x"}]
    keys = [c for c in sorted({*present[:1], *labels, *ignored, *ids}) if c != target]
    return replace(
        grid, features=features, target=target, label=max(labels, default=None), keys=keys
    )


def turned_table(grid: Grid, options: ReadOptions) -> Grid:
    """Its columns as rows: the header becomes the row labels, and the labels become the header."""
    grid = with_roles(grid, replace(options, ignore=()), Wanted())
    values, names = grid.values[:, grid.features].T, None
    if grid.label is not None:
        names = [spelled(cell) for cell in grid.cells(slice(None), grid.label)]
    words = {word: as_word(position) for position, word in enumerate(grid.words)}
    if grid.names:
        labels = as_cells([grid.name(column) for column in grid.features], words)
        values, names = np.column_stack([labels, values]), ["", *(names or [""] * grid.rows)]
    wordy = frozenset(np.flatnonzero(np.isnan(values).any(axis=0)).tolist())
    numbers = np.arange(1, len(values) + 1)
    return Grid(
        f"{grid.file} (turned)", values, list(words), wordy, numbers, names, decimal=grid.decimal
    )


def _label_columns(
    grid: Grid, present: list[int], options: ReadOptions, wanted: Wanted
) -> list[int]:
    if options.index_column is not None:
        return present[:1] if options.index_column else []
    first = present[0]
    labels: list[int] = []
    while grid.names and len(labels) < len(present) - 1:
        if not _UNNAMED.fullmatch(folded(grid.names[present[len(labels)]])):
            break
        labels.append(present[len(labels)])
    values = grid.values[:, first]
    counts = grid.rows > 1 and values[0] % 1 == 0 and values[-1] - values[0] == grid.rows - 1
    counts = counts and bool((np.diff(values) == 1).all())
    id_like = folded(grid.name(first)) in ID_NAMES
    beside_vector = wanted.vector and len(present) == 2 and grid.rows > 1
    if not labels and (
        _names_rows(grid, first, options) or (beside_vector and (counts or id_like))
    ):
        labels = [first]
    if labels:
        logger.warning(
            "%s: the row labels in column %s (%s) are left out%s",
            grid.file,
            " and column ".join(str(column + 1) for column in labels),
            listed([spelled(cell) for cell in grid.cells(slice(3), first)]),
            "" if np.isnan(values).any() or wanted.vector else "; --no-index-column keeps them",
        )
    elif not wanted.vector and (
        (counts and (id_like or grid.rows >= 5)) or (id_like and _numbers_rows(grid, first))
    ):
        logger.warning(
            "%s: column %d counts the rows, and is fitted as a feature; --index-column drops it",
            grid.file,
            first + 1,
        )
    return labels


def _names_rows(grid: Grid, column: int, options: ReadOptions) -> bool:
    """Whether a column holds distinct names or dates.

    Text that repeats is a category, which the user may well have meant as a feature. Without
    --one-hot it cannot be one, so hundreds of distinct rows are then proof enough.
    """
    values = grid.values[: None if options.one_hot else _DISTINCT_ROWS, column]
    if not np.isnan(values).all():
        return False
    if len(np.unique(word_positions(values))) < len(values):
        return False
    cells = [spelled(cell) for cell in grid.cells(slice(_DISTINCT_ROWS), column)]
    labels = sum(is_text(cell) and cell != UNSAVED and bool(_LABEL.match(cell)) for cell in cells)
    return labels > len(cells) / 2


def _numbers_rows(grid: Grid, column: int) -> bool:
    values = grid.values[:, column]
    whole = grid.rows >= 5 and folded(grid.name(column)) != "x" and (values % 1 == 0).all()
    return bool(whole) and len(np.unique(values)) == grid.rows
