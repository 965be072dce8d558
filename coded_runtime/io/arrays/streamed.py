"""What the chunked formats share: a large matrix stays on its disk, and a small one is loaded."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.errors import InputError
from coded_runtime.io.memory import check_dense, check_sparse
from coded_runtime.io.names import find_name
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.schema import Schema
from coded_runtime.io.source import InputFile
from coded_runtime.io.table import Table
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.sources.source import ArraySource, Source


def watched(file: InputFile) -> Path | None:
    """None for the temporary copy of a pipe or of an archive's member, which is meant to go."""
    return file.path.absolute() if file.path == Path(file.name) else None


def stored_array(array: Any, name: str, home: Path | None, transposed: bool = False) -> Any:
    """A source for a matrix, and the values of anything else."""
    if len(array.shape) == 2:
        return ArraySource(array, name, home, transposed)
    check_dense(name, (math.prod(array.shape),), array.dtype.itemsize)
    return np.asarray(array[...])


class Turned(Source):
    """The transpose of a source."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.name, source.shape[::-1], source.dtype)
        self._source, self.by_column = source, not source.by_column

    def fetch(self, rows: slice, columns: slice) -> Any:
        return self._source.read(columns, rows).T

    def edges(self, axis: int) -> Sequence[int]:
        return self._source.edges(1 - axis)

    def check_unchanged(self) -> None:
        self._source.check_unchanged()


def streamed_table(
    file: str,
    source: Source,
    options: ReadOptions,
    wanted: Wanted,
    as_table: Callable[[str, Any, ReadOptions, Wanted], Table],
) -> Table:
    """Take out the target and the ignored columns. ``as_table`` checks whatever is loaded."""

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
    if wanted.vector or recoded or not is_large((source.shape[0], len(kept))):
        values = loaded(kept, file, wanted).values
    else:
        values = ChunkedMatrix.of(selected(kept), "the matrix")
        values.source.names = kept_names
    if target is None:
        return Table(file, values, kept_names, places=kept)
    column: Any = loaded([target], named(target), replace(wanted, vector=True)).values
    schema = Schema(target=names[target] or None)
    return Table(file, values, kept_names, column.astype(np.float64).ravel(), kept, schema)
