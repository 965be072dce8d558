"""Take in a sparse matrix from outside in one pass, which checks it and keeps a clean copy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from coded_runtime.arrays import all_finite, not_finite
from coded_runtime.errors import InputError
from coded_runtime.scratch import room_reported
from coded_runtime.store.matrices.chunked import nameless_file
from coded_runtime.store.matrices.dense import is_large
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.matrices.sparse import SparseMatrix
from coded_runtime.store.matrices.streamed import StreamedMatrix
from coded_runtime.store.packings.compressed import Compressed, CompressedSource, sparse_type
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.mosaic import Mosaic, Placed
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.source import Origin, TiledSource
from coded_runtime.store.sources.sparse_source import (
    SparseSource,
    canonical,
    checked_lines,
    cut_lines,
)


class LoadedSparseMatrix(SparseMatrix):
    """A sparse matrix that was small enough to load, and the description of where it came from."""

    def __init__(
        self, values: Any, single_precision: bool, description: Description | None
    ) -> None:
        super().__init__(values, single_precision)
        self.source_description = description


def sparse_matrix(source: TiledSource) -> Matrix:
    """Read a sparse source once: into memory if it is small, and else into a temporary file."""
    lines = source.shape[source.by_column]

    def bands() -> Iterator[Any]:
        for rows, columns, tile in source.tiles():
            yield tile.T if source.by_column else tile
            report(f"reading {source.name}", (columns if source.by_column else rows).stop / lines)

    return _taken_in(source, bands())


def backed_matrix(value: Any, name: str) -> Matrix:
    """Read the sparse X of an AnnData file that was opened in backed mode."""
    arrays = value.group["indptr"], value.group["indices"], value.group["data"]
    return sparse_matrix(SparseSource(name, value.shape, value.format == "csc", arrays))


def chunks_matrix(value: Any, name: str) -> Matrix:
    """Read a Dask array of sparse chunks, computing one row or column of chunks at a time."""
    by_column = value.numblocks[1] > value.numblocks[0]
    across, strips = value.numblocks[not by_column], value.numblocks[by_column]
    source = Origin(name, value.shape)
    source.by_column = by_column

    def bands() -> Iterator[Any]:
        for strip in range(strips):
            places = ((each, strip) if by_column else (strip, each) for each in range(across))
            chunks = [_chunk(source, value.blocks[place], by_column) for place in places]
            lines = sparse.hstack(chunks, format="csr") if chunks[1:] else chunks[0]
            yield from (lines[span] for span in cut_lines(lines.indptr))
            report(f"reading {name}", (strip + 1) / strips)

    return _taken_in(source, bands())


def streamed(matrix: Matrix, name: str) -> StreamedMatrix:
    """Present a sparse matrix in memory as one that is read from a disk, band by band."""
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
    """The checked copy of a sparse matrix, in a temporary file."""

    def __init__(self, name: str, packing: Compressed, parts: list[Placed]) -> None:
        super().__init__(name, packing.shape, packing.dtype)
        self.by_column, self._packing, self._parts = packing.by_column, packing, parts

    @property
    def packing(self) -> Compressed:
        return self._packing

    @property
    def parts(self) -> list[Placed]:
        return self._parts


def _taken_in(source: Origin, bands: Iterable[Any]) -> Matrix:
    """Check and keep the ``bands`` of a source, which are CSR arrays of whole lines, in order."""
    name, shape, by_column = source.name, source.shape, source.by_column
    tiles, held = _cleaned(name, by_column, bands), []
    for tile in tiles:
        held.append(tile)
        if is_large((1, sum(each[2].nnz for each in held))):
            first = (held.pop(0) for _ in range(len(held)))
            copy = _copied(name, shape, by_column, itertools.chain(first, tiles))
            copy.description = source.description
            return StreamedMatrix.of(copy)
    stack = sparse.hstack if by_column else sparse.vstack
    values: Any = stack([tile for _, _, tile in held]) if held else sparse.csr_array(shape)
    form: Any = sparse.csc_array if by_column else sparse.csr_array
    single = values.dtype == np.float32
    return LoadedSparseMatrix(form(values, dtype=np.float64), single, source.description)


def _cleaned(
    name: str, by_column: bool, bands: Iterable[Any]
) -> Iterator[tuple[slice, slice, Any]]:
    """Turn bands into finite tiles without duplicates, in a type that can be stored."""
    done = 0
    for lines in bands:
        if lines.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers, not {lines.dtype}")
        lines = canonical(lines)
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
