"""A file for each worker's block. One that is damaged is made again from the others."""

from __future__ import annotations

import itertools
import logging
import os
import threading
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from coded_runtime.arrays import EPSILON, Array, all_finite, pieces
from coded_runtime.blocks.collect.checks import Checks
from coded_runtime.blocks.storage.kept import KeptBlocks
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY, solve
from coded_runtime.coding.placement import Part
from coded_runtime.errors import ClusterError, CodedRuntimeError
from coded_runtime.matrices.files import File, FileArray
from coded_runtime.matrices.mixing import mix
from coded_runtime.matrices.progress import report
from coded_runtime.matrices.sources import Lines, count, within
from coded_runtime.matrices.survey import on_threads
from coded_runtime.scratch import ScratchFolder, room_reported
from coded_runtime.wire.blocks import STAMP_BYTES, BlockFile, Segment, sparse_matrix

logger = logging.getLogger(__name__)

_MIXED_ENTRIES = 1 << 18
_SCANNED_ENTRIES = 1 << 17
_READ_AHEAD = 1 << 22


@dataclass(frozen=True, eq=False)
class Panel:
    """One share of one part: ``size`` values from ``offset`` on, whatever their memory order."""

    slot: int
    segment: int
    rows: slice
    """In the block."""
    offset: int
    size: int
    part: Part | None


Step: TypeAlias = tuple[list[Panel], Array, list[Panel]]
"""Sources, weights, and the targets that are those weighted sums of them."""


