"""Find what a table's typical rows look like, where they start, and which row is the header."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import listed, matches, normalised, quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cell_grid import HeaderEvidence
from coded_runtime.io.tables.cells import ID_NAMES, Row, is_number, is_text, parse_number
from coded_runtime.io.tables.numeric_header import header_evidence

logger = logging.getLogger(__name__)

_SAMPLE_ROWS = 300
_SAMPLE_CELLS = 10_000
_FEWEST_SAMPLE_ROWS = 8
# Only this many columns of a wide table are examined to find its layout.
JUDGED_COLUMNS = 256


@dataclass(frozen=True)
class Layout:
    """Where a table's data starts, and the names of its ``width`` columns if it has any."""

    first: Row
    width: int
    names: list[str] | None = None
    header_row: int | None = None


def find_layout(
    file: str, sample: list[Row], decimal: str, options: ReadOptions, wanted: Wanted
) -> Layout:
    """Find the header and the first row of data. A header of numbers may pass for data here."""
    profile = RowProfile.of(file, sample, decimal, fewest_rows=2 if wanted.receiver else 3)
    header, start = _find_header(file, sample, profile, options, wanted)
    if start == len(sample):
        raise InputError(f"{file} holds no rows of data")
    first, width = sample[start], most_frequent([len(row.cells) for row in profile.records])
    if header is not None:
        names = _names(file, header, profile, options)
        names += [""] * (width - len(names))
        return Layout(first, len(names), names, header.number)
    if len(first.cells) < profile.width:
        hint = "" if wanted.vector else f"; pass --skip-rows {first.number} if it is a title"
        raise InputError(
            f"{file}, row {first.number} ends after {len(first.cells)} "
            f"of {profile.width} cells{hint}"
        )
    return Layout(first, max(width, profile.width))


def _find_header(
    name: str, sample: list[Row], profile: RowProfile, options: ReadOptions, wanted: Wanted
) -> tuple[Row | None, int]:
    """Return the header or None, and the position in ``sample`` of the first data row."""
    above = sample[: sample.index(profile.records[0])]
    candidates: list[Row] = []
    start = len(above)
    for position, row in enumerate(above):
        if row.is_comment:
            continue
        # A row of dashes rules off the header, or gives every column no unit.
        if candidates and all(re.fullmatch(r"[-:= ]*", cell) for cell in row.cells):
            continue
        if candidates and _spans(row, profile) and _is_data(row, candidates[-1], profile, wanted):
            start = position
            break
        if options.header is not False and _is_header(row, profile, wanted, bool(candidates)):
            candidates.append(row)
        elif not _is_title(row, above[position + 1 :], profile, bool(candidates)):
            start = position
            break
    header = _best(candidates, profile, wanted)
    if header is None and options.header is not False and start:
        header = _commented_header(above[start - 1], profile)
    titles = [row for row in above[:start] if row is not header and not row.is_comment]
    if header is None and titles and not wanted.vector:
        _refuse_half_header(name, titles[-1], sample[start], profile)
    if titles:
        rows = f"row{'s' * (len(titles) > 1)} {', '.join(str(r.number) for r in titles[:8])}"
        text = quoted(titles[0].cell(titles[0].filled()[0]))
        logger.warning("%s: skipped %s above the data (%s)", name, rows, text)
    if header is None and options.header:
        return sample[start], start + 1
    if header is not None and options.header is None and _has_numbers(header):
        logger.warning(
            "%s: row %d (%s) is taken as the header, numbers included; --no-header keeps it",
            name,
            header.number,
            listed([cell.strip() for cell in header.cells], 3),
        )
    return header, start


def _names(file: str, header: Row, profile: RowProfile, options: ReadOptions) -> list[str]:
    names = [cell.strip() for cell in header.cells[: header.extent]]
    if len(names) != profile.width - 1 or len(header.cells) >= len(profile.records[-1].cells):
        return names
    # R's write.table gives the row names no header cell. It quotes them unless told not to.
    first = [row.cell(0) for row in profile.records]
    rising = all(map(str.isdecimal, first)) and all(float(a) < float(b) for a, b in pairwise(first))
    named = normalised(names[0]) in {*ID_NAMES, "name", "label"} - {"x"}
    bare = not (profile.records[0].line or "").startswith('"')
    if options.index_column is None and not rising:
        if not all(map(is_text, first)) or (named and bare):
            raise InputError(
                f"{file}, row {header.number} has {len(names)} names, but the rows below have "
                f"{profile.width} cells; add the missing name, or pass --index-column if it is "
                "that of row labels in the first column"
            )
        logger.warning(
            "%s: row %d is one name short, so its names are given to column 2 and those after it",
            file,
            header.number,
        )
    return ["", *names]


