"""Build a placement's chunks from their sources.

One pass over a source checks and measures it, writes its stripes and makes their check sums. The
parities are then mixed from the stripes that were written.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coded_runtime.arrays import Array, all_finite, is_sparse, reuse_freed_tiles
from coded_runtime.errors import InputError
from coded_runtime.scratch import check_room
from coded_runtime.store.balance import Balance, column_lengths, differ_widely
from coded_runtime.store.blocks import (
    BlockFiles,
    Panel,
    Step,
    Tile,
    file_sizes,
    rows_of,
    transposed,
)
from coded_runtime.store.checks import CheckSums, weighted_sums
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.dense import DenseMatrix, on_threads
from coded_runtime.store.matrices.matrix import Matrix
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.packings.packing import Plain
from coded_runtime.store.placement import Chunk, Placement, sparse_segment
from coded_runtime.store.sources.files import InexactError
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.source import count, within
from coded_runtime.store.stripes import Stripes

_TILE_IN_FLIGHT = 1 << 21  # a packed tile takes far less memory than its entries would


class Order(NamedTuple):
    """All that a backend needs to know to build some blocks."""

    placement: Placement
    sources: Sequence[Matrix]
    lasting: bool = False
    """The sources stay as they are, so a damaged chunk can be built from them again."""
    defer_parities: bool = False
    """The parities may be left unwritten until a round misses them."""
    balance: Callable[[], Balance] | None = None
    """How the source's columns are to be balanced, which is known once it has been measured."""


class Built(NamedTuple):
    """Blocks whose stripes are written. Chunks that share one array have no check sums."""

    files: BlockFiles
    sums: CheckSums | None
    balance: Balance | None = None


def build_stripes(order: Order, folder: Path | None) -> Built:
    """Write the stripes into new files in ``folder``, or into memory without one."""
    try:
        return _build(order, order.placement, folder)
    except InexactError:
        return _build(order, order.placement.in_float64(), folder)


def _build(order: Order, placement: Placement, folder: Path | None) -> Built:
    if folder is not None:
        check_room(folder, 8 * sum(file_sizes(placement)))
    files, first = BlockFiles.create(placement, folder), order.sources[0]
    unmeasured = placement.own_format and bool(first.unchecked or order.balance)
    sums = None
    if not placement.shared:
        sums = CheckSums(placement, {} if unmeasured else line_sizes(placement, order.sources))
    write_stripes(files, order.sources, files.panels, sums, measure=True)
    if order.balance and (balance := order.balance()).changed.any():
        # Few matrices need it, so it is done afterwards, from the stripes that were written.
        written = ChunkedMatrix.of(Stripes("the stored blocks", first.shape, lambda: files), "")
        sums = CheckSums(placement, {})
        write_stripes(files, [balance.applied_to(written)], files.panels, sums)
        return Built(files, sums, balance)
    if unmeasured and not order.balance and (sizes := line_sizes(placement, order.sources)):
        sums = CheckSums(placement, sizes)
        list(on_threads(lambda panel: enter_panel(files, panel, sums), files.panels))
    return Built(files, sums)


def line_sizes(placement: Placement, sources: Sequence[Matrix]) -> dict[int, Array]:
    """The sizes of the sources' lines, as ``CheckSums`` takes them.

    A large matrix gets no pass for this, so its columns' lengths are used if they differ widely.
    """
    if placement.only_sums:
        return {}
    if not placement.own_format:
        return {number: _largest_in_rows(source) for number, source in enumerate(sources)}
    if placement.transposed and differ_widely(lengths := column_lengths(sources[0])):
        return {0: lengths}
    return {}


def write_stripes(
    files: BlockFiles,
    sources: Sequence[Matrix],
    panels: Collection[Panel],
    sums: CheckSums | None = None,
    measure: bool = False,
) -> None:
    """Write the stripes in these panels, and enter them in ``sums``.

    With ``measure``, the same pass checks a large dense source and finds its moments.
    """
    placement = files.placement
    encoded = {panel for panel in panels if _is_encoded_whole(placement, panel)}
    for panel in encoded:
        chunks = list(panel.chunks)
        values = sparse_segment(sources[chunks[0].group.source].array(), chunks)
        if not all_finite(values.data):
            raise InputError("the matrix is so large in magnitude that encoding it overflows")
        files.array(panel).put(*(slice(0, length) for length in values.shape), values)
    stripes: dict[int, dict[Chunk, slice]] = {}
    for group in placement.groups:
        for number, lines in enumerate(group.stripes):
            stripes.setdefault(group.source, {})[Chunk(group, number)] = lines
    by_source: dict[int, list[Panel]] = {}
    for panel in panels:
        if panel not in encoded:
            by_source.setdefault(next(iter(panel.chunks)).group.source, []).append(panel)
    for number, own in stripes.items():
        write = files.writer(number, by_source.get(number, ()))

        def enter(tile: Tile, own: dict[Chunk, slice] = own) -> None:
            if sums is not None:
                _enter(sums, own, transposed(tile) if placement.transposed else tile)

        _pass_over(sources[number], placement, write, enter, measure)


