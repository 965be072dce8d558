"""What the array formats share: choosing an array, and then its target and its features."""

from __future__ import annotations

import contextlib
import logging
import math
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, is_sparse, pieces
from coded_runtime.errors import InputError
from coded_runtime.io.deferred import Deferred, as_array
from coded_runtime.io.input_files import InputFile
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.names import find_name, listed, matches
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.schema import Schema
from coded_runtime.io.table import Frame, Table, annotated, as_texts
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.intake import valid_sparse
from coded_runtime.store.sources.source import Source

logger = logging.getLogger(__name__)


class EmptyArrayError(InputError):
    """An array has no entries."""


def read_named(
    source: InputFile,
    shapes: Mapping[str, tuple[int, ...]],
    load: Callable[[str], Any],
    options: ReadOptions,
    wanted: Wanted,
    coordinates: Callable[[str], list[dict[str, Any]]] = lambda _: [],
) -> Table:
    """Read from a file of named arrays, where a target's name is that of another array.

    An array's ``coordinates`` label its rows, and name its columns if they are text.
    """
    if not shapes:
        raise InputError(f"{source.name} holds no array of numbers")
    target = None
    if wanted.target is not None and _is_name(wanted.target):
        target = find_array(source, wanted.target, list(shapes))
        wanted = replace(wanted, target=None)
    elif wanted.receiver and (sought := wanted.receiver.target) and _is_name(sought):
        vectors = [name for name, shape in shapes.items() if long_axes(shape) < 2 <= len(shapes)]
        with contextlib.suppress(InputError):
            target = find_array(source, sought, vectors)
    if target is not None and wanted.vector:
        name, target = target, None
    else:
        others = {name: shape for name, shape in shapes.items() if name != target}
        name = _choose(source, others, options, wanted)
    axes = coordinates(name)[:: -1 if options.samples_in_columns else 1]
    down, across = [*axes, {}, {}][:2]
    names = next((as_texts(c) for c in across.values() if c.dtype.kind in "SUOT"), None)
    table = as_table(source.name, load(name), options, wanted, names)
    table = replace(table, schema=replace(table.schema, part=name))
    table = annotated(table, Frame.of(source.name, down)) if down else table
    if wanted.with_target and target is None and table.target is None:
        data = {n: shape for n, shape in shapes.items() if n.rpartition("/")[2] not in down}
        target = _only_vector(source, data, name, table.rows)
    if target is None:
        return table
    column = Wanted(vector=True, samples=wanted.samples)
    vector = as_table(f"{source.name}:{target}", load(target), options, column)
    return replace(table, target=flattened(vector), schema=Schema(target=target, part=name))


def as_table(
    file: str, stored: Any, options: ReadOptions, wanted: Wanted, names: list[str] | None = None
) -> Table:
    """Check an array from a file, and take out the columns that the user named."""
    check_form(file, stored.shape, stored.dtype)
    if options.samples_in_columns and not wanted.vector:
        stored = stored.transposed() if isinstance(stored, Source) else stored.T
        options = replace(options, samples_in_columns=False)
    if isinstance(stored, Source):
        stored.names = names
        return _source_as_table(file, stored, options, wanted)
    values = stored.reshape(-1, 1) if len(stored.shape) < 2 else stored
    if is_sparse(values):
        values = valid_sparse(values, file).tocsr()
    if wanted.receiver:
        return Table(file, values, names)
    whole = wanted.target is None and (wanted.vector or not options.ignore)
    if not isinstance(values, Deferred):
        _check_finite(file, values, options, wanted)
    if whole:
        return Table(file, values, names)
    known = names or [""] * values.shape[1]
    target = None
    dropped = set()
    if wanted.target is not None:
        column = find_name(file, "column", wanted.target, known)
        if wanted.vector:
            return Table(file, values[:, [column]])
        target = flattened(Table(file, values[:, [column]]))
        dropped.add(column)
    dropped.update(find_name(file, "column", name, known) for name in options.ignore)
    kept = [column for column in range(len(known)) if column not in dropped]
    if not kept:
        raise InputError(f"{file} has no column left to fit")
    schema = Schema(target=None if target is None else known[column] or None)
    return Table(file, values[:, kept], names and [names[c] for c in kept], target, kept, schema)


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
        error = InputError if len(shape) > 2 else EmptyArrayError
        raise error(f"{file} must hold a matrix or a vector, but has shape {shape}")


def flattened(table: Table) -> Array:
    """The one row or column of ``table``, as a float64 vector."""
    if 1 not in table.values.shape:
        raise InputError(
            f"{table.file} must hold one row or one column, but has {table.rows} rows and "
            f"{table.columns} columns"
        )
    return np.array(as_array(table.values), dtype=np.float64).ravel()


def long_axes(shape: tuple[int, ...]) -> int:
    """Count the axes that are longer than 1. A matrix has 2, a vector 1 and a number 0."""
    return sum(length > 1 for length in shape)


def _is_name(target: str) -> bool:
    """Whether ``target`` names another array. A number stands for a column of the matrix."""
    return not target.strip().isdecimal()


