"""Find where a table's data starts, and which row above it is the header."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass
from itertools import pairwise

from coded_runtime.errors import InputError
from coded_runtime.io.names import folded, listed, matches, quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cells import Row, is_number, is_text
from coded_runtime.io.tables.numeric_header import Likeness
from coded_runtime.io.tables.shape import JUDGED_COLUMNS, Shape, commonest, lacks_label

logger = logging.getLogger(__name__)

ID_NAMES = {"#", "id", "idx", "index", "no", "no.", "nr", "nr.", "obs", "row", "sample", "x"}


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
    shape = Shape.of(file, sample, decimal, fewest_rows=2 if wanted.receiver else 3)
    header, start = _find_header(file, sample, shape, options, wanted)
    if start == len(sample):
        raise InputError(f"{file} holds no rows of data")
    first, width = sample[start], commonest([len(row.cells) for row in shape.records])
    if header is not None:
        names = _names(file, header, shape, options)
        names += [""] * (width - len(names))
        return Layout(first, len(names), names, header.number)
    if len(first.cells) < shape.width:
        hint = "" if wanted.vector else f"; pass --skip-rows {first.number} if it is a title"
        raise InputError(
            f"{file}, row {first.number} ends after {len(first.cells)} of {shape.width} cells{hint}"
        )
    return Layout(first, max(width, shape.width))


def _find_header(
    name: str, sample: list[Row], shape: Shape, options: ReadOptions, wanted: Wanted
) -> tuple[Row | None, int]:
    """The header, if there is one, and the position in ``sample`` of the first row of data."""
    above = sample[: sample.index(shape.records[0])]
    candidates: list[Row] = []
    start = len(above)
    for position, row in enumerate(above):
        if row.is_comment:
            continue
        # A row of dashes rules off the header, or gives every column no unit.
        if candidates and all(re.fullmatch(r"[-:= ]*", cell) for cell in row.cells):
            continue
        if candidates and _spans(row, shape) and _is_data(row, candidates[-1], shape, wanted):
            start = position
            break
        if options.header is not False and _is_header(row, shape, wanted, bool(candidates)):
            candidates.append(row)
        elif not _is_title(row, above[position + 1 :], shape, bool(candidates)):
            start = position
            break
    header = _best(candidates, shape, wanted)
    if header is None and options.header is not False and start:
        header = _commented_header(above[start - 1], shape)
    titles = [row for row in above[:start] if row is not header and not row.is_comment]
    if header is None and titles and not wanted.vector:
        _refuse_misfit(name, titles[-1], sample[start], shape)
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


def _names(file: str, header: Row, shape: Shape, options: ReadOptions) -> list[str]:
    names = [cell.strip() for cell in header.cells[: header.extent]]
    if len(names) != shape.width - 1 or len(header.cells) >= len(shape.records[-1].cells):
        return names
    # R's write.table gives the row names no header cell. It quotes them unless told not to.
    first = [row.cell(0) for row in shape.records]
    rising = all(map(str.isdecimal, first)) and all(float(a) < float(b) for a, b in pairwise(first))
    named = folded(names[0]) in {*ID_NAMES, "name", "label"} - {"x"}
    bare = not (shape.records[0].line or "").startswith('"')
    if options.index_column is None and not rising:
        if not all(map(is_text, first)) or (named and bare):
            raise InputError(
                f"{file}, row {header.number} has {len(names)} names, but the rows below have "
                f"{shape.width} cells; add the missing name, or pass --index-column if it is "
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


def _is_data(row: Row, above: Row, shape: Shape, wanted: Wanted) -> bool:
    """Whether ``row``, below a header, is a sample that only has fewer numbers than most."""
    names_target = _holds_target(row, wanted) and not _holds_target(above, wanted)
    return not names_target and not shape.is_odd(row)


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
    if not after_header and lacks_label(row, shape.records):
        return True
    numbers = [column for column in shape.numeric if is_number(row.cell(column))]
    # Na and Nd are gaps among the data, but elements above it.
    texts = sum(is_text(row.cell(c)) or row.cell(c) in ("Na", "Nd") for c in shape.numeric)
    if _holds_target(row, wanted):
        return True
    if after_header:
        return texts > 0 and not _has_values(row, shape)
    if (texts and not numbers) or not shape.numeric:
        return True
    if not numbers:
        return len(row.cells) == shape.width - 1 and all(map(is_text, row.cells))
    if not row.cell(shape.left) and numbers == [c for c in shape.numeric if c != shape.left]:
        return _is_labelled(shape) or shape.likeness(row, numbers) >= Likeness.SUSPICIOUS
    if len(row.cells) == shape.width - 1 and all(map(is_number, row.cells)):
        return is_counter([record.cell(0) for record in shape.records])
    return texts > len(numbers) or (
        texts > 0 and shape.likeness(row, numbers) >= Likeness.SUSPICIOUS
    )


def is_counter(cells: list[str]) -> bool:
    """Whether ``cells`` count up from 0 or 1."""
    return any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))


def _is_title(row: Row, later: list[Row], shape: Shape, after_header: bool) -> bool:
    if not after_header and any(
        _spans(other, shape) and not _has_numbers(other) and is_text(other.cells[-1])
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
        fits = row.extent in (shape.width, shape.width - 1)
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
    return last[0] if len(last) == 1 else max(last, key=merit, default=None)


def _commented_header(row: Row, shape: Shape) -> Row | None:
    """The names in a comment right above the data, as ``numpy.savetxt`` writes them."""
    first = row.cells[0]
    counts = first.startswith("# of ")
    names = Row(row.number, [first if counts else first.removeprefix("#"), *row.cells[1:]])
    return names if row.is_comment and names.filled()[-1:] == [shape.width - 1] else None


def _refuse_misfit(name: str, title: Row, first: Row, shape: Shape) -> None:
    """Stop at a header that is too short, as unquoted decimal commas make it."""
    count = len(title.filled())
    if count > 1 and count * 2 == shape.width and title.number + 1 == first.number:
        raise InputError(
            f"{name}, row {title.number} has {count} names, but the rows below have "
            f"{shape.width} cells; put numbers with decimal commas in quotes, "
            f"or pass --skip-rows {title.number} if this is a title"
        )
