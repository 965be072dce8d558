"""Tell whether a column holds numbers, two classes, categories or identifiers, and read it so."""

from __future__ import annotations

import enum
import math
import re
from dataclasses import dataclass, field, replace

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.names import listed, matches, quoted
from coded_runtime.io.schema import Encoding, Form
from coded_runtime.io.table import Declared
from coded_runtime.io.tables.cell_grid import CellGrid, cell_text
from coded_runtime.io.tables.cells import UNSAVED, as_answer, is_missing, is_number, parse_number
from coded_runtime.io.tables.encoder import Anomalies, Cells

_WHOLE_FLOAT = re.compile(r"-?\d+\.0")
_NUMBER_WITH_SIGNS = re.compile(r"\W*\d[\d.,]*\W*")
# More distinct numbers than this are measurements, whatever text stands among them.
_FEW_LEVELS = 20


class Kind(enum.Enum):
    NUMBERS = enum.auto()
    YES_OR_NO = enum.auto()
    TWO_VALUES = enum.auto()
    CATEGORIES = enum.auto()
    CLASSES = enum.auto()
    IDENTIFIERS = enum.auto()
    # The column holds numbers, but some of them cannot be read.
    MALFORMED = enum.auto()
    EMPTY = enum.auto()


_FORMS: dict[Kind, Form] = {
    Kind.NUMBERS: "number",
    Kind.YES_OR_NO: "yes-no",
    Kind.TWO_VALUES: "pair",
}


@dataclass(frozen=True)
class Column:
    """A column whose kind is known.

    ``values`` holds numbers or positions in ``levels``, and NaN for each gap.
    """

    grid: CellGrid
    position: int
    kind: Kind
    values: Array
    levels: list[str] = field(default_factory=list)
    # The first row whose cell keeps the column from being numbers.
    first_bad_row: int = 0

    @property
    def name(self) -> str:
        return self.grid.name(self.position)

    @property
    def title(self) -> str:
        return self.grid.title(self.position)

    @property
    def encoding(self) -> Encoding:
        declared = bool(self.levels) and self.position in self.grid.declared
        form = _FORMS.get(self.kind, "categories")
        return Encoding(self.name, form, tuple(self.levels), declared=declared)


def read_column(grid: CellGrid, position: int, allow_infinity: bool = False) -> Column:
    """Read one column, and tell its kind. It holds numbers if every cell reads as one."""
    values, is_text = Cells(grid, position).parsed(allow_infinity)
    if not (is_text.any() or position in grid.categorical):
        return Column(
            grid, position, Kind.EMPTY if np.isnan(values).all() else Kind.NUMBERS, values
        )
    first, cells = int(is_text.argmax()), grid.values[:, position]
    texts = [*map(cell_text, grid.distinct(position, np.flatnonzero(is_text))[0])]
    if position in grid.categorical or position in grid.declared:
        is_malformed = UNSAVED in texts
    else:
        numbers = cells[~np.isnan(cells)]
        share = len(numbers) / (len(numbers) + int(is_text.sum()))
        is_malformed = _is_malformed(np.unique(numbers), share, texts)
    if is_malformed:
        return Column(grid, position, Kind.MALFORMED, values, first_bad_row=first)
    return replace(_read_levels(grid, position), first_bad_row=first)


def read_feature(grid: CellGrid, position: int, one_hot: bool) -> Column:
    """Read a column that is to be fitted. Digits that its format declares to be text stay text.

    They are numbers after all where text could not be fitted, as without ``one_hot``.
    """
    column, declared = read_column(grid, position), grid.declared.get(position)
    if declared is None or column.levels:
        return column
    text = _read_levels(grid, position)
    may_be_text = one_hot and text.kind != Kind.IDENTIFIERS
    return text if may_be_text or declared == Declared.CATEGORIES else column


