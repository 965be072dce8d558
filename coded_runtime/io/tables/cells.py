"""Cut lines into cells, read numbers as people write them, and find a table's decimal mark."""

from __future__ import annotations

import csv
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from coded_runtime.errors import InputError
from coded_runtime.io.options import BLANKS
from coded_runtime.io.text import Line

logger = logging.getLogger(__name__)

# These mark a cell past the end of its row, and a formula that was never calculated.
ABSENT, UNSAVED = "\0", "\0="

# The usual names of a column that numbers or labels the rows.
ID_NAMES = {"#", "id", "idx", "index", "no", "no.", "nr", "nr.", "obs", "row", "sample", "x"}

_YES = {"yes", "y", "t", "true", "ja", "j", "oui", "si", "sí", "wahr", "vrai", "on", "+"}
_NO = {"no", "n", "f", "false", "nein", "non", "falsch", "faux", "off", "-"}
_DECISIVE_LEAD = 100
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(0xFEE0 + ord(mark)): mark for mark in "0123456789+-.,"}  # Full-width forms.
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_GAP = re.compile(r"\0?|\.|\?|<?NA>?|(?i:[+-]?nan|null|n[./]a\.?|#[a-z/0]+[!?]|#n/?[av]|##+)")
# Among numbers these are gaps too, but among text they are categories: none, North Dakota.
_GAP_AMONG_NUMBERS = re.compile(r"[-\u2013\u2014]+|<?n\.?/?[ad]\.?>?|none", re.IGNORECASE)
_USUAL = re.compile(r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?")
_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+([{mark}]\d+)?|[{mark}]\d+|\d+\.)([ed][+-]?\d+)?") for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*([{mark}]\d+)?")
    for mark, other in (".,", ",.")
}
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


class Row(NamedTuple):
    """A row that is not blank, with its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]
    # The line as the file spells it, if the file is text.
    line: str | None = None

    @property
    def is_comment(self) -> bool:
        """Whether this row is a # comment.

        #N/A, #12, and a label in quotes or in a sheet are not.
        """
        first = self.cells[0]
        if not first.startswith("#"):
            return False
        if self.filled() == [0]:
            return re.match(r"#($|[ a-z])", first) is not None
        return self.line is not None and self.line.lstrip().startswith("# ")

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is filled."""
        return next(c for c in range(len(self.cells), 0, -1) if self.cells[c - 1].strip())

    def cell(self, column: int) -> str:
        """The stripped text in a column, which is empty past the end of the row."""
        return self.cells[column].strip() if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        """The positions of the cells that are not blank."""
        return [column for column, cell in enumerate(self.cells) if cell.strip()]


def parse_number(cell: str, decimal: str, *, grouping: bool = True) -> float | None:
    """The value of ``cell`` under this decimal mark, or ``None`` if it is no number."""
    text = (cell if cell.isascii() else cell.translate(_SPELLINGS)).strip().lower()
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", ".").replace("d", "e"))
    if grouping and (grouped := _GROUPED[decimal].fullmatch(text)):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return _WORDS.get(text)


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number under either decimal mark."""
    if _USUAL.fullmatch(cell):
        return True
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_missing(cell: str, *, among_text: bool = False) -> bool:
    """Whether ``cell`` is empty, or is a usual stand-in for a missing value."""
    cell = cell.strip()
    return bool(_GAP.fullmatch(cell) or (not among_text and _GAP_AMONG_NUMBERS.fullmatch(cell)))


def is_text(cell: str) -> bool:
    """Whether ``cell`` is neither a number nor a missing value."""
    return not is_number(cell) and not is_missing(cell)


def as_answer(word: str) -> float | None:
    """Read a word for yes as 1 and a word for no as 0. Any other word gives None."""
    return 1.0 if word.casefold() in _YES else 0.0 if word.casefold() in _NO else None


def is_ambiguous(cell: str) -> bool:
    """Whether ``cell`` is a different number under each decimal mark, as 1,234 is."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def proven_decimal(rows: Iterable[Row]) -> str | None:
    """The decimal mark that most of the unambiguous cells use, or None if there are none."""
    lead, proven = 0, False
    for cell in (cell for row in rows for cell in row.cells if not cell.isdecimal()):
        vote = (parse_number(cell, ",") is None) - (parse_number(cell, ".") is None)
        lead, proven = lead + vote, proven or vote != 0
        if abs(lead) >= _DECISIVE_LEAD:
            break
    return None if not proven else "." if lead >= 0 else ","


def find_decimal(name: str, rows: Callable[[], Iterable[Row]], likely: str | None) -> str:
    """The decimal mark of all ``rows``. ``likely`` decides if there are only cells like 1,234."""
    if decimal := proven_decimal(rows()):
        return decimal
    ambiguous: dict[str, str] = {}
    for row in rows():
        for column, cell in enumerate(row.cells):
            mark = "," if "," in cell else "."
            if mark not in ambiguous and not cell.isdecimal() and is_ambiguous(cell):
                ambiguous[mark] = f"{name}, row {row.number}, column {column + 1}: {cell.strip()!r}"
    if not ambiguous:
        return "."
    mark, place = ambiguous.popitem()
    if ambiguous or (mark == "," and likely != ","):
        raise InputError(
            f"{place} may have decimals or thousands; pass --decimal comma or --decimal point"
        )
    if likely == ",":
        other = "point" if mark == "," else "comma"
        logger.warning(
            "%s is read as having decimals; for thousands pass --decimal %s", place, other
        )
    return mark


def split_rows(
    name: str, lines: Iterable[Line], delimiter: str, more: Iterable[Iterable[Line]] = ()
) -> Iterator[Row]:
    """Split lines into cells, and skip the rows that are blank.

    A quoted cell may span lines. If one is open at the end, ``more`` runs of lines are read.
    """
    if delimiter == BLANKS:
        rows = (Row(number, _words(line), line) for number, line in lines)
        yield from (row for row in rows if any(map(str.strip, row.cells)))
        return
    taken: list[Line] = []
    ended = False

    def feed() -> Iterator[str]:
        nonlocal ended
        for run in chain([lines], more):
            for line in run:
                taken.append(line)
                yield line[1] + "\n"
            if not taken:
                return
        ended = True

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            number, line = taken[0]
            if ended:
                raise InputError(f"{name}, row {number}: a quote is opened and never closed")
            taken.clear()
            if any(map(str.strip, cells)):
                yield Row(number, cells, line)
    except csv.Error:
        raise InputError(
            f"{name}, row {taken[0][0]}: a cell is too long; a quote may never be closed"
        ) from None


def _words(line: str) -> list[str]:
    if line.startswith("# "):
        first, *rest = line[2:].split() or [""]
        return [f"# {first}", *rest]
    if '"' not in line:
        return line.split()
    return [bare or inner.replace('""', '"') for inner, bare in _WORD.findall(line)]
