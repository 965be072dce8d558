"""How a worker's block is laid out as one run of words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array, is_sparse
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.packings.packing import Packing
from coded_runtime.store.packings.registry import as_fields, from_fields


class BlockFile(NamedTuple):
    """A file with a block's values, and after them a random stamp that tells it from any other."""

    path: str
    stamp: str
    """The stamp, in hexadecimal."""
    panels: Sequence[Sequence[int]] = ()
    """For each segment that is stored by column, the heights of the panels that it is cut into."""


class RowsFile(NamedTuple):
    """A file with a whole matrix as a plain array, from byte ``start`` on."""

    path: str
    state: list[int]
    """The file's size and the nanosecond of its last write, which tell it from any other."""
    start: int
    dtype: str
    by_column: bool
    height: int
    firsts: list[int]
    """The row at which each segment of a block begins."""


class Segment(NamedTuple):
    """A worker's share of one layer.

    Without a ``packing`` it is float64 values. A dense one then goes row by row, and a sparse one
    is CSC: pointers, row indices, then entries. In a block, all segments have a packing or none.
    """

    rows: int
    columns: int
    input_start: int
    """The entry of z that the segment's first column multiplies."""
    nonzeros: int
    """0 for a dense segment, and otherwise one more than the stored entries."""
    packing: Packing | None = None

    @classmethod
    def of(cls, packing: Packing, input_start: int = 0) -> Segment:
        nonzeros = packing.entries + 1 if isinstance(packing, Compressed) else 0
        return cls(*packing.shape, input_start, nonzeros, packing)

    @classmethod
    def parse(cls, fields: list[int]) -> Segment:
        if len(fields) == 4:
            return cls(fields[0], fields[1], fields[2], fields[3])
        if len(fields) < 4 or not (packing := from_fields((fields[0], fields[1]), fields[4:])):
            raise ProtocolError("a segment has the wrong number of fields, or an unknown format")
        return cls.of(packing, fields[2])

    def fields(self) -> list[int]:
        return [*self[:4], *(as_fields(self.packing) if self.packing else ())]

    @property
    def plain(self) -> Segment:
        """The same segment in float64, for a worker that knows no packings."""
        return self._replace(packing=None)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.packing.dtype if self.packing else np.dtype("<f8")

    @property
    def size(self) -> int:
        """The segment's size, in words of eight bytes."""
        if self.packing:
            return self.packing.size
        return self.columns + 1 + 2 * self.entries if self.nonzeros else self.entries

    @property
    def entries(self) -> int:
        return self.nonzeros - 1 if self.nonzeros else self.rows * self.columns

    @property
    def index_bytes(self) -> int:
        return 4 if max(self.nonzeros - 1, self.rows, self.columns) < 1 << 31 else 8


def locate(block: Sequence[Segment], offset: int) -> tuple[int, int]:
    """The segment that holds a block's word, and the word's place in it."""
    for index, segment in enumerate(block):
        if offset < segment.size:
            return index, offset
        offset -= segment.size
    raise IndexError(offset)


def sparse_matrix(segment: Segment, values: Array) -> Any:
    """Rebuild a sparse segment. Its indices are checked, as SciPy trusts them."""
    from scipy.sparse import csc_array

    stored = segment.nonzeros - 1
    pointers, indices, entries = np.split(values, [segment.columns + 1, len(values) - stored])
    if pointers[0] != 0 or pointers[-1] != stored or (pointers[1:] < pointers[:-1]).any():
        raise ProtocolError("a sparse block has bad column pointers")
    if stored and not 0 <= indices.min() <= indices.max() < segment.rows:
        raise ProtocolError("a sparse block has a row index out of range")
    index = f"i{segment.index_bytes}"
    parts: Any = (entries.copy(), indices.astype(index), pointers.astype(index))
    return csc_array(parts, shape=(segment.rows, segment.columns))


def sparse_words(values: Any) -> Array:
    """A sparse segment without a packing, as ``sparse_matrix`` takes it."""
    by_column = values.tocsc()
    return np.concatenate([by_column.indptr, by_column.indices, by_column.data], dtype="<f8")


def pack_lines(rows: Any) -> Array:
    """Rows of a block as the values of a piece. Sparse ones go as pointers, indices and entries."""
    if is_sparse(rows):
        return sparse_words(rows.T)
    return np.asarray(rows, np.float64).ravel()


def unpack_lines(values: Array, count: int, width: int, sparse: bool) -> Any:
    """The ``count`` rows that ``pack_lines`` has packed. Any fault raises ProtocolError."""
    if not sparse:
        if len(values) != count * width:
            raise ProtocolError(f"its piece has {len(values)} values for {count} rows of {width}")
        return values.reshape(count, width)
    entries, odd = divmod(len(values) - count - 1, 2)
    if entries < 0 or odd:
        raise ProtocolError(f"its piece has {len(values)} values for {count} sparse rows")
    return sparse_matrix(Segment(width, count, 0, entries + 1), values).T
