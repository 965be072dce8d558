"""Numbers as people write them in cells, and the decimal mark that a table uses."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from coded_runtime.errors import InputError

logger = logging.getLogger(__name__)

# Stand-ins for what is no text: a cell past the end of its row, and a formula never calculated.
ABSENT, UNSAVED = "\0", "\0="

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


class Row(NamedTuple):
    """A row that is not blank, with its number as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]
    # As the file spells it, if that is text.
    line: str | None = None

    @property
    def is_comment(self) -> bool:
        """Whether this is a # comment, as opposed to #N/A, #12, or a label in quotes or a sheet."""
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
        return self.cells[column].strip() if column < len(self.cells) else ""

    def filled(self) -> list[int]:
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
    return not is_number(cell) and not is_missing(cell)


def is_unclear(cell: str) -> bool:
    """Whether ``cell`` is one number under each decimal mark, as 1,234 is."""
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def proven_decimal(rows: Iterable[Row]) -> str | None:
    """The decimal mark that most cells prove, if any does."""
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
    unclear: dict[str, str] = {}
    for row in rows():
        for column, cell in enumerate(row.cells):
            mark = "," if "," in cell else "."
            if mark not in unclear and not cell.isdecimal() and is_unclear(cell):
                unclear[mark] = f"{name}, row {row.number}, column {column + 1}: {cell.strip()!r}"
    if not unclear:
        return "."
    mark, place = unclear.popitem()
    if unclear or (mark == "," and likely != ","):
        raise InputError(
            f"{place} may have decimals or thousands; pass --decimal comma or --decimal point"
        )
    if likely == ",":
        other = "point" if mark == "," else "comma"
        logger.warning(
            "%s is read as having decimals; for thousands pass --decimal %s", place, other
        )
    return mark
