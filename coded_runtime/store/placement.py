"""Who holds which chunk of a matrix, and in which format. A placement holds no values.

A *line* is a row of a source, or a column if the placement is ``transposed``. A *stripe* is a range
of lines, and a *parity* is a weighted sum of k stripes. Both are *chunks*, and a copy is the parity
with k = 1. A worker's *block* is a run of *segments*, each of which is some chunks one below the
other, with a row for each line.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import FLOAT64, Array
from coded_runtime.coding.code import LayeredCode
from coded_runtime.coding.layout import Layout
from coded_runtime.coding.mixing import mix_sparse
from coded_runtime.coding.parts import Part
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.packings.packing import Packing, Plain
from coded_runtime.store.sources.source import count

SHARED_FILE_FROM = 1 << 18
"""Dense shards of rows with more entries lie in a file, which the workers map together."""


class Storage(NamedTuple):
    """How one matrix is to be spread over the workers. Any ``replies`` of their blocks give it."""

    workers: int
    replies: int
    copied: bool = False
    """Its lines are copied, and not coded."""
    own_first: bool = False
    """Every worker holds an equal share of the stripes, in a segment before its parities."""
    transposed: bool = True
    """Its lines are the matrix's columns."""
    only_sums: bool = False
    """The workers only sum over its rows, so no message has an entry for each of them."""

    @classmethod
    def of_copies(cls, workers: int, copies: int) -> Storage:
        return cls(workers, workers + 1 - copies, True, copies > 1)

    @classmethod
    def of_shards(cls, workers: int, copies: int) -> Storage:
        """Copies of shards of rows, for the layout ``rows``."""
        return cls.of_copies(workers, copies)._replace(transposed=False, only_sums=True)

    @property
    def copies(self) -> int:
        return self.workers + 1 - self.replies

    def config(self, lines: int) -> tuple[int, ...]:
        """The configuration of the layered code that has all ``lines`` in one layer."""
        return tuple(lines * (level == self.replies) for level in range(1, self.workers + 1))


@dataclass(frozen=True, eq=False)
class Group:
    """The stripes of one part of a code, and where they lie in the source with this number."""

    part: Part
    source: int
    stripes: Sequence[slice]


class Chunk(NamedTuple):
    """One holder's share of a group. The stripes have the first numbers, and parities the rest."""

    group: Group
    number: int

    @property
    def height(self) -> int:
        return self.group.part.height

    @property
    def is_stripe(self) -> bool:
        return self.number < len(self.group.stripes)

    @property
    def weights(self) -> Array:
        """The weights of the sum of its group's stripes that gives it."""
        stripes = len(self.group.stripes)
        if self.is_stripe:
            return np.eye(1, stripes, self.number).ravel()
        return np.asarray(self.group.part.parity[self.number - stripes])

    @property
    def lines(self) -> slice | None:
        """The lines of the source that it holds unchanged, or None if it mixes them."""
        if self.is_stripe:
            return self.group.stripes[self.number]
        return self.group.stripes[0] if self.weights.tolist() == [1.0] else None


Table: TypeAlias = list[list[list[Chunk]]]
"""For each slot and each of its segments, the chunks in order."""


@dataclass(frozen=True, eq=False)
class Placement:
    """``packings[slot][segment]`` is the format of ``table[slot][segment]``, with lines as rows."""

    table: Table
    packings: list[list[Packing]]
    input_starts: Sequence[int]
    """For each segment, the entry of a round's vector that its first column multiplies."""
    columns: int
    """The length of a round's vector."""
    transposed: bool = False
    only_sums: bool = False
    own_format: bool = False
    """The stripes keep the type and the memory order of their source."""
    shared: Packing | None = None
    """The format of the one array that all chunks are parts of, if there is such an array."""
    code: LayeredCode | None = None

    @property
    def workers(self) -> int:
        return len(self.table)

    @cached_property
    def groups(self) -> list[Group]:
        """All of them, in the order of their sources' lines."""
        found = {chunk.group for _, _, chunk in self.chunks()}
        return sorted(found, key=lambda g: (g.source, g.stripes[0].start, g.stripes[0].stop))

    @cached_property
    def row_ends(self) -> list[list[int]]:
        """For each slot, the rows of its block at which the segments begin, and the last ends."""
        heights = ((each.shape[0] for each in block) for block in self.packings)
        return [list(itertools.accumulate(each, initial=0)) for each in heights]

    @property
    def stored_bytes(self) -> int:
        """What all the blocks take, if no two workers share their memory."""
        return 8 * sum(map(self.size, range(self.workers)))

    @cached_property
    def is_float64(self) -> bool:
        """Whether every segment is a dense array of float64."""
        every = itertools.chain.from_iterable(self.packings)
        return all(isinstance(each, Plain) and each.dtype == FLOAT64 for each in every)

    def size(self, slot: int) -> int:
        """The length of a block, in words of eight bytes."""
        return sum(each.size for each in self.packings[slot])

    def chunks(self) -> Iterator[tuple[int, int, Chunk]]:
        """Every chunk, after its slot and the number of its segment."""
        for slot, block in enumerate(self.table):
            for segment, chunks in enumerate(block):
                yield from ((slot, segment, chunk) for chunk in chunks)

    def after(self, columns: int) -> Placement:
        """The same placement, for vectors that begin with so many entries that it does not use."""
        starts = [start + columns for start in self.input_starts]
        return replace(self, input_starts=starts, columns=self.columns + columns)

    def in_float64(self) -> Placement:
        """The same placement, for values that turn out not to fit a narrow type."""
        packings = [[replace(each, dtype=FLOAT64) for each in block] for block in self.packings]
        return replace(
            self, packings=packings, shared=self.shared and replace(self.shared, dtype=FLOAT64)
        )


