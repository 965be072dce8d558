"""The flags whose values are numbers or files: those for each entry of x, and the linear rows."""

from __future__ import annotations

import argparse
import os
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.problems import read_matrix, read_vector


def add_constraint_flags(group: Any) -> None:
    group.add_argument("--lower", metavar="X", help="a lower bound on x")
    group.add_argument("--upper", metavar="X", help="an upper bound on x")
    group.add_argument(
        "--equal",
        nargs=2,
        metavar=("A_FILE", "C_FILE"),
        help="require A x = c; a number may stand for either, as in --equal 1 1 for a sum of 1",
    )
    group.add_argument(
        "--between",
        nargs=3,
        metavar=("A", "LOW", "HIGH"),
        help="require LOW <= A x <= HIGH; each is a file or a number, and a limit may be 'none'",
    )


def read_rows(args: argparse.Namespace, size: int, names: list[str] | None) -> dict[str, Any]:
    """The keywords ``equal`` and ``between``, as far as they were given."""
    found = {}
    for flag in filter(vars(args).get, ("equal", "between")):
        matrix, *limits = getattr(args, flag)
        A: Any = _number(flag, matrix)
        A = read_matrix(matrix, names=names or ()).values if A is None else np.full((1, size), A)
        A = A.T if A.shape == (size, 1) else A  # one row, saved as a column
        open_ended = "none" if flag == "between" else None
        limits = [
            None if text == open_ended else number_or_file(flag, text, A.shape[0], None)
            for text in limits
        ]
        found[flag] = (A, *limits)
    return found


def number_or_file(name: str, text: str, size: int, names: list[str] | None) -> Any:
    number = _number(name, text)
    return read_vector(text, length=size, names=names) if number is None else number


def _number(name: str, text: str) -> float | None:
    """None if ``text`` names a file."""
    try:
        return float(text)
    except ValueError:
        if any(map(os.path.exists, (text, text.rpartition(":")[0]))):
            return None
        raise InputError(f"--{name} is {text!r}, which is neither a number nor a file") from None
