"""Keep a matrix as coded blocks in a folder, and open a matrix from a path."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from coded_runtime.arrays import as_count, as_number
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY, Budget
from coded_runtime.coding.code import LayeredCode
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.problem import check_magnitude
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.folders.writing import check_replaceable, fill_folder, replacing
from coded_runtime.io.table import as_texts
from coded_runtime.runtime.cluster import DEFAULT_WORKERS
from coded_runtime.runtime.master.shipment import check_width
from coded_runtime.runtime.operators.layouts import (
    choose_layout,
    count_copies,
    for_any_problem,
    prefers_copies,
)
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.placement import Storage


def open_matrix(
    path: FilePath | Sequence[FilePath], *, missing: str | None = None, stream: bool = False
) -> Any:
    """The matrix in an encoded folder, or in any file that the command line reads.

    ``path`` may also be a URL, or a list or a pattern of files whose rows follow each other.
    A folder, or a large array, stays on its disk. Pass the result to a solve in place of F.
    With ``missing="mean"``, a gap or a missing genotype is filled with the mean of its column.
    A sparse ``.npz`` is loaded as a SciPy array, unless it is large and ``stream`` is set.
    """
    from coded_runtime.io.problems import ReadOptions, read_matrix

    if missing not in (None, "mean"):
        raise InputError(f"missing must be 'mean' or None, not {missing!r}")
    return read_matrix(path, ReadOptions(missing=missing, stream=stream)).values


def encode(
    F: Any,
    folder: FilePath,
    workers: int = DEFAULT_WORKERS,
    *,
    redundancy: float | None = None,
    names: Sequence[str] | None = None,
    layout: str = "auto",
    labels: Mapping[str, Sequence[Any]] | None = None,
) -> LayeredCode:
    """Write the blocks of F to ``folder``, which then stands for F in any solve.

    All of ``redundancy`` goes to waiting for fewer ``workers``. ``names`` are those of the columns,
    by default as a file or data frame gives them. It returns the code. An earlier encoding in that
    place is replaced, and nothing else is. With the ``layout`` rows, which ``"auto"`` takes for a
    tall F, the blocks are copies of shards, and the code only tells how many of them give F. The
    same goes for sparse values, genotypes and small integers. ``labels`` identify the rows, as in
    ``{"sample": [...]}``; by default they are the source's own.
    """
    count = as_count(workers, "workers", 1)
    bound = DEFAULT_REDUNDANCY if redundancy is None else as_number(redundancy, "redundancy", 1)
    check_replaceable(folder)
    F, own_names, own_labels = _with_names(F)
    matrix = as_matrix(F, "F", check_later=True)
    if matrix.fills_in and not matrix.on_disk:
        from coded_runtime.store.matrices.sparse_intake import streamed

        matrix = streamed(matrix, "F")
    if 0 in matrix.shape:
        raise InputError(f"F is empty: its shape is {matrix.shape}")
    asked = for_any_problem(matrix, layout)
    by_rows = choose_layout(matrix, asked, redundancy, False, lambda: True).by_rows
    check_width(matrix.shape[by_rows])
    names = own_names if names is None else names
    if names is not None and len(names) != matrix.shape[1]:
        raise InputError(f"there are {len(names)} names, but F has {matrix.shape[1]} columns")
    ids = {str(name): as_texts(cells) for name, cells in (labels or own_labels or {}).items()}
    if odd := {*map(len, ids.values())} - {matrix.shape[0]}:
        raise InputError(f"there are {min(odd)} labels, but F has {matrix.shape[0]} rows")
    matrix.check_largest(partial(check_magnitude, name="F"))
    replies = Budget(matrix.shape[1], count, bound).mds_levels()[0]
    storage = Storage(count, replies, own_first=replies < count)
    # Parities would fill in a sparse matrix, and widen genotypes 32 times.
    plain = isinstance(matrix.packing, Plain)
    if by_rows or not plain or prefers_copies(matrix, count, redundancy):
        copies = count_copies(matrix, count, redundancy, local=False)
        storage = (
            Storage.of_shards(count, copies)
            if by_rows
            else Storage.of_copies(count, min(copies, 2))
        )
    names = None if names is None else [str(name) for name in names]
    with replacing(folder) as draft:
        fill_folder(draft, matrix, storage, names, ids)
    return LayeredCode(storage.config(matrix.shape[1]), own_first=storage.own_first)


def _with_names(F: Any) -> tuple[Any, Sequence[str] | None, Mapping[str, Any] | None]:
    """Return the matrix, with the column names and row labels of its file or data frame."""
    if isinstance(F, str | os.PathLike):
        from coded_runtime.io.problems import ReadOptions, read_matrix

        data = read_matrix(F, ReadOptions(stream=True), labelled=True)
        return data.values, data.names, data.labels
    columns, index = getattr(F, "columns", None), getattr(F, "index", None)
    # pandas numbers unlabelled rows from 0, and those numbers are not labels.
    counted = getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1
    labelled = index is not None and hasattr(index, "tolist") and not counted
    labels = {index.name or "": index.tolist()} if index is not None and labelled else None
    if isinstance(columns, Iterable) and all(isinstance(name, str) for name in columns):
        return F, list(columns), labels
    return F, F.names if isinstance(F, Matrix) and hasattr(F, "names") else None, labels