def place_matrix(
    matrix: Matrix, storage: Storage, own_format: bool, for_folder: bool = False
) -> tuple[Placement, list[Matrix]]:
    """Place one matrix, and give the sources that the chunks are to be built from.

    With ``own_format``, a large matrix keeps its type and order, and otherwise it becomes float64.
    Dense shards of rows are then parts of one array, which the workers map together. A folder has
    a file for each worker, and keeps the format of a matrix of any size.
    """
    own_format = for_folder or (own_format and has_own_format(matrix, storage))
    if storage.copied:
        holders = in_a_circle(storage.workers, storage.copies)
        return place_copies(matrix, holders, storage, own_format, not for_folder)
    lines = matrix.shape[storage.transposed]
    code = LayeredCode(storage.config(lines), own_first=storage.own_first)
    if own_format:
        packing = matrix.packing.T if storage.transposed else matrix.packing
        return place_dense_code(code, packing, storage.transposed), [matrix]
    layer = matrix.T if storage.transposed else matrix
    return place_layers(code, [layer if rows else layer[:0] for rows in code.config], False)


def has_own_format(matrix: Matrix, storage: Storage) -> bool:
    """Whether the matrix is worth storing as it is: a large dense one, or copies of one on disk."""
    if isinstance(matrix, DenseMatrix):
        return matrix.is_large or storage.only_sums
    return storage.copied and matrix.on_disk and not matrix.remote


def place_layers(
    code: LayeredCode, layers: Sequence[Matrix], stacked: bool
) -> tuple[Placement, list[Matrix]]:
    """Place the layers of a code. If ``stacked``, each has its own stretch of a round's vector."""
    sources, widths = [_loaded(layer) for layer in layers], [layer.shape[1] for layer in layers]
    table, layer_of = _code_table(code.layout), [index for index, _ in code.layout.segments]
    packers = {index: _packer(sources[index]) for index in layer_of}
    packings = [
        [packers[index](chunks) for index, chunks in zip(layer_of, block, strict=True)]
        for block in table
    ]
    starts = [sum(widths[:index]) if stacked else 0 for index in layer_of]
    columns = sum(widths) if stacked else widths[0]
    return Placement(table, packings, starts, columns, code=code), sources


def place_dense_code(code: LayeredCode, layer: Packing, transposed: bool) -> Placement:
    """Place a code of one dense layer, whose stripes keep the order and the type of ``layer``.

    A parity cannot be rounded, so stripes stay narrow only in segments that hold no parity.
    """
    width, table = layer.shape[1], _code_table(code.layout, source=0)
    apart = code.own_first or code.top_level == code.workers
    types = (layer.dtype if apart else FLOAT64, FLOAT64)
    packings: list[list[Packing]] = [
        [
            Plain((_height(chunks), width), layer.by_column, dtype)
            for chunks, dtype in zip(block, types, strict=False)
        ]
        for block in table
    ]
    starts = [0] * len(table[0])
    return Placement(table, packings, starts, width, transposed, own_format=True, code=code)


