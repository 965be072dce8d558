"""A matrix whose entries are read from its own blocks: an encoded folder, or a source's copy."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices, pieces
from coded_runtime.errors import InputError
from coded_runtime.store.balance import Balance
from coded_runtime.store.kept import Blocks
from coded_runtime.store.matrices.chunked import ChunkedMatrix
from coded_runtime.store.matrices.matrix import Matrix, Moments
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.packings.two_bits import TwoBits
from coded_runtime.store.placement import Placement, Storage
from coded_runtime.store.sources.source import Lines, count
from coded_runtime.store.sources.sparse_source import Band
from coded_runtime.store.stripes import Stripes


class StoredSource(Stripes):
    """The files may be damaged at any time, so whatever is read from them is checked.

    ``open_blocks`` is called at the first use.
    """

    storage: Storage | None = None
    """How an encoded folder was stored."""

    def __init__(
        self,
        name: str,
        placement: Placement,
        balance: Balance | None,
        moments: Moments,
        open_blocks: Callable[[], Blocks],
    ) -> None:
        whole = whole_packing(placement)
        self._open = _Opener(open_blocks)
        super().__init__(name, whole.shape, self._open.files)
        self.placement, self.by_column, self.dtype = placement, whole.by_column, whole.dtype
        self._whole, self._moments = whole, moments
        self.balance = balance if balance and balance.changed.any() else None

    @property
    def blocks(self) -> Blocks:
        return self._open.blocks

    @property
    def packing(self) -> Packing | None:
        return None if self.placement.code else self._whole

    def take(self, rows: Lines, columns: Lines) -> Array:
        """Chosen columns are read whole, so that their moments can vouch for them."""
        if isinstance(columns, slice):
            self.blocks.verify()
            return self._restored(rows, columns)
        if isinstance(rows, slice) and count(rows) == self.shape[0]:
            return self._whole_columns(columns)
        bands = (self._whole_columns(columns[b])[rows] for b in pieces(len(columns), self.shape[0]))
        return np.hstack([np.empty((count(rows), 0)), *bands])

    def packed_tiles(self) -> Iterator[tuple[Any, Any, Any]]:
        self.blocks.verify()
        return super().packed_tiles()

    def bands(self) -> list[Band]:
        self.blocks.verify()
        return super().bands()

    def check_unchanged(self) -> None:
        self.blocks.check_unchanged()

    def _whole_columns(self, columns: Indices) -> Array:
        down = slice(0, self.shape[0])
        with contextlib.suppress(InputError):
            if self._moments.describe(columns, taken := self._restored(down, columns)):
                return taken
        self.blocks.repair(range(self.placement.workers))
        return self._restored(down, columns)

    def _restored(self, rows: Lines, columns: Lines) -> Array:
        taken = super().take(rows, columns)
        return taken if self.balance is None else self.balance.undone(taken, columns)


class _Opener:
    """Opens the blocks once. It is no part of their source, which would then refer to itself."""

    def __init__(self, open_blocks: Callable[[], Blocks]) -> None:
        self._open_blocks = open_blocks

    @cached_property
    def blocks(self) -> Blocks:
        return self._open_blocks()

    def files(self) -> Any:
        return self.blocks.files


def whole_packing(placement: Placement) -> Packing:
    """The format of the one source of a placement, as its stripes hold it."""
    if placement.shared:
        return placement.shared
    own = [block[0] for block in placement.packings]
    lines = max(stripe.stop for group in placement.groups for stripe in group.stripes)
    whole = own[0].joined((lines, placement.columns), own)
    return whole.T if placement.transposed else whole


def encoded_source(matrix: object) -> StoredSource | None:
    """The source of a matrix that was opened from an encoded folder."""
    source = matrix.whole_source if isinstance(matrix, Matrix) else None
    return source if isinstance(source, StoredSource) else None


def as_stored_matrix(source: StoredSource, name: str) -> Matrix:
    if not isinstance(source.packing, Compressed):
        return ChunkedMatrix.of(source, name)
    from coded_runtime.store.matrices.streamed import StreamedMatrix

    return StreamedMatrix.of(source)


def read_from_blocks(matrix: Matrix, blocks: Blocks) -> Matrix:
    """The dense matrix that some blocks were just built from, with its entries read from them.

    A matrix on disk reads its own entries there too from now on, since its source may be slow to
    slice. Encoded folders and genotypes are as quick as any blocks.
    """
    placement = blocks.placement
    if placement.shared:
        source = blocks.files.array(blocks.files.panels[0])
    else:
        about = placement, blocks.balance, matrix.plain_moments
        source = StoredSource("the stored blocks", *about, lambda: blocks)
    serves = isinstance(matrix, ChunkedMatrix) and matrix.is_whole and placement.own_format
    if serves and not (encoded_source(matrix) or isinstance(matrix.packing, TwoBits)):
        assert isinstance(matrix, ChunkedMatrix)
        matrix.serve_from(source)
        blocks.in_use_as_source = True
    return ChunkedMatrix.of(source, "")
