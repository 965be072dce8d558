"""Decide which of a table's columns are data, and which are row labels, padding or ignored."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass
from itertools import pairwise

from coded_runtime.errors import InputError
from coded_runtime.io.names import find_name, folded, listed, matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cells import Row, is_text, quoted
from coded_runtime.io.tables.preamble import Shape, is_counter

logger = logging.getLogger(__name__)

# What pandas, R and readr call an index once it has been read back and written again.
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|row\.?names?")
_COUNTER_NAMES = {"#", "id", "idx", "index", "no", "no.", "nr", "nr.", "obs", "row", "sample", "x"}
_LABEL = re.compile(r"[^\W\d]|#\d|\d{1,4}([-/.])\d\d?\1\d|\d{4}-\d\d|\d\d?:\d\d")


@dataclass(frozen=True)
class Columns:
    """Positions in a row, counted from 0. ``names`` has one entry for each, or none at all."""

    width: int
    data: list[int]
    names: list[str] | None = None
    label: int | None = None
    padding: tuple[int, ...] = ()
    # A position in ``data``.
    target: int | None = None

    def describe(self, column: int) -> str:
        name = self.names[column] if self.names and column < self.width else ""
        return f"column {column + 1}" + (f" ({quoted(name)})" if name else "")


def find_columns(
    file: str, header: Row | None, shape: Shape, options: ReadOptions, wanted: Wanted
) -> Columns:
    """Give each column its role."""
    names = None if header is None else _names(file, header, shape, options)
    width = shape.width if names is None else len(names)
    if names is None:
        padding = set(range(shape.left))
    else:
        unnamed = (column for column in range(width) if not names[column])
        padding = {c for c in unnamed if not any(row.cell(c) for row in shape.records)}
    known = names or [""] * width
    ignored: set[int] = set()
    for name in options.ignore:
        found = matches(name, known)
        # In a vector's file, the columns of the matrix's file are not expected.
        ignored.update(found or ([] if wanted.vector else [find_name(file, "column", name, known)]))
    present = [column for column in range(width) if column not in padding]
    target = None if wanted.target is None else find_name(file, "column", wanted.target, known)
    labels: list[int] = []
    if len(present) > 1 and present[0] not in ignored and present[0] != target:
        labels = _label_columns(file, present, names, shape, options, wanted)
    data = [column for column in present if column not in ignored and column not in labels]
    if target is not None and target not in data:
        raise InputError(f"{file}: the target, column {target + 1}, is empty, ignored or an index")
    if wanted.vector and target is not None:
        data, target = [target], None
    if len(data) <= (target is not None):
        raise InputError(f"{file} has no column left to fit")
    return Columns(
        width,
        data,
        names,
        labels[0] if labels else None,
        tuple(sorted(padding)),
        None if target is None else data.index(target),
    )


def _names(file: str, header: Row, shape: Shape, options: ReadOptions) -> list[str]:
    names = [header.cell(column) for column in range(header.filled()[-1] + 1)]
    if len(names) == shape.width - 1 and len(header.cells) < len(shape.records[-1].cells):
        # R's write.table gives the row names no header cell.
        first = [row.cell(0) for row in shape.records]
        rising = all(map(str.isdecimal, first)) and all(
            float(a) < float(b) for a, b in pairwise(first)
        )
        if options.index_column is not None or rising or all(map(is_text, first)):
            return ["", *names]
        raise InputError(
            f"{file}, row {header.number} has {len(names)} names, but the rows below have "
            f"{shape.width} cells; pass --index-column if the first holds row labels, "
            f"or --skip-rows {header.number} if this is a title"
        )
    return names + [""] * (shape.width - len(names))


def _label_columns(
    file: str,
    present: list[int],
    names: list[str] | None,
    shape: Shape,
    options: ReadOptions,
    wanted: Wanted,
) -> list[int]:
    if options.index_column is not None:
        return present[:1] if options.index_column else []
    first = present[0]
    cells = [row.cell(first) for row in shape.records]
    labels: list[int] = []
    while names and len(labels) < len(present) - 1:
        if not _UNNAMED.fullmatch(folded(names[present[len(labels)]])):
            break
        labels.append(present[len(labels)])
    # Text that repeats is a category, which the user may well have meant as a feature.
    texts = len(set(cells)) == len(cells) and all(is_text(c) and _LABEL.match(c) for c in cells[1:])
    counts = len(cells) > 1 and is_counter(cells)
    id_like = names is not None and folded(names[first]) in _COUNTER_NAMES
    beside_vector = wanted.vector and len(present) == 2 and len(cells) > 1
    if not labels and (
        (texts and is_text(cells[-1]) and len(cells) > 1) or (beside_vector and (counts or id_like))
    ):
        labels = [first]
    if labels:
        logger.warning(
            "%s: the row labels in column %s (%s) are left out; --no-index-column keeps them",
            file,
            " and column ".join(str(column + 1) for column in labels),
            listed(cells[:3]),
        )
    elif counts and not wanted.vector and (id_like or (names is None and len(cells) >= 5)):
        logger.warning(
            "%s: column %d counts the rows, and is fitted as a feature; --index-column drops it",
            file,
            first + 1,
        )
    return labels
