"""Find a model's columns in a table: by name if both have names, and otherwise by position."""

from __future__ import annotations

import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from coded_runtime.errors import InputError
from coded_runtime.io.models.fitted import Fit
from coded_runtime.io.names import find_name, listed, matches, normalised, quoted
from coded_runtime.io.options import DEFAULTS, ReadOptions
from coded_runtime.io.tables.cells import parse_number

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What the user says of a table. A column that is named here must be in it."""

    options: ReadOptions = DEFAULTS
    scored: bool = False
    """Whether to read the target, if the table has it."""
    target: str | None = None
    offset: str | None = None
    exposure: str | None = None


@dataclass(frozen=True)
class Header:
    """The columns of a table that is to be predicted. A column without a name has an empty one."""

    file: str
    names: list[str]
    label: int | None = None
    """The column that holds the row labels, unless the model needs it."""
    label_is_evident: bool = False
    """Whether that column is surely labels, so that matching by position may skip it."""
    padding: Collection[int] = ()
    beside: int = 0
    """How many of the last columns belong to a frame beside an array. They match only by name."""
    ids: Sequence[str] | None = None
    """What tells the first columns apart, if some share a name."""


@dataclass(frozen=True)
class Match:
    """The positions in a table of the model's columns, the target, the offset and the labels."""

    columns: list[int]
    target: int | None
    offset: int | None
    label: int | None
    exposure: int | None


def match_columns(fit: Fit, header: Header, request: Request) -> Match:
    """Find the model's columns in a table, or raise InputError if it lacks any."""
    file, names = header.file, header.names
    target = _role(header, request.target, fit.schema.target)
    offset, exposure = (_role(header, each, None) for each in (request.offset, request.exposure))
    others = {offset, exposure, *header.padding}
    for name in request.options.ignore:
        others.update(matches(name, names) or [find_name(file, "column", name, names)])
    if header.label is not None and (
        request.options.index_column or (any(names) and not names[header.label])
    ):
        others.add(header.label)
    named = any(column.name for column in fit.columns)
    own = len(names) - header.beside
    if named and any(names[:own]):
        hidden = set(names[:own])
        others.update(place for place in range(own, len(names)) if names[place] in hidden)
        free = [place for place in range(len(names)) if place not in others]
        columns = _by_name(file, *_distinct_names(fit, header), free)
    else:
        free = [place for place in range(own) if place not in others and place != target]
        columns = _by_position(header, len(fit.columns), free)
        if named:
            logger.warning("%s has no names, so its columns are matched by position", file)
    used = set(columns)
    # A target from a second file may have had the name of a feature.
    target = None if request.target is None and target in used else target
    label = None if header.label in {*used, target, offset, exposure} else header.label
    return Match(columns, target if request.scored else None, offset, label, exposure)


def label_column(fit: Fit, options: ReadOptions, names: Sequence[str], first: int) -> int | None:
    """The column of row labels: the one that held them in the fit, or else the ``first``."""
    if options.index_column is not None:
        return first if options.index_column else None
    return next(iter(matches(fit.schema.label, names) if fit.schema.label else ()), first)


def columns_of_levels(fit: Fit, names: Sequence[str]) -> list[int]:
    """The columns that may hold levels of the model. Without their names, any may."""
    if not (wanted := {_loosely(column.name) for column in fit.columns if not column.is_number}):
        return []
    named = [place for place, name in enumerate(names) if _loosely(name) in wanted]
    return named if named and "" not in wanted else list(range(len(names)))


def names_the_columns(fit: Fit, cells: Sequence[str]) -> bool:
    """Whether a row holds most of the model's names, which makes even numbers a header."""
    wanted = {_loosely(column.name) for column in fit.columns if column.name}
    return 2 * len(wanted & set(map(_loosely, cells))) > len(wanted)


def _role(header: Header, demanded: str | None, usual: str | None) -> int | None:
    """Find the column that the user ``demanded``, or else the ``usual`` one if the table has it."""
    if demanded is None and not (usual and matches(usual, header.names)):
        return None
    return find_name(header.file, "column", demanded or usual or "", header.names)


def _distinct_names(fit: Fit, header: Header) -> tuple[list[str], list[str]]:
    """The model's names and the table's. Where several share one, each has its id after it."""
    counts = Counter(column.name for column in fit.columns if column.id and column.form == "number")

    def told_apart(name: str, id: str | None) -> str:
        return f"{name} ({id})" if id and counts[name] > 1 else name

    theirs = itertools.zip_longest(header.names, header.ids or ())
    return [told_apart(c.name, c.id) for c in fit.columns], [*itertools.starmap(told_apart, theirs)]


def _by_name(file: str, wanted: list[str], names: list[str], free: list[int]) -> list[int]:
    """Match columns by name, exact names before loose ones.

    Columns that share a name keep their order.
    """
    found: dict[int, int] = {}
    for spelling in (str.strip, _loosely):
        taken = set(found.values())
        places, needs = defaultdict(list), defaultdict(list)
        for place in (place for place in free if place not in taken):
            places[spelling(names[place])].append(place)
        for column in (column for column in range(len(wanted)) if column not in found):
            needs[spelling(wanted[column])].append(column)
        for key, columns in needs.items():
            if len(places[key]) == len(columns):
                found.update(zip(columns, places[key], strict=True))
            elif places[key]:
                raise InputError(
                    f"{file} has {len(places[key])} column(s) named {quoted(wanted[columns[0]])}, "
                    f"but the model has {len(columns)}"
                )
    if lacking := [name for column, name in enumerate(wanted) if column not in found]:
        plural = "s" * (len(lacking) > 1)
        raise InputError(
            f"{file} lacks the column{plural} {listed(lacking)}, which the model needs"
        )
    return [found[column] for column in range(len(wanted))]


def _by_position(header: Header, count: int, free: list[int]) -> list[int]:
    if len(free) == count + 1 and header.label_is_evident:
        free = [place for place in free if place != header.label]
    if len(free) != count:
        hint = "; name the others with --target, --ignore or --index-column" * (len(free) > count)
        raise InputError(
            f"{header.file} has {len(free)} columns, but the model has {count}, and there are no "
            f"names to match them by{hint}"
        )
    return free


def _loosely(name: str) -> str | float:
    """A name without the differences that do not count, such as case, or 428.0 for 428."""
    number = parse_number(name, ".", grouping=False)
    return normalised(name) if number is None else number