def place_copies(
    matrix: Matrix,
    holders: Sequence[Sequence[int]],
    storage: Storage,
    own_format: bool = False,
    may_share: bool = False,
) -> tuple[Placement, list[Matrix]]:
    """Cut the lines into ranges of equally many entries, one for each list of ``holders``."""
    layer = matrix.T if storage.transposed else matrix
    if own_format:
        ranges = _ranges(layer, len(holders))
        across = slice(0, layer.shape[1])
        if storage.transposed:
            packings = [matrix.packing_of(across, lines).T for lines in ranges]
        else:
            packings = [matrix.packing_of(lines, across) for lines in ranges]
        shared = may_share and storage.only_sums and isinstance(packings[0], Plain)
        if shared:  # a worker that cannot map the array is sent its rows in order
            packings = [replace(each, by_column=False) for each in packings]
        placement = place_shards(ranges, packings, holders, storage)
        by_column = matrix.packing.by_column and matrix.entries > SHARED_FILE_FROM
        whole = replace(matrix.packing, by_column=by_column)
        return replace(placement, shared=whole if shared else None), [matrix]
    sources = [layer := _loaded(layer)]
    if layer.fills_in and not storage.only_sums:
        # A product adds up, so a line with many of the entries can be split between two ranges.
        ranges, sources = map(list, zip(*layer.cut(len(holders)), strict=True))
        origins = [(number, slice(0, count(lines))) for number, lines in enumerate(ranges)]
    else:
        ranges = _ranges(layer, len(holders))
        origins = [(0, lines) for lines in ranges]
    table, packers = _copy_table(ranges, origins, holders), [_packer(s, False) for s in sources]
    packed = [[packers[chunks[0].group.source](chunks) for chunks in block] for block in table]
    starts = [0] * len(table[0])
    return Placement(table, packed, starts, layer.shape[1], False, storage.only_sums), sources


def place_shards(
    ranges: Sequence[slice],
    packings: Sequence[Packing],
    holders: Sequence[Sequence[int]],
    storage: Storage,
) -> Placement:
    """Place copies of these ranges of lines, each of which has its own packing."""
    table = _copy_table(ranges, [(0, lines) for lines in ranges], holders)
    originals = (block[0][0].group for block in table)
    formats = dict(zip(originals, packings, strict=True))
    held = [[formats[chunk.group] for (chunk,) in block] for block in table]
    starts, width = [0] * len(table[0]), packings[0].shape[1]
    return Placement(table, held, starts, width, storage.transposed, storage.only_sums, True)


def place_ranges(
    ranges: Sequence[slice],
    parts: Sequence[Sequence[Packing]],
    holders: Sequence[Sequence[int]],
    storage: Storage,
) -> Placement:
    """Place ranges of lines that lie where they were read, so that a worker may have any number.

    ``parts`` has the packings of the pieces of each range. A worker's first segment has the ranges
    of which it is the first holder. For products, all its other copies are in one more segment.
    """
    copies = max(map(len, holders))
    segments = copies if storage.only_sums else min(copies, 2)
    table: Table = [[[] for _ in range(segments)] for _ in range(storage.workers)]
    held: list[list[list[Packing]]] = [[[] for _ in block] for block in table]
    groups = [_copied(lines, 0, lines, copies) for lines in ranges]
    for number in range(copies):
        segment = min(number, segments - 1)
        for group, own, slots in zip(groups, parts, holders, strict=True):
            slot = slots[number]
            group.part.holders[slot] = number, sum(map(_height, table[slot]))
            table[slot][segment].append(Chunk(group, number))
            held[slot][segment] += own
    width, by_column = parts[0][0].shape[1], parts[0][0].by_column
    packings = [
        [
            own[0].joined((sum(part.shape[0] for part in own), width), own)
            if own
            else Plain((0, width), by_column)
            for own in block
        ]
        for block in held
    ]
    starts = [0] * segments
    return Placement(table, packings, starts, width, storage.transposed, storage.only_sums, True)


def place_beside(shards: Placement, shared: bool) -> Placement:
    """Place one float64 column beside shards of rows, with the same rows on the same workers."""
    packings: list[list[Packing]] = [
        [Plain((each.shape[0], 1)) for each in block] for block in shards.packings
    ]
    shared = shared and all(len(chunks) <= 1 for block in shards.table for chunks in block)
    whole = Plain((max(group.stripes[0].stop for group in shards.groups), 1)) if shared else None
    return replace(shards, packings=packings, columns=1, own_format=shared, shared=whole)


