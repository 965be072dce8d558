"""Cut lines of text into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from coded_runtime.errors import InputError
from coded_runtime.io.options import BLANKS
from coded_runtime.io.tables.cells import Row
from coded_runtime.io.text import Line

_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def split_rows(
    name: str, lines: Iterable[Line], delimiter: str, more: Iterable[Iterable[Line]] = ()
) -> Iterator[Row]:
    """The rows of ``lines`` that are not blank.

    A quoted cell may span lines. If one is open at the end, ``more`` runs of lines are read.
    """
    if delimiter == BLANKS:
        rows = (Row(number, _words(line), line) for number, line in lines)
        yield from (row for row in rows if any(map(str.strip, row.cells)))
        return
    taken: list[Line] = []
    ended = False

    def feed() -> Iterator[str]:
        nonlocal ended
        for run in chain([lines], more):
            for line in run:
                taken.append(line)
                yield line[1] + "\n"
            if not taken:
                return
        ended = True

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            number, line = taken[0]
            if ended:
                raise InputError(f"{name}, row {number}: a quote is opened and never closed")
            taken.clear()
            if any(map(str.strip, cells)):
                yield Row(number, cells, line)
    except csv.Error:
        raise InputError(
            f"{name}, row {taken[0][0]}: a cell is too long; a quote may never be closed"
        ) from None


def _words(line: str) -> list[str]:
    if line.startswith("# "):
        first, *rest = line[2:].split() or [""]
        return [f"# {first}", *rest]
    if '"' not in line:
        return line.split()
    return [bare or inner.replace('""', '"') for inner, bare in _WORD.findall(line)]
