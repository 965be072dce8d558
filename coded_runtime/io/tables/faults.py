"""Name every column that cannot be fitted, and the flags that get past them, in one message."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import column_argument, quoted
from coded_runtime.io.options import ReadOptions
from coded_runtime.io.tables.encoder import cell_fault
from coded_runtime.io.tables.kinds import Column, Kind

_NUMERIC = (Kind.NUMBERS, Kind.YES_OR_NO, Kind.TWO_VALUES, Kind.CLASSES)
_UNUSABLE = {
    Kind.IDENTIFIERS: "text that hardly repeats, like an identifier,",
    Kind.MALFORMED: "numbers that need correcting",
    Kind.EMPTY: "no values",
}


def check_numbers(columns: Sequence[Column]) -> None:
    """Raise InputError at the first cell that is not a number. No rule for text or gaps applies."""
    faults = [
        (_first_gap(column) if column.kind == Kind.NUMBERS else column.first_bad_row, i)
        for i, column in enumerate(columns)
        if column.kind != Kind.NUMBERS or _has_gaps(column)
    ]
    if faults:
        row, i = min(faults)
        raise InputError(_fault(columns[i], row))


def check_samples(
    features: Sequence[Column], target: Column | None, aside: Sequence[Column], options: ReadOptions
) -> None:
    """Raise InputError unless ``options`` say how to treat every column with text or gaps."""
    numeric = [column for column in aside if column.position not in column.grid.categorical]
    check_numbers([column for column in numeric if column.kind != Kind.NUMBERS])
    if target is not None and target.kind not in _NUMERIC:
        raise InputError(
            f"{_fault(target, target.first_bad_row)}; {_header_hint([target])}"
            "a target must hold numbers, or two values such as yes and no"
            + "; --loss multinomial takes more"
            * (target.kind == Kind.CATEGORIES)
        )
    faults, flags = [], []
    categories = [column for column in features if column.kind == Kind.CATEGORIES]
    categories = [column for column in categories if column.position not in column.grid.categorical]
    if categories and not options.one_hot:
        faults.append(_group(categories, categories[0].first_bad_row, "categories"))
        flags.append("--one-hot")
    for kind, what in _UNUSABLE.items():
        if unusable := [column for column in features if column.kind == kind]:
            faults.append(_group(unusable, unusable[0].first_bad_row, what))
            grid = unusable[0].grid
            names = grid.names or [""] * grid.width
            flags += [f"--ignore {column_argument(column.position, names)}" for column in unusable]
    usable = [column for column in features if column.kind not in _UNUSABLE]
    with_gaps = [
        column for column in [*usable, *aside, *filter(None, [target])] if _has_gaps(column)
    ]
    complete = ~np.any([np.isnan(column.values) for column in with_gaps], axis=0)
    if with_gaps and (
        options.missing is None or (options.missing == "drop" and not complete.any())
    ):
        faults.append(_group(with_gaps, _first_gap(with_gaps[0]), "gaps"))
        faults.append(f"{complete.sum():,} of {len(complete):,} rows are complete")
        flags.append("--missing drop (or --missing mean)" if complete.any() else "--missing mean")
    if not faults:
        return
    way_on = (
        f"pass {' '.join(flags)}"
        if usable or not _are_all(features)
        else "no column is left to fit"
    )
    raise InputError(f"{'; '.join(faults)}; {_header_hint(features)}{way_on}")


def _are_all(features: Sequence[Column]) -> bool:
    """Whether these columns are all the features of their table."""
    return bool(features) and len(features) == len(features[0].grid.features)


def _has_gaps(column: Column) -> bool:
    return bool(np.isnan(column.values).any())


def _first_gap(column: Column) -> int:
    return int(np.isnan(column.values).argmax())


def _group(columns: Sequence[Column], row: int, what: str) -> str:
    titles = ", ".join(column.title for column in columns)
    return f"{_fault(columns[0], row)}; found {what} in {titles}"


def _fault(column: Column, row: int) -> str:
    grid, position = column.grid, column.position
    if position in grid.declared and column.levels and not np.isnan(grid.values[row, position]):
        fault = f"{quoted(grid.spelling(position)[row])} is stored as text, and not as a number"
    else:
        fault = cell_fault(grid, row, position)
    return f"{grid.place(row, position)}: {fault}"


def _header_hint(columns: Sequence[Column]) -> str:
    """Suggest a flag if the only text in a column of numbers is in its first row."""
    for column in columns:
        grid, is_word = column.grid, np.isnan(column.grid.values[:, column.position])
        if column.kind not in (*_NUMERIC, Kind.EMPTY) and grid.rows > 1 and not is_word[1:].any():
            if grid.first_row is not None or grid.header_row is None:
                return "if that row holds names, pass --header; otherwise "
            # Rows are skipped only in the matrix's file.
            if grid.features:
                return f"if the header is a title, pass --skip-rows {grid.header_row}; otherwise "
    return ""
