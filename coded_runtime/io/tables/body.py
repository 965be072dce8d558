"""Gather the rows below a table's header into a grid.

NumPy's parser reads text a piece at a time. A piece that it cannot be trusted with is read cell
by cell, which also shows the columns in which later pieces may have words.
"""

from __future__ import annotations

import logging
import math
import re
import sys
from array import array
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from coded_runtime.arrays import EXACT_BELOW, Array
from coded_runtime.errors import InputError
from coded_runtime.io.memory import check_dense
from coded_runtime.io.names import as_position, matches, quoted
from coded_runtime.io.options import BLANKS, DEFAULTS, ReadOptions, Receiver, Wanted
from coded_runtime.io.tables.cell_grid import CellGrid, FirstRow, as_word, word_positions
from coded_runtime.io.tables.cells import (
    ABSENT,
    Row,
    is_ambiguous,
    is_text,
    parse_number,
    split_rows,
)
from coded_runtime.io.tables.preamble import Layout
from coded_runtime.io.text import Piece

logger = logging.getLogger(__name__)

_CHECK_MEMORY_EVERY = 1 << 22
_NUMBERS_FOR_A_WORD = 25
_REMEMBERED_NUMBERS = 1 << 12
_BATCH_CELLS = 1 << 15
_MOST_HELD_CELLS = 1 << 21
_FOOTER_ROWS = 256
_MOST_CODES = 1 << 12  # more distinct numbers beside a few texts are measurements
_COMMENT = re.compile(r'^ *"?[#%]', re.MULTILINE)
_SWAPPED_MARKS = bytes.maketrans(b".,", b",.")


class _Values(dict[str, float]):
    """Maps the text of a cell to its value.

    As a dict, it looks up a repeated cell without running Python code.
    """

    def __init__(self, decimal: str, strict: bool) -> None:
        self.words = ["", ABSENT]
        super().__init__({word: as_word(position) for position, word in enumerate(self.words)})
        self.decimal, self.strict = decimal, strict
        # The first cell like 1,234 that is read as thousands. It is a word until it is announced.
        self.thousands: str | None = None
        # Some of the numbers that NumPy cannot parse, such as 1,200.5.
        self.unusual: set[str] = set()

    def __missing__(self, cell: str) -> float:
        # In a column of measurements with a few gaps, nearly every cell ends here.
        if len(self) >= _REMEMBERED_NUMBERS and self.decimal == "." and "_" not in cell:
            try:
                if math.isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        text = cell.strip()
        if text != cell and text in self:
            value = self[text]
        elif (number := self._number(text)) is None:
            value = self[text] = as_word(len(self.words))
            self.words.append(text)
        else:
            value = number
        if math.isnan(value) or len(self) < _REMEMBERED_NUMBERS:
            self[cell] = value
        return value

    def _number(self, text: str) -> float | None:
        if not text or text[0].isalpha():
            return None
        try:
            number: float | None = _plain(text, self.decimal)
        except ValueError:
            number = parse_number(text, self.decimal, grouping=not self.strict)
            if number is not None and len(self.unusual) < _REMEMBERED_NUMBERS:
                self.unusual.add(text)
            if (
                self.thousands is None
                and number
                and self.decimal not in text
                and is_ambiguous(text)
            ):
                self.thousands = text
                return None
        return number if number is not None and math.isfinite(number) else None


def read_body(
    file: str,
    sample: list[Row],
    layout: Layout,
    decimal: str,
    options: ReadOptions,
    wanted: Wanted,
    read: Callable[[Body], None],
) -> CellGrid:
    """Let ``read`` give all rows to a Body, which keeps the spelling of codes and of long ids.

    The ``sample`` usually shows which columns those are. If it does not, the rows are read twice.
    """
    if receiver := wanted.receiver:
        spelt = set(receiver.spelt_columns(layout.names, layout.first.cells))
    else:
        body, names = Body(file, layout, decimal), layout.names or layout.first.cells
        body.read_rows(row for row in sample if row.number >= layout.first.number)
        spelt = body.unspelt()
        for name in () if wanted.vector else (*options.categorical, *wanted.labels):
            place = as_position(name, layout.width)
            spelt.update(matches(name, names), [] if place is None else [place])
    while True:
        body = Body(file, layout, decimal, receiver=receiver, spelt=spelt)
        read(body)
        if receiver or not (more := body.unspelt()):
            return body.grid(options)
        spelt |= more


