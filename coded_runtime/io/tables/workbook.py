"""Read one sheet of an .xlsx workbook."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from coded_runtime.errors import InputError
from coded_runtime.extras import require
from coded_runtime.io.names import find_name, listed
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import Source, damage_reported
from coded_runtime.io.table import Table
from coded_runtime.io.tables.cells import Row, find_decimal, is_number
from coded_runtime.io.tables.grid import read_grid, take_sample


def read_workbook(source: Source, options: ReadOptions, wanted: Wanted) -> Table:
    """Read the chosen sheet, or the only one with numbers. A formula gives its saved value."""
    openpyxl = require("openpyxl", "xlsx", f"reading {source.name}")
    with (
        damage_reported(source, ".xlsx"),
        source.open() as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        sheet = _choose_sheet(source, book.worksheets, options, wanted)
        # Only numbers stored as text have a decimal mark of their own.
        texts = take_sample(_rows(sheet, options.skip_rows, _text_or_zero))
        decimal = options.decimal or find_decimal(source.name, texts, likely=None)
        rows = _rows(sheet, options.skip_rows, lambda value: _spelled(value, decimal or "."))
        return read_grid(source.name, take_sample(rows), rows, decimal, options, wanted)


def _choose_sheet(source: Source, sheets: list[Any], options: ReadOptions, wanted: Wanted) -> Any:
    titles = [sheet.title for sheet in sheets]
    choice = source.part or options.sheet
    # A vector's workbook need not have the sheet that was named for the matrix.
    if choice and (source.part or not wanted.vector or len(sheets) > 1):
        return sheets[find_name(source.name, "sheet", choice, titles)]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if len(filled) > 1:
        raise InputError(
            f"{source.name} has numbers on the sheets {listed([s.title for s in filled])}; "
            f"choose one with --sheet NAME, or as {source.name}:NAME"
        )
    return (filled or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    return any(any(map(is_number, row.cells)) for row in islice(_rows(sheet, 0, str), 100))


def _rows(sheet: Any, skip: int, spell: Callable[[Any], str]) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if value is None else spell(value) for value in values]
        if number > skip and any(map(str.strip, cells)):
            yield Row(number, cells)


def _text_or_zero(value: Any) -> str:
    return value if isinstance(value, str) else "0"


def _spelled(value: Any, decimal: str) -> str:
    return repr(value).replace(".", decimal) if isinstance(value, float) else str(value)
