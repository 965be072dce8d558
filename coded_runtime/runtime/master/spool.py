"""One stored matrix as the master sees it: its sizes, and the mending of its blocks."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterable

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.errors import InputError
from coded_runtime.runtime.wire.messages import MAX_VALUES
from coded_runtime.store.storage.kept import KeptBlocks

# For smaller blocks or denser vectors, skipping columns costs more than it saves.
_SKIP_COLUMNS_FROM_ENTRIES = 1 << 16
_SKIP_COLUMNS_UP_TO_SHARE = 0.1


class Spool:
    def __init__(self, matrix_id: int, columns: int, blocks: KeptBlocks) -> None:
        self.matrix_id, self.columns, self.segments = matrix_id, columns, blocks.segments
        self.blocks, self.close = blocks, blocks.close
        self.row_ends = [_ends(segment.rows for segment in block) for block in self.segments]
        self.entry_ends = _ends(segment.entries for segment in self.segments[0])
        rows = 0 if blocks.only_sums else max(ends[-1] for ends in self.row_ends)
        if max(rows, columns) > MAX_VALUES:
            self.close()
            check_width(columns)
            raise InputError(f"a worker may hold {MAX_VALUES} rows, not {rows}; add workers")
        self.most_vectors = MAX_VALUES // max(columns, rows, 1)
        self.packed = any(segment.packing for segment in self.segments[0])
        self.ruined: dict[int, str] = {}
        """For each block that is damaged beyond repair, why."""
        self._mending: dict[int, threading.Thread] = {}

    def size(self, slot: int, packed: bool = True) -> int:
        return sum((each if packed else each.plain).size for each in self.segments[slot])

    def used_columns(self, z: Array, first: int, stop: int) -> Indices | None:
        """Those where z is not zero, if it pays to skip the others in these segments."""
        if self.entry_ends[stop] - self.entry_ends[first] < _SKIP_COLUMNS_FROM_ENTRIES:
            return None
        used = z != 0 if z.ndim == 1 else z.any(axis=1)
        few = np.count_nonzero(used) <= _SKIP_COLUMNS_UP_TO_SHARE * len(z)
        return np.flatnonzero(used) if few else None

    def pack(self, z: Array, first: int, stop: int) -> tuple[Array, int | None]:
        """The ``values`` and ``nonzero`` of a request."""
        if (columns := self.used_columns(z, first, stop)) is None:
            return z, None
        return np.concatenate([columns, z[columns].ravel()]), len(columns)

    def is_ready(self, slot: int, worker: str) -> bool:
        mending = slot in self._mending and self._mending[slot].is_alive()
        return not mending and self.blocks.is_ready(slot, worker)

    def mend(self, slot: int) -> None:
        """Have the kept block looked over on another thread, while rounds go on without it."""

        def mend() -> None:
            try:
                self.blocks.mend(slot)
            except Exception as error:
                self.ruined = self.ruined | {slot: str(error) or repr(error)}

        if slot not in self._mending or not self._mending[slot].is_alive():
            thread = threading.Thread(target=mend, name="coded-runtime mending", daemon=True)
            self._mending[slot] = thread
            thread.start()


def check_width(columns: int) -> None:
    if columns > MAX_VALUES:
        raise InputError(f"a matrix may have {MAX_VALUES} columns, not {columns}")


def _ends(sizes: Iterable[int]) -> list[int]:
    return list(itertools.accumulate(sizes, initial=0))