def _has_numbers(row: Row) -> bool:
    return any(map(is_number, row.cells[:JUDGED_COLUMNS]))


def _is_data(row: Row, above: Row, profile: RowProfile, wanted: Wanted) -> bool:
    """Whether ``row``, below a header, is a sample that only has fewer numbers than most."""
    names_target = _holds_target(row, wanted) and not _holds_target(above, wanted)
    return not names_target and not profile.is_odd(row)


def _spans(row: Row, profile: RowProfile) -> bool:
    """Whether ``row`` is as wide as a header, which may leave the row labels unnamed."""
    filled, span = row.filled(), profile.width - profile.left
    if len(filled) == 1 and span > 1:
        # A lone cell is a title, unless it names the one column beside the labels.
        return span == 2 and (filled == [profile.width - 1] or _is_labelled(profile))
    return filled[-1] + 1 >= profile.width - 1 and len(filled) >= span / 2


def _is_labelled(profile: RowProfile) -> bool:
    labels = [record.cell(profile.left) for record in profile.records]
    if all(map(is_text, labels)):
        return True
    distinct = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels) > 1
    return distinct or is_counter(labels)


def _holds_target(row: Row, wanted: Wanted) -> bool:
    target = wanted.target
    return bool(target and is_text(target) and matches(target, [c.strip() for c in row.cells]))


def _has_values(row: Row, profile: RowProfile) -> bool:
    """Whether ``row`` has numbers, or nothing but malformed numbers such as <0.5 or 12 mg."""
    cells = [row.cell(column) for column in profile.numeric if row.cell(column)]
    return any(map(is_number, cells)) or all(re.search(r"\b\d", cell) for cell in cells)


def _is_header(row: Row, profile: RowProfile, wanted: Wanted, after_header: bool) -> bool:
    if not _spans(row, profile):
        return False
    if not after_header and lacks_label(row, profile.records):
        return True
    numbers = [column for column in profile.numeric if is_number(row.cell(column))]
    # Na and Nd are gaps among the data, but elements above it.
    texts = sum(is_text(row.cell(c)) or row.cell(c) in ("Na", "Nd") for c in profile.numeric)
    if _holds_target(row, wanted):
        return True
    if after_header:
        return texts > 0 and not _has_values(row, profile)
    if (texts and not numbers) or not profile.numeric:
        return True
    if not numbers:
        return len(row.cells) == profile.width - 1 and all(map(is_text, row.cells))
    if not row.cell(profile.left) and numbers == [c for c in profile.numeric if c != profile.left]:
        return _is_labelled(profile) or profile.evidence(row, numbers) >= HeaderEvidence.SUSPICIOUS
    if len(row.cells) == profile.width - 1 and all(map(is_number, row.cells)):
        return is_counter([record.cell(0) for record in profile.records])
    return texts > len(numbers) or (
        texts > 0 and profile.evidence(row, numbers) >= HeaderEvidence.SUSPICIOUS
    )


def is_counter(cells: list[str]) -> bool:
    """Whether ``cells`` count up from 0 or 1."""
    return any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))


def _is_title(row: Row, later: list[Row], profile: RowProfile, after_header: bool) -> bool:
    if not after_header and any(
        _spans(other, profile) and not _has_numbers(other) and is_text(other.cells[-1])
        for other in later
    ):
        return True
    filled = row.filled()
    if not is_text(row.cell(filled[0])):
        return False
    if after_header:
        return filled[0] in profile.numeric and not _has_values(row, profile)
    span = profile.width - profile.left
    return (len(filled) <= span / 2 and span > 1) or filled[-1] + 1 > profile.width


