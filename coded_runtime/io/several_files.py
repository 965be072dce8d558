"""Several files whose rows follow each other, given as a list or as a pattern with wildcards."""

from __future__ import annotations

import fnmatch
import glob
import itertools
import logging
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import is_sparse
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.deferred import Deferred, DeferredSparse
from coded_runtime.io.input_files import InputFile, in_natural_order, open_input
from coded_runtime.io.options import ReadOptions, Wanted
from coded_runtime.io.table import Annotated, Columnar, Table
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.intake import description_of
from coded_runtime.store.sources.registry import open_source
from coded_runtime.store.sources.stack_source import describe_stack
from coded_runtime.store.sources.urls import Url, is_url, joined

logger = logging.getLogger(__name__)

Files: TypeAlias = FilePath | Sequence[FilePath]
"""A path, a pattern or a URL, or a list of those."""


def expanded(paths: Any) -> list[str]:
    """The files that a path, a pattern or a list stands for. A name that exists is no pattern."""
    if isinstance(paths, list | tuple):
        if not paths:
            raise InputError("the list of files is empty")
        return [name for path in paths for name in expanded(path)]
    if not isinstance(paths, str | os.PathLike):
        raise InputError(f"a file must be given by its path or URL, not as {type(paths).__name__}")
    if is_url(name := os.fspath(paths)):
        Url.parse(name)
    if not re.search(r"\*" if is_url(name) else r"[*?[]", name) or "\0" in name:
        return [name]
    stem, colon, part = name.rpartition(":")
    if os.path.lexists(name) or os.path.lexists(stem):
        return [name]
    found = _matching(name)
    if not found and stem and "/" not in part:
        found = [f"{each}{colon}{part}" for each in _matching(stem)]
    if not found:
        raise InputError(f"cannot read {name}: no file matches it")
    return found


def name_of(files: Sequence[str]) -> str:
    """What messages call the files together."""
    return f"{files[0]} and {len(files) - 1} more"


def _matching(pattern: str) -> list[str]:
    if not is_url(pattern):
        return in_natural_order(glob.glob(pattern, recursive=True))
    from coded_runtime.store.sources.remote import list_files

    folder = pattern.partition("*")[0].rpartition("/")[0]
    wanted = pattern[len(folder) + 1 :]
    return [
        joined(folder, path)
        for path in in_natural_order(list_files(folder))
        if fnmatch.fnmatchcase(path, wanted)
        and ("**" in wanted or path.count("/") == wanted.count("/"))
    ]


@contextmanager
def joined_text(files: Sequence[str], options: ReadOptions) -> Iterator[InputFile]:
    """Yield the files as one text. A first line that they all share is a header, and comes once."""
    with tempfile.TemporaryDirectory() as folder:
        copies = [Path(folder, str(number)) for number in range(len(files))]
        firsts = set()
        for name, copy in zip(files, copies, strict=True):
            with open_input(name) as source, copy.open("w+b") as file:
                file.writelines(source.chunks())
                file.seek(0)
                lines = itertools.islice(file, options.skip_rows, None)
                if b"\0" in (first := next(lines, b"")):
                    raise InputError(f"{name} is not in UTF-8, so it cannot be joined with others")
                firsts.add(first.rstrip())
        has_header = options.header or (options.header is None and len(firsts) == 1)
        if has_header and len(firsts) > 1:
            raise InputError(f"{name_of(files)} do not all have the same header")
        if has_header and not (options.header or re.search(rb"[^\d\s.,;eE+-]", min(firsts))):
            logger.warning("%s all begin with the same numbers, which count once", name_of(files))
        with copies[0].open("ab") as whole:
            for copy in copies[1:]:
                with copy.open("rb") as file:
                    whole.write(b"\n")
                    whole.writelines(itertools.islice(file, options.skip_rows + has_header, None))
                copy.unlink()
        with open_input(copies[0], name_of(files)) as source:
            yield source


def stacked(tables: Sequence[Any], options: ReadOptions, wanted: Wanted) -> Table:
    """One table of the rows of all. Dense arrays stay in their files if they are large together."""
    first, name = tables[0], name_of([table.file for table in tables])
    for table in tables:
        is_genotypes = isinstance(getattr(table, "values", None), Deferred)
        is_genotypes = is_genotypes and not isinstance(table.values, DeferredSparse)
        if not isinstance(table, Table) or table.is_encoded or is_genotypes:
            raise InputError(f"{table.file} is of a kind that cannot be joined with other files")
        if not wanted.vector and (table.columns, table.names, table.ids) != (
            first.columns,
            first.names,
            first.ids,
        ):
            raise InputError(f"{first.file} and {table.file} do not have the same columns")
        if (table.target is None) != (first.target is None):
            raise InputError(f"only one of {first.file} and {table.file} holds a target")
    values = _stacked_values(name, [table.values for table in tables], options, wanted)
    if isinstance(values, ChunkedMatrix):
        values.source.names = first.names
    target = None if first.target is None else np.concatenate([table.target for table in tables])
    whole: Table = replace(first, file=name, values=values, target=target)
    if not isinstance(whole, Annotated):
        return whole
    frames = [getattr(table, "frame", None) for table in tables]
    if any(frame is None or frame.names != whole.frame.names for frame in frames):
        raise InputError(f"{name} do not all have the same columns beside their matrices")

    def read(places: Sequence[int], rows: slice = slice(None)) -> list[Any]:
        parts = zip(*(table.frame.read(places) for table in tables), strict=True)
        return [_joined_cells(column)[rows] for column in parts]

    frame = replace(whole.frame, file=name, rows=whole.rows, read=read)
    return replace(whole, frame=replace(frame, edges=()) if isinstance(frame, Columnar) else frame)


def _joined_cells(parts: Sequence[Any]) -> Any:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return [cell for part in parts for cell in part]


def _stacked_values(name: str, parts: list[Any], options: ReadOptions, wanted: Wanted) -> Any:
    shape = sum(part.shape[0] for part in parts), parts[0].shape[1]
    descriptions = [found for part in parts if (found := description_of(part))]
    if len(descriptions) == len(parts) and (options.leaves_on_disk(shape) or wanted.receiver):
        source: Any = open_source(describe_stack(name, descriptions, shape))
        return ChunkedMatrix.of(source, "the matrix")
    arrays = [p.matrix().array() if isinstance(p, Deferred) else p for p in parts]
    if any(map(is_sparse, arrays)):
        from scipy import sparse

        arrays = [
            sparse.csr_array(each if is_sparse(each) else np.asarray(each)) for each in arrays
        ]
        return sparse.vstack(arrays, format="csr")
    arrays = [
        np.asarray(each, each.packing.dtype if description_of(each) else None) for each in arrays
    ]
    return np.concatenate([each.reshape(-1, 1) for each in arrays] if wanted.vector else arrays)
