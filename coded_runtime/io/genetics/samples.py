"""Read a file of phenotypes or covariates, with its rows in the order of the genotypes' samples."""

from __future__ import annotations

import itertools
import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coded_runtime.arrays import Indices
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.deferred import as_array
from coded_runtime.io.formats import is_text_file, read_table
from coded_runtime.io.input_files import open_input
from coded_runtime.io.names import normalised, quoted
from coded_runtime.io.options import BLANKS, ReadOptions, Wanted
from coded_runtime.io.table import Annotated, Frame, Table
from coded_runtime.io.tables.cell_grid import CellGrid, as_word, cell_text
from coded_runtime.io.tables.cells import (
    ID_NAMES,
    Row,
    find_decimal,
    is_text,
    parse_number,
    split_rows,
)
from coded_runtime.io.tables.columnar import as_grid, frame_grid
from coded_runtime.io.tables.labels import identifies_rows
from coded_runtime.io.tables.numeric_header import resolve_header_by_length
from coded_runtime.io.tables.roles import with_roles
from coded_runtime.io.text import Line, as_text

logger = logging.getLogger(__name__)

_NO_VALUE = -9
_FURTHER_IDS = ("SID", "PAT", "MAT")
_HEADER_LINES = 50
_DELIMITERS = ("\t", ";", ",", "|", BLANKS)


@dataclass(frozen=True)
class SampleTable:
    """A file of phenotypes or covariates.

    The frame's keys are the ids: FID and IID, or IID alone. Without ids, rows match by position.
    """

    frame: Frame
    order: Indices
    """Each sample's row, or -1 if it has none."""
    numbers: Any
    """Each row's number in the file."""

    @property
    def data(self) -> list[int]:
        """The columns that hold values.

        An unnamed first column is pandas' index, and is left out, as are PLINK 2's further ids.
        """
        names = self.frame.names
        start = int(any(names[place] for place in self.frame.keys) and not names[0])
        ids = {*self.frame.keys}
        if _ids(Row(0, names)):
            ids.update(place for place, name in enumerate(names) if name in _FURTHER_IDS)
        return [place for place in range(start, len(names)) if place not in ids]

    def grid(self, places: Sequence[int]) -> CellGrid:
        """Read these columns in the samples' order.

        In a file with ids, -9 is a gap, as it is to PLINK.
        """
        grid = replace(frame_grid(self.frame, (), places), numbers=np.asarray(self.numbers))
        grid = grid.take(self.order)
        grid.values[self.order < 0] = as_word(0)
        if self.frame.keys:
            grid.values[grid.values == _NO_VALUE] = as_word(0)
        return replace(grid, text_columns=frozenset(range(grid.width)))


def read_sample_table(path: FilePath, fam: Frame, options: ReadOptions) -> SampleTable:
    """Read a table, and match its rows to the samples of a .fam file."""
    options = replace(options, ignore=(), skip_rows=0, covariates=None)
    if os.path.isdir(path):
        return _read_any_table(path, os.fspath(path), fam, options)
    with open_input(path) as source:
        if is_text_file(source):
            lines = list(as_text(source, options.encoding).lines())
            for delimiter in [options.delimiter] if options.delimiter else _DELIMITERS:
                if table := _read_plink_form(source.name, lines, delimiter, fam, options):
                    return table
        return _read_any_table(path if source.part else source.path, source.name, fam, options)


def _read_plink_form(
    file: str, lines: list[Line], delimiter: str, fam: Frame, options: ReadOptions
) -> SampleTable | None:
    """Read a table in PLINK's form.

    Return None unless a header names an IID, or rows start with a sample's two ids.
    """
    if delimiter != BLANKS and not any(delimiter in line for _, line in lines[:_HEADER_LINES]):
        return None

    def rows(start: int = 0) -> Iterator[Row]:
        return split_rows(file, (line for line in lines if line[0] >= start), delimiter)

    header = next(filter(_ids, itertools.islice(rows(), _HEADER_LINES)), None)
    if header:
        ids, start = _ids(header), header.number + 1
    else:
        samples = set(zip(*fam.read([0, 1]), strict=True))
        first = next((r for r in rows() if r.cells[2:] and (r.cell(0), r.cell(1)) in samples), None)
        if first is None:
            return None
        header = next(row for row in rows() if len(row.cells) == len(first.cells))
        named = header.number < first.number and all(map(is_text, header.cells))
        ids, start = [0, 1], header.number + named
        header = header if named else Row(0, [""] * first.extent)
    names = [header.cell(c) for c in range(header.extent if header.number else len(header.cells))]
    records = [
        (r.number, len(r.cells) >= len(names) >= r.extent, *map(r.cell, ids)) for r in rows(start)
    ]
    numbers, fitting, *keys = zip(*records, strict=True) if records else [()] * (2 + len(ids))
    # Tabs alone allow empty cells, but PLINK takes any mixture of tabs and spaces.
    if delimiter == "\t" and not options.delimiter and not all(fitting):
        return None
    order = _order(file, keys, fam)
    # Rows that are no samples, such as notes, may be of any length.
    if ragged_rows := [numbers[row] for row in order if row >= 0 and not fitting[row]]:
        raise InputError(f"{file}, row {min(ragged_rows)} does not have {len(names)} columns")

    def values() -> Iterator[Row]:
        for row in rows(start):
            yield Row(row.number, ["" if c in ids else cell for c, cell in enumerate(row.cells)])

    decimal = options.decimal or "."
    if not options.decimal and any("," in "".join(row.cells) for row in values()):
        decimal = find_decimal(file, values, "," if delimiter == ";" else None)

    def plain(cell: str, place: int) -> str:
        number = None if place in ids else parse_number(cell, decimal)
        if number is None:
            return "" if cell == "NONE" and place not in ids else cell  # PLINK 2's missing level
        return (
            cell
            if number == parse_number(cell, ".", grouping=False) and not cell[0].isalpha()
            else repr(number)
        )

    def read(places: Sequence[int]) -> Iterable[Any]:
        return zip(*([plain(row.cell(c), c) for c in places] for row in rows(start)), strict=True)

    return SampleTable(Frame(file, len(numbers), names, read, keys=ids), order, numbers)


