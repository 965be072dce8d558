"""Write rows of text and numbers so that a spreadsheet runs none of the text as a formula."""

from __future__ import annotations

import contextlib
import csv
import errno
import io
import math
import re
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, TypeAlias

from coded_runtime.errors import InputError
from coded_runtime.extras import require

Rows: TypeAlias = Iterable[Sequence[str | float]]

_SHEET_ROWS, _SHEET_COLUMNS = 1 << 20, 1 << 14
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Spreadsheets in decimal-comma locales cut cells at semicolons, whatever the file meant.
_FORMULA_AFTER_CUT = re.compile(r"([;\t\r\n])(?=[ \"]*[=+\-@])")
_NOT_IN_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_csv(file: BinaryIO, rows: Rows) -> None:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    text = buffer.getvalue()
    # Excel takes a file without a byte-order mark for the local code page.
    file.write(text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def check_workbook(name: str, rows: int = 1, columns: int = 1) -> None:
    """Raise ``InputError`` unless a sheet of this size can be written."""
    require("openpyxl", "xlsx", f"writing {name}")
    if rows > _SHEET_ROWS or columns > _SHEET_COLUMNS:
        raise InputError(
            f"cannot write {name}: a sheet holds {_SHEET_ROWS:,} rows of {_SHEET_COLUMNS:,} "
            f"columns, not {rows:,} of {columns:,}; write .csv or .npy"
        )


def write_workbook(file: BinaryIO, rows: Rows, title: str) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)

    def typed(value: str | float) -> Any:
        # openpyxl would take =A1 for a formula, and round a number to 16 digits.
        cell = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", str(value)))
        cell.data_type = "s" if isinstance(value, str) or not math.isfinite(value) else "n"
        return cell

    # After a failed write, openpyxl's open writers would each print an error as they are collected.
    try:
        for row in rows:
            sheet.append([*map(typed, row)])
        with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            openpyxl.writer.excel.ExcelWriter(book, archive).write_data()
    except Exception as error:
        for writer in (sheet._rows, sheet._writer):
            with contextlib.suppress(Exception):
                writer.close()
        if type(error).__module__.startswith("lxml"):  # it has errors of its own for a full disk
            raise OSError(errno.EIO, f"its temporary file cannot be written ({error})") from None
        raise
    file.write(packed.getvalue())


def _as_text(name: str) -> str:
    """Put an apostrophe wherever a spreadsheet would see the start of a formula."""
    if _PLAIN_NUMBER.fullmatch(name):
        return name
    name = re.sub(r"\r\n?", "\n", name)
    return ("'" if _FORMULA.match(name) else "") + _FORMULA_AFTER_CUT.sub(r"\1'", name)
