"""Every cell of a table in one float64 array, before it is known what each column means.

A cell that is no number is a *word*. It is stored as a NaN whose spare bits hold the word's
position in a list, so text costs no more room than numbers, and rows are cut and ordered as one.

A float cannot tell 07 from 7, 250.10 from 250.1, or two long ids from each other. So a column that
may turn out to hold codes or ids also keeps its cells as they were spelt.
"""

from __future__ import annotations

import enum
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import EXACT_BELOW, Array
from coded_runtime.io.names import quoted
from coded_runtime.io.table import Declared
from coded_runtime.io.tables.cells import ABSENT

Cell: TypeAlias = float | str

_QUIET_NAN = 0x7FF8 << 48


def as_word(position: int) -> float:
    """The NaN that stands for the word at ``position``."""
    return float(struct.unpack("d", struct.pack("Q", _QUIET_NAN | position))[0])


def word_positions(words: Array) -> NDArray[np.int64]:
    """Recover the position in the list of words from each NaN that ``as_word`` made."""
    return words.view(np.int64) & 0xFFFF_FFFF_FFFF


def cell_text(cell: Cell) -> str:
    """A cell as text. A whole number has no decimal point."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


class HeaderEvidence(enum.IntEnum):
    """How much a row of numbers looks like a header, from not at all to beyond doubt."""

    SAMPLE = 0
    # It looks like a sample, but whole numbers can be names, as in a pandas Series' "0".
    POSSIBLE = 1
    SUSPICIOUS = 2
    EVIDENT = 3


@dataclass(frozen=True)
class FirstRow:
    """A first row of numbers, with the name that it would give each column as a header."""

    number: int
    names: list[str]
    evidence: HeaderEvidence = HeaderEvidence.SAMPLE


@dataclass(frozen=True)
class CellGrid:
    """A table's cells. Rows and columns are indexed from 0, but ``numbers`` count from 1."""

    file: str
    values: Array
    words: list[str]
    # These are the only columns that can hold words.
    text_columns: frozenset[int]
    # Each row's number, as an editor shows it.
    numbers: NDArray[np.int64]
    names: list[str] | None = None
    header_row: int | None = None
    decimal: str = "."
    # This is set while ``values`` starts with a row that may yet turn out to be a header.
    first_row: FirstRow | None = None
    # The number of the first row that does not fit the columns, and the message for it.
    ragged_row: tuple[int, str] | None = None
    # If this column was a row in the file, this is its number, and ``numbers`` count columns.
    transposed_row: int | None = None
    # The columns' roles, once they are known. Keys are other columns that may identify rows.
    features: list[int] = field(default_factory=list)
    target: int | None = None
    label: int | None = None
    keys: list[int] = field(default_factory=list)
    # The features whose numbers are codes of categories.
    categorical: frozenset[int] = frozenset()
    # For some columns, each cell as its text or as an exact integer.
    spelt: Mapping[int, NDArray[Any]] = field(default_factory=dict)
    # The columns that a format with types and real nulls declares to be text.
    declared: Mapping[int, Declared] = field(default_factory=dict)
    # Whether the rows were written in partitions, and so have lost their first order.
    regrouped: bool = False
    # The sheet that the cells come from.
    part: str | None = None
    # Each column's position in the file, if the grid has only some of them.
    places: list[int] | None = None

    @classmethod
    def of_array(cls, file: str, array: NDArray[Any]) -> CellGrid:
        """Make a grid of the numbers from a binary format, in which NaN is a gap."""
        values = np.array(array, dtype=np.float64, order="C")
        gaps = np.isnan(values)
        values[gaps] = as_word(0)
        text_columns = frozenset(np.flatnonzero(gaps.any(axis=0)).tolist())
        return cls(file, values, ["nan"], text_columns, np.arange(1, len(values) + 1))

    @property
    def rows(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def in_file(self, column: int) -> int:
        """The position that a column of the grid has in its file."""
        return column if self.places is None else self.places[column]

    def cells(self, rows: int | slice | NDArray[np.intp], columns: int | slice) -> list[Cell]:
        """The cells of one row or one column, each as a number or a word.

        In a column, an integer that a float would round is given as its digits.
        """
        values = np.atleast_1d(self.values[rows, columns])
        cells: list[Cell] = values.tolist()
        places = np.flatnonzero(np.isnan(values))
        positions = word_positions(values[places])
        for place, position in zip(places.tolist(), positions.tolist(), strict=True):
            cells[place] = self.words[position]
        if not isinstance(columns, slice) and columns in self.spelt:
            spelt = np.atleast_1d(self.spelt[columns][rows])
            for place in np.flatnonzero(np.abs(values) >= EXACT_BELOW).tolist():
                cells[place] = str(spelt[place])
        return cells

    def distinct(self, column: int, rows: NDArray[np.intp]) -> tuple[list[Cell], NDArray[np.intp]]:
        """The distinct values in some rows of a column, and each row's position among them."""
        bits = self.values[rows, column].view(np.int64)
        _, firsts, inverse = np.unique(bits, return_index=True, return_inverse=True)
        return self.cells(rows[firsts], column), inverse

    def spelling(self, column: int) -> list[str]:
        """A column's cells as text, and as they were spelt where that is known."""
        if column not in self.spelt:
            return [*map(cell_text, self.cells(slice(None), column))]
        texts = [*map(str, self.spelt[column].tolist())]
        places = np.flatnonzero(np.isnan(self.values[:, column]))
        for place, word in zip(places.tolist(), self.cells(places, column), strict=True):
            texts[place] = str(word)
        return texts

    def texts(self, column: int) -> tuple[list[str], NDArray[np.intp]]:
        """The distinct texts of a column's ``spelling``, and each row's position among them."""
        if column not in self.spelt:
            cells, inverse = self.distinct(column, np.arange(self.rows))
            return ["0" if cell == 0 else cell_text(cell) for cell in cells], inverse
        places: dict[str, int] = {}
        found = (places.setdefault(text, len(places)) for text in self.spelling(column))
        inverse = np.fromiter(found, np.intp, self.rows)
        return list(places), inverse

    def text(self, row: int, column: int) -> str:
        return cell_text(self.cells(row, column)[0])

    def is_empty(self, column: int) -> bool:
        values = self.values[:, column]
        if column not in self.text_columns or not np.isnan(values).all():
            return False
        used = np.flatnonzero(np.bincount(word_positions(values)))
        return all(self.words[position] in ("", ABSENT) for position in used)

    def take(self, rows: slice | NDArray[Any]) -> CellGrid:
        spelt = {column: cells[rows] for column, cells in self.spelt.items()}
        return replace(self, values=self.values[rows], numbers=self.numbers[rows], spelt=spelt)

    def transposed(self, columns: list[int]) -> CellGrid:
        """Turn these cells of the only row into a target's column, labelled by their names."""
        labels = [as_word(len(self.words) + i) for i in range(len(columns))]
        return CellGrid(
            self.file,
            np.column_stack([labels, self.values[0, columns]]),
            self.words + [self.name(column) for column in columns],
            frozenset({0, 1}),
            np.array(columns) + 1,
            decimal=self.decimal,
            transposed_row=int(self.numbers[0]),
            target=1,
            label=0 if self.names else None,
        )

    def title(self, column: int) -> str:
        """The name of a column in a message, or its number if it has no name."""
        name = self.name(column)
        return quoted(name) if name else f"column {self.in_file(column) + 1}"

    def place(self, row: int, column: int) -> str:
        """The file, row and column of a cell, as a message gives them."""
        if self.transposed_row is not None:
            return f"{self.file}, row {self.transposed_row}, column {self.numbers[row]}"
        name = f" ({self.title(column)})" if self.name(column) else ""
        return f"{self.file}, row {self.numbers[row]}, column {self.in_file(column) + 1}{name}"
