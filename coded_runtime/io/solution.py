"""Write coefficients as .npy, or as .csv or .xlsx with the features' names."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from coded_runtime.arrays import Array
from coded_runtime.errors import InputError
from coded_runtime.fit.result import Result
from coded_runtime.io.atomic import (
    FilePath,
    atomic_write,
    check_writable,
    is_standard_output,
    is_stream,
)
from coded_runtime.io.spreadsheets import Rows, check_workbook, write_csv, write_workbook

_CONTROL = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f]")


def check_solution_path(path: FilePath, features: int = 1) -> None:
    """Raise ``InputError`` unless a solution with so many features can be written to ``path``."""
    check_writable(path)
    _suffix(path, features, 1)


def write_solution(
    path: FilePath,
    x: ArrayLike,
    names: Sequence[str] | None = None,
    intercept: float | None = None,
) -> None:
    """Write ``x`` alone to .npy, or ``x``, its names and the intercept to .csv or .xlsx."""
    _write(path, _vector(x), ["coefficient"], names, None if intercept is None else [intercept])


def write_coefficients(
    path: FilePath,
    columns: Mapping[str, ArrayLike],
    names: Sequence[str] | None = None,
    intercepts: Sequence[float] | None = None,
) -> None:
    """Write several solutions side by side: a row for each feature, a column for each title.

    A .npy file holds that matrix alone. In .csv and .xlsx, the intercepts are the last row.
    """
    vectors = [_vector(x) for x in columns.values()]
    if len({len(x) for x in vectors}) != 1:
        raise InputError("a table of coefficients needs one or more columns of the same length")
    if intercepts is not None and len(intercepts) != len(vectors):
        raise InputError(f"there are {len(intercepts)} intercepts for {len(vectors)} columns")
    _write(path, np.column_stack(vectors), list(columns), names, intercepts)


def write_fits(
    path: FilePath,
    results: Mapping[str, Result],
    names: Sequence[str] | None,
    classes: Sequence[str] | None,
    intercept: bool,
) -> None:
    """Write results under their titles. One of several classes has a column for each class."""
    titles = list(results)
    if (first := results[titles[0]].x).ndim > 1:
        own = classes or [*map(str, range(first.shape[1]))]
        titles = [f"{title} {each}".strip() for title in titles for each in own]
    elif titles == [""]:
        return write_solution(path, first, names, results[""].intercept if intercept else None)
    columns = np.column_stack([result.x for result in results.values()])
    intercepts = np.ravel([result.intercept for result in results.values()]).tolist()
    return _write(path, columns, titles, names, intercepts if intercept else None)


def write_table(path: FilePath, values: Array, rows: Rows, sheet: str) -> None:
    """Write ``values`` to .npy, or the ``rows`` that show them to .csv or .xlsx."""
    suffix = _suffix(path, len(values), math.prod(values.shape[1:]))
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, values, allow_pickle=False)
        elif suffix == ".csv":
            write_csv(file, map(_harmless, rows) if is_standard_output(path) else rows)
        else:
            write_workbook(file, rows, sheet)


def _harmless(row: Sequence[str | float]) -> list[str | float]:
    """Spell out the control characters that a terminal would obey."""
    return [
        _CONTROL.sub(lambda c: repr(c[0])[1:-1], cell) if isinstance(cell, str) else cell
        for cell in row
    ]


def _vector(x: ArrayLike) -> Array:
    values = np.asarray(x, dtype=np.float64)
    if values.ndim != 1:
        raise InputError(f"a solution must be a vector, but has shape {values.shape}")
    return values


def _write(
    path: FilePath,
    values: Array,
    titles: list[str],
    names: Sequence[str] | None,
    intercepts: Sequence[float] | None,
) -> None:
    if names is not None and len(names) != len(values):
        raise InputError(f"there are {len(names)} names for {len(values)} coefficients")
    write_table(path, values, _rows(values, titles, names, intercepts), "coefficients")


def _rows(
    values: Array,
    titles: list[str],
    names: Sequence[str] | None,
    intercepts: Sequence[float] | None,
) -> Rows:
    yield ["feature", *titles]
    # Adding zero turns the -0.0 that soft thresholding leaves into 0.0.
    for i, row in enumerate(values.reshape(-1, len(titles)) + 0.0):
        yield [f"x{i}" if names is None else names[i], *row.tolist()]
    if intercepts is not None:
        yield ["(intercept)", *map(float, intercepts)]


def _suffix(path: FilePath, features: int, solutions: int) -> str:
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        check_workbook(os.fspath(path), features + 2, solutions + 1)
    if suffix in (".npy", ".csv", ".xlsx"):
        return suffix
    if not suffix and is_stream(path):
        return ".csv"
    raise InputError(f"cannot write {path}: its name must end in .xlsx, .npy or .csv")
