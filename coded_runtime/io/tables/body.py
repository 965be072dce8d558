"""Turn rows of cells into one float64 array, and name the cell that is no number."""

from __future__ import annotations

import logging
import math
import re
from array import array
from collections.abc import Iterable
from operator import itemgetter

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.memory import check_dense
from coded_runtime.io.tables.cells import Row, is_missing, is_number, is_text, parse_number, quoted
from coded_runtime.io.tables.columns import Columns
from coded_runtime.io.tables.preamble import is_comment

logger = logging.getLogger(__name__)

_CHECK_MEMORY_EVERY = 1 << 22
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|mean:?|average:?|gesamt:?", re.IGNORECASE)


class Body:
    """Gathers a table's numbers at eight bytes each; only one row at a time is Python objects.

    ``strict`` is for a format with a specification, which has no footers or thousands marks.
    """

    def __init__(
        self,
        file: str,
        columns: Columns,
        decimal: str | None,
        *,
        allow_infinity: bool = False,
        first_row_hint: str = "",
        strict: bool = False,
    ) -> None:
        self.labels: list[str] = []
        self.blank_row: int | None = None
        self._file = file
        self._columns = columns
        self._decimal = decimal or "."
        # Below rows of whole numbers, a late 1,234 could be read either way.
        self._takes_commas = decimal is not None
        self._allow_infinity = allow_infinity
        self._first_row_hint = first_row_hint
        self._strict = strict
        self._numbers = array("d")
        first, last = columns.data[0], columns.data[-1]
        adjacent = last - first + 1 == len(columns.data)
        self._pick = itemgetter(slice(first, last + 1)) if adjacent else itemgetter(*columns.data)

    def read(self, rows: Iterable[Row], previous: int = 0) -> Array:
        """Read every row but comments, and notes or totals below the data.

        ``previous`` is the number of the header's last row, if there is a header.
        """
        width, label = len(self._columns.data), self._columns.label
        footer: list[Row] = []
        next_check = _CHECK_MEMORY_EVERY
        for row in rows:
            gap = bool(previous) and row.number > previous + 1
            previous = row.number
            if is_comment(row):
                continue
            values = self._plain_values(row)
            if (values is None or label is not None) and self._is_footer(row, gap or bool(footer)):
                footer.append(row)
                continue
            if footer:
                raise self._error(footer[0], footer[0].filled()[0], "is amid the data; remove it")
            self._numbers.fromlist(values or self._careful_values(row))
            if label is not None:
                self.labels.append(row.cell(label))
            if gap and self.blank_row is None:
                self.blank_row = row.number - 1
            if len(self._numbers) >= next_check:
                # What was read already has its room; its working copy does not.
                check_dense(self._file, (len(self._numbers) // width, width), loaded_itemsize=0)
                next_check += _CHECK_MEMORY_EVERY
        if not self._numbers:
            raise InputError(f"{self._file} holds no rows of data")
        for row in footer:
            text = quoted(row.cell(row.filled()[0]))
            logger.warning("%s: skipped row %d below the data (%s)", self._file, row.number, text)
        return np.frombuffer(self._numbers, dtype=np.float64).reshape(-1, width)

    def _plain_values(self, row: Row) -> list[float] | None:
        """The fast way, for a full row of plain finite numbers."""
        cells, columns = row.cells, self._columns
        if len(cells) < columns.width or "".join(cells[columns.width :]).strip():
            return None
        if columns.padding and any(map(row.cell, columns.padding)):
            return None
        picked = self._pick(cells)
        joined = "\0".join(picked)
        if "_" in joined:  # Python alone reads 1_0 as ten.
            return None
        if self._decimal == ",":
            if "." in joined or joined.count("\0") >= len(picked):
                return None
            picked = joined.replace(",", ".").split("\0")
        try:
            values = list(map(float, picked))
        except ValueError:
            return None
        return values if math.isfinite(sum(values)) else None

    def _careful_values(self, row: Row) -> list[float]:
        columns = self._columns
        for column in row.filled():
            if column >= columns.width or column in columns.padding:
                raise self._error(row, column, f"lies outside the table's {columns.width} columns")
        values = []
        for column in columns.data:
            value = parse_number(row.cell(column), self._decimal, grouping=not self._strict)
            if value is None or ("," in row.cell(column) and not self._takes_commas):
                raise self._error(row, column, self._fault(row, column))
            if math.isinf(value) and not self._allow_infinity:
                raise self._error(row, column, "is not finite")
            values.append(value)
        return values

    def _is_footer(self, row: Row, set_apart: bool) -> bool:
        if self._strict or not self._numbers:
            return False
        first = next(cell.strip() for cell in row.cells if cell.strip())
        if _SUMMARY.fullmatch(first):
            return True
        if any(map(is_number, row.cells)) or not is_text(first):
            return False
        # Beside row labels, lone text may be a sample whose values are all missing.
        sentence = " " in first and self._columns.label is None and not first[0].isdigit()
        return set_apart or (sentence and len(row.filled()) == 1)

    def _fault(self, row: Row, column: int) -> str:
        cell = row.cell(column)
        if column >= len(row.cells):
            return f"the row ends after {len(row.cells)} of {self._columns.width} cells"
        if not cell:
            return "the cell is empty; fill it in or remove the row"
        if is_missing(cell):
            return "is a missing value; fill it in or remove the row"
        if is_number(cell):
            return f"does not fit the decimal mark {self._decimal!r}; correct it, or pass --decimal"
        if self._numbers or self._strict:
            return "is not a number"
        hint = f"{self._first_row_hint}, or " if self._first_row_hint else ""
        return f"is not a number; correct it, or pass {hint}--ignore {column + 1}"

    def _error(self, row: Row, column: int, fault: str) -> InputError:
        shown = f"{quoted(row.cell(column))} " if row.cell(column) else ""
        place = f"{self._file}, row {row.number}, {self._columns.describe(column)}"
        return InputError(f"{place}: {shown}{fault}")