class Body:
    """Collects the data rows of a table at eight bytes a cell, with one piece of text in memory at
    a time.

    ``strict`` is for a format with a specification, which has no thousands marks and whose comments
    start with %. A ``receiver`` is given the rows of a long text as they are read.
    """

    def __init__(
        self,
        file: str,
        layout: Layout,
        decimal: str,
        *,
        strict: bool = False,
        receiver: Receiver | None = None,
        spelt: Collection[int] = (),
    ) -> None:
        self._file, self._layout, self._decimal, self._strict = file, layout, decimal, strict
        self._values = _Values(decimal, strict)
        self._cells, self._numbers = array("d"), array("q")
        self._text_columns: set[int] = set()
        self._ragged_row: tuple[int, str] | None = None
        self._commented_out: list[int] = []
        self._next_check = _CHECK_MEMORY_EVERY
        self._receiver, self._handed_over = receiver, False
        self._told_thousands = False
        self._spelt: dict[int, list[str]] = {c: [] for c in spelt if c < layout.width}
        self._is_long: dict[int, bool] = {}
        """For each column with a value that float64 may have rounded, whether that is an id."""
        self._convert([layout.first])

    def read_text(
        self, pieces: Iterable[Piece], delimiter: str, options: ReadOptions = DEFAULTS
    ) -> None:
        """Read pieces of delimited text, with NumPy's parser wherever that is safe."""
        remaining = iter(pieces)
        for piece in remaining:
            if not self._read_at_once(piece, delimiter):
                rows = split_rows(self._file, piece.lines(), delimiter, map(Piece.lines, remaining))
                # Between blanks, nothing shows which of a short row's cells is missing.
                self.read_rows(rows, may_be_short=delimiter != BLANKS)
            if self._receiver and len(self._cells) > _MOST_HELD_CELLS and len(self._numbers) > 4:
                self._hand_over(self._receiver, options)

    def read_rows(self, rows: Iterable[Row], *, may_be_short: bool = True) -> None:
        """Read rows cell by cell. A short row is an error unless it ``may_be_short``."""
        width = self._layout.width
        data = (row for row in rows if not self._is_comment(row))
        while batch := list(islice(data, 1 + _BATCH_CELLS // width)):
            for row in batch:
                if len(row.cells) != width and self._ragged_row is None:
                    self._note_ragged_row(row, may_be_short)
            self._append(self._convert(batch), np.array([row.number for row in batch]))
            for column, cells in self._spelt.items():
                cells += [sys.intern(row.cell(column)) for row in batch]

    def unspelt(self) -> set[int]:
        """The other columns that need their spelling: long ids, and codes among text."""
        found = {column for column, is_long in self._is_long.items() if is_long}
        words, values = self._values.words, np.frombuffer(self._cells)
        for column in self._text_columns - self._spelt.keys() if any(map(is_text, words)) else ():
            cells = values[column :: self._layout.width]
            if (is_word := np.isnan(cells)).all():
                continue
            used = np.flatnonzero(np.bincount(word_positions(cells[is_word])))
            if any(is_text(words[position]) for position in used) and (
                is_word.mean() > 0.5 or len(np.unique(cells[~is_word])) <= _MOST_CODES
            ):
                found.add(column)
        return found - self._spelt.keys()

    def grid(self, options: ReadOptions) -> CellGrid:
        """Return the rows read so far as a grid, and warn of any guess that was made."""
        layout = self._layout
        if not self._numbers:
            raise InputError(f"{self._file} holds no rows of data")
        values = np.frombuffer(self._cells).reshape(-1, layout.width)
        grid = CellGrid(
            self._file,
            values,
            self._values.words,
            frozenset(self._text_columns),
            np.frombuffer(self._numbers, dtype=np.int64),
            layout.names,
            layout.header_row,
            self._decimal,
            ragged_row=self._ragged_row,
            spelt={column: np.array(cells, dtype=object) for column, cells in self._spelt.items()},
        )
        if (cell := self._values.thousands) is not None:
            places = np.isnan(values) & (word_positions(values) == grid.words.index(cell))
            values[places] = parse_number(cell, self._decimal)
            if options.decimal is None and places.any() and not self._told_thousands:
                self._told_thousands = True
                logger.warning(
                    "%s: %r is read as thousands, as the decimal mark is %r",
                    grid.place(*divmod(int(places.argmax()), grid.width)),
                    cell,
                    self._decimal,
                )
        if self._commented_out:
            logger.warning(
                "%s: skipped %d row(s) that start with '# ', from row %d on; "
                "put a label that starts so in quotes",
                self._file,
                len(self._commented_out),
                self._commented_out[0],
            )
        settled = layout.names is not None or options.header is not None or self._handed_over
        if settled or grid.rows < 2:
            return grid
        names = [layout.first.cell(column) for column in range(grid.width)]
        return replace(grid, first_row=FirstRow(layout.first.number, names))

    def _hand_over(self, receiver: Receiver, options: ReadOptions) -> None:
        """Give the receiver all but the last rows, which may yet turn out to be a footer."""
        grid = self.grid(options)
        end = max(grid.rows // 2, grid.rows - _FOOTER_ROWS)
        if grid.ragged_row and grid.ragged_row[0] < grid.numbers[end]:
            raise InputError(grid.ragged_row[1])
        receiver.take(grid.take(slice(end)))
        self._cells, self._numbers = self._cells[end * grid.width :], self._numbers[end:]
        self._spelt = {column: cells[end:] for column, cells in self._spelt.items()}
        self._commented_out, self._handed_over = [], True

    def _read_at_once(self, piece: Piece, delimiter: str) -> bool:
        """Read ``piece`` with NumPy's parser.

        Return False, with nothing read, if the result could differ from reading cell by cell.
        """
        text, convert = piece.text, self._values.__getitem__
        if '"' in text and _has_odd_quotes(text, delimiter):
            return False
        if 0 in self._text_columns and ("#" in text or "%" in text) and _COMMENT.search(text):
            return False
        if self._decimal == ",":
            text, delimiter, convert = _swapped(text), _swapped(delimiter), _unswapping(convert)
        lines = text.split("\n")
        parse = partial(
            np.loadtxt,
            lines,
            delimiter=None if delimiter == BLANKS else delimiter,
            comments=None,
            quotechar='"',
        )
        try:
            values = parse(converters=dict.fromkeys(self._text_columns, convert), ndmin=2)
        except ValueError:
            return False
        numbers = np.arange(piece.number, piece.number + len(lines))
        if len(values) < len(lines):
            numbers = numbers[np.fromiter(map(bool, lines), bool, len(lines))]
        if values.shape != (len(numbers), self._layout.width):
            return False
        # NumPy reads nan and inf as numbers, and a row of empty cells as a row.
        odd = ~np.isfinite(values)
        text_columns = list(self._text_columns)
        if np.count_nonzero(odd) != np.count_nonzero(odd[:, text_columns]):
            return False
        if (
            len(text_columns) == values.shape[1]
            and (odd & (word_positions(values) == 0)).all(1).any()
        ):
            return False
        if self._newly_large(values):
            return False
        self._append(values, numbers)
        texts = parse(dtype=object, usecols=list(self._spelt), ndmin=2).T if self._spelt else ()
        for cells, own in zip(self._spelt.values(), texts, strict=True):
            own = map(_swapped, own) if self._decimal == "," else own
            cells += map(sys.intern, map(str.strip, own))
        return True

    def _convert(self, rows: list[Row]) -> Array:
        width = self._layout.width
        cells: list[str] = []
        for row in rows:
            cells += row.cells[:width]
            cells += [ABSENT] * (width - len(row.cells))
        values = np.fromiter(map(self._values.__getitem__, cells), np.float64, len(cells))
        values = values.reshape(-1, width)
        self._text_columns.update(np.flatnonzero(np.isnan(values).any(axis=0)).tolist())
        for column in self._newly_large(values):
            at = int(np.nanargmax(np.abs(values[:, column])))
            self._is_long[column] = cells[at * width + column].strip().lstrip("+-").isdecimal()
        if unusual := self._values.unusual:
            self._text_columns.update(i % width for i, cell in enumerate(cells) if cell in unusual)
        return values

    def _newly_large(self, values: Array) -> set[int]:
        """The columns that hold their first number too large to be exact."""
        if not (large := np.abs(values) >= EXACT_BELOW).any():
            return set()
        return set(np.flatnonzero(large.any(axis=0)).tolist()) - self._is_long.keys()

    def _append(self, values: Array, numbers: Any) -> None:
        self._cells.frombytes(values.tobytes())
        self._numbers.frombytes(numbers.astype(np.int64, copy=False).tobytes())
        if len(self._cells) + _NUMBERS_FOR_A_WORD * len(self._values) >= self._next_check:
            # The cells that were read are in memory already, so only their copy needs room.
            check_dense(self._file, (len(self._numbers), self._layout.width), loaded_itemsize=0)
            self._next_check += _CHECK_MEMORY_EVERY

    def _is_comment(self, row: Row) -> bool:
        if self._strict:
            return row.cells[0].startswith("%")
        if not row.is_comment:
            return False
        if len(row.cells) == self._layout.width > 1 and is_text(self._layout.first.cells[0]):
            self._commented_out.append(row.number)
        return True

    def _note_ragged_row(self, row: Row, may_be_short: bool) -> None:
        """Remember a row that is too long or too short. It is an error only if it is no footer."""
        width, place = self._layout.width, f"{self._file}, row {row.number}, column"
        if row.extent > width:
            column = next(column for column in row.filled() if column >= width)
            fault = f"{quoted(row.cell(column))} lies outside the table's {width} columns"
            self._ragged_row = row.number, f"{place} {column + 1}: {fault}"
        elif len(row.cells) < width and not may_be_short:
            fault = f"the row ends after {len(row.cells)} of {width} cells"
            self._ragged_row = row.number, f"{place} {len(row.cells) + 1}: {fault}"


def _plain(text: str, decimal: str) -> float:
    # Python alone reads 1_0 as ten.
    if "_" in text or (decimal == "," and "." in text):
        raise ValueError(text)
    return float(text.replace(",", ".") if decimal == "," else text)


def _has_odd_quotes(text: str, delimiter: str) -> bool:
    """Whether a quote follows a space, or the last line may end inside quotes."""
    if text[text.rfind("\n") + 1 :].count('"') % 2:
        return True
    return delimiter != BLANKS and ' "' in text


def _swapped(text: str) -> str:
    """Exchange points and commas, so that NumPy can parse decimal commas."""
    return text.encode().translate(_SWAPPED_MARKS).decode()


def _unswapping(convert: Callable[[str], float]) -> Callable[[str], float]:
    return lambda cell: convert(_swapped(cell))
