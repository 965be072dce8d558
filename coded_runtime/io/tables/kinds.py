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
from coded_runtime.io.tables.cell_grid import Cell, CellGrid, cell_text, word_positions
from coded_runtime.io.tables.cells import UNSAVED, is_missing, is_number, parse_number

_YES = {"yes", "y", "t", "true", "ja", "j", "oui", "si", "sí", "wahr", "vrai", "on", "+"}
_NO = {"no", "n", "f", "false", "nein", "non", "falsch", "faux", "off", "-"}
_NUMBER_WITH_SIGNS = re.compile(r"\W*\d[\d.,]*\W*")
# More distinct numbers than this are measurements, whatever text stands among them.
_FEW_LEVELS = 20


class Kind(enum.Enum):
    NUMBERS = enum.auto()
    YES_OR_NO = enum.auto()
    TWO_VALUES = enum.auto()
    CATEGORIES = enum.auto()
    IDENTIFIERS = enum.auto()
    # The column holds numbers, but some of them cannot be read.
    MALFORMED = enum.auto()
    EMPTY = enum.auto()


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


def read_column(grid: CellGrid, position: int, allow_infinity: bool = False) -> Column:
    """Read one column, and tell its kind."""
    values, coded = grid.values[:, position].copy(), position in grid.categorical
    is_word = np.isnan(values)
    codes = word_positions(values[is_word])
    counts = np.bincount(codes)
    words = {code: grid.words[code] for code in np.flatnonzero(counts).tolist()}
    meanings = np.full(len(counts), np.nan)
    texts = []
    for code, word in words.items():
        number = parse_number(word, grid.decimal, grouping=False)
        if number is not None and (allow_infinity or math.isfinite(number)):
            meanings[code] = number
        elif not is_missing(word):
            texts.append(code)
    if coded and UNSAVED not in words.values():
        return _as_categories(grid, position)
    if not texts:
        values[is_word] = meanings[codes]
        kind = Kind.EMPTY if np.isnan(values).all() else Kind.NUMBERS
        return Column(grid, position, kind, values)

    first_bad_row = int(np.flatnonzero(is_word)[np.isin(codes, texts).argmax()])
    numbers, inverse = np.unique(values[~is_word], return_inverse=True)
    words = {code: word for code, word in words.items() if not is_missing(word, among_text=True)}
    filled = len(inverse) + int(counts[list(words)].sum())
    if _is_malformed(numbers, len(inverse) / filled, [words[code] for code in texts]):
        return Column(grid, position, Kind.MALFORMED, values, first_bad_row=first_bad_row)
    answers = {word.casefold() for word in words.values()}
    if not len(numbers) and len(answers) == 2 and answers & _YES and answers & _NO:
        kind = Kind.YES_OR_NO
        index = {word: int(word.casefold() in _YES) for word in sorted(words.values())}
        levels = [next(word for word in index if index[word] == value) for value in (0, 1)]
    else:
        levels = sorted({*words.values(), *map(cell_text, numbers.tolist())})
        index = {level: i for i, level in enumerate(levels)}
        kind = _kind_of_text(len(levels), filled, bool(len(numbers)))
    meanings[:] = np.nan
    meanings[list(words)] = [index[word] for word in words.values()]
    values[is_word] = meanings[codes]
    values[~is_word] = np.array([index[cell_text(number)] for number in numbers.tolist()])[inverse]
    return Column(grid, position, kind, values, levels, first_bad_row)


def as_answer(word: str) -> float | None:
    """Read a word for yes as 1 and a word for no as 0. Any other word gives None."""
    return 1.0 if word.casefold() in _YES else 0.0 if word.casefold() in _NO else None


def _as_categories(grid: CellGrid, position: int) -> Column:
    """Read a column in which every value is a level.

    Numbers are the first levels, in rising order.
    """
    cells, inverse = grid.distinct(position)
    numbers = sorted({cell for cell in cells if isinstance(cell, float)})
    words = (cell for cell in cells if isinstance(cell, str))
    levels: list[Cell] = [
        *numbers,
        *sorted(word for word in words if not is_missing(word, among_text=True)),
    ]
    index = {level: i for i, level in enumerate(levels)}
    values = np.array([index.get(cell, np.nan) for cell in cells], dtype=np.float64)[inverse]
    kind = Kind.CATEGORIES if levels else Kind.EMPTY
    return Column(grid, position, kind, values, [*map(cell_text, levels)])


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


def _as_read(label: str) -> str:
    """Spell a label as the table's cells were read, in which 1.0 and True have both become 1."""
    number = parse_number(label, ".", grouping=False)
    number = as_answer(label) if number is None else number
    return label if number is None else cell_text(float(number))
