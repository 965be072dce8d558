"""Find the notes and summary rows that people put below their data."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.names import quoted
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.tables.cell_grid import CellGrid, HeaderEvidence, cell_text
from coded_runtime.io.tables.cells import ABSENT, is_text

logger = logging.getLogger(__name__)

_MOST_NOTES, _MOST_SUMMARIES = 200, 10
_JUDGED_ROWS, _JUDGED_COLUMNS = 100, 32
# A row is a summary if a sample would match the rows above so well less often than this.
_CHANCE_WITH_LABEL, _CHANCE_WITHOUT = 1e-3, 1e-6
_DOUBTFUL = 30
# These labels are believed even if the numbers are weighted, or cover rows that were left out.
PLAIN_LABEL = re.compile(r"((grand |sub)?totals?|sum(me)?|mean|average|gesamt):?", re.IGNORECASE)
_USUAL = ("sum", "mean")
_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "standard deviation": lambda x: x.std(ddof=1),
    "population's standard deviation": np.std,
    "standard error": lambda x: x.std(ddof=1) / len(x) ** 0.5,
    "variance": lambda x: x.var(ddof=1),
    "minimum": np.min,
    "maximum": np.max,
    "median": np.median,
    "lower quartile": lambda x: np.quantile(x, 0.25),
    "upper quartile": lambda x: np.quantile(x, 0.75),
    "count": len,
}


def without_footer(grid: CellGrid, options: ReadOptions, wanted: Wanted) -> CellGrid:
    """Cut off notes and summaries below the data.

    A remaining row that does not fit the table is an error.
    """
    end = _FooterFinder(grid).first_note()
    reasons = dict.fromkeys(range(end, grid.rows), "")
    if not options.keep_summaries:
        rows = _FooterFinder(grid.take(slice(end)))
        summaries = rows.summaries(by_numbers=wanted.samples)
        reasons |= summaries
        end -= len(summaries)
    if grid.ragged_row and grid.ragged_row[0] <= grid.numbers[end - 1]:
        raise InputError(grid.ragged_row[1])
    data = replace(grid.take(slice(end)), first_row=grid.first_row if end > 1 else None)
    if wanted.samples and not options.keep_summaries:
        _FooterFinder(data).refuse_summary_amid_data()
    for row, reason in sorted(reasons.items()):
        logger.warning(
            "%s: skipped row %d below the data (%s)%s",
            grid.file,
            grid.numbers[row],
            quoted(_first_text(grid, row)),
            reason and f", as it {reason}; --keep-summaries keeps it",
        )
    return data


class _FooterFinder:
    """Finds notes and summaries by comparing single rows with the rest of a grid."""

    def __init__(self, grid: CellGrid) -> None:
        self.grid = grid
        is_number = ~np.isnan(grid.values[:_JUDGED_ROWS])
        self.mostly_numbers = is_number.mean(axis=0) >= 0.5
        self.numeric = np.flatnonzero(self.mostly_numbers)[:_JUDGED_COLUMNS]
        suspect = (
            grid.first_row is not None and grid.first_row.evidence >= HeaderEvidence.SUSPICIOUS
        )
        self.top = int(suspect)

    def first_note(self) -> int:
        """Find the row at which the trailing notes start.

        Notes hold only text, and are set apart or are sentences.
        """
        grid = self.grid
        start = grid.rows
        while start > max(1, grid.rows - _MOST_NOTES) and self._may_be_note(start - 1):
            start -= 1
        for row in range(start, grid.rows):
            cells, first = grid.cells(row, slice(None)), _first_text(grid, row)
            # Beside row labels, lone text may be a sample whose values are all missing.
            no_label = ABSENT in cells or self.mostly_numbers[cells.index(first)]
            alone = sum(cell not in ("", ABSENT) for cell in cells) == 1
            sentence = " " in first and not first[0].isdigit()
            if self._is_set_apart(row) or (sentence and alone and no_label):
                return row
        return grid.rows

    def summaries(self, by_numbers: bool) -> dict[int, str]:
        """Find the last rows that summarise the others, each with the reason to think so."""
        grid, end = self.grid, self.grid.rows
        labelled = 0
        while labelled < min(_MOST_SUMMARIES, end - 1) and self._own_label(end - labelled - 1):
            labelled += 1
        # Bare numbers with no header are an array, whose last row may be a sum by design.
        longest = labelled or int(grid.names is not None and end > 3)
        doubt = None
        for start in range(end - longest, end):
            reasons, chance = self._judge(range(start, end), labelled > 0, by_numbers)
            marked = labelled or self._is_set_apart(start)
            limit = _CHANCE_WITH_LABEL if marked else _CHANCE_WITHOUT
            if chance <= limit:
                return reasons
            if chance <= _DOUBTFUL * limit:
                doubt = grid.numbers[start], reasons[start]
        if doubt:
            logger.warning("%s: row %d %s, perhaps by chance, and is fitted", grid.file, *doubt)
        return {}

    def refuse_summary_amid_data(self) -> None:
        """Raise InputError if a labelled row at the top or among the data holds a total or a
        subtotal.
        """
        grid = self.grid
        if not grid.text_columns or not len(self.numeric) or grid.rows < 4:
            return
        column = np.nan_to_num(grid.values[self.top :, self.numeric[-1]])
        with np.errstate(over="ignore", invalid="ignore"):
            close = np.abs(2 * column - np.cumsum(column)) < 1e-3 * np.abs(column)
        suspects = {int(row): slice(self.top, row) for row in np.flatnonzero(close)[:3] + self.top}
        for row, others in {self.top: slice(self.top + 1, None), **suspects}.items():
            if not (label := self._own_label(row, among=others)):
                continue
            match = self._match(row, others, any_statistic=False)
            plain = PLAIN_LABEL.fullmatch(label)
            if match and (plain or (match[0] == "sum" and match[1] <= _CHANCE_WITHOUT)):
                raise InputError(
                    f"{grid.file}, row {grid.numbers[row]}: {quoted(label)} holds the {match[0]} "
                    "of other rows amid the data; remove it, or pass --keep-summaries"
                )

    def _judge(self, rows: range, labelled: bool, by_numbers: bool) -> tuple[dict[int, str], float]:
        """Give the reason why each of ``rows`` may be a summary, and the chance that samples would
        look the same.
        """
        reasons, chance, named = {}, 1.0, False
        for row in rows:
            match = self._match(row, slice(self.top, rows.start), labelled) if by_numbers else None
            plain = labelled and PLAIN_LABEL.fullmatch(self._own_label(row))
            if match and (match[1] < 1 or not plain):
                reasons[row] = f"holds the {match[0]} of the rows above"
                chance *= match[1] * (_CHANCE_WITHOUT if plain else 1)
            elif plain:
                reasons[row], named = "is labelled as a summary", True
            elif chance <= _CHANCE_WITHOUT:
                reasons[row] = "follows a summary"
            else:
                return {}, 1.0
        return reasons, 0.0 if named else chance

    def _may_be_note(self, row: int) -> bool:
        grid = self.grid
        if not np.isnan(grid.values[row]).all() or not is_text(_first_text(grid, row)):
            return False
        texts = [
            c for c, cell in enumerate(grid.cells(row, slice(None))) if is_text(cell_text(cell))
        ]
        return bool(self.mostly_numbers[texts].any()) or len(texts) == 1 < grid.width

    def _is_set_apart(self, row: int) -> bool:
        numbers = self.grid.numbers
        usual = np.diff(numbers[:_JUDGED_ROWS]).min() if row > 1 else 1
        return bool(numbers[row] - numbers[row - 1] > usual)

    def _own_label(self, row: int, among: slice | None = None) -> str:
        """Find text in ``row`` that differs from other rows' by more than its digits, as All does
        from S7.
        """
        grid = self.grid
        others = range(grid.rows)[among or slice(row)][-_JUDGED_ROWS:]
        for column in sorted(grid.text_columns)[:_JUDGED_COLUMNS]:
            if is_text(text := grid.text(row, column)):
                cells = grid.cells(slice(others.start, others.stop), column)
                alike = sum(_form(cell_text(cell)) == _form(text) for cell in cells)
                # A few may be alike, as the quartiles Q1 to Q3 are.
                if alike < min(3, len(cells)) and not self._recurs(row, column, among):
                    return text
        return ""

    def _recurs(self, row: int, column: int, among: slice | None) -> bool:
        """Whether other rows hold the same word, which makes it a level and no label."""
        bits = self.grid.values[:, column].view(np.int64)
        return bool((bits[among or slice(row)] == bits[row]).any())

    def _match(self, row: int, others: slice, any_statistic: bool) -> tuple[str, float] | None:
        """Find the statistic of ``others`` that ``row`` holds, and the chance that a sample would
        match it too.
        """
        values = self.grid.values
        columns = [int(c) for c in self.numeric if not np.isnan(values[row, c])]
        matches = []
        with np.errstate(all="ignore"):
            for name in _STATISTICS if any_statistic else _USUAL:
                # Beside its sums, a row of totals may hold rates and means.
                spare = len(columns) // 2 if name == "sum" else 0
                # The rarer statistics are many, so one of them matches more easily.
                chance = 1.0 if name in _USUAL else len(_STATISTICS)
                for column in columns:
                    found = _chance(name, float(values[row, column]), values[others, column])
                    if found is None and (spare := spare - 1) < 0:
                        break
                    chance *= 1.0 if found is None else found
                else:
                    matches.append((name, min(1.0, chance)))
        if not columns or not matches:
            return None
        # A repeat of the greatest sample is no row of maxima.
        if (values[others][:, columns] == values[row, columns]).all(axis=1).any():
            return matches[0][0], 1.0
        return min(matches, key=lambda match: match[1])


def _chance(statistic: str, value: float, column: Array) -> float | None:
    """The chance that a sample is as close to this statistic as ``value``, or None if they differ
    by more than rounding.
    """
    if np.isnan(column.sum()):
        column = column[~np.isnan(column)]
    if len(column) < 2:
        return None
    rounding = _last_digit(value) / 2
    if statistic != "sum" and value % 1:
        # It may have been cut off, or taken before the column was rounded.
        rounding *= 2
    if statistic == "sum":
        # Fractions may have been rounded after they were added.
        finest = min(map(_last_digit, column[-5:].tolist()))
        rounding = rounding if finest >= 1 else max(rounding, finest * len(column) ** 0.5 / 2)
    rounding += 1e-12 * abs(value)
    if not abs(value - _STATISTICS[statistic](column)) <= rounding:
        return None
    outside = statistic == "sum" and not column.min() <= value <= column.max()
    spread = max(2 * float(column.std()), abs(value - float(column.mean())), rounding)
    chance = max(2 * rounding / spread, float(np.mean(np.abs(column - value) <= rounding)))
    chance /= len(column) ** 0.5 if outside else 1
    # Many coarse columns, such as those of 0 and 1, must not add up to evidence.
    return chance if chance < 0.25 else 1.0


def _last_digit(value: float) -> float:
    """The place value of the last decimal of ``value``, which is 1 for a whole number."""
    return 10.0 ** min(0, int(Decimal(cell_text(value)).as_tuple().exponent))


def _form(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def _first_text(grid: CellGrid, row: int) -> str:
    cells = grid.cells(row, slice(None))
    return next((cell_text(cell) for cell in cells if cell not in ("", ABSENT)), "")