def find_array(source: InputFile, wanted: str, names: list[str]) -> str:
    """Find the array with this name, which may omit the struct or group that holds it."""
    short = matches(wanted, [re.split("[./]", name)[-1] for name in names])
    if len(short) == 1 and not matches(wanted, names):
        return names[short[0]]
    return names[find_name(source.name, "variable", wanted, names)]


def _only_vector(
    source: InputFile, shapes: Mapping[str, tuple[int, ...]], matrix: str, rows: int
) -> str | None:
    """Choose the target when none is named: the one vector that has an entry for each row."""
    fitting = [n for n, s in shapes.items() if n != matrix and long_axes(s) == 1 and rows in s]
    if len(fitting) > 1:
        raise InputError(
            f"{source.name} holds the vectors {listed(fitting)}; "
            f"choose one, as in --target {shlex.quote(fitting[0])}"
        )
    if fitting:
        logger.warning("%s: the target is %r, and the matrix is %r", source.name, *fitting, matrix)
    return next(iter(fitting), None)


def _choose(
    source: InputFile, shapes: Mapping[str, tuple[int, ...]], options: ReadOptions, wanted: Wanted
) -> str:
    names = list(shapes)
    if not names:
        raise InputError(f"{source.name} holds no array beside the target")
    choice = source.part or options.variable
    # The name of a struct narrows the choice to its fields.
    if fields := [name for name in names if name.startswith(f"{choice}.")]:
        names, choice = fields, None
    fitting = [name for name in names if long_axes(shapes[name]) == (1 if wanted.vector else 2)]
    # For a vector, --variable may have been meant for the matrix.
    if choice and (source.part or not wanted.vector or matches(choice, fitting)):
        return find_array(source, choice, names)
    fitting = fitting or [name for name in names if math.prod(shapes[name]) > 1] or names
    if wanted.receiver and wanted.receiver.part in fitting:
        return wanted.receiver.part
    if len(fitting) > 1:
        flag = "" if wanted.vector else "with --variable NAME, or "
        raise InputError(
            f"{source.name} holds the arrays {listed(fitting)}; "
            f"choose one {flag}as {source.name}:NAME"
        )
    return fitting[0]


def _check_finite(file: str, values: Any, options: ReadOptions, wanted: Wanted) -> None:
    if values.dtype.kind != "f":
        return
    may_have_gaps = wanted.samples and not is_sparse(values)
    for rows in [slice(0, None)] if is_sparse(values) else pieces(*values.shape):
        entries = values.data if is_sparse(values) else values[rows]
        bad = np.isnan(entries) if wanted.allow_infinity else ~np.isfinite(entries)
        if may_have_gaps and options.missing:
            bad = np.isinf(entries)
        if not bad.any():
            continue
        if is_sparse(values):
            row, column = (axis[bad.argmax()] for axis in values.tocoo().coords)
        else:
            row, column = np.argwhere(bad)[0]
        is_gap = may_have_gaps and np.isnan(entries[bad][0])
        raise InputError(
            f"{file}, row {rows.start + row + 1}, column {column + 1}: "
            f"{entries[bad][0]} is not a finite number"
            + ("; pass --missing drop (or --missing mean)" if is_gap else "")
        )


def _source_as_table(file: str, source: Source, options: ReadOptions, wanted: Wanted) -> Table:
    """Take out the target and the ignored columns. A large matrix stays on its disk."""

    def loaded(columns: Sequence[int], name: str, wanted: Wanted) -> Table:
        chosen = selected(columns)
        check_dense(file, chosen.shape, 8)
        values = np.asarray(ChunkedMatrix.of(chosen, file), chosen.dtype)
        return as_table(name, values, replace(options, ignore=()), replace(wanted, target=None))

    def selected(columns: Sequence[int]) -> Source:
        return source.select(np.array(columns, dtype=np.intp))

    def named(column: int) -> str:
        return f"{file}:{names[column] or column + 1}"

    check_sparse(file, source.shape, 0)
    values: Any
    if wanted.receiver:
        values = ChunkedMatrix.of(source, file)
        return Table(file, values, source.names)
    names = source.names or [""] * source.shape[1]
    target = None if wanted.target is None else find_name(file, "column", wanted.target, names)
    if wanted.vector and target is not None:
        return loaded([target], named(target), wanted)
    if wanted.vector and 1 not in source.shape:
        raise InputError(
            f"{file} must hold one row or one column, but has {source.shape[0]} rows and "
            f"{source.shape[1]} columns"
        )
    ignored = () if wanted.vector else options.ignore
    dropped = {target, *(find_name(file, "column", name, names) for name in ignored)}
    kept = [column for column in range(len(names)) if column not in dropped]
    if not kept:
        raise InputError(f"{file} has no column left to fit")
    kept_names = source.names and [names[column] for column in kept]
    recoded = options.missing or options.categorical
    if wanted.vector or recoded or not options.leaves_on_disk((source.shape[0], len(kept))):
        values = loaded(kept, file, wanted).values
    else:
        values = ChunkedMatrix.of(selected(kept), "the matrix")
        values.source.names = kept_names
    if target is None:
        return Table(file, values, kept_names, places=kept)
    column: Any = loaded([target], named(target), replace(wanted, vector=True)).values
    schema = Schema(target=names[target] or None)
    return Table(file, values, kept_names, column.astype(np.float64).ravel(), kept, schema)
