"""Write a solution as .npy, or as CSV with the features' names."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath, atomic_write, check_writable, is_stream

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Spreadsheets in decimal-comma locales cut cells at semicolons, whatever the file meant.
_FORMULA_AFTER_CUT = re.compile(r"([;\t\r\n])(?=[ \"]*[=+\-@])")


def check_solution_path(path: FilePath) -> None:
    """Raise ``InputError`` unless a solution can be written to ``path``."""
    check_writable(path)
    _suffix(path)


def write_solution(
    path: FilePath,
    x: ArrayLike,
    names: Sequence[str] | None = None,
    intercept: float | None = None,
) -> None:
    """Write ``x`` alone to a .npy file, or ``x``, its names and the intercept to a .csv file."""
    values = np.asarray(x, dtype=np.float64)
    if values.ndim != 1:
        raise InputError(f"a solution must be a vector, but has shape {values.shape}")
    if names is not None and len(names) != len(values):
        raise InputError(f"there are {len(names)} names for {len(values)} coefficients")
    suffix = _suffix(path)
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, values, allow_pickle=False)
        else:
            file.write(_csv_bytes(values, names, intercept))


def _suffix(path: FilePath) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".csv"):
        return suffix
    if not suffix and is_stream(path):
        return ".csv"
    raise InputError(f"cannot write {path}: a solution's file name must end in .npy or .csv")


def _csv_bytes(values: Array, names: Sequence[str] | None, intercept: float | None) -> bytes:
    labels = (f"x{i}" for i in range(len(values))) if names is None else map(_as_text, names)
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(["feature", "coefficient"])
    # Adding zero turns the -0.0 that soft thresholding leaves into 0.0.
    writer.writerows(zip(labels, (values + 0.0).tolist(), strict=True))
    if intercept is not None:
        writer.writerow(["(intercept)", float(intercept)])
    text = buffer.getvalue()
    # Excel takes a file without a byte-order mark for the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def _as_text(name: str) -> str:
    """Put an apostrophe wherever a spreadsheet would see the start of a formula."""
    if _PLAIN_NUMBER.fullmatch(name):
        return name
    name = re.sub(r"\r\n?", "\n", name)
    return ("'" if _FORMULA.match(name) else "") + _FORMULA_AFTER_CUT.sub(r"\1'", name)
