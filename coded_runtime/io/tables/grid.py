"""Read a table from rows of cells, be they lines of text or rows of a sheet."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from coded_runtime.io.memory import check_dense
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Table
from coded_runtime.io.tables.body import Body
from coded_runtime.io.tables.cells import Row
from coded_runtime.io.tables.columns import find_columns
from coded_runtime.io.tables.numeric_header import FirstRow, header_likeness
from coded_runtime.io.tables.preamble import Shape, find_header, is_comment

_SAMPLE_ROWS = 300
_SAMPLE_CELLS = 20_000
_FEWEST_SAMPLE_ROWS = 8


def take_sample(rows: Iterator[Row]) -> list[Row]:
    """Take the first rows, from which the table's layout is found."""
    sample: list[Row] = []
    counted = cells = 0
    for row in rows:
        sample.append(row)
        counted += not is_comment(row)
        cells += len(row.cells)
        if counted >= (_FEWEST_SAMPLE_ROWS if cells >= _SAMPLE_CELLS else _SAMPLE_ROWS):
            break
    return sample


def read_grid(
    file: str,
    sample: list[Row],
    rest: Iterable[Row],
    decimal: str | None,
    options: ReadOptions,
    wanted: Wanted,
    estimated_rows: int = 0,
) -> Table:
    """Read ``sample`` and then ``rest``. A first row of numbers is left to the caller."""
    shape = Shape.of(file, sample, decimal or ".")
    header, start = find_header(file, sample, shape, options, wanted)
    columns = find_columns(file, header, shape, options, wanted)
    check_dense(file, (estimated_rows, len(columns.data)))
    undecided = header is None and options.header is None
    body = Body(
        file,
        columns,
        decimal,
        allow_infinity=wanted.allow_infinity,
        first_row_hint=_first_row_hint(header, options, wanted),
    )
    values = body.read(chain(sample[start:], rest), sample[start - 1].number if header else 0)
    features = [column for i, column in enumerate(columns.data) if i != columns.target]
    first_row = None
    if undecided and len(values) > 1:
        first = sample[start]
        likeness = header_likeness(values[0], values[1:_SAMPLE_ROWS])
        first_row = FirstRow(first.number, [first.cell(column) for column in features], likeness)
    names = columns.names and [columns.names[c] or f"x{i}" for i, c in enumerate(features)]
    return Table(
        file,
        values if columns.target is None else np.delete(values, columns.target, axis=1),
        names,
        target=None if columns.target is None else values[:, columns.target].copy(),
        first_row=first_row,
        row_labels=body.labels or None,
        blank_row=body.blank_row,
    )


def _first_row_hint(header: Row | None, options: ReadOptions, wanted: Wanted) -> str:
    """The flag that helps if text in the first row of data is really the header."""
    if header is None:
        return "" if options.header is False or wanted.vector else "--header if it is a name"
    return "" if wanted.vector else f"--skip-rows {header.number} if it is a name below a title"
