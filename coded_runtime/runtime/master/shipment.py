"""One stored matrix as the master sees it: how its blocks go on the wire, and their repair."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from coded_runtime.arrays import Array, Indices, all_finite
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.runtime.master.assembly import Assembly
from coded_runtime.runtime.wire.messages import MAX_VALUES
from coded_runtime.runtime.wire.segments import BlockFile, RowsFile, Segment, locate, sparse_words
from coded_runtime.store.blocks import BlockFiles
from coded_runtime.store.checks import Checks
from coded_runtime.store.packings.packing import words
from coded_runtime.store.placement import Placement
from coded_runtime.store.sources.source import count

# For smaller blocks or denser vectors, skipping columns costs more than it saves.
_SKIP_COLUMNS_FROM_ENTRIES = 1 << 16
_SKIP_COLUMNS_UP_TO_SHARE = 0.1
_READ_AHEAD = 1 << 22


class Kept(Protocol):
    """Blocks that can be handed to a worker, wherever they were built. ``Blocks`` has the docs."""

    placement: Placement

    @property
    def files(self) -> BlockFiles:
        """The master's own access to the values. Raises ClusterError if there is none."""

    @property
    def checks(self) -> Checks:
        """The checks of replies, which exist once any block is ready."""

    def is_ready(self, slot: int, worker: str) -> bool:
        """Whether the block has been built for the worker of this name."""

    def address(self, slot: int) -> tuple[str, str] | None: ...

    def has_parities(self, wait: bool = False) -> bool: ...

    def miss_parities(self, seconds: float) -> None: ...

    def repair(self, slots: Iterable[int]) -> None: ...

    def close(self) -> None: ...


