"""A file for each worker's block. One that is damaged is made again from the others."""

from __future__ import annotations

import itertools
import logging
import os
import threading
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coded_runtime.arrays import EPSILON, Array, all_finite, pieces
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY, solve
from coded_runtime.coding.parts import Part
from coded_runtime.errors import ClusterError, CodedRuntimeError, InputError
from coded_runtime.scratch import ScratchFolder, room_reported
from coded_runtime.store.checks import Checks
from coded_runtime.store.matrices.survey import on_threads
from coded_runtime.store.mixing import mix
from coded_runtime.store.segments import STAMP_BYTES, BlockFile, Segment, sparse_matrix
from coded_runtime.store.sources.files import File, FileArray
from coded_runtime.store.sources.progress import report
from coded_runtime.store.sources.source import count, within
from coded_runtime.store.storage.kept import KeptBlocks
from coded_runtime.store.storage.panels import Panel, Share, Step, panels, shares

logger = logging.getLogger(__name__)

_MIXED_ENTRIES, _SHORTEST_RUN = 1 << 20, 1 << 12
_SCANNED_ENTRIES = 1 << 17
_READ_AHEAD = 1 << 22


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
        # Short runs of a column are slow to multiply, so rotated shares lie side by side.
        joined = by_column and (len(parts) > 1 or bool(segments[0][0].packing))
        self.panels = [list(panels(s, block, parts, joined)) for s, block in enumerate(segments)]
        self.shares: dict[Part, dict[int, Share]] = {}
        for panel in itertools.chain.from_iterable(self.panels):
            for part, share in shares(panel):
                self.shares.setdefault(part, {})[panel.slot] = share
        self.lock = threading.RLock()
        """Held while a file is being mended."""

    def size(self, slot: int) -> int:
        return sum(segment.size for segment in self.segments[slot])

    def array(self, panel: Panel) -> FileArray:
        shape = count(panel.rows), self.segments[panel.slot][panel.segment].columns
        return FileArray(self.files[panel.slot], panel.start, shape, self.by_column, panel.dtype)

    def run(self, slot: int, offset: int, size: int) -> Array:
        """Words as they lie in the file."""
        return self.files[slot].read(8 * offset, size, "<f8")

    def scan(self, panel: Panel) -> Iterator[tuple[slice, slice, Any]]:
        """Its rows, columns and values, a few at a time and in the order of the file."""
        segment = self.segments[panel.slot][panel.segment]
        down, across = slice(0, count(panel.rows)), slice(0, segment.columns)
        if segment.nonzeros:
            yield (
                down,
                across,
                sparse_matrix(segment, self._values(panel, 0, panel.size)),
            )
            return
        lines, length = (across.stop, down.stop) if self.by_column else (down.stop, across.stop)
        for span in pieces(lines, length, _SCANNED_ENTRIES):
            values = self._values(panel, span.start * length, count(span) * length)
            values = values.reshape(count(span), length)
            yield (down, span, values.T) if self.by_column else (span, across, values)

    def _values(self, panel: Panel, first: int, size: int) -> Any:
        position = panel.start + first * panel.dtype.itemsize
        return self.files[panel.slot].read(position, size, panel.dtype)

    def has_parities(self, wait: bool = False) -> bool:
        return True

    def miss_parities(self, seconds: float) -> None:
        """They are written with the rest."""

    def mend(self, slots: Collection[int]) -> None:
        """If any of these blocks is damaged, make it again. An error if too few are sound."""
        with self.lock:
            if all(self._is_sound(slot) for slot in slots):
                return
            lost = [slot for slot in range(len(self.files)) if not self._is_sound(slot)]
            repair(self.files, lost, self._restore)

    def _restore(self, lost: Collection[int]) -> bool:
        return self.rebuild(lost) and all(map(self._is_sound, lost))

    def rebuild(self, lost: Collection[int]) -> bool:
        """Write these blocks from the others, if those are enough. A user's file is left alone."""
        if not all(panel.parts for slot in lost for panel in self.panels[slot]):
            return False
        steps = []
        for part, held in self.shares.items():
            if gone := [slot for slot in part.holders if slot in lost]:
                solution = solve(part, held.keys() - lost)
                if solution.amplification > WANT_ANOTHER_REPLY:
                    return False
                sources, targets = ([held[s] for s in each] for each in (solution.sources, gone))
                steps.append((sources, solution.weights(part, gone), targets))
        with room_reported(None):
            for slot in lost:
                self._renew(slot)
            self.mix_all(steps, "rebuilding", keep_zeros=True)
        return True

    def mixing(self, steps: Sequence[Step], keep_zeros: bool = False) -> Iterator[float]:
        """Write the steps' targets a stretch at a time, and yield the share that is done."""
        steps = [step for step in steps if step[2]]
        stretches = []
        # A stretch is some columns of every panel or, where they lie by row, a run of one part.
        for group in [steps] * bool(steps) if self.by_column else [[step] for step in steps]:
            used = list({share.panel for step in group for share in step[0] + step[2]})
            lines = used[0].size // self._line(used[0])
            entries = max(_MIXED_ENTRIES, _SHORTEST_RUN * sum(len(step[0]) for step in group))
            stretches += [
                (group, span) for span in pieces(lines, sum(map(self._line, used)), entries)
            ]
        written = on_threads(lambda each: self._mix(each[0], each[1], keep_zeros), stretches)
        return (done / len(stretches) for done, _ in enumerate(written, 1))

    def mix_all(self, steps: Sequence[Step], what: str, keep_zeros: bool = False) -> None:
        for share in self.mixing(steps, keep_zeros):
            report(what, share)

    def _line(self, panel: Panel) -> int:
        return count(panel.rows) if self.by_column else 1

    def _mix(self, steps: Sequence[Step], span: slice, keep_zeros: bool) -> None:
        def within_line(share: Share) -> slice:
            return share.rows if self.by_column else slice(None)

        def position(panel: Panel) -> int:
            return panel.start + panel.dtype.itemsize * int(span.start) * self._line(panel)

        read, made = ({share.panel for step in steps for share in step[side]} for side in (0, 2))
        sizes = [count(span) * self._line(panel) for panel in (*read, *made)]
        # One allocation is reused by the next stretch. Several would be mapped afresh each time.
        *areas, spare = np.split(np.empty(2 * sum(sizes), "<f8"), np.cumsum(sizes))
        lines = {
            p: area.reshape(count(span), -1) for p, area in zip((*read, *made), areas, strict=True)
        }
        for panel in read:
            if panel.dtype == spare.dtype:
                self.files[panel.slot].read_into(lines[panel], position(panel))
            else:
                narrow = self.files[panel.slot].read(
                    position(panel), lines[panel].size, panel.dtype
                )
                lines[panel] = narrow.reshape(count(span), -1)
        for sources, weights, targets in steps:
            views = [lines[share.panel][:, within_line(share)] for share in sources]
            room = spare[: len(views) * views[0].size].reshape(len(views), *views[0].shape)
            runs = np.stack(views, out=room)
            mixed = mix(weights, runs)
            if keep_zeros:  # rounding noise would make an empty column look like data
                noise = 16 * len(runs) * EPSILON * mix(np.abs(weights), np.abs(runs))
                mixed[np.abs(mixed) <= noise] = 0
            for values, share in zip(mixed, targets, strict=True):
                lines[share.panel][:, within_line(share)] = values
        for panel in made:
            values = lines[panel] if panel.dtype.kind == "f" else np.rint(lines[panel])
            with np.errstate(all="ignore"):  # what is made from damage fails its check
                self.files[panel.slot].write(
                    [values.astype(panel.dtype, copy=False)], position(panel)
                )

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
        self._packed = bool(self.segments[0][0].packing)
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
        return BlockFile(
            path, blocks.stamps[slot], heights if blocks.by_column and not self._packed else ()
        )

    def read(self, slot: int, offset: int, count: int) -> Array:
        blocks = self._open()
        blocks.has_parities(wait=True)
        as_it_lies = not (blocks.by_column or self._packed)
        values = (self.read_raw if as_it_lies else self._rows)(slot, offset, count)
        if not all_finite(values):
            raise ClusterError(f"{blocks.files[slot].path} holds NaN or infinity")
        return values

    def read_raw(self, slot: int, offset: int, count: int) -> Array:
        blocks = self._open()
        blocks.has_parities(wait=True)
        return blocks.run(slot, offset, min(count, blocks.size(slot) - offset))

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
            height = sum(segment.rows for segment in self.segments[slot])
            start, span = first * width, slice(first, min(height, first + rows))
            parts = ((panel, within(span, panel.rows)[1]) for panel in blocks.panels[slot])
            values = np.vstack(
                [blocks.array(p).take(own, slice(0, width)) for p, own in parts], dtype=float
            ).ravel()
        if offset + count < start + len(values):
            self._ahead[slot] = start, values
        return values[offset - start :][:count]


def repair(files: list[File], lost: list[int], restore: Callable[[list[int]], bool]) -> None:
    """Say that ``restore(lost)`` has worked, or raise why it could not."""
    named = ", ".join(str(files[slot].path) for slot in lost)
    if not restore(lost):
        fault = f"the damage to {named} is beyond repair"
        if all(file.is_ours for file in files):
            raise ClusterError(fault)
        raise InputError(f"{fault}; encode the matrix again")
    logger.warning("the damage to %s has been repaired", named)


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
