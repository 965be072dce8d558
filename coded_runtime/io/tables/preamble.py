"""Find where a table's data starts, and which row above it is the header."""

from __future__ import annotations

import logging
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import listed, matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cells import Row, is_number, is_text, parse_number, quoted
from coded_runtime.io.tables.numeric_header import Likeness, header_likeness

logger = logging.getLogger(__name__)


def is_comment(row: Row) -> bool:
    """Whether ``row`` is a # comment, as opposed to #N/A or a label such as #12."""
    first = row.cells[0]
    return first.startswith("#") and (
        first.startswith("# ") or (row.filled() == [0] and bool(re.match(r"#($|[a-z])", first)))
    )


@dataclass(frozen=True)
class Shape:
    """What a table's typical rows, its ``records``, look like."""

    records: list[Row]
    left: int
    width: int
    numeric: list[int]
    decimal: str

    @classmethod
    def of(cls, name: str, sample: list[Row], decimal: str) -> Shape:
        counted = [(sum(map(is_number, row.cells)), row) for row in sample if not is_comment(row)]
        counted = [(count, row) for count, row in counted if count]
        if not counted:
            starts = f"; it starts with {quoted(sample[0].cells[0])}" if sample else ""
            raise InputError(f"{name} holds no rows of numbers{starts}")
        usual = _commonest([count for count, _ in counted])
        records = [row for count, row in counted if count >= usual]
        if _lacks_label(records[0], records[1:]):
            del records[0]
        width = _commonest([row.filled()[-1] + 1 for row in records])
        numeric = [column for column in range(width) if is_number(records[-1].cell(column))]
        return cls(records, min(row.filled()[0] for row in records), width, numeric, decimal)

    def likeness(self, row: Row, columns: list[int]) -> Likeness:
        """How much the numbers of ``row`` in these columns look like a header."""
        below = [record for record in self.records if record.number > row.number]
        values = np.array(
            [[parse_number(r.cell(c), self.decimal) for c in columns] for r in [row, *below]],
            dtype=np.float64,
        )
        return header_likeness(values[0], values[1:])


def find_header(
    name: str, sample: list[Row], shape: Shape, options: ReadOptions, wanted: Wanted
) -> tuple[Row | None, int]:
    """The header, if there is one, and the position in ``sample`` of the first row of data."""
    above = sample[: sample.index(shape.records[0])]
    candidates: list[Row] = []
    start = len(above)
    for position, row in enumerate(above):
        if is_comment(row):
            continue
        if options.header is not False and _is_header(row, shape, wanted, bool(candidates)):
            candidates.append(row)
        elif not _is_title(row, above[position + 1 :], shape, bool(candidates)):
            start = position
            break
    header = _best(candidates, shape, wanted)
    if header is None and options.header is not False and start:
        header = _commented_header(above[start - 1], shape)
    titles = [row for row in above[:start] if row is not header and not is_comment(row)]
    if header is None and titles and not wanted.vector:
        _refuse_misfit(name, titles[-1], sample[start], shape)
    if titles:
        rows = f"row{'s' * (len(titles) > 1)} {', '.join(str(r.number) for r in titles[:8])}"
        text = quoted(titles[0].cell(titles[0].filled()[0]))
        logger.warning("%s: skipped %s above the data (%s)", name, rows, text)
    if header is None and options.header:
        return sample[start], start + 1
    if header is not None and options.header is None and any(map(is_number, header.cells)):
        logger.warning(
            "%s: row %d (%s) is taken as the header, numbers included; --no-header keeps it",
            name,
            header.number,
            listed([cell.strip() for cell in header.cells], 3),
        )
    return header, start


