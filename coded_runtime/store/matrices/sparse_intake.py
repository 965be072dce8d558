"""Take in a sparse matrix from outside in one pass, which checks it and keeps a clean copy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import Indices, all_finite, not_finite
from coded_runtime.errors import InputError
from coded_runtime.scratch import room_reported
from coded_runtime.store.matrices.chunked import nameless_file
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.matrices.sparse import SparseMatrix
from coded_runtime.store.matrices.streamed import StreamedMatrix
from coded_runtime.store.packings.compressed import (
    Compressed,
    CompressedSource,
    checked_lines,
    cut_lines,
    sparse_type,
)
from coded_runtime.store.sources.mosaic import Mosaic, Placed
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.source import Origin, within


def compressed_matrix(
    name: str,
    shape: Sequence[int],
    data: Any,
    indices: Any,
    indptr: Any,
    by_column: bool,
    watched: Path | None = None,
    columns: Indices | None = None,
    rows: Indices | None = None,
) -> Matrix:
    """From the arrays of CSR or CSC, which are sliced once, in order. A small one is loaded.

    ``columns`` and ``rows`` choose some, in rising order.
    """
    height, width = map(int, shape)
    source = CompressedSource(name, (height, width), by_column, (indptr, indices, data), watched)
    major, minor = (columns, rows) if by_column else (rows, columns)

    def bands() -> Iterator[Any]:
        for band in source.bands():
            lines = band.read()
            lines = lines if major is None else lines[within(major, band.lines)[1]]
            yield lines if minor is None else lines[:, minor]
            report(f"reading {name}", band.lines.stop / source.packing.lines)

    kept = height if rows is None else len(rows), width if columns is None else len(columns)
    return _taken_in(name, kept, by_column, bands())


def backed_matrix(value: Any, name: str) -> Matrix:
    """From the sparse X of an AnnData file that was opened in backed mode."""
    data, indices, indptr = (value.group[key] for key in ("data", "indices", "indptr"))
    return compressed_matrix(name, value.shape, data, indices, indptr, value.format == "csc")


def chunks_matrix(value: Any, name: str) -> Matrix:
    """From a Dask array of sparse chunks. It computes one row or column of chunks at a time."""
    by_column = value.numblocks[1] > value.numblocks[0]
    across, strips = value.numblocks[not by_column], value.numblocks[by_column]
    source = Origin(name, value.shape)

    def bands() -> Iterator[Any]:
        for strip in range(strips):
            places = ((each, strip) if by_column else (strip, each) for each in range(across))
            chunks = [_chunk(source, value.blocks[place], by_column) for place in places]
            lines = sparse.hstack(chunks, format="csr") if chunks[1:] else chunks[0]
            yield from (lines[span] for span in cut_lines(lines.indptr))
            report(f"reading {name}", (strip + 1) / strips)

    return _taken_in(name, source.shape, by_column, bands())


def streamed(matrix: Matrix, name: str) -> StreamedMatrix:
    """A sparse one in memory, to be read as if it were on a disk."""
    values = matrix.array()
    data = values.data.astype(np.float32) if matrix.single_precision else values.data
    arrays = values.indptr, values.indices, data
    return StreamedMatrix.of(CompressedSource(name, values.shape, values.format == "csc", arrays))


def _chunk(source: Origin, block: Any, by_column: bool) -> Any:
    with source.reading():
        found = block.compute()
        found = found.to_scipy_sparse() if hasattr(found, "to_scipy_sparse") else found
        if found.shape != block.shape:
            raise ValueError(f"a chunk has shape {found.shape} in place of {block.shape}")
        if getattr(found, "format", "") in ("csr", "csc"):  # converting trusts the indices
            checked_lines(
                found.indptr, found.indices, found.data, found.shape[found.format == "csr"]
            )
        return sparse.csr_array(found.T if by_column else found)


class _Copy(Mosaic):
    def __init__(self, name: str, packing: Compressed, parts: list[Placed]) -> None:
        super().__init__(name, packing.shape, packing.dtype)
        self.by_column, self._packing, self._parts = packing.by_column, packing, parts

    @property
    def packing(self) -> Compressed:
        return self._packing

    @property
    def parts(self) -> list[Placed]:
        return self._parts


def _taken_in(name: str, shape: tuple[int, int], by_column: bool, bands: Iterable[Any]) -> Matrix:
    """``bands`` are CSR arrays of whole lines, in order."""
    tiles, held = _cleaned(name, by_column, bands), []
    for tile in tiles:
        held.append(tile)
        if is_large((1, sum(each[2].nnz for each in held))):
            first = (held.pop(0) for _ in range(len(held)))
            return StreamedMatrix.of(_copied(name, shape, by_column, itertools.chain(first, tiles)))
    stack = sparse.hstack if by_column else sparse.vstack
    values: Any = stack([tile for _, _, tile in held]) if held else sparse.csr_array(shape)
    form: Any = sparse.csc_array if by_column else sparse.csr_array
    return SparseMatrix(form(values, dtype=np.float64), values.dtype == np.float32)


def _cleaned(
    name: str, by_column: bool, bands: Iterable[Any]
) -> Iterator[tuple[slice, slice, Any]]:
    done = 0
    for lines in bands:
        if lines.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers, not {lines.dtype}")
        if not lines.has_canonical_format:
            lines = lines.sorted_indices()  # a copy, as they may be the caller's
        if not lines.has_canonical_format:
            lines = lines.astype(np.float64)  # the sums may not fit a narrow type
            lines.sum_duplicates()
        lines = lines.astype(sparse_type(lines.dtype), copy=False)
        own, span = slice(done, done := done + lines.shape[0]), slice(0, lines.shape[1])
        rows, columns, tile = (span, own, lines.T) if by_column else (own, span, lines)
        if not all_finite(tile.data):
            down, across = (int(c[~np.isfinite(tile.data)][0]) for c in tile.tocoo().coords)
            row, column = rows.start + down, columns.start + across
            place = f"row {row + 1}, column {column + 1} of {name}"
            raise InputError(f"{not_finite('the matrix', row, column)}: {place}")
        if math.prod(tile.shape):
            yield rows, columns, tile


def _copied(
    name: str, shape: tuple[int, int], by_column: bool, tiles: Iterable[tuple[slice, slice, Any]]
) -> _Copy:
    parts, packings, start = [], [], 0
    with room_reported(None):
        file = nameless_file(0)
        for rows, columns, tile in tiles:
            packings.append(Compressed(tile.shape, by_column, tile.dtype, tile.nnz))
            part = packings[-1].source(file, start)
            part.name = f"the copy of {name}"
            part.put(slice(0, tile.shape[0]), slice(0, tile.shape[1]), tile)
            parts.append(Placed(rows, columns, part))
            start += 8 * packings[-1].size
        file.write([np.zeros(1)], start)  # so that it reaches to the end of an empty array
    dtype = sparse_type(np.result_type(*{packing.dtype for packing in packings}))
    return _Copy(name, Compressed(shape, by_column, dtype, sum(p.count for p in packings)), parts)