def parity_steps(files: BlockFiles, panels: Iterable[Panel]) -> list[Step]:
    """The steps that mix the parities and copies in these panels from their stripes."""
    if files.placement.shared:
        return []
    steps: dict[object, list[Chunk]] = {}
    for panel in panels:
        if not _is_encoded_whole(files.placement, panel):
            for chunk in panel.chunks:
                if not chunk.is_stripe:
                    steps.setdefault(chunk.group, []).append(chunk)
    return [
        Step(
            [Chunk(targets[0].group, number) for number in range(len(targets[0].group.stripes))],
            np.array([chunk.weights for chunk in targets]),
            targets,
        )
        for targets in steps.values()
    ]


def write_parities(files: BlockFiles, panels: Iterable[Panel]) -> None:
    for share in files.combine(parity_steps(files, panels)):
        if not files.in_memory:
            report("encoding", share)


def enter_panel(files: BlockFiles, panel: Panel, sums: CheckSums) -> None:
    """Enter the stripes in a panel that is written already."""
    if stripes := {chunk: rows for chunk, rows in panel.chunks.items() if chunk.is_stripe}:
        for tile in files.scan(panel):
            _enter(sums, stripes, tile)


def chunk_sums(
    sums: CheckSums, chunks: dict[Chunk, slice], tile: Tile
) -> Iterator[tuple[Chunk, Array, Array]]:
    """The weighted sums and the squares of each chunk's rows in a tile.

    ``chunks`` has each chunk's rows, counted as the tile's are.
    """
    lines, _, values = tile
    for chunk, rows in chunks.items():
        places, own = within(lines, rows)
        if count(own):
            assert isinstance(own, slice)
            yield chunk, *weighted_sums(rows_of(values, places), *sums.weights(chunk.group, own))


def _enter(sums: CheckSums, stripes: dict[Chunk, slice], tile: Tile) -> None:
    for stripe, found, squares in chunk_sums(sums, stripes, tile):
        sums.add(stripe, tile[1], found, squares)


def _pass_over(
    source: Matrix,
    placement: Placement,
    write: Callable[[Tile], None],
    enter: Callable[[Tile], None],
    measure: bool,
) -> None:
    def write_and_enter(tile: Tile) -> None:
        write(tile)
        enter(tile)

    def written(tiles: Iterable[Tile]) -> Iterator[Tile]:
        for rows, columns, values in tiles:
            write((rows, columns, values))
            yield rows, columns, values
            if placement.own_format:
                report("writing the blocks", rows.stop * columns.stop / np.prod(source.shape))

    across = slice(0, source.shape[1])
    if not placement.own_format:
        tiles: Iterable[Tile] = ((rows, across, values) for rows, values in source.row_pieces())
    elif isinstance(source, DenseMatrix) and isinstance(placement.packings[0][0], Plain):
        if measure:
            source.copy_out(write_and_enter)
            return
        tiles = source.tiles(_TILE_IN_FLIGHT // 2, last=True)
    else:
        reuse_freed_tiles()
        tiles = source.packed_tiles()
    # Packed values must be written in order, so only their sums are left to other threads.
    with contextlib.closing(written(tiles)) as stream:  # type: ignore[type-var]
        if source.entries > _TILE_IN_FLIGHT:
            list(on_threads(enter, stream, lambda tile: min(tile[2].size, _TILE_IN_FLIGHT)))
        else:
            list(map(enter, stream))


def _is_encoded_whole(placement: Placement, panel: Panel) -> bool:
    """Sparse parities cannot be mixed in their files, so a sparse code is encoded in memory."""
    return isinstance(panel.packing, Compressed) and placement.code is not None


def _largest_in_rows(source: Matrix) -> Array:
    largest = np.zeros(source.shape[0])
    for rows, values in source.row_pieces() if source.entries else ():
        if is_sparse(values):
            filled = np.flatnonzero(np.diff(values.indptr))
            largest[rows][filled] = np.maximum.reduceat(np.abs(values.data), values.indptr[filled])
        else:
            largest[rows] = np.maximum(values.max(axis=1), -values.min(axis=1))
    return largest
