"""Read a target as two classes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.names import listed, matches, quoted
from coded_runtime.io.tables.cells import parse_number
from coded_runtime.io.tables.grid import spelled
from coded_runtime.io.tables.kinds import Column, Kind, as_answer


def as_classes(target: Column, positive: str | None) -> Column:
    """Its values become 0 and 1, and its levels say which is which, unless they are just those."""
    values, levels, gaps = target.values, target.levels, np.isnan(target.values)
    if target.kind == Kind.NUMBERS:
        numbers = np.unique(values[~gaps])
        values = np.where(gaps, np.nan, values == numbers[-1])
        levels = [*map(spelled, numbers.tolist())]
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
    """A table's 1.0 and True have both been read as 1."""
    number = parse_number(label, ".", grouping=False)
    number = as_answer(label) if number is None else number
    return label if number is None else spelled(float(number))
