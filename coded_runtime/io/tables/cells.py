"""Numbers as people write them in cells, and the decimal mark that a table uses."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable
from typing import NamedTuple

from coded_runtime.errors import InputError

logger = logging.getLogger(__name__)

_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(0xFEE0 + ord(mark)): mark for mark in "0123456789+-.,"}  # Full-width forms.
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_MISSING = re.compile(r"|-*|\.|\?|[+-]?nan|<?n\.?/?[ad]\.?>?|null|none|#[a-z/0]+[!?]|#n/?[av]|##+")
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
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Whether ``cell`` is empty, or is a usual stand-in for a missing value."""
    return _MISSING.fullmatch(cell.strip().lower()) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def quoted(cell: str) -> str:
    """``cell`` as a message shows it: short, and on one line."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def find_decimal(name: str, rows: Iterable[Row], likely: str | None) -> str | None:
    """Find the decimal mark that most cells prove, if any. ``likely`` decides cells like 1,234."""
    votes = {".": 0, ",": 0}
    unclear: dict[str, str] = {}
    for row in rows:
        for column, cell in enumerate(row.cells):
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if point is None or comma is None:
                votes["."] += point is not None
                votes[","] += comma is not None
            elif point != comma and (mark := "," if "," in cell else ".") not in unclear:
                unclear[mark] = f"{name}, row {row.number}, column {column + 1}: {cell.strip()!r}"
    if any(votes.values()):
        decimal = max(votes, key=votes.__getitem__)
        if place := unclear.get("," if decimal == "." else "."):
            logger.warning("%s is read as thousands, as the decimal mark is %r", place, decimal)
        return decimal
    if not unclear:
        return None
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