class Shipment:
    """The blocks of one matrix, in the form in which they are sent to workers."""

    def __init__(self, matrix_id: int, blocks: Kept) -> None:
        self.matrix_id, self.blocks, self.placement = matrix_id, blocks, blocks.placement
        self.assembly = blocks if isinstance(blocks, Assembly) else None
        """It is set if the workers hold the values already, so that none are sent."""
        placement = self.placement
        self.columns, self.row_ends = placement.columns, placement.row_ends
        # Workers sum over rows only in the order that a packing tells them of.
        by_column = placement.packings[0][0].by_column
        self.packed = not placement.is_float64 or (placement.only_sums and by_column)
        """Whether the segments have packings. A worker that knows none gets them in float64."""
        self.segments = [
            [
                Segment.of(packing, start) if self.packed else Segment.of(packing, start).plain
                for packing, start in zip(block, placement.input_starts, strict=True)
            ]
            for block in placement.packings
        ]
        entries = (packing.entries for packing in placement.packings[0])
        self.entry_ends = list(itertools.accumulate(entries, initial=0))
        rows = 0 if placement.only_sums else max(ends[-1] for ends in self.row_ends)
        self.most_vectors = MAX_VALUES // max(self.columns, rows, 1)
        self.delivered: set[int] = set()
        """The slots that have held their block at some time."""
        self.unrepairable: dict[int, str] = {}
        """The reason for each block that is damaged beyond repair, by slot."""
        self._repairs: dict[int, threading.Thread] = {}
        self._ahead: dict[tuple[int, bool], tuple[int, Array]] = {}

    def close(self) -> None:
        self._ahead = {}
        self.blocks.close()

    def size(self, slot: int, packed: bool = True) -> int:
        """How many words are to be sent for a block."""
        if self.assembly:
            return 0
        return sum((each if packed else each.plain).size for each in self.segments[slot])

    def mapped_size(self, slot: int) -> int:
        """How many words the master has written for a block that its worker has mapped."""
        if not self.placement.shared:
            return self.size(slot)
        return self.segments[slot][0].size * self.blocks.files.files[0].is_ours

    def file(self, slot: int) -> BlockFile | RowsFile | None:
        """Where a worker may be able to map its block from."""
        placement = self.placement
        if placement.shared and not (files := self.blocks.files).in_memory:
            (file,), (panel,) = files.files, files.panels
            firsts = [panel.chunks[own[0]].start if own else 0 for own in placement.table[slot]]
            about = panel.packing.dtype.str, panel.packing.by_column, panel.packing.shape[0]
            state = list(file.first_state)
            return RowsFile(file.path.as_posix(), state, panel.start, *about, firsts)
        if (address := self.blocks.address(slot)) is None:
            return None
        if self.packed or not placement.packings[slot][0].by_column:
            return BlockFile(*address)
        heights: list[list[int]] = [[] for _ in placement.input_starts]
        for panel in self.blocks.files.panels:
            if panel.file == slot:
                heights[panel.segment].append(panel.packing.shape[0])
        return BlockFile(*address, heights)

    def read(self, slot: int, offset: int, most: int, packed: bool) -> Array:
        """Read from one up to ``most`` words of a block, in its packings or as plain float64."""
        self.blocks.has_parities(wait=True)
        files, placement = self.blocks.files, self.placement
        by_row = not placement.packings[slot][0].by_column
        if not placement.shared and (packed or (by_row and not self.packed)):
            values = files.words(slot, offset, most)
        else:
            start, values = self._ahead.pop((slot, packed), (0, np.empty(0)))
            if not start <= offset < start + len(values):
                start, values = self._convert(slot, offset, packed)
            if offset + most < start + len(values):
                self._ahead[slot, packed] = start, values
            values = values[offset - start :][:most]
        if not packed and not all_finite(values):
            path = files.files[0 if placement.shared else slot].path
            raise ClusterError(f"{path} holds NaN or infinity")
        return values

    def used_columns(self, z: Array, first: int, stop: int) -> Indices | None:
        """The columns where z is not zero, if it pays to skip the others in these segments."""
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
        repairing = slot in self._repairs and self._repairs[slot].is_alive()
        return not repairing and self.blocks.is_ready(slot, worker)

    def repair(self, slot: int) -> None:
        """Check and repair a kept block on another thread, while rounds go on without it."""

        def repair() -> None:
            try:
                self.blocks.repair([slot])
            except Exception as error:
                self.unrepairable = self.unrepairable | {slot: str(error) or repr(error)}

        if self.assembly:  # it only marks the chunks, to be read again
            self.assembly.repair([slot])
            return
        self._ahead = {key: each for key, each in self._ahead.items() if key[0] != slot}
        if slot not in self._repairs or not self._repairs[slot].is_alive():
            thread = threading.Thread(target=repair, name="coded-runtime repair", daemon=True)
            self._repairs[slot] = thread
            thread.start()

    def _convert(self, slot: int, offset: int, packed: bool) -> tuple[int, Array]:
        """Read a run of words around ``offset`` in the wire's order. Return its start and it.

        Rows are slow to pick out of a file that lies by column, so many are read at a time.
        """
        block = [each if packed else each.plain for each in self.segments[slot]]
        number, inside = locate(block, offset)
        segment, files = block[number], self.blocks.files
        if segment.nonzeros:
            try:
                return offset - inside, sparse_words(files.segment(slot, number))
            except ValueError as error:
                raise ClusterError(f"{files.files[slot].path} is damaged: {error}") from None
        row_bytes, step = segment.columns * segment.dtype.itemsize, 8 // segment.dtype.itemsize
        band = step * max(1, _READ_AHEAD // (len(self.segments) * segment.columns * step))
        first = 8 * inside // row_bytes // band * band
        rows = slice(first, min(first + band, segment.rows))
        run = np.zeros(words(count(rows) * row_bytes), "<f8")
        values = run.view(segment.dtype)[: count(rows) * segment.columns]
        values.reshape(count(rows), -1)[:] = files.segment(slot, number, rows)
        return offset - inside + first * row_bytes // 8, run


def check_size(placement: Placement) -> None:
    """Refuse blocks whose requests or replies would not fit a message."""
    check_width(placement.columns)
    rows = 0 if placement.only_sums else max(ends[-1] for ends in placement.row_ends)
    if rows > MAX_VALUES:
        raise InputError(f"a worker may hold {MAX_VALUES} rows, not {rows}; add workers")


def check_width(columns: int) -> None:
    if columns > MAX_VALUES:
        raise InputError(f"a matrix may have {MAX_VALUES} columns, not {columns}")
