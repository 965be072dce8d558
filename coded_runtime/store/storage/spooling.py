"""Blocks that come row by row: sparse ones, copies, and dense ones of several layers.

They live in temporary files, unless small. So the master holds no coded copy in memory, and a
caller's later writes to its own arrays cannot reach a replacement worker.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from coded_runtime.arrays import Array, all_finite
from coded_runtime.coding.parts import Part
from coded_runtime.errors import InputError
from coded_runtime.scratch import ScratchFolder, room_reported
from coded_runtime.store.checks import Checks
from coded_runtime.store.segments import Segment
from coded_runtime.store.sources.files import File
from coded_runtime.store.storage.files import BlockFiles, KeptFiles, block_name, write_stamp
from coded_runtime.store.storage.kept import KeptBlocks, Shares
from coded_runtime.store.storage.sketches import RowSketch

_IN_MEMORY_BYTES = 16 << 20


def spool(
    workers: int, segments: Iterable[Shares], columns: int, parent: Path | None
) -> KeptBlocks:
    """For each slot, the run of values that goes on the wire. Files go under ``parent``."""
    layout: list[list[Segment]] = [[] for _ in range(workers)]
    parts: list[Sequence[Part]] = []
    sketch, runs = RowSketch(workers, columns), _Runs(workers, parent)
    try:
        for shares in segments:
            parts.append(shares.parts)
            for block in layout:
                block.append(Segment(0, shares.columns, shares.input_start, 0))
            for slot, piece in sketch.watch(shares):
                nonzeros, values = piece.flattened()
                layout[slot][-1] = layout[slot][-1].extended(piece.shape[0], nonzeros)
                for run in values:
                    runs.append(slot, run)
        if runs.folder is None:
            return _InMemory(layout, runs.in_memory, sketch.checks())
        with room_reported(parent):
            stamps = [write_stamp(*each) for each in zip(runs.files, runs.sizes, strict=True)]
        files = BlockFiles(layout, parts, False, runs.files, stamps)
        files.checks = sketch.checks()
        return KeptFiles(files, runs.folder.remove)
    except BaseException:
        if runs.folder is not None:
            runs.folder.remove()
        raise


class _Runs:
    def __init__(self, workers: int, parent: Path | None) -> None:
        self.in_memory, self.sizes = [bytearray() for _ in range(workers)], [0] * workers
        self.folder: ScratchFolder | None = None
        self.files: list[File] = []
        self._parent = parent

    def append(self, slot: int, values: Array) -> None:
        if not values.size:
            return
        values = np.ascontiguousarray(values, dtype="<f8")
        if not all_finite(values):
            raise InputError("the matrix is so large in magnitude that encoding it overflows")
        with room_reported(self._parent):
            if self.folder is None and 8 * (sum(self.sizes) + values.size) > _IN_MEMORY_BYTES:
                self._spill()
            if self.folder is None:
                self.in_memory[slot] += values.data
            else:
                self.files[slot].write([values], 8 * self.sizes[slot])
        self.sizes[slot] += values.size

    def _spill(self) -> None:
        self.folder = ScratchFolder(self._parent)
        while self.in_memory:
            self.files.append(File(self.folder.path / block_name(len(self.files)), new=True))
            self.files[-1].write([np.frombuffer(self.in_memory.pop(0), np.uint8)], 0)


class _InMemory(KeptBlocks):
    def __init__(
        self, segments: list[list[Segment]], runs: list[bytearray], checks: Checks
    ) -> None:
        self.segments, self._runs, self._checks = segments, runs, checks

    @property
    def checks(self) -> Checks:
        return self._checks

    def file(self, slot: int) -> None:
        return None

    def read(self, slot: int, offset: int, count: int) -> Array:
        return np.frombuffer(self._runs[slot], "<f8")[offset : offset + count]

    def mend(self, slot: int) -> None:
        """No worker can reach them here, so shipping them again is enough."""

    def close(self) -> None:
        self._runs = []
