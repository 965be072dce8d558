"""Recipes, which say all that decides a chunk's bytes, and how a chunk is built from one.

A chunk is a range of a source's lines, with its values unscaled and in their own type. Anyone who
can read the source can build it, so it never has to be sent.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import msgpack
import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.store.packings.compressed import Compressed, sparse_type
from coded_runtime.store.packings.packing import Packing, Plain, narrowly, stored_type
from coded_runtime.store.packings.two_bits import TwoBits
from coded_runtime.store.sources.bed_source import GenotypeSource, bytes_with, repacked
from coded_runtime.store.sources.description import Description
from coded_runtime.store.sources.files import exactly, plain_file
from coded_runtime.store.sources.source import Lines, Source, TiledSource, count, shifted

Allocate: TypeAlias = Callable[[int], Array]
"""Gives room for so many words of eight bytes."""


class Recipe(NamedTuple):
    """Some rows of a source, or some columns if it is ``transposed``."""

    source: str
    """The ``digest`` of the source's description."""
    transposed: bool
    start: int
    stop: int

    @property
    def name(self) -> str:
        """Two chunks with one name have the same bytes."""
        return hashlib.sha256(msgpack.packb(self)).hexdigest()

    def region(self, shape: tuple[int, int]) -> tuple[slice, slice]:
        """The chunk's rows and columns in a source of this shape."""
        lines, across = slice(self.start, self.stop), slice(0, shape[not self.transposed])
        return (across, lines) if self.transposed else (lines, across)


class Built(NamedTuple):
    """A chunk's words, and the packing that reads them with a row for each line."""

    packing: Packing
    words: Array

    @property
    def lines(self) -> Any:
        return self.packing.view(self.words)


def digest(description: Description) -> str:
    """A hash of all that decides a source's entries. That includes its files' identities."""
    fields = sorted(item for item in description.items() if item[0] != "name")
    return hashlib.sha256(msgpack.packb(fields, unicode_errors="surrogateescape")).hexdigest()


def build_chunk(
    source: TiledSource,
    recipe: Recipe,
    allocate: Allocate = np.zeros,
    progress: Callable[[], None] = lambda: None,
) -> Built:
    """Read a chunk from its source. ``progress`` is called after each tile."""
    rows, columns = recipe.region(source.shape)

    def tiles() -> Iterator[tuple[Lines, Lines, Any]]:
        for down, across, values in source.tiles(rows, columns):
            yield shifted(down, -rows.start), shifted(across, -columns.start), values
            progress()

    def dense(packing: Packing) -> Built:
        built = Built(packing, allocate(packing.size))
        matrix = built.lines
        for down, across, values in tiles():
            fits = values.dtype == packing.dtype or packing.dtype.itemsize == 8
            matrix[down, across] = values if fits else exactly(values, packing.dtype)
        return built

    if isinstance(source, GenotypeSource):
        built = _genotypes(source, rows, columns, allocate)
    elif isinstance(source, Source):
        shape = count(rows), count(columns)
        built = narrowly(dense, Plain(shape, source.by_column, stored_type(source.dtype)))
    else:
        built = _sparse([values for _, _, values in tiles()], source.by_column, allocate)
    return built._replace(packing=built.packing.T) if recipe.transposed else built


def map_lines(source: TiledSource, transposed: bool) -> Any:
    """All the lines of a source, mapped where they lie. None unless it is a plain local array."""
    if not isinstance(source, Source) or (array := plain_file(source)) is None:
        return None
    return array.mapped().T if transposed else array.mapped()


def _sparse(tiles: list[Any], by_column: bool, allocate: Allocate) -> Built:
    from scipy import sparse

    values = sparse.hstack(tiles, "csc") if by_column else sparse.vstack(tiles, "csr")
    packing = Compressed(values.shape, by_column, sparse_type(values.dtype), values.nnz)
    return _filled(packing, (values.indptr, values.indices, values.data), allocate)


def _genotypes(source: GenotypeSource, rows: slice, columns: slice, allocate: Allocate) -> Built:
    whole = source.values
    (_, variants), (_, covariates) = whole[:, columns].split()
    stored, samples = bytes_with(rows)
    codes = whole.codes[variants, stored]
    arrays = (
        repacked(codes, samples) if samples.start else codes,
        whole.fills[variants, 0:1],
        whole.covariates[covariates, rows],
    )
    source.check_unchanged()
    packing = TwoBits((count(rows), count(columns)), True, count=count(covariates))
    return _filled(packing, arrays, allocate)


def _filled(packing: Packing, arrays: tuple[Any, ...], allocate: Allocate) -> Built:
    words = allocate(packing.size)
    for room, values in zip(packing.arrays(words), arrays, strict=True):
        room[:] = values.reshape(room.shape)
    return Built(packing, words)
