"""Read a column of new rows as the fit read its own, whatever values it happens to hold."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.io.schema import Encoding
from coded_runtime.io.tables.cell_grid import Cell, CellGrid, cell_text
from coded_runtime.io.tables.cells import UNSAVED, is_missing, parse_number
from coded_runtime.io.tables.faults import cell_fault
from coded_runtime.io.tables.kinds import as_answer
from coded_runtime.io.text import without_marks

UNSEEN = -1


@dataclass(frozen=True)
class Cells:
    """One column of a grid, which may be only a part of a table."""

    grid: CellGrid
    position: int
    title: str

    def numbers(self) -> Array:
        """Read the column as numbers, with NaN for a gap."""
        values = self.grid.values[:, self.position].copy()
        if (odd := ~np.isfinite(values)).any():
            rest = Cells(self.grid.take(odd), self.position, self.title)
            cells, inverse = rest.grid.distinct(self.position)
            values[odd] = rest._meanings(cells, inverse, self._number)
        return values

    def codes(self, column: Encoding, unseen: Counter[str]) -> Array:
        """Read each cell as its position among the fit's levels, with NaN for a gap.

        A value that the fit never saw becomes ``UNSEEN``, and is counted in ``unseen``.
        """
        index = {level: float(code) for code, level in enumerate(column.levels)}

        plain = {_plain(level): code for level, code in index.items() if level}

        def code(cell: Cell) -> float | None:
            text = cell_text(cell)
            if text in index:
                return index[text]
            if _plain(text) in plain:
                return plain[_plain(text)]
            if (truth := parse_number(text, ".")) in (0, 1) and cell_text(truth) in index:
                return index[cell_text(truth)]  # a data frame's True is a file's 1
            if is_missing(text, among_text=True):
                return index.get(None, math.nan)
            if column.form == "yes-no":
                truth = truth if (said := as_answer(text)) is None else said
                return truth if truth in (0, 1) else UNSEEN
            return None if cell == UNSAVED else UNSEEN

        cells, inverse = self.grid.distinct(self.position)
        codes = self._meanings(cells, inverse, code)
        counts = np.bincount(inverse[codes == UNSEEN])
        unseen.update({cell_text(cells[i]): int(counts[i]) for i in np.flatnonzero(counts)})
        return codes

    def _number(self, cell: Cell) -> float | None:
        number = parse_number(cell_text(cell), self.grid.decimal, grouping=False)
        if number is not None:
            return number if math.isfinite(number) else None
        return math.nan if is_missing(cell_text(cell)) else None

    def _meanings(
        self, cells: Sequence[Cell], inverse: Indices, read: Callable[[Cell], float | None]
    ) -> Array:
        """Read each distinct cell once, and give each row its value.

        ``read`` gives None for a cell that is an error.
        """
        meanings = [read(cell) for cell in cells]
        if None in meanings:
            grid, row = self.grid, int(np.array([m is None for m in meanings])[inverse].argmax())
            fault = cell_fault(grid, row, self.position)
            raise InputError(f"{grid.file}, row {grid.numbers[row]}, {self.title}: {fault}")
        return np.array(meanings, dtype=np.float64)[inverse]


@dataclass
class Anomalies:
    """The unseen levels and the filled gaps of one column, of which the user is told."""

    unseen: Counter[str] = field(default_factory=Counter)
    filled: int = 0


def effect(cells: Cells, column: Encoding, coefficients: Array, anomalies: Anomalies) -> Array:
    """What a column adds to each row's linear predictor.

    It is NaN where a gap matters and cannot be filled.
    """
    values = cells.numbers() if column.is_number else cells.codes(column, anomalies.unseen)
    gaps = np.isnan(values)
    values[gaps] = 0.0
    if column.is_number:
        effects = values * coefficients[0]
    else:
        by_level = coefficients if column.form == "categories" else [0.0, coefficients[0]]
        effects = np.where(values == UNSEEN, 0.0, np.take(by_level, values.astype(np.intp)))
    if column.fill is not None:
        effects[gaps] = column.fill * coefficients.sum()
        anomalies.filled += int(gaps.sum())
    elif coefficients.any():
        effects[gaps] = math.nan
    return np.asarray(effects)


def _plain(text: str) -> str:
    """Normalise text as reading a text file would, and compose accents that some systems store
    apart.
    """
    lines = without_marks(text).replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", lines.strip())
