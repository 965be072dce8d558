"""One dense layer under the code, in a file for each worker.

The stripes are written first, from pieces of any shape. Each is then one flat run of values, so
that a parity, or a lost block, is a weighted sum of runs whatever their memory order.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from coded_runtime.arrays import EPSILON, Array, pieces
from coded_runtime.blocks.stored import KeptBlocks
from coded_runtime.coding.code import LayeredCode
from coded_runtime.matrices.files import File, FileArray
from coded_runtime.matrices.progress import report
from coded_runtime.matrices.sources import Lines, count, within
from coded_runtime.matrices.survey import CACHED_ENTRIES, Tile, on_threads
from coded_runtime.scratch import check_room
from coded_runtime.wire.blocks import STAMP_BYTES, BlockFile, Segment

_MIXED_ENTRIES = 1 << 20
_READ_AHEAD = 1 << 22


class CodedFiles:
    """The layer has ``width`` columns. A block holds a panel for each part of the code."""

    def __init__(
        self,
        code: LayeredCode,
        width: int,
        by_column: bool,
        files: Sequence[File],
        stamps: Sequence[str],
    ) -> None:
        self.code, self.width, self.by_column = code, width, by_column
        self.files, self.stamps = files, stamps
        self.parts = code.parts[code.top_level - 1]
        self.panels: list[list[tuple[slice, FileArray]]] = [[] for _ in files]
        """For each worker, its panels with the rows of its block that they are."""
        self.stripes: list[tuple[slice, FileArray]] = []
        """The panels that are not parities, with the rows of the layer that they are."""
        self._holdings: list[dict[int, FileArray]] = []
        for part in self.parts:
            self._holdings.append({})
            for worker, (number, first) in part.holders.items():
                panel = FileArray(files[worker], 8 * first * width, (part.height, width), by_column)
                self._holdings[-1][worker] = panel
                self.panels[worker].append((slice(first, first + part.height), panel))
                if number < part.stripes:
                    start = part.rows.start + number * part.height
                    self.stripes.append((slice(start, start + part.height), panel))

    @classmethod
    def create(cls, folder: Path, code: LayeredCode, width: int, by_column: bool) -> CodedFiles:
        check_room(folder, 8 * code.coded_rows * width)
        blocks = [
            new_block(folder, slot, rows * width) for slot, rows in enumerate(code.block_rows)
        ]
        return cls(code, width, by_column, *zip(*blocks, strict=True))

    def put(self, tile: Tile) -> None:
        """Write a piece of the layer into its stripes. Any thread may call it."""
        rows, columns, values = tile
        for span, panel in self.stripes:
            places, own = within(rows, span)
            if isinstance(own, slice) and count(own):
                panel.put(own, columns, values[places])

    def take(self, rows: Lines, columns: Lines) -> Array:
        """Some entries of the layer."""
        return self._gather(self.stripes, rows, columns)

    def block_rows(self, slot: int, rows: slice) -> Array:
        return self._gather(self.panels[slot], rows, slice(0, self.width))

    def add_parities(self) -> None:
        for part, holdings in zip(self.parts, self._holdings, strict=True):
            panels = list(holdings.values())
            _mix(panels[: part.stripes], part.parity, panels[part.stripes :], "encoding")

    def rebuild(self, lost: Collection[int]) -> None:
        """Write these workers' blocks from the others, of which there must be enough."""
        for part, holdings in zip(self.parts, self._holdings, strict=True):
            generator = np.vstack([np.eye(part.stripes), part.parity])
            gone = np.array([worker in lost for worker in holdings])
            weights = generator[gone] @ np.linalg.pinv(generator[~gone])
            sources = [panel for worker, panel in holdings.items() if worker not in lost]
            targets = [panel for worker, panel in holdings.items() if worker in lost]
            _mix(sources, weights, targets, "rebuilding", keep_zeros=True)

    def _gather(self, panels: list[tuple[slice, FileArray]], rows: Lines, columns: Lines) -> Array:
        taken = np.empty((count(rows), count(columns)), order="F" if self.by_column else "C")
        for span, panel in panels:
            places, own = within(rows, span)
            if count(own):
                taken[places] = panel.take(own, columns)
        return taken


class KeptFiles(KeptBlocks):
    """The files as a backend keeps them. It calls ``release`` when it has done with them."""

    def __init__(self, coded: CodedFiles, release: Callable[[], object]) -> None:
        self.segments = [[Segment(rows, coded.width, 0, 0)] for rows in coded.code.block_rows]
        self._coded: CodedFiles | None = coded
        self._release = release
        self._ahead: dict[int, tuple[int, Array]] = {}

    def file(self, slot: int) -> BlockFile:
        coded = self._coded
        assert coded is not None
        heights = [count(rows) for rows, _ in coded.panels[slot]]
        path = coded.files[slot].path.as_posix()
        return BlockFile(path, coded.stamps[slot], [heights] if coded.by_column else ())

    def read(self, slot: int, offset: int, count: int) -> Array:
        """Rows are slow to pick out of columns, so many are read at a time."""
        start, values = self._ahead.pop(slot, (0, np.empty(0)))
        if not start <= offset < start + len(values):
            assert self._coded is not None
            height, width, _, _ = self.segments[slot][0]
            first, rows = offset // width, max(1, _READ_AHEAD // len(self.segments) // width)
            start, span = first * width, slice(first, min(height, first + rows))
            values = self._coded.block_rows(slot, span).ravel()
        if offset + count < start + len(values):
            self._ahead[slot] = start, values
        return values[offset - start :][:count]

    def close(self) -> None:
        self._coded, self._ahead = None, {}
        self._release()


def block_name(slot: int) -> str:
    return f"block-{slot}"


def new_block(folder: Path, slot: int, values: int) -> tuple[File, str]:
    """A file with room for a block, and the stamp that ends it."""
    file, stamp = File(folder / block_name(slot), new=True), os.urandom(STAMP_BYTES)
    file.write([np.frombuffer(stamp, np.uint8)], 8 * values)
    return file, stamp.hex()


def _mix(
    sources: list[FileArray],
    weights: Array,
    targets: list[FileArray],
    what: str,
    keep_zeros: bool = False,
) -> None:
    def mix(span: slice) -> int:
        runs = np.empty((len(sources), count(span)), "<f8")
        for run, source in zip(runs, sources, strict=True):
            source.file.read_into(run, source.start + 8 * span.start)
        mixed = np.empty((len(targets), count(span)), "<f8")
        for part in pieces(count(span), len(sources), CACHED_ENTRIES):
            np.matmul(weights, runs[:, part], out=mixed[:, part])
        if keep_zeros:  # rounding noise would make an empty column look like data
            mixed[np.abs(mixed) <= 16 * len(runs) * EPSILON * (np.abs(weights) @ np.abs(runs))] = 0
        for run, target in zip(mixed, targets, strict=True):
            target.file.write([run], target.start + 8 * span.start)
        return int(span.stop)

    if targets:
        size = targets[0].shape[0] * targets[0].shape[1]
        step = 1 << max(12, (_MIXED_ENTRIES // (len(sources) + len(targets))).bit_length() - 1)
        for done in on_threads(mix, pieces(size, 1, step)):
            report(what, done / size)
