"""Match the rows of one table to rows or variables elsewhere, by label where there are labels."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import EXACT_BELOW
from coded_runtime.errors import InputError
from coded_runtime.io.names import matches, normalised, quoted
from coded_runtime.io.table import PLINK_IDS, Annotated, Frame, Table, as_texts
from coded_runtime.io.tables.cell_grid import Cell, CellGrid, cell_text
from coded_runtime.io.tables.cells import parse_number
from coded_runtime.io.tables.columnar import frame_grid

logger = logging.getLogger(__name__)


def align_to_rows(vector: CellGrid, matrix: CellGrid) -> CellGrid:
    """Put ``vector`` in the order of the matrix's rows, by a shared column or by their labels."""
    return align_by_key(vector, matrix)[0]


def align_by_key(vector: CellGrid, matrix: CellGrid) -> tuple[CellGrid, int | None]:
    """Put ``vector`` in the order of the matrix's rows, and also return the matrix's column that
    was compared.
    """
    label = "" if matrix.label is None else matrix.name(matrix.label)
    namesakes = [key for key in matches(label, vector.names or []) if key != vector.target]
    for key in filter(vector.name, [*namesakes, *vector.keys]):
        for column in matches(vector.name(key), matrix.names or []):
            ours, theirs = vector.cells(slice(None), key), matrix.cells(slice(None), column)
            if key == vector.label or _is_distinct(ours):
                return _ordered(vector, ours, matrix.file, theirs), column
    if vector.label is None:
        return vector, None
    # Equal numeric labels are compared in NumPy, which spares long tables a list of objects.
    if (
        matrix.label is not None
        and vector.label not in vector.spelt
        and np.array_equal(vector.values[:, vector.label], matrix.values[:, matrix.label])
    ):
        return vector, matrix.label
    ours = vector.cells(slice(None), vector.label)
    for column in matrix.keys if matrix.label is None else [matrix.label]:
        theirs = matrix.cells(slice(None), column)
        if column == matrix.label or (
            matrix.name(column) and _is_distinct(theirs) and set(theirs) == set(ours)
        ):
            return _ordered(vector, ours, matrix.file, theirs), column
    return vector, None


def identifies_rows(grid: CellGrid, column: int) -> bool:
    """Whether a column's cells are distinct texts or whole numbers, unlike most measurements."""
    values = grid.values[:, column]
    return not (values % 1 > 0).any() and len(grid.texts(column)[0]) == grid.rows > 2


def has_plink_ids(frame: Frame) -> bool:
    """Whether a frame's rows are identified by PLINK's FID and IID."""
    return frame.names[:2] == PLINK_IDS and frame.label == 1


def row_labels(matrix: CellGrid | Table) -> dict[str, list[str]] | None:
    """The columns that identify a matrix's rows, by name.

    They are its labels, or else an id that is not fitted.
    """
    if isinstance(matrix, Annotated):
        frame = matrix.frame
        if has_plink_ids(frame):
            return {name: as_texts(frame.column(i)) for i, name in enumerate(PLINK_IDS)}
        if frame.label is not None:
            name, cells = frame.names[frame.label], frame.column(frame.label)
            counted = not name and np.array_equal(cells, np.arange(frame.rows))
            return None if counted else {name: as_texts(cells)}
        matrix = frame_grid(frame, [key for key in frame.keys if key not in (matrix.places or ())])
    if not isinstance(matrix, CellGrid):
        return None
    ids = (key for key in matrix.keys if key not in matrix.features)
    ids = (key for key in ids if identifies_rows(matrix, key))
    if (label := next(ids, None) if matrix.label is None else matrix.label) is None:
        return None
    return {matrix.name(label): matrix.spelling(label)}


def align_to_names(grid: CellGrid, names: Sequence[str] | None, owner: str) -> CellGrid:
    """Put the rows of ``grid`` in the order of these variables' ``names``, if it has labels."""
    if not names or grid.label is None:
        return grid
    ours = [cell_text(cell) for cell in grid.cells(slice(None), grid.label)]
    order = order_of_names(grid.file, ours, owner, names)
    return grid if order is None else grid.take(order)


def order_of_names(
    file: str, ours: Sequence[str], owner: str, theirs: Sequence[str]
) -> NDArray[np.intp] | None:
    """Find each of ``theirs`` in ``ours``. Return None if they are to be matched by position."""
    cells, wanted = [*map(_as_cell, ours)], [*map(_as_cell, theirs)]
    # Rows that are only counted do not claim to be any variables.
    if _counts(cells) and set(cells) != set(wanted):
        return None
    return _order(file, cells, owner, wanted)


def _ordered(vector: CellGrid, ours: list[Cell], owner: str, theirs: list[Cell]) -> CellGrid:
    # An index may have been reset in one file alone, and then says nothing of the other's order.
    unnamed = not any(map(vector.name, vector.keys))
    if ours != theirs and len(ours) == len(theirs) and (_counts(ours) or _counts(theirs)):
        if set(ours) != set(theirs):
            _announce_position(vector.file, owner)
            return vector
        if unnamed:
            raise _mismatch(vector.file, ours, owner, theirs, "the same labels in different orders")
    if unnamed and len(ours) != len(theirs) and _counts(theirs):
        return vector
    order = _order(vector.file, ours, owner, theirs)
    return vector if order is None else vector.take(order)


def _order(file: str, ours: list[Cell], owner: str, theirs: list[Cell]) -> NDArray[np.intp] | None:
    if not set(theirs) <= set(ours):
        ours, theirs = [*map(_loosely, ours)], [*map(_loosely, theirs)]
    if ours == theirs:
        return None
    places = {label: place for place, label in enumerate(ours)}
    if len(places) == len(ours) and _is_distinct(theirs) and places.keys() >= set(theirs):
        spare = len(ours) - len(theirs)
        unused = f", and {spare} of them match nothing and are left out" if spare else ""
        logger.warning("%s: its entries are matched to %s by label%s", file, owner, unused)
        return np.array([places[label] for label in theirs])
    if len(ours) != len(theirs):
        return None
    if any(a != b and b in places for a, b in zip(ours, theirs, strict=True)):
        raise _mismatch(
            file, ours, owner, theirs, "labels that differ or repeat, in different orders"
        )
    _announce_position(file, owner)
    return None


def _announce_position(file: str, owner: str) -> None:
    logger.warning("%s has other labels than %s, and is matched to it by position", file, owner)


def _mismatch(file: str, ours: list[Cell], owner: str, theirs: list[Cell], what: str) -> InputError:
    one, other = next((a, b) for a, b in zip(theirs, ours, strict=False) if a != b)
    return InputError(
        f"{owner} and {file} list {what} "
        f"({quoted(cell_text(one))} meets {quoted(cell_text(other))}); "
        "give both the same labels in the same order"
    )


def _as_cell(name: str) -> Cell:
    number = parse_number(name, ".", grouping=False)
    return name if number is None or abs(number) >= EXACT_BELOW else number


def _loosely(cell: Cell) -> Cell:
    return normalised(cell) if isinstance(cell, str) else cell


def _is_distinct(cells: list[Cell]) -> bool:
    return len(set(cells)) == len(cells)


def _counts(cells: list[Cell]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return any(cells == list(range(base, base + len(cells))) for base in (0, 1))
