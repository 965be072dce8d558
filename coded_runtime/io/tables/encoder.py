"""The one encoder, which turns a column's cells into numbers or into positions among its levels.

A fit first decides on each column's ``Encoding``. The fit itself, the tables that workers look
cells up in, and every prediction then read the cells through this file.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import EXACT_BELOW, Array
from coded_runtime.errors import InputError
from coded_runtime.io.names import quoted
from coded_runtime.io.schema import Encoding
from coded_runtime.io.tables.cell_grid import CellGrid, cell_text
from coded_runtime.io.tables.cells import (
    ABSENT,
    UNSAVED,
    as_answer,
    is_missing,
    is_number,
    parse_number,
)
from coded_runtime.io.text import without_marks

UNSEEN = -1

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")


@dataclass
class Anomalies:
    """What was unusual about the new rows of one column, of which the user is told."""

    unseen: Counter[str] = field(default_factory=Counter)
    respelt: dict[str, str] = field(default_factory=dict)
    """Codes such as 07, each with the level of the same value that it was taken for."""
    filled: int = 0


@dataclass(frozen=True)
class Cells:
    """One column of a grid, which may be only a part of a table. Messages call it ``title``."""

    grid: CellGrid
    position: int
    title: str = ""

    def encoded(self, column: Encoding, anomalies: Anomalies) -> Array:
        """Read the cells as ``numbers`` or as ``codes``, whichever the encoding asks for."""
        return self.numbers() if column.is_number else self.codes(column, anomalies)

    def parsed(self, allow_infinity: bool = False) -> tuple[Array, NDArray[np.bool_]]:
        """The column's numbers with NaN elsewhere, and which cells are neither numbers nor gaps."""
        grid, values = self.grid, self.grid.values[:, self.position].copy()
        odd = np.isnan(values) if allow_infinity else ~np.isfinite(values)
        cells, inverse = grid.distinct(self.position, np.flatnonzero(odd))
        numbers, is_text = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=bool)
        for place, text in enumerate(map(cell_text, cells)):
            number = parse_number(text, grid.decimal, grouping=False)
            if number is not None and (allow_infinity or math.isfinite(number)):
                numbers[place] = number
            else:
                is_text[place] = not is_missing(text)
        values[odd], texts = numbers[inverse], np.zeros(len(values), dtype=bool)
        texts[odd] = is_text[inverse]
        return values, texts

    def numbers(self) -> Array:
        """Read the column as finite numbers, with NaN for a gap."""
        values, is_text = self.parsed()
        self._refuse(is_text)
        return values

    def codes(self, column: Encoding, anomalies: Anomalies) -> Array:
        """Read each cell as its position among the levels, with NaN for a gap that is no level.

        A value that is none of the levels becomes ``UNSEEN``.
        """
        index = {level: float(code) for code, level in enumerate(column.levels)}
        texts, inverse = self.grid.texts(self.position)
        codes = np.array([index.get(text, UNSEEN) for text in texts], dtype=np.float64)
        if len(others := np.flatnonzero(codes == UNSEEN)):
            meanings: dict[Hashable, list[str]] = {}
            for level in filter(None, column.levels):
                meanings.setdefault(_meaning(level, self.grid.decimal), []).append(level)
            counts = np.bincount(inverse, minlength=len(texts))
            for place in others.tolist():
                text = texts[place]
                if len(alike := meanings.get(_meaning(text, self.grid.decimal), [])) == 1:
                    codes[place] = index[alike[0]]
                    if self.position in self.grid.spelt and _is_respelt(text, alike[0]):
                        anomalies.respelt[text] = alike[0]
                elif self._is_gap(text, column):
                    codes[place] = index.get(None, math.nan)
                elif column.form == "yes-no" and (truth := _truth(text)) is not None:
                    codes[place] = truth
                else:
                    self._refuse((inverse == place) if text == UNSAVED else np.zeros(0, bool))
                    anomalies.unseen[text] += int(counts[place])
        return codes[inverse]

    def _is_gap(self, text: str, column: Encoding) -> bool:
        """Where both the fit's table and this one have real nulls, the text NA is no gap."""
        if column.declared and self.position in self.grid.declared:
            return not text
        return is_missing(text, among_text=True)

    def _refuse(self, faulty: NDArray[np.bool_]) -> None:
        if faulty.any():
            grid, row = self.grid, int(faulty.argmax())
            fault = cell_fault(grid, row, self.position)
            raise InputError(f"{grid.file}, row {grid.numbers[row]}, {self.title}: {fault}")


def _meaning(text: str, decimal: str) -> Hashable:
    """What is left of a level when the ways in which formats write it are taken away."""
    if _DATE.fullmatch(text):
        try:
            return datetime.fromisoformat(text.replace(" UTC", "Z"))
        except ValueError:
            pass
    number = parse_number(text, decimal, grouping=False)
    number = parse_number(text, ".", grouping=False) if number is None else number
    if number is not None and abs(number) < EXACT_BELOW:
        return number
    # Reading a text file drops marks and joins line ends, and some systems store accents apart.
    lines = without_marks(text).replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", lines.strip())


def _is_respelt(text: str, level: str) -> bool:
    """Whether two codes of equal value differ by more than a decimal mark or a final .0."""
    one, other = (each.replace(",", ".").removesuffix(".0") for each in (text, level))
    return one != other and is_number(text) and not (text[0].isalpha() or level[0].isalpha())


def _truth(text: str) -> float | None:
    number = parse_number(text, ".")
    return number if number in (0, 1) else as_answer(text)


def cell_fault(grid: CellGrid, row: int, column: int) -> str:
    """Explain why a cell is not a finite number."""
    cell = grid.text(row, column)
    if cell == ABSENT:
        fault = (
            f"the row ends after {grid.cells(row, slice(None)).index(ABSENT)} of {grid.width} cells"
        )
    elif cell == UNSAVED:
        fault = "the formula has no saved value, which a spreadsheet adds when it saves the file"
    elif not cell:
        fault = "the cell is empty"
    elif is_missing(cell):
        fault = f"{quoted(cell)} is a missing value"
    elif parse_number(cell, grid.decimal, grouping=False) in (np.inf, -np.inf):
        fault = f"{quoted(cell)} is not finite"
    elif is_number(cell):
        fault = f"{quoted(cell)} does not fit the decimal mark {grid.decimal!r}"
    else:
        fault = f"{quoted(cell)} is not a number"
    return fault
