"""How a worker's block is laid out as one run of float64 values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.wire.codec import ProtocolError

STAMP_BYTES = 16


class BlockFile(NamedTuple):
    """A file with a block's values, and after them a random stamp that tells it from any other."""

    path: str
    stamp: str
    """In hexadecimal."""
    panels: Sequence[Sequence[int]] = ()
    """For each segment that is stored by column, the heights of the panels that it is cut into."""


class RowsFile(NamedTuple):
    """A file with a whole matrix as a plain array, from byte ``start`` on."""

    path: str
    state: list[int]
    """Its size, and the nanosecond at which it was last written. They tell it from any other."""
    start: int
    dtype: str
    by_column: bool
    height: int
    firsts: list[int]
    """The row at which each segment of a block begins."""


class Segment(NamedTuple):
    """A worker's share of one layer.

    A dense one is stored by row. A sparse one is CSC: pointers, row indices, then entries.
    """

    rows: int
    columns: int
    input_start: int
    """The entry of z that its first column multiplies."""
    nonzeros: int
    """0 for a dense segment, and otherwise one more than the stored entries."""

    @property
    def size(self) -> int:
        if self.nonzeros:
            return self.columns + 1 + 2 * (self.nonzeros - 1)
        return self.rows * self.columns

    @property
    def entries(self) -> int:
        return self.nonzeros - 1 if self.nonzeros else self.size

    @property
    def index_bytes(self) -> int:
        return 4 if max(self.nonzeros - 1, self.rows, self.columns) < 1 << 31 else 8

    @property
    def stored_bytes(self) -> int:
        """What it takes on a worker, which keeps a sparse one's indices as integers."""
        return 8 * self.entries + self.index_bytes * (self.size - self.entries)

    def extended(self, rows: int, nonzeros: int) -> Segment:
        """With one more piece of rows. A sparse segment has only one."""
        return self._replace(rows=self.rows + rows, nonzeros=nonzeros)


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