def _commonest(values: list[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def _lacks_label(row: Row, below: list[Row]) -> bool:
    """Whether ``row`` is full but for the text label that starts every row below it."""
    if not below or not all(is_text(other.cell(0)) for other in below):
        return False
    return not is_text(row.cell(0)) and len(row.filled()) == len(below[0].filled()) - 1


def _spans(row: Row, shape: Shape) -> bool:
    """Whether ``row`` is as wide as a header, which may leave the row labels unnamed."""
    filled, span = row.filled(), shape.width - shape.left
    if len(filled) == 1 and span > 1:
        # A lone cell is a title, unless it names the one column beside the labels.
        return span == 2 and (filled == [shape.width - 1] or _is_labelled(shape))
    return filled[-1] + 1 >= shape.width - 1 and len(filled) >= span / 2


def _is_labelled(shape: Shape) -> bool:
    labels = [record.cell(shape.left) for record in shape.records]
    if all(map(is_text, labels)):
        return True
    distinct = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels) > 1
    return distinct or is_counter(labels)


def _holds_target(row: Row, wanted: Wanted) -> bool:
    target = wanted.target
    return bool(target and is_text(target) and matches(target, [c.strip() for c in row.cells]))


def _has_values(row: Row, shape: Shape) -> bool:
    """Whether ``row`` has numbers, or nothing but spoilt ones such as <0.5 or 12 mg."""
    cells = [row.cell(column) for column in shape.numeric if row.cell(column)]
    return any(map(is_number, cells)) or all(re.search(r"\b\d", cell) for cell in cells)


def _is_header(row: Row, shape: Shape, wanted: Wanted, after_header: bool) -> bool:
    if not _spans(row, shape):
        return False
    if not after_header and _lacks_label(row, shape.records):
        return True
    numbers = [column for column in shape.numeric if is_number(row.cell(column))]
    texts = sum(is_text(row.cell(column)) for column in shape.numeric)
    if _holds_target(row, wanted):
        return True
    if after_header:
        return texts > 0 and not _has_values(row, shape)
    if texts and not numbers:
        return True
    if not numbers:
        return len(row.cells) == shape.width - 1 and all(map(is_text, row.cells))
    if not row.cell(shape.left) and numbers == [c for c in shape.numeric if c != shape.left]:
        return _is_labelled(shape) or shape.likeness(row, numbers) >= Likeness.SUSPICIOUS
    if len(row.cells) == shape.width - 1 == len(numbers):
        return is_counter([record.cell(0) for record in shape.records])
    return texts > len(numbers) or (
        texts > 0 and shape.likeness(row, numbers) >= Likeness.SUSPICIOUS
    )


def is_counter(cells: list[str]) -> bool:
    """Whether ``cells`` count up from 0 or 1."""
    return any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))


def _is_title(row: Row, later: list[Row], shape: Shape, after_header: bool) -> bool:
    if not after_header and any(
        _spans(other, shape) and not any(map(is_number, other.cells)) and is_text(other.cells[-1])
        for other in later
    ):
        return True
    filled = row.filled()
    if not is_text(row.cell(filled[0])):
        return False
    if after_header:
        return filled[0] in shape.numeric and not _has_values(row, shape)
    span = shape.width - shape.left
    return (len(filled) <= span / 2 and span > 1) or filled[-1] + 1 > shape.width


def _best(candidates: list[Row], shape: Shape, wanted: Wanted) -> Row | None:
    """Choose among a wordy title, the names and a row of units."""

    def merit(row: Row) -> tuple[bool, bool, int, int]:
        fits = row.filled()[-1] + 1 in (shape.width, shape.width - 1)
        distinct = len({row.cell(column) for column in row.filled()})
        # A title fills a narrow table by chance; in a wide one the second row is units.
        narrow = shape.width - shape.left <= 2
        return _holds_target(row, wanted), fits, distinct, row.number if narrow else -row.number

    # A blank row sets a title apart from the header below it.
    last = [
        row
        for i, row in enumerate(candidates)
        if candidates[-1].number - row.number == len(candidates) - 1 - i
        or _holds_target(row, wanted)
    ]
    return max(last, key=merit, default=None)


def _commented_header(row: Row, shape: Shape) -> Row | None:
    """The names in a comment right above the data, as ``numpy.savetxt`` writes them."""
    names = Row(row.number, [row.cells[0].removeprefix("#"), *row.cells[1:]])
    return names if is_comment(row) and names.filled()[-1:] == [shape.width - 1] else None


def _refuse_misfit(name: str, title: Row, first: Row, shape: Shape) -> None:
    """Stop at a header that is too short, as unquoted decimal commas make it."""
    count = len(title.filled())
    if count > 1 and count * 2 == shape.width and title.number + 1 == first.number:
        raise InputError(
            f"{name}, row {title.number} has {count} names, but the rows below have "
            f"{shape.width} cells; check --delimiter, "
            f"or pass --skip-rows {title.number} if this is a title"
        )
