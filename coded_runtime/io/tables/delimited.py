"""Read delimited text, finding the delimiter and the decimal mark."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from coded_runtime.errors import InputError
from coded_runtime.io.memory import check_dense
from coded_runtime.io.options import BLANKS, ReadOptions, Wanted
from coded_runtime.io.tables.body import Body, read_body
from coded_runtime.io.tables.cell_grid import CellGrid
from coded_runtime.io.tables.cells import (
    Row,
    find_decimal,
    is_number,
    is_text,
    proven_decimal,
    split_rows,
)
from coded_runtime.io.tables.preamble import JUDGED_COLUMNS, find_layout, is_counter, take_sample
from coded_runtime.io.text import Text

logger = logging.getLogger(__name__)

# The rarer a mark is inside cells, the earlier it is tried.
_DELIMITERS = ("\t", ";", "|", ",", BLANKS)
_JUDGED_CHARACTERS = 100_000
_ONE_COLUMN = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_QUOTED_COMMA = re.compile(r'"[^",\n]*\d,\d')
_QUOTED = re.compile(r'"[^"]*"')


def read_delimited(text: Text, options: ReadOptions, wanted: Wanted) -> CellGrid:
    """Read CSV, TSV or text with another delimiter into a grid."""
    name, skip = text.source.name, options.skip_rows
    delimiter = options.delimiter
    number, line = next(text.lines(), (0, ""))
    if declared := _DECLARATION.fullmatch(line):
        delimiter, skip = delimiter or declared[1], max(skip, number)
    if delimiter is None:
        delimiter = _find_delimiter(name, (line for _, line in text.lines(skip)), options, wanted)

    def rows() -> Iterator[Row]:
        return split_rows(name, text.lines(skip), delimiter)

    sample = take_sample(rows())
    if delimiter == BLANKS:
        sample = _with_spaced_names(name, sample)
    corner = (Row(row.number, row.cells[:JUDGED_COLUMNS]) for row in sample)
    decimal = options.decimal or proven_decimal(corner)
    if decimal is None and any(
        _may_have_other_decimal(piece.text, delimiter) for piece in text.pieces(skip)
    ):
        decimal = find_decimal(name, rows, likely="," if delimiter == ";" else None)
    layout = find_layout(name, sample, decimal or ".", options, wanted)
    if not wanted.receiver:
        check_dense(name, (text.estimated_lines(), layout.width))

    def read(body: Body) -> None:
        body.read_text(text.pieces(layout.first.number - 1), delimiter, options)

    return read_body(name, sample, layout, decimal or ".", options, wanted, read)


def _may_have_other_decimal(text: str, delimiter: str) -> bool:
    """Whether ``text`` may hold a number whose decimal mark is not a point."""
    if delimiter == ",":
        return '"' in text and _QUOTED_COMMA.search(text) is not None
    return "," in text or (delimiter == ";" and "." in text)


def _with_spaced_names(name: str, sample: list[Row]) -> list[Row]:
    """Keep names such as ``body mass`` whole, if wider gaps separate the names in the header."""
    at = next((i for i, row in enumerate(sample) if any(map(is_number, row.cells))), 0)
    if not at or sample[at - 1].is_comment or '"' in (line := sample[at - 1].line or ""):
        return sample
    header, first = sample[at - 1], sample[at]
    names = re.split(r"\s{2,}|\t", line.strip())
    labels = [row.cells[0] for row in sample[at:]]
    # A printed data frame leaves the space above its row labels empty.
    above_label = line[: (first.line or "").find(labels[0]) + len(labels[0])]
    labelled = all(map(is_text, labels)) or all(map(str.isdecimal, labels))
    needed = len(first.cells) - (labelled and above_label.isspace())
    if len(header.cells) <= needed or len(names) in (1, len(header.cells)):
        return sample
    if len(names) != needed:
        raise InputError(
            f"{name}, row {header.number} has {len(header.cells)} words for {needed} columns; "
            "put names of several words in quotes"
        )
    cells = [""] * (len(first.cells) - needed) + names
    return [*sample[: at - 1], header._replace(cells=cells), *sample[at:]]


def _find_delimiter(name: str, lines: Iterable[str], options: ReadOptions, wanted: Wanted) -> str:
    """Choose the delimiter that splits the first lines into numbers."""
    start = [line[:2000] for line in islice(_at_most(lines, _JUDGED_CHARACTERS), 200)]
    # Titles and headers come first, so the later lines with digits speak for the data.
    data = [line for line in start if re.search(r"\d", line) and not line.startswith("#")]
    if not data:
        return next((mark for mark in _DELIMITERS[:-1] if mark in "".join(start)), _ONE_COLUMN)
    if options.decimal != "." and _is_column_with_commas(name, start, options, wanted):
        return _ONE_COLUMN
    data = data[len(data) // 2 :]
    cuts = {mark: [_cut(line, mark) for line in data] for mark in _DELIMITERS}
    splitting = [
        mark
        for mark, rows in cuts.items()
        if 2 * sum(len(cells) > 1 and any(map(is_number, cells)) for cells in rows) >= len(rows)
    ]
    for mark in splitting:
        joined = sum(
            any(_is_joined_numbers(cell, mark) for cell in cells[:20]) for cells in cuts[mark]
        )
        if 2 * joined < len(data):
            return mark
    if splitting:
        return splitting[0]
    # Nothing gives numbers: cut at what is there, so that the message can name one cell.
    bare = _QUOTED.sub("", data[-1])
    marks = () if is_number(bare) else _DELIMITERS[:-1]
    return next((mark for mark in marks if mark in bare), _ONE_COLUMN)


def _at_most(lines: Iterable[str], characters: int) -> Iterator[str]:
    """Yield lines up to a total length, but enough of them to get past titles and comments."""
    counted = 0
    for line in lines:
        yield line
        if not line.startswith("#"):
            characters, counted = characters - len(line), counted + 1
        if characters < 0 and counted >= 8:
            return


def _cut(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        return re.split(r"[ \t]+", _QUOTED.sub(_masked, line).strip())
    return _QUOTED.sub(_masked, line).split(delimiter)


def _masked(quote: re.Match[str]) -> str:
    return "0" if is_number(quote[0][1:-1]) else "text"


def _is_joined_numbers(cell: str, delimiter: str) -> bool:
    """Whether ``cell`` is several numbers that are joined by another delimiter."""
    parts = re.split(r"[\s,;|]+", cell.strip())
    if len(parts) < 2 or (delimiter != "," and is_number(cell)):
        return False
    return all(map(is_number, filter(None, parts)))


def _is_column_with_commas(
    name: str, lines: list[str], options: ReadOptions, wanted: Wanted
) -> bool:
    """Whether lines such as 1,5 are one column of numbers and not two."""
    first = next((i for i, line in enumerate(lines) if is_number(line)), len(lines))
    values = [line.strip() for line in lines[first:] if is_number(line)]
    pairs = [value.split(",") for value in values if "," in value]
    if not pairs or len(values) < 0.8 * (len(lines) - first):
        return False
    if options.decimal == ",":
        return True
    above = _QUOTED.sub("", lines[first - 1]) if first else ""
    if "," in above or any(len(pair) > 2 or "." in pair[1] for pair in pairs):
        return False
    padded = any(re.match(r"0\d", fraction) for _, fraction in pairs)
    titled = first > 0 and not above.startswith("#")
    if not (padded or titled or (wanted.vector and len(values) > 1)):
        return False
    if len(pairs) == len(values) and not padded:
        if options.index_column:
            return False
        if len(pairs) > 2 and is_counter([whole for whole, _ in pairs]):
            raise InputError(
                f"{name}: rows such as {values[0]!r} may hold a decimal comma, or an index and "
                "a value; pass --decimal comma or --index-column"
            )
        logger.warning(
            "%s is read as one column with decimal commas; for two pass --delimiter comma", name
        )
    return True
