"""What the binary formats share: choosing among named arrays, and checking one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, is_sparse, pieces
from coded_runtime.errors import InputError
from coded_runtime.io.names import find_name, listed, matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.source import Source
from coded_runtime.io.table import Table


def read_named(
    source: Source,
    shapes: Mapping[str, tuple[int, ...]],
    load: Callable[[str], Any],
    options: ReadOptions,
    wanted: Wanted,
) -> Table:
    """Read from a file of named arrays, where a target's name is that of another array."""
    if not shapes:
        raise InputError(f"{source.name} holds no array of numbers")
    target = None
    if wanted.target is not None and not wanted.target.strip().isdecimal():
        target = list(shapes)[find_name(source.name, "variable", wanted.target, list(shapes))]
        wanted = replace(wanted, target=None)
    if target is not None and wanted.vector:
        name, target = target, None
    else:
        others = {name: shape for name, shape in shapes.items() if name != target}
        name = _choose(source, others, options, wanted)
    table = as_table(source.name, load(name), options, wanted)
    if target is None:
        return table
    vector = as_table(f"{source.name}:{target}", load(target), options, Wanted(vector=True))
    return replace(table, target=flattened(vector))


def as_table(file: str, stored: Any, options: ReadOptions, wanted: Wanted) -> Table:
    """Check an array from a file, and take out the columns that the user gave by number."""
    check_form(file, stored.shape, stored.dtype)
    values = _as_csr(stored) if is_sparse(stored) else stored
    if values.ndim < 2:
        values = values.reshape(-1, 1)
    _check_finite(file, values, wanted.allow_infinity)
    if wanted.target is None and (wanted.vector or not options.ignore):
        return Table(file, values)
    unnamed = [""] * values.shape[1]
    target = None
    dropped = set()
    if wanted.target is not None:
        column = find_name(file, "column", wanted.target, unnamed)
        if wanted.vector:
            return Table(file, values[:, [column]])
        target = flattened(Table(file, values[:, [column]]))
        dropped.add(column)
    dropped.update(find_name(file, "column", name, unnamed) for name in options.ignore)
    kept = [column for column in range(len(unnamed)) if column not in dropped]
    if not kept:
        raise InputError(f"{file} has no column left to fit")
    return Table(file, values[:, kept], target=target)


def check_form(file: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse what can be neither a real matrix nor a real vector."""
    if dtype.hasobject:
        raise InputError(
            f"{file} holds pickled Python objects, which are never loaded as they can run code; "
            "save it with dtype=float"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{file} must hold real numbers, not {str(dtype)[:60]}")
    if len(shape) > 2 or min(shape, default=1) < 1:
        raise InputError(f"{file} must hold a matrix or a vector, but has shape {shape}")


def flattened(table: Table) -> Array:
    """The one row or column of ``table``."""
    if 1 not in table.values.shape:
        names = f" ({listed(table.names, 3)})" if table.names else ""
        raise InputError(
            f"{table.file} must hold one row or one column, but has {table.rows} rows and "
            f"{table.columns} columns{names}; see --index-column, --ignore and --target"
        )
    values = table.values
    return np.array(values.toarray() if is_sparse(values) else values, dtype=np.float64).ravel()


def _choose(
    source: Source, shapes: Mapping[str, tuple[int, ...]], options: ReadOptions, wanted: Wanted
) -> str:
    names = list(shapes)
    if not names:
        raise InputError(f"{source.name} holds no array beside the target")
    sides = {name: sum(length > 1 for length in shape) for name, shape in shapes.items()}
    fitting = [name for name in names if sides[name] == (1 if wanted.vector else 2)]
    choice = source.part or options.variable
    # For a vector, --variable may have been meant for the matrix.
    if choice and (source.part or not wanted.vector or matches(choice, fitting)):
        return names[find_name(source.name, "variable", choice, names)]
    fitting = fitting or [name for name in names if math.prod(shapes[name]) > 1] or names
    if len(fitting) > 1:
        flag = "" if wanted.vector else "with --variable NAME, or "
        raise InputError(
            f"{source.name} holds the arrays {listed(fitting)}; "
            f"choose one {flag}as {source.name}:NAME"
        )
    return fitting[0]


def _as_csr(stored: Any) -> Any:
    from scipy.sparse import csr_array

    # Converting trusts the indices, and crashes on ones that are out of range.
    if hasattr(stored, "check_format"):
        stored.check_format(full_check=True)
        if (np.diff(stored.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
    return csr_array(stored.reshape(-1, 1) if stored.ndim == 1 else stored, dtype=np.float64)


def _check_finite(file: str, values: Any, allow_infinity: bool) -> None:
    if values.dtype.kind != "f":
        return
    for rows in [slice(0, None)] if is_sparse(values) else pieces(*values.shape):
        entries = values.data if is_sparse(values) else values[rows]
        bad = np.isnan(entries) if allow_infinity else ~np.isfinite(entries)
        if not bad.any():
            continue
        if is_sparse(values):
            row, column = (axis[bad.argmax()] for axis in values.tocoo().coords)
        else:
            row, column = np.argwhere(bad)[0]
        raise InputError(
            f"{file}, row {rows.start + row + 1}, column {column + 1}: "
            f"{entries[bad][0]} is not a finite number"
        )