def _best(candidates: list[Row], profile: RowProfile, wanted: Wanted) -> Row | None:
    """Choose the header among rows that may be a long title, the columns' names or their units."""

    def merit(row: Row) -> tuple[bool, bool, int, int]:
        fits = row.extent in (profile.width, profile.width - 1)
        distinct = len({row.cell(column) for column in row.filled()})
        # A title fills a narrow table by chance; in a wide one the second row is units.
        narrow = profile.width - profile.left <= 2
        return _holds_target(row, wanted), fits, distinct, row.number if narrow else -row.number

    # A blank row sets a title apart from the header below it.
    last = [
        row
        for i, row in enumerate(candidates)
        if candidates[-1].number - row.number == len(candidates) - 1 - i
        or _holds_target(row, wanted)
    ]
    return last[0] if len(last) == 1 else max(last, key=merit, default=None)


def _commented_header(row: Row, profile: RowProfile) -> Row | None:
    """Take the names from a comment right above the data, as ``numpy.savetxt`` writes them."""
    first = row.cells[0]
    counts = first.startswith("# of ")
    names = Row(row.number, [first if counts else first.removeprefix("#"), *row.cells[1:]])
    return names if row.is_comment and names.filled()[-1:] == [profile.width - 1] else None


def _refuse_half_header(name: str, title: Row, first: Row, profile: RowProfile) -> None:
    """Raise InputError if a header has half as many cells as the data, as happens with unquoted
    decimal commas.
    """
    count = len(title.filled())
    if count > 1 and count * 2 == profile.width and title.number + 1 == first.number:
        raise InputError(
            f"{name}, row {title.number} has {count} names, but the rows below have "
            f"{profile.width} cells; put numbers with decimal commas in quotes, "
            f"or pass --skip-rows {title.number} if this is a title"
        )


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
class RowProfile:
    """What a table's typical rows, its ``records``, look like.

    They are filled from the column ``left``, are ``width`` cells wide, and mostly hold numbers in
    the ``numeric`` columns.
    """

    records: list[Row]
    left: int
    width: int
    numeric: list[int]
    decimal: str
    rows: list[Row]

    @classmethod
    def of(cls, name: str, sample: list[Row], decimal: str, fewest_rows: int) -> RowProfile:
        """Find the typical rows of a sample.

        Text without any number needs ``fewest_rows`` to count as a table.
        """
        rows = [row for row in sample if not row.is_comment]
        counts = [sum(map(is_number, row.cells[:JUDGED_COLUMNS])) for row in rows]
        # Where few of many rows hold a number, the numbers say nothing about the layout.
        if any(counts) and (len(rows) < 30 or any(counts[len(rows) // 2 :][:10])):
            usual = most_frequent([count for count in counts if count])
            records = [row for count, row in zip(counts, rows, strict=True) if count >= usual]
        elif len(rows) >= fewest_rows:
            usual = most_frequent([len(row.cells) for row in rows])
            records = [row for row in rows if len(row.cells) >= usual and row.extent >= usual / 2]
            records = records or rows
            if len(records) > 1 and not all(_recurs(records[0], c, rows) for c in range(usual)):
                del records[0]
        else:
            starts = f"; it starts with {quoted(sample[0].cells[0])}" if sample else ""
            raise InputError(f"{name} holds no rows of numbers{starts}")
        if lacks_label(records[0], records[1:]):
            del records[0]
        width = most_frequent([row.extent for row in records])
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

    def evidence(self, row: Row, columns: list[int]) -> HeaderEvidence:
        """How much the numbers of ``row`` in these columns look like a header."""
        below = [record for record in self.records if record.number > row.number]
        values = np.array(
            [[parse_number(r.cell(c), self.decimal) for c in columns] for r in [row, *below]],
            dtype=np.float64,
        )
        return header_evidence(values[0], values[1:])


def _recurs(row: Row, column: int, rows: list[Row]) -> bool:
    cell = row.cell(column)
    return any(other.cell(column) == cell for other in rows if other.number > row.number)


def most_frequent(values: list[int]) -> int:
    """The most frequent value. Of equally frequent values, it is the largest."""
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def lacks_label(row: Row, below: list[Row]) -> bool:
    """Whether ``row`` is full but for the text label that starts every row below it."""
    if not below or not all(is_text(other.cell(0)) for other in below):
        return False
    return not is_text(row.cell(0)) and len(row.filled()) == len(below[0].filled()) - 1