def _read_levels(grid: CellGrid, position: int) -> Column:
    """Read a column in which each distinct text is a level."""
    declared, coded = grid.declared.get(position), position in grid.categorical
    texts, inverse = grid.texts(position)
    is_level = [bool(text) if declared else not is_missing(text, among_text=True) for text in texts]
    values = np.empty(len(texts))
    values[inverse] = grid.values[:, position]
    found = {t: v for t, v, counts in zip(texts, values.tolist(), is_level, strict=True) if counts}
    numerals = {text: value for text, value in found.items() if not math.isnan(value)}
    levels = sorted(found.keys() - numerals.keys())
    if not declared and all(map(_WHOLE_FLOAT.fullmatch, numerals)):
        # That is how pandas writes a column of integers that has a gap.
        numerals = {text.removesuffix(".0"): value for text, value in numerals.items()}
    answers = {level.casefold(): as_answer(level) for level in levels}
    if not (coded or numerals) and len(answers) == 2 and set(answers.values()) == {0, 1}:
        kind = Kind.YES_OR_NO
        levels = [next(each for each in levels if as_answer(each) == said) for said in (0, 1)]
    elif coded:
        kind, levels = Kind.CATEGORIES, sorted(numerals, key=lambda t: (numerals[t], t)) + levels
    else:
        levels, filled = sorted([*numerals, *levels]), int(np.array(is_level)[inverse].sum())
        kind = _kind_of_text(
            len(levels), filled, bool(numerals) and declared != Declared.CATEGORIES
        )
    column = Column(grid, position, kind if levels else Kind.EMPTY, values, levels)
    return replace(column, values=Cells(grid, position).codes(column.encoding, Anomalies()))


def _is_malformed(numbers: Array, share: float, texts: list[str]) -> bool:
    """Whether a mix of numbers and texts is malformed measurements, and not categories."""
    if UNSAVED in texts or all(map(is_number, texts)):
        return True
    if share >= 0.5 and (len(numbers) > _FEW_LEVELS or (numbers % 1 != 0).any()):
        return True
    return len(texts) > _FEW_LEVELS and all(map(_NUMBER_WITH_SIGNS.fullmatch, texts))


def _kind_of_text(levels: int, filled: int, has_numbers: bool) -> Kind:
    if levels == filled > 1 or levels > max(_FEW_LEVELS, filled / 2):
        return Kind.IDENTIFIERS
    return Kind.TWO_VALUES if levels == 2 and not has_numbers else Kind.CATEGORIES


def as_classes(target: Column, positive: str | None) -> Column:
    """Read a target as two classes, 0 and 1.

    Its levels record the original values, unless those were 0 and 1.
    """
    values, levels, gaps = target.values, target.levels, np.isnan(target.values)
    if target.kind == Kind.NUMBERS:
        numbers = np.unique(values[~gaps])
        values = np.where(gaps, np.nan, values == numbers[-1])
        levels = [*map(cell_text, numbers.tolist())]
    elif not levels:
        return target
    where = f"{target.grid.file}: the target {target.title}"
    if len(levels) != 2:
        raise InputError(f"{where} must hold two classes, but holds {listed(levels, 4)}")
    if positive is not None:
        named = matches(positive, levels) or matches(_as_read(positive), levels)
        if len(named) != 1:
            raise InputError(f"{where} holds {listed(levels)}, not --positive {quoted(positive)}")
        if named == [0]:
            values, levels = 1 - values, levels[::-1]
    if levels == ["0", "1"]:
        return target
    return replace(target, kind=Kind.TWO_VALUES, values=values, levels=levels)


def as_many_classes(target: Column) -> Column:
    """Read a target in which each distinct value is a class."""
    if target.kind == Kind.NUMBERS and (target.values % 1 > 0).any():
        raise InputError(
            f"{target.grid.file}: the target {target.title} holds fractions, and no classes"
        )
    if target.kind in (Kind.MALFORMED, Kind.EMPTY, Kind.IDENTIFIERS):
        return target
    column = _read_levels(
        replace(target.grid, categorical=frozenset([target.position])), target.position
    )
    return replace(column, kind=Kind.CLASSES)


def _as_read(label: str) -> str:
    """Spell a label as the table's cells were read, in which 1.0 and True have both become 1."""
    number = parse_number(label, ".", grouping=False)
    number = as_answer(label) if number is None else number
    return label if number is None else cell_text(float(number))