def place_as_given(
    blocks: Sequence[Sequence[Matrix]], input_starts: Sequence[int], columns: int
) -> tuple[Placement, list[Matrix]]:
    """Place ``blocks[slot][segment]`` as they are. None of them can stand in for another."""
    table: Table = [[] for _ in blocks]
    packings: list[list[Packing]] = [[] for _ in blocks]
    sources: list[Matrix] = []
    for slot, block in enumerate(blocks):
        first = 0
        for matrix in map(_loaded, block):
            lines = slice(0, matrix.shape[0])
            part = Part(lines, lines.stop, np.empty((0, 1)), {slot: (0, first)})
            table[slot].append([Chunk(Group(part, len(sources), [lines]), 0)])
            packings[slot].append(_packer(matrix)(table[slot][-1]))
            sources.append(matrix)
            first += lines.stop
    return Placement(table, packings, input_starts, columns), sources


def in_a_circle(workers: int, copies: int) -> list[list[int]]:
    """The holders of each range, if worker i holds range i and then those that follow it."""
    return [[(first - step) % workers for step in range(copies)] for first in range(workers)]


def sparse_segment(lines: Any, chunks: Sequence[Chunk]) -> Any:
    """The values of some chunks, one below the other, from the CSR array of their source."""
    from scipy import sparse

    values = [
        mix_sparse(chunk.weights, [lines[stripe] for stripe in chunk.group.stripes])
        if chunk.lines is None
        else lines[chunk.lines]
        for chunk in chunks
    ]
    return sparse.vstack(values, format="csr") if values[1:] else values[0]


def _code_table(layout: Layout, source: int | None = None) -> Table:
    """Each layer is the source with its own number, unless one ``source`` is given."""
    table: Table = [[[] for _ in layout.segments] for _ in range(layout.workers)]
    for index, parts in enumerate(layout.layers):
        segments = [(at, kind) for at, (own, kind) in enumerate(layout.segments) if own == index]
        for part in parts:
            stripes = [part.stripe(number) for number in range(part.stripes)]
            group = Group(part, index if source is None else source, stripes)
            for (slot, (number, _)), (at, kind) in itertools.product(
                part.holders.items(), segments
            ):
                if part.is_of(kind, number):
                    table[slot][at].append(Chunk(group, number))
    return table


def _copy_table(
    ranges: Sequence[slice], origins: Sequence[tuple[int, slice]], holders: Sequence[Sequence[int]]
) -> Table:
    """Each copy is a segment. ``origins`` has each range's source, and its lines in that."""
    table: Table = [[] for _ in range(1 + max(map(max, holders)))]
    groups = [
        _copied(rows, source, lines, len(slots))
        for rows, (source, lines), slots in zip(ranges, origins, holders, strict=True)
    ]
    for number in range(max(map(len, holders))):
        for group, slots in zip(groups, holders, strict=True):
            for slot in slots[number : number + 1]:
                group.part.holders[slot] = number, sum(map(_height, table[slot]))
                table[slot].append([Chunk(group, number)])
    return table


def _copied(rows: slice, source: int, lines: slice, copies: int) -> Group:
    """A group of one stripe and its copies, which has no holders yet."""
    return Group(Part(rows, count(rows), np.ones((copies - 1, 1)), {}), source, [lines])


def _packer(source: Matrix, by_column: bool = True) -> Callable[[Sequence[Chunk]], Packing]:
    """A function that gives the float64 packing of a segment with chunks of this source.

    Dense values lie by row. Sparse ones lie ``by_column`` if a vector's zeros are to be skipped.
    """
    lines = source.array().tocsr() if source.fills_in else None
    return partial(_packing, lines, source.shape[1], by_column)


def _packing(lines: Any, width: int, by_column: bool, chunks: Sequence[Chunk]) -> Packing:
    shape = _height(chunks), width
    if lines is None or not shape[0]:
        return Plain(shape)
    entries = sum(
        sparse_segment(lines, [chunk]).nnz
        if (own := chunk.lines) is None
        else int(lines.indptr[own.stop] - lines.indptr[own.start])
        for chunk in chunks
    )
    return Compressed(shape, by_column, FLOAT64, entries)


def _loaded(matrix: Matrix) -> Matrix:
    """A sparse matrix as a CSR array in memory. Any other is left as it is."""
    if not matrix.fills_in:
        return matrix
    from coded_runtime.store.matrices.sparse import SparseMatrix

    return SparseMatrix(matrix.array().tocsr())


def _ranges(layer: Matrix, number: int) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(layer.row_edges(number))]


def _height(chunks: Sequence[Chunk]) -> int:
    return sum(chunk.height for chunk in chunks)
