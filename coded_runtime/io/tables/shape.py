"""Find from its first rows what a table's typical rows look like."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import quoted
from coded_runtime.io.tables.cells import Row, is_number, is_text, parse_number
from coded_runtime.io.tables.numeric_header import Likeness, header_likeness

_SAMPLE_ROWS = 300
_SAMPLE_CELLS = 10_000
_FEWEST_SAMPLE_ROWS = 8
# The layout of a wider table shows in this many columns.
JUDGED_COLUMNS = 256


def take_sample(rows: Iterable[Row]) -> list[Row]:
    """Take the first rows, from which the table's layout is found."""
    sample: list[Row] = []
    counted = cells = 0
    for row in rows:
        sample.append(row)
        counted += not row.is_comment
        cells += len(row.cells)
        if counted >= (_FEWEST_SAMPLE_ROWS if cells >= _SAMPLE_CELLS else _SAMPLE_ROWS):
            break
    return sample


@dataclass(frozen=True)
class Shape:
    """What a table's typical rows, its ``records``, look like."""

    records: list[Row]
    left: int
    width: int
    numeric: list[int]
    decimal: str
    rows: list[Row]

    @classmethod
    def of(cls, name: str, sample: list[Row], decimal: str, fewest_rows: int) -> Shape:
        """Without any number, it takes ``fewest_rows`` to be a table."""
        rows = [row for row in sample if not row.is_comment]
        counts = [sum(map(is_number, row.cells[:JUDGED_COLUMNS])) for row in rows]
        # Where few of many rows hold a number, the numbers say nothing about the layout.
        if any(counts) and (len(rows) < 30 or any(counts[len(rows) // 2 :][:10])):
            usual = commonest([count for count in counts if count])
            records = [row for count, row in zip(counts, rows, strict=True) if count >= usual]
        elif len(rows) >= fewest_rows:
            usual = commonest([len(row.cells) for row in rows])
            records = [row for row in rows if len(row.cells) >= usual and row.extent >= usual / 2]
            records = records or rows
            if len(records) > 1 and not all(_recurs(records[0], c, rows) for c in range(usual)):
                del records[0]
        else:
            starts = f"; it starts with {quoted(sample[0].cells[0])}" if sample else ""
            raise InputError(f"{name} holds no rows of numbers{starts}")
        if lacks_label(records[0], records[1:]):
            del records[0]
        width = commonest([row.extent for row in records])
        below = rows[rows.index(records[0]) :][:20]
        numeric = [
            column
            for column in range(min(width, JUDGED_COLUMNS))
            if (cells := [row.cell(column) for row in below])
            and sum(map(is_number, cells)) > sum(map(is_text, cells))
        ]
        left = min(next(c for c, cell in enumerate(row.cells) if cell.strip()) for row in records)
        return cls(records, left, width, numeric, decimal, rows)

    def is_odd(self, row: Row) -> bool:
        """Whether ``row`` has text where numbers belong, and no other row has that text there."""
        return any(is_text(row.cell(c)) and not _recurs(row, c, self.rows) for c in self.numeric)

    def likeness(self, row: Row, columns: list[int]) -> Likeness:
        """How much the numbers of ``row`` in these columns look like a header."""
        below = [record for record in self.records if record.number > row.number]
        values = np.array(
            [[parse_number(r.cell(c), self.decimal) for c in columns] for r in [row, *below]],
            dtype=np.float64,
        )
        return header_likeness(values[0], values[1:])


def _recurs(row: Row, column: int, rows: list[Row]) -> bool:
    cell = row.cell(column)
    return any(other.cell(column) == cell for other in rows if other.number > row.number)


def commonest(values: list[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def lacks_label(row: Row, below: list[Row]) -> bool:
    """Whether ``row`` is full but for the text label that starts every row below it."""
    if not below or not all(is_text(other.cell(0)) for other in below):
        return False
    return not is_text(row.cell(0)) and len(row.filled()) == len(below[0].filled()) - 1
