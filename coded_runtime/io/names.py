"""Find the column, sheet or variable that a user names."""

from __future__ import annotations

import difflib
import shlex
import unicodedata
from collections.abc import Sequence

from coded_runtime.errors import InputError


def normalised(name: str) -> str:
    """Remove the differences in a name that people overlook: case, spacing and Unicode form."""
    if name.isascii():
        return " ".join(name.lower().split())
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of ``wanted``: exact matches if there are any, or else loose ones."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    key = normalised(wanted)
    return exact or [i for i, name in enumerate(names) if normalised(name) == key]


def find_name(file: str, kind: str, wanted: str, names: Sequence[str]) -> int:
    """The position of the one ``kind`` of thing with this name, or with this number from 1.

    ``#2`` is the second even where another is named 2.
    """
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(column_argument(i, names) for i in found[:5])
        raise InputError(
            f"{file}: {kind}s {numbers} are each named {quoted(wanted)}; give the number instead"
        )
    if (position := as_position(wanted, len(names))) is not None:
        return position
    known = {normalised(name): name for name in names if name}
    if not known:
        hint = f"its {kind}s have no names, so give a number from 1 to {len(names)}"
    elif close := difflib.get_close_matches(normalised(wanted), list(known), n=1):
        hint = f"did you mean {quoted(known[close[0]])}?"
    else:
        hint = f"it has {listed(list(known.values()))}"
    raise InputError(f"{file} has no {kind} {quoted(wanted)}; {hint}")


def as_position(wanted: str, count: int) -> int | None:
    """The position that ``wanted`` gives as a number from 1 to ``count``, if it does."""
    number = wanted.strip().removeprefix("#")
    return int(number) - 1 if number.isdecimal() and 1 <= float(number) <= count else None


def column_argument(position: int, names: Sequence[str]) -> str:
    """The argument that selects the column at ``position``, quoted for a shell."""
    name, number = names[position], str(position + 1)
    typable = name.isprintable() and 0 < len(name) <= 40 and not name.startswith("-")
    if typable and "  " not in name and names.count(name) == 1:
        return shlex.quote(name)
    return f"'#{number}'" if matches(number, names) else number


def quoted(cell: str) -> str:
    """Quote a cell for a message, cut short and on one line."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listed(names: Sequence[str], most: int = 6) -> str:
    """Quote the first few names for a message, and count the rest."""
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