class BlockFiles:
    """``parts[segment]`` are those of a segment's layer. Dense panels may lie ``by_column``."""

    checks: Checks

    def __init__(
        self,
        segments: list[list[Segment]],
        parts: Sequence[Sequence[Part]],
        by_column: bool,
        files: Sequence[File],
        stamps: Sequence[str],
    ) -> None:
        self.segments, self.by_column = segments, by_column
        self.files, self.stamps = list(files), list(stamps)
        self.panels = [list(_panels(slot, block, parts)) for slot, block in enumerate(segments)]
        self.shares: dict[Part, dict[int, Panel]] = {}
        for panel in itertools.chain.from_iterable(self.panels):
            if panel.part is not None:
                self.shares.setdefault(panel.part, {})[panel.slot] = panel
        self.lock = threading.RLock()
        """Held while a file is being mended."""

    def size(self, slot: int) -> int:
        return sum(segment.size for segment in self.segments[slot])

    def array(self, panel: Panel) -> FileArray:
        shape = count(panel.rows), self.segments[panel.slot][panel.segment].columns
        return FileArray(self.files[panel.slot], 8 * panel.offset, shape, self.by_column)

    def gather(self, panels: Sequence[tuple[slice, Panel]], rows: Lines, columns: Lines) -> Array:
        """Some entries of dense panels, each of which comes with the rows that it stands for."""
        taken = np.empty((count(rows), count(columns)), order="F" if self.by_column else "C")
        for span, panel in panels:
            places, own = within(rows, span)
            if count(own):
                taken[places] = self.array(panel).take(own, columns)
        return taken

    def run(self, slot: int, offset: int, size: int) -> Array:
        """Values as they lie in the file."""
        values = np.empty(size, "<f8")
        self.files[slot].read_into(values, 8 * offset)
        return values

    def scan(self, panel: Panel) -> Iterator[tuple[slice, slice, Any]]:
        """Its rows, columns and values, a few at a time and in the order of the file."""
        segment = self.segments[panel.slot][panel.segment]
        down, across = slice(0, count(panel.rows)), slice(0, segment.columns)
        if segment.nonzeros:
            yield (
                down,
                across,
                sparse_matrix(segment, self.run(panel.slot, panel.offset, panel.size)),
            )
            return
        lines, length = (across.stop, down.stop) if self.by_column else (down.stop, across.stop)
        for span in pieces(lines, length, _SCANNED_ENTRIES):
            values = self.run(panel.slot, panel.offset + span.start * length, count(span) * length)
            values = values.reshape(count(span), length)
            yield (down, span, values.T) if self.by_column else (span, across, values)

    def has_parities(self, wait: bool = False) -> bool:
        return True

    def miss_parities(self, seconds: float) -> None:
        """They are written with the rest."""

    def mend(self, slots: Collection[int]) -> None:
        """If any of these blocks is damaged, make it again. ClusterError if too few are sound."""
        with self.lock:
            if all(self._is_sound(slot) for slot in slots):
                return
            lost = [slot for slot in range(len(self.files)) if not self._is_sound(slot)]
            named = ", ".join(str(self.files[slot].path) for slot in lost)
            if not self._restore(lost):
                raise ClusterError(f"the damage to {named} is beyond repair")
            logger.warning("the damage to %s has been repaired", named)

    def _restore(self, lost: Collection[int]) -> bool:
        return self.rebuild(lost) and all(map(self._is_sound, lost))

    def rebuild(self, lost: Collection[int]) -> bool:
        """Write these blocks from the others, if those are enough. A user's file is left alone."""
        if any(panel.part is None for slot in lost for panel in self.panels[slot]):
            return False
        steps = []
        for part, shares in self.shares.items():
            if gone := [slot for slot in part.holders if slot in lost]:
                solution = solve(part, shares.keys() - lost)
                if solution.amplification > WANT_ANOTHER_REPLY:
                    return False
                sources, targets = ([shares[s] for s in each] for each in (solution.sources, gone))
                steps.append((sources, solution.weights(part, gone), targets))
        with room_reported(None):
            for slot in lost:
                self._renew(slot)
            self.mix_all(steps, "rebuilding", keep_zeros=True)
        return True

    def mix_all(self, steps: Sequence[Step], what: str, keep_zeros: bool = False) -> None:
        stretches = list(self.stretches(steps))
        for done, _ in enumerate(on_threads(lambda s: self.mix(*s, keep_zeros), stretches), 1):
            report(what, done / len(stretches))

    def stretches(self, steps: Sequence[Step]) -> Iterator[tuple[Step, slice]]:
        for step in (step for step in steps if step[2]):
            length = max(1 << 12, _MIXED_ENTRIES // (len(step[0]) + len(step[2])))
            yield from (
                (step, span) for span in pieces(step[2][0].size, 1, 1 << length.bit_length() - 1)
            )

    def mix(self, step: Step, span: slice, keep_zeros: bool = False) -> None:
        """Write a stretch of each target, as a weighted sum of that stretch of the sources."""
        sources, weights, targets = step
        runs = np.empty((len(sources), count(span)), "<f8")
        for run, source in zip(runs, sources, strict=True):
            self.files[source.slot].read_into(run, 8 * (source.offset + span.start))
        mixed = mix(weights, runs).astype("<f8", copy=False)
        if keep_zeros:  # rounding noise would make an empty column look like data
            mixed[
                np.abs(mixed) <= 16 * len(runs) * EPSILON * mix(np.abs(weights), np.abs(runs))
            ] = 0
        for run, target in zip(mixed, targets, strict=True):
            self.files[target.slot].write([run], 8 * (target.offset + span.start))

    def _renew(self, slot: int) -> None:
        if self.files[slot].is_ours and self.files[slot].path.exists():
            write_stamp(self.files[slot], self.size(slot), self.stamps[slot])
            return
        folder = ScratchFolder()
        weakref.finalize(self, folder.remove)
        self.files[slot], self.stamps[slot] = new_block(folder.path, slot, self.size(slot))

    def _is_sound(self, slot: int) -> bool:
        """Whether the file still gives the sums that its checks were made from."""
        sums = np.zeros((len(self.segments[slot]), self.checks.columns))
        try:
            self.files[slot].check_unchanged(8 * self.size(slot))
            unwritten = not self.has_parities()
            for panel in self.panels[slot]:
                start = self.segments[slot][panel.segment].input_start
                weights = self.checks.weights[slot][panel.rows]
                for rows, columns, values in (
                    () if unwritten and panel.segment else self.scan(panel)
                ):
                    with np.errstate(all="ignore"):
                        sums[panel.segment, start:][columns] += weights[rows] @ values
        except (CodedRuntimeError, OSError):
            return False
        return self.checks.describe(slot, sums[:1] if unwritten else sums)


class KeptFiles(KeptBlocks):
    """The files as a backend keeps them. It calls ``release`` when it has done with them."""

    def __init__(self, blocks: BlockFiles, release: Callable[[], object]) -> None:
        self.segments, self._checks = blocks.segments, blocks.checks
        self._blocks: BlockFiles | None = blocks
        self._release, self.by_column = release, blocks.by_column
        self._ahead: dict[int, tuple[int, Array]] = {}

    @property
    def checks(self) -> Checks:
        return self._checks

    def has_parities(self, wait: bool = False) -> bool:
        return self._blocks is None or self._blocks.has_parities(wait)

    def miss_parities(self, seconds: float) -> None:
        if (blocks := self._blocks) is not None:
            blocks.miss_parities(seconds)

    def file(self, slot: int) -> BlockFile:
        blocks = self._open()
        heights = [
            [count(panel.rows) for panel in blocks.panels[slot] if panel.segment == segment]
            for segment in range(len(self.segments[slot]))
        ]
        path = blocks.files[slot].path.as_posix()
        return BlockFile(path, blocks.stamps[slot], heights if blocks.by_column else ())

    def read(self, slot: int, offset: int, count: int) -> Array:
        blocks = self._open()
        blocks.has_parities(wait=True)
        count = min(count, blocks.size(slot) - offset)
        values = (
            self._rows(slot, offset, count) if blocks.by_column else blocks.run(slot, offset, count)
        )
        if not all_finite(values):
            raise ClusterError(f"{blocks.files[slot].path} holds NaN or infinity")
        return values

    def mend(self, slot: int) -> None:
        self._ahead.pop(slot, None)
        self._open().mend([slot])

    def close(self) -> None:
        self._blocks, self._ahead = None, {}
        release, self._release = self._release, lambda: None  # it may refer to the files
        release()

    def _open(self) -> BlockFiles:
        if (blocks := self._blocks) is None:
            raise ClusterError("the matrix has been freed")
        return blocks

    def _rows(self, slot: int, offset: int, count: int) -> Array:
        """Rows are slow to pick out of columns, so many are read at a time."""
        start, values = self._ahead.pop(slot, (0, np.empty(0)))
        if not start <= offset < start + len(values):
            blocks, width = self._open(), self.segments[slot][0].columns
            first, rows = offset // width, max(1, _READ_AHEAD // len(self.segments) // width)
            start, span = first * width, slice(first, min(blocks.size(slot) // width, first + rows))
            panels = [(panel.rows, panel) for panel in blocks.panels[slot]]
            values = blocks.gather(panels, span, slice(0, width)).ravel()
        if offset + count < start + len(values):
            self._ahead[slot] = start, values
        return values[offset - start :][:count]


def block_name(slot: int) -> str:
    return f"block-{slot}"


def new_block(folder: Path, slot: int, values: int) -> tuple[File, str]:
    """A file with room for a block, and the stamp that ends it."""
    file = File(folder / block_name(slot), new=True)
    return file, write_stamp(file, values)


def write_stamp(file: File, values: int, stamp: str = "") -> str:
    """After so many values. Without a ``stamp``, a new one is drawn."""
    stamp = stamp or os.urandom(STAMP_BYTES).hex()
    file.write([np.frombuffer(bytes.fromhex(stamp), np.uint8)], 8 * values)
    return stamp


def _panels(slot: int, block: list[Segment], parts: Sequence[Sequence[Part]]) -> Iterator[Panel]:
    row = offset = 0
    for number, (segment, own) in enumerate(zip(block, parts, strict=True)):
        firsts = {part: part.holders[slot][1] for part in own if slot in part.holders}
        here = [part for part, first in firsts.items() if row <= first < row + segment.rows]
        if here and not segment.nonzeros:
            for part in here:
                start, size = (firsts[part] - row) * segment.columns, part.height * segment.columns
                rows = slice(firsts[part], firsts[part] + part.height)
                yield Panel(slot, number, rows, offset + start, size, part)
        elif segment.size:
            # Sparse shares are runs of unlike lengths, so only a copy can stand for one.
            copied = len(here) == 1 and here[0].stripes == 1 and (here[0].parity == 1).all()
            rows = slice(row, row + segment.rows)
            yield Panel(slot, number, rows, offset, segment.size, here[0] if copied else None)
        row, offset = row + segment.rows, offset + segment.size
