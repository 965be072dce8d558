"""Read one sheet of an .xlsx workbook."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime, time
from itertools import islice
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.input_files import InputFile
from coded_runtime.io.memory import check_dense
from coded_runtime.io.names import find_name, listed
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.body import Body, read_body
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.cells import UNSAVED, Row, find_decimal, is_number
from coded_runtime.io.tables.preamble import find_layout, take_sample
from coded_runtime.store.sources.locations import damage_reported

_BYTES_FOR_A_CELL = 40


def read_workbook(source: InputFile, options: ReadOptions, wanted: Wanted) -> CellGrid:
    """Read the chosen sheet, or the only one with numbers. A formula gives its saved value."""
    with _opened(source, formulas=False) as book:
        sheet = _choose_sheet(source, book.worksheets, options, wanted)
        stored, valueless = _load(source.name, sheet)
    if valueless:
        with _opened(source, formulas=True) as book:
            for number, cells in _numbered(book[sheet.title]):
                for column, cell in enumerate(cells):
                    if cell.data_type == "f" and (number, column) in valueless:
                        stored[number][column] = UNSAVED
    # Unlike a line of text, a row of a sheet is never short.
    width = max(
        (c + 1 for values in stored.values() for c, v in enumerate(values) if v is not None),
        default=0,
    )

    def rows(spell: Callable[[Any], str], skip: int = options.skip_rows) -> Iterator[Row]:
        for number, values in stored.items():
            cells = ["" if value is None else spell(value) for value in values[:width]]
            if number > skip and any(map(str.strip, cells)):
                yield Row(number, cells + [""] * (width - len(cells)))

    # Only numbers stored as text have a decimal mark of their own.
    decimal = options.decimal or find_decimal(source.name, lambda: rows(_text_or_zero), None)

    def cell_text(value: Any) -> str:
        if isinstance(value, datetime) and value.time() == time():  # a sheet has no bare dates
            return str(value.date())
        return repr(value).replace(".", decimal) if isinstance(value, float) else str(value)

    def read(body: Body) -> None:
        body.read_rows(rows(cell_text, layout.first.number - 1))

    sample = take_sample(rows(cell_text))
    layout = find_layout(source.name, sample, decimal, options, wanted)
    grid = read_body(source.name, sample, layout, decimal, options, wanted, read)
    return replace(grid, part=sheet.title)


@contextmanager
def _opened(source: InputFile, formulas: bool) -> Iterator[Any]:
    openpyxl = require("openpyxl", "xlsx", f"reading {source.name}")
    with (
        damage_reported(source.name, ".xlsx"),
        source.open() as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=not formulas)) as book,
    ):
        yield book


def _choose_sheet(
    source: InputFile, sheets: list[Any], options: ReadOptions, wanted: Wanted
) -> Any:
    titles = [sheet.title for sheet in sheets]
    choice = source.part or options.sheet
    # A vector's workbook need not have the sheet that was named for the matrix.
    if choice and (source.part or not wanted.vector or len(sheets) > 1):
        return sheets[find_name(source.name, "sheet", choice, titles)]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    fitted = wanted.receiver.part if wanted.receiver else None
    filled = [sheet for sheet in filled if sheet.title == fitted] or filled
    if len(filled) > 1:
        raise InputError(
            f"{source.name} has numbers on the sheets {listed([s.title for s in filled])}; "
            f"choose one with --sheet NAME, or as {source.name}:NAME"
        )
    return (filled or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    filled = (cells for _, cells in _numbered(sheet) if any(c.value is not None for c in cells))
    return any(is_number(str(cell.value)) for cells in islice(filled, 100) for cell in cells)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    return ((number, cells) for number, cells in enumerate(sheet.iter_rows(), 1) if cells)


def _load(file: str, sheet: Any) -> tuple[dict[int, list[Any]], set[tuple[int, int]]]:
    """Read each row's values, and the places of cells that the file lists without a value.

    Such a cell has only a style, or a formula that was never calculated.
    """
    stored, valueless = {}, set()
    for number, cells in _numbered(sheet):
        stored[number] = [cell.value for cell in cells]
        for column, cell in enumerate(cells):
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                valueless.add((number, column))
        if len(stored) % 10_000 == 0:
            check_dense(file, (len(stored), len(cells)), _BYTES_FOR_A_CELL)
    return stored, valueless


def _text_or_zero(value: Any) -> str:
    return value if isinstance(value, str) else "0"
