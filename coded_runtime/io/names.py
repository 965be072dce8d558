"""Find the column, sheet or variable that a user names."""

from __future__ import annotations

import difflib
import shlex
import unicodedata
from collections.abc import Sequence

from coded_runtime.errors import InputError


def folded(name: str) -> str:
    """``name`` without the differences that people overlook: case, spacing and Unicode form."""
    if name.isascii():
        return " ".join(name.lower().split())
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).casefold().split())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of ``wanted``: exact matches if there are any, or else loose ones."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    key = folded(wanted)
    return exact or [i for i, name in enumerate(names) if folded(name) == key]


def find_name(file: str, kind: str, wanted: str, names: Sequence[str]) -> int:
    """The position of the one ``kind`` of thing with this name, or with this number from 1.

    ``#2`` is the second even where another is named 2.
    """
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(address(i, names) for i in found[:5])
        raise InputError(
            f"{file}: {kind}s {numbers} are each named {quoted(wanted)}; give the number instead"
        )
    if (position := as_position(wanted, len(names))) is not None:
        return position
    known = {folded(name): name for name in names if name}
    if not known:
        hint = f"its {kind}s have no names, so give a number from 1 to {len(names)}"
    elif close := difflib.get_close_matches(folded(wanted), list(known), n=1):
        hint = f"did you mean {quoted(known[close[0]])}?"
    else:
        hint = f"it has {listed(list(known.values()))}"
    raise InputError(f"{file} has no {kind} {quoted(wanted)}; {hint}")


def as_position(wanted: str, count: int) -> int | None:
    """The position that ``wanted`` gives as a number from 1 to ``count``, if it does."""
    number = wanted.strip().removeprefix("#")
    return int(number) - 1 if number.isdecimal() and 1 <= float(number) <= count else None


def address(position: int, names: Sequence[str]) -> str:
    """What to type in a shell so that ``find_name`` gives ``position``."""
    name, number = names[position], str(position + 1)
    typable = name.isprintable() and 0 < len(name) <= 40 and not name.startswith("-")
    if typable and "  " not in name and names.count(name) == 1:
        return shlex.quote(name)
    return f"'#{number}'" if matches(number, names) else number


def quoted(cell: str) -> str:
    """``cell`` as a message shows it: short, and on one line."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def listed(names: Sequence[str], most: int = 6) -> str:
    shown = ", ".join(map(quoted, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
