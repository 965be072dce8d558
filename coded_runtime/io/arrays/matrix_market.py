"""Read MatrixMarket files. SciPy's reader is not used, as it takes 1,5 or 1.5x for a number."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.arrays.selection import as_table
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.names import quoted
from coded_runtime.io.options import BLANKS, ReadOptions, Wanted
from coded_runtime.io.table import Table
from coded_runtime.io.tables.body import Body
from coded_runtime.io.tables.cells import Row, split_rows
from coded_runtime.io.tables.features import as_numbers
from coded_runtime.io.tables.preamble import Layout
from coded_runtime.io.text import Text

# The factor by which an entry appears across the diagonal.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(text: Text, options: ReadOptions, wanted: Wanted) -> Table:
    """Read a real matrix: the coordinate form as sparse, the array form as dense."""
    file = text.source.name
    all_rows = split_rows(file, text.lines(), BLANKS)
    sparse, pattern, mirror = _banner(file, next(all_rows))
    rows = (row for row in all_rows if not row.cells[0].startswith("%"))
    height, width, *declared = _sizes(file, next(rows, None), 3 if sparse else 2)
    if mirror and height != width:
        raise InputError(f"{file} is declared symmetric, but is {height} x {width}")
    if sparse:
        count, cells = declared[0], 2 if pattern else 3
        check_sparse(file, (height, width), count * (2 if mirror else 1))
    else:
        count, cells = height * (height + mirror) // 2 if mirror else height * width, 1
        check_dense(file, (height, width))
    entries = _entries(text, next(rows, None), cells, options, wanted)
    if len(entries) != count:
        raise InputError(
            f"{file} is damaged or truncated: it declares {count} entries, but has {len(entries)}"
        )
    build = _sparse if sparse else _dense
    return as_table(file, build(file, entries, (height, width), mirror), options, wanted)


def _banner(file: str, row: Row) -> tuple[bool, bool, int]:
    match [cell.lower() for cell in row.cells]:
        case [
            _,
            "matrix",
            "coordinate" | "array" as form,
            "real" | "double" | "integer" | "unsigned-integer" | "pattern" as field,
            symmetry,
        ] if symmetry in _MIRRORS:
            return form == "coordinate", field == "pattern", _MIRRORS[symmetry]
    declared = quoted(" ".join(row.cells[1:]))
    raise InputError(f"{file} must be a real MatrixMarket matrix, but declares {declared}")


def _sizes(file: str, row: Row | None, count: int) -> list[int]:
    if row is None:
        raise InputError(f"{file} is truncated: it ends before the matrix's size")
    if len(row.cells) != count or not all(c.isdecimal() and len(c) < 19 for c in row.cells):
        raise InputError(
            f"{file}, row {row.number}: the size must be {count} whole numbers, "
            f"not {quoted(' '.join(row.cells))}"
        )
    return [int(cell) for cell in row.cells]


def _entries(
    text: Text, first: Row | None, cells: int, options: ReadOptions, wanted: Wanted
) -> Any:
    if first is None:
        return np.empty((0, cells))
    body = Body(text.source.name, Layout(first, cells), options.decimal or ".", strict=True)
    body.read_text(text.pieces(first.number - 1), BLANKS)
    grid = replace(body.grid(options), features=list(range(cells)))
    if grid.ragged_row:
        raise InputError(grid.ragged_row[1])
    return as_numbers(grid, wanted.allow_infinity).values


def _sparse(file: str, entries: Array, shape: tuple[int, int], mirror: int) -> Any:
    places = entries[:, :2]
    outside = ((places < 1) | (places > shape) | (places != np.round(places))).any(axis=1)
    if outside.any():
        row, column = places[outside.argmax()]
        raise InputError(
            f"{file}: entry {outside.argmax() + 1} is at ({row:g}, {column:g}), which is no place "
            f"in a {shape[0]} x {shape[1]} matrix counted from 1"
        )
    rows, columns = places.T.astype(np.int64) - 1
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    if mirror:
        if (rows < columns).any() and (rows > columns).any():
            raise InputError(f"{file} is declared symmetric, so it must list one triangle only")
        off = rows != columns
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        values = np.r_[values, mirror * values[off]]
    return coo_array((values, (rows, columns)), shape=shape)


def _dense(file: str, entries: Array, shape: tuple[int, int], mirror: int) -> Any:
    if not mirror:
        return entries.reshape(shape, order="F")
    # The lower triangle by columns is the upper one by rows.
    upper = np.triu(np.ones(shape, dtype=bool), k=int(mirror < 0))
    matrix = np.zeros(shape)
    matrix[upper] = mirror * entries.ravel()
    matrix.T[upper] = entries.ravel()
    return matrix
