"""Cut delimited text into rows of cells, finding the delimiter and the decimal mark."""

from __future__ import annotations

import csv
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from coded_runtime.errors import InputError
from coded_runtime.io.options import BLANKS, ReadOptions, Wanted
from coded_runtime.io.source import Text
from coded_runtime.io.table import Table
from coded_runtime.io.tables.cells import Row, find_decimal, is_number
from coded_runtime.io.tables.grid import read_grid, take_sample
from coded_runtime.io.tables.preamble import is_counter

logger = logging.getLogger(__name__)

# The rarer a mark is inside cells, the earlier it is tried.
_DELIMITERS = ("\t", ";", "|", ",", BLANKS)
_ONE_COLUMN = "\x1f"
_END = "\0"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_QUOTED = re.compile(r'"[^"]*"')


def read_delimited(text: Text, options: ReadOptions, wanted: Wanted) -> Table:
    """Read CSV and its relatives."""
    name, skip = text.source.name, options.skip_rows
    delimiter = options.delimiter
    if declared := _DECLARATION.fullmatch(next(text.lines(), "")):
        delimiter, skip = delimiter or declared[1], max(skip, 1)
    if delimiter is None:
        delimiter = _find_delimiter(name, islice(text.lines(), skip, None), options, wanted)
    rows = split_rows(name, islice(text.lines(), skip, None), delimiter, skip)
    sample = take_sample(rows)
    likely = "," if delimiter == ";" else None
    decimal = options.decimal or find_decimal(name, sample, likely)
    return read_grid(
        name, sample, rows, decimal, options, wanted, estimated_rows=text.estimated_lines()
    )


def split_rows(name: str, lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[Row]:
    """The rows of ``lines`` that are not blank, numbered from ``skipped + 1``."""
    if delimiter == BLANKS:
        for number, line in enumerate(lines, skipped + 1):
            if cells := _words(line):
                yield Row(number, cells)
        return
    # An open quote swallows every later line, the added last one included.
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    number = skipped + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            if any(map(str.strip, cells)):
                yield Row(number, cells)
            number = skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, row {number}: a cell is too long; close its quote, or check --delimiter"
        ) from None
    raise InputError(f"{name}, row {number}: a quote is opened and never closed")


def _words(line: str) -> list[str]:
    if line.startswith("# "):
        first, *rest = line[2:].split() or [""]
        return [f"# {first}", *rest]
    if '"' not in line:
        return line.split()
    return [bare or inner.replace('""', '"') for inner, bare in _WORD.findall(line)]


def _find_delimiter(name: str, lines: Iterable[str], options: ReadOptions, wanted: Wanted) -> str:
    start = [line[:2000].strip("\n") for line in islice(filter(str.strip, lines), 200)]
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
        glued = sum(any(_is_glued(cell, mark) for cell in cells) for cells in cuts[mark])
        if 2 * glued < len(data):
            return mark
    if splitting:
        return splitting[0]
    # Nothing gives numbers: cut at what is there, so that the message can name one cell.
    bare = _QUOTED.sub("", data[-1])
    marks = () if is_number(bare) else _DELIMITERS[:-1]
    return next((mark for mark in marks if mark in bare), _ONE_COLUMN)


def _cut(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        return re.split(r"[ \t]+", _QUOTED.sub(_masked, line).strip())
    return _QUOTED.sub(_masked, line).split(delimiter)


def _masked(quote: re.Match[str]) -> str:
    return "0" if is_number(quote[0][1:-1]) else "text"


def _is_glued(cell: str, delimiter: str) -> bool:
    """Whether ``cell`` is numbers with another delimiter among them."""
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