def _ids(header: Row) -> list[int]:
    names = [normalised(cell.strip().removeprefix("#")) for cell in header.cells]
    return [names.index(name) for name in ("fid", "iid") if name in names and "iid" in names]


def _read_any_table(path: FilePath, file: str, fam: Frame, options: ReadOptions) -> SampleTable:
    table = read_table(path, replace(options, missing="mean"), Wanted(samples=True))
    if isinstance(grid := table, Table):
        values = as_array(grid.values)
        columns = list(values if len(values) == 1 else values.T)
        if isinstance(table, Annotated):
            columns.insert(0, table.frame.column(table.frame.label or 0))
        grid = as_grid(file, range(len(columns[0])), len(columns), columns)
        if isinstance(table, Annotated):
            grid = replace(grid, label=0, features=list(range(1, grid.width)))
    grid = resolve_header_by_length(grid, fam.rows, f"{fam.file} has {fam.rows} samples")
    # A table that is stored by column has given its features first, and has its index last.
    columns = [*dict.fromkeys([*filter(None, [grid.label]), *range(grid.width)])]
    names = [*map(grid.name, columns)]
    if not (ids := _ids(Row(0, names))):
        roles = with_roles(grid, options, Wanted(vector=grid.width == 2))
        counted = normalised(names[0]) in ID_NAMES - {"x"} and grid.width > 1
        found = [roles.label] if roles.label is not None else _column_of_iids(grid, fam)
        ids = [0] if counted and roles.label is None else [*map(columns.index, found)]
        # An index that only counts the rows must not meet ids that happen to be numbers.
        first = _values(grid, columns[0])
        counts = any(first == [*map(str, range(base, base + grid.rows))] for base in (0, 1))
        if ids == [0] and not names[0] and counts and set(first) != set(fam.column(1)):
            columns, names, ids = columns[1:], names[1:], []

    def read(places: Sequence[int]) -> list[list[str]]:
        own = (columns[place] for place in places)
        return [grid.spelling(c) if grid.decimal == "." else _values(grid, c) for c in own]

    declared = {at: grid.declared[c] for at, c in enumerate(columns) if c in grid.declared}
    frame = Frame(file, grid.rows, names, read, keys=ids, declared=declared)
    if ids:
        alike = frame_grid(fam, [0, 1])  # since the table's 007 may have been read as 7
        theirs = Frame.of(fam.file, {name: _values(alike, c) for c, name in enumerate("FI")})
        order = _order(file, [_values(grid, columns[place]) for place in ids], theirs)
        return SampleTable(frame, order, grid.numbers)
    if grid.rows != fam.rows:
        raise InputError(
            f"{file} has {grid.rows} rows, but {fam.file} has {fam.rows} samples; to match them "
            "by id, start it with the columns FID and IID"
        )
    return SampleTable(frame, np.arange(fam.rows), grid.numbers)


def _values(grid: CellGrid, column: int) -> list[str]:
    return [*map(cell_text, grid.cells(slice(None), column))]


def _column_of_iids(grid: CellGrid, fam: Frame) -> list[int]:
    """Find a column of ids by its cells, which are distinct and mostly those of the samples."""
    iids = set(_values(frame_grid(fam, [1]), 0))
    for column in range(grid.width if grid.width > 1 else 0):
        if identifies_rows(grid, column):
            shared = len(iids.intersection(_values(grid, column)))
            if shared > max(2, min(grid.rows, fam.rows) / 2):
                return [column]
    return []


def _order(file: str, ids: Sequence[Sequence[str]], fam: Frame) -> Indices:
    """For each sample of the .fam file, the row with its ids, or -1 if there is none."""
    ours = list(zip(*ids, strict=True))
    theirs = list(zip(*fam.read([0, 1][-len(ids) :]), strict=True))
    rows = {key: row for row, key in enumerate(ours)}
    order = np.array([rows.get(key, -1) for key in theirs])
    if (order < 0).all():
        if len(ids) == 1:
            raise InputError(
                f"{file} has none of the samples of {fam.file}, such as {quoted(theirs[0][0])}"
            )
        order = _order(file, ids[1:], fam)
        logger.warning("%s has other FIDs than %s, and is matched by IID alone", file, fam.file)
        return order
    for owner, keys in ((file, ours), (fam.file, theirs)):
        counts = Counter(keys)
        if repeated := next((key for key in theirs if counts[key] > 1 and key in rows), None):
            raise InputError(
                f"{owner} lists the sample {quoted(' '.join(repeated))} more than once"
            )
    if spare := len(ours) - int((order >= 0).sum()):
        logger.warning(
            "%s: %d row(s) match no sample of %s, and are left out", file, spare, fam.file
        )
    return order
