"""The files that hold a placement's chunks, and how their values are read and written.

Each worker's block is one file, with a random stamp at its end that tells it from any other. Only
chunks that are parts of one shared array lie in a single file for all.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from coded_runtime.arrays import EPSILON, Array, all_finite, pieces
from coded_runtime.coding.mixing import mix
from coded_runtime.errors import InputError
from coded_runtime.scratch import CALL_BYTES
from coded_runtime.store.matrices.dense import on_threads
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.packings.packing import STAMP_BYTES, Packing, Plain
from coded_runtime.store.packings.two_bits import TwoBits
from coded_runtime.store.placement import Chunk, Placement
from coded_runtime.store.sources.files import File, FileArray
from coded_runtime.store.sources.source import count, shifted, within

_MIXED_ENTRIES, _SHORTEST_RUN = 1 << 20, 1 << 12
_SCANNED_ENTRIES = 1 << 17

Tile: TypeAlias = tuple[slice, slice, Any]
"""Some rows, some columns, and the values where they cross, in any format."""


@dataclass(frozen=True, eq=False)
class Panel:
    """One packed array, with lines as rows, from the byte ``start`` of the numbered file."""

    file: int
    segment: int
    start: int
    packing: Packing
    chunks: dict[Chunk, slice] = field(default_factory=dict)
    """The chunks in it, each with its rows."""

    @property
    def nbytes(self) -> int:
        """Without the padding that may follow a dense array, where the next one may begin."""
        packing = self.packing
        dense = isinstance(packing, Plain)
        return packing.entries * packing.dtype.itemsize if dense else 8 * packing.size


class Step(NamedTuple):
    """The ``targets`` are weighted sums of the ``sources``, with a row of ``weights`` for each."""

    sources: list[Chunk]
    weights: Array
    targets: list[Chunk]


class MemoryFile(File):
    """Stands in for the file of a block that is too small to be worth one."""

    def __init__(self, nbytes: int) -> None:
        self.path, self.is_ours, self._state = Path("the stored blocks"), True, None
        self._bytes = np.zeros(nbytes, np.uint8)

    def state(self) -> tuple[int, int]:
        return len(self._bytes), 0

    def read(self, position: int, count: int, dtype: Any) -> NDArray[Any]:
        """A view, which must not be written to."""
        return np.frombuffer(self._bytes, dtype, count, position)

    def read_into(self, values: NDArray[Any], position: int) -> None:
        values.reshape(-1)[:] = self.read(position, values.size, values.dtype)

    def write(self, runs: list[NDArray[Any]], position: int) -> None:
        for run in runs:
            self.read(position, run.size, run.dtype)[:] = run.reshape(-1)
            position += run.nbytes


def lay_out(placement: Placement, start: int = 0) -> list[Panel]:
    """Where each chunk lies. A shared array begins at the byte ``start`` of its file."""
    if placement.shared:
        rows = {chunk: chunk.group.stripes[0] for _, _, chunk in placement.chunks()}
        return [Panel(0, 0, start, placement.shared, rows)]
    panels = []
    for slot, (block, packings) in enumerate(zip(placement.table, placement.packings, strict=True)):
        start = 0
        for segment, (chunks, packing) in enumerate(zip(block, packings, strict=True)):
            # Short runs of a column are slow to multiply, so rotated chunks lie side by side.
            side_by_side = packing.by_column and (len(block) > 1 or not placement.is_float64)
            joined = side_by_side or not isinstance(packing, Plain)
            position = start
            for run in [chunks] if joined else [[chunk] for chunk in chunks]:
                ends = np.cumsum([0, *(chunk.height for chunk in run)]).tolist()
                rows = {chunk: slice(*ends[at : at + 2]) for at, chunk in enumerate(run)}
                own = replace(packing, shape=(ends[-1], packing.shape[1]))
                panels.append(Panel(slot, segment, position, own, rows))
                position += panels[-1].nbytes
            start += 8 * packing.size
    return [panel for panel in panels if panel.packing.shape[0]]


class BlockFiles:
    """The values of a placement's chunks. Threads may read and write different places at once."""

    def __init__(
        self, placement: Placement, files: Sequence[File], stamps: Sequence[str], start: int = 0
    ) -> None:
        self.placement, self.files, self.stamps = placement, list(files), list(stamps)
        self.panels = lay_out(placement, start)
        self.panel_of = {chunk: panel for panel in self.panels for chunk in panel.chunks}

    @classmethod
    def create(cls, placement: Placement, folder: Path | None) -> BlockFiles:
        """Empty files in a folder, or in memory without one."""
        sizes = file_sizes(placement)
        if folder is None:
            return cls(placement, [MemoryFile(8 * size) for size in sizes], [""] * len(sizes))
        if placement.shared:
            return cls(placement, [File(folder / "rows", new=True)], [""])
        made = [new_block(folder, slot, size) for slot, size in enumerate(sizes)]
        return cls(placement, [file for file, _ in made], [stamp for _, stamp in made])

    @property
    def in_memory(self) -> bool:
        return isinstance(self.files[0], MemoryFile)

    def array(self, panel: Panel) -> Any:
        """A panel as a source with the rows and columns of the matrix that it was built from."""
        packing = panel.packing.T if self.placement.transposed else panel.packing
        return packing.source(self.files[panel.file], panel.start)

    def words(self, slot: int, offset: int, count: int) -> Array:
        """Up to ``count`` words of a block's own file, from the word ``offset`` on."""
        return self.files[slot].read(
            8 * offset, min(count, self.placement.size(slot) - offset), "<f8"
        )

    def segment(self, slot: int, number: int, rows: slice | None = None) -> Any:
        """Some rows of a segment, or all of them. A sparse one can only be read whole."""
        packings, chunks = self.placement.packings[slot], self.placement.table[slot][number]
        packing = packings[number]
        if rows is None and not self.placement.shared:
            offset = sum(each.size for each in packings[:number])
            return packing.view(self.words(slot, offset, packing.size))
        rows, across = rows or slice(0, packing.shape[0]), slice(0, packing.shape[1])
        taken, first = [np.empty((0, across.stop), packing.dtype)], 0
        for chunk in chunks:
            if count(own := within(rows, slice(first, first := first + chunk.height))[1]):
                panel = self.panel_of[chunk]
                taken.append(self._take(panel, shifted(own, panel.chunks[chunk].start), across))
        return taken[1] if len(taken) == 2 else np.concatenate(taken)

    def scan(self, panel: Panel) -> Iterator[Tile]:
        """A panel's values with lines as rows, a few at a time and in the order of the file."""
        packing = panel.packing
        if isinstance(packing, Compressed):
            for band in self.array(panel).bands():
                tile = band.lines, band.span, band.read()
                yield transposed(tile) if packing.by_column else tile
        elif isinstance(packing, Plain):
            whole = slice(0, packing.length)
            for span in pieces(packing.lines, packing.length, _SCANNED_ENTRIES):
                tile = span, whole, self._as_it_lies(panel).take(span, whole)
                yield transposed(tile) if packing.by_column else tile
        else:
            tiles = self.array(panel).packed_tiles()
            yield from map(transposed, tiles) if self.placement.transposed else tiles

    def writer(self, source: int, panels: Iterable[Panel]) -> Callable[[Tile], None]:
        """A function that writes a tile of a source into its stripes in these panels."""
        targets = []
        for panel in panels:
            if runs := _stripe_runs(panel, source):
                # Runs can share a write only if they lie side by side along the file's lines.
                batches = [runs] if panel.packing.by_column else [[run] for run in runs]
                targets += [(self.array(panel), batch) for batch in batches]
        flipped = self.placement.transposed

        def write(tile: Tile) -> None:
            lines, across, values = transposed(tile) if flipped else tile
            for array, runs in targets:
                found = [(*within(lines, own), first) for own, first in runs]
                if not (found := [each for each in found if count(each[0])]):
                    continue
                low, high = (shifted(own, first) for _, own, first in (found[0], found[-1]))
                assert isinstance(low, slice)
                assert isinstance(high, slice)
                rows = slice(low.start, high.stop)
                parts = [rows_of(values, places) for places, _, _ in found]
                if flipped:
                    array.put(across, rows, *(part.T for part in parts))
                else:
                    array.put(rows, across, *parts)

        return write

    def combine(self, steps: Sequence[Step], exact: bool = True) -> Iterator[float]:
        """Write the steps' targets a stretch at a time, and yield the share that is done.

        Unless ``exact``, the steps decode, and so leave rounding noise that has to be cleared.
        """
        copies = [step for step in steps if self._is_copy(step)]
        mixed = [step for step in steps if step.targets and not self._is_copy(step)]
        tasks: list[tuple[list[Step], slice | None]] = [([step], None) for step in copies]
        by_column = any(self.panel_of[step.targets[0]].packing.by_column for step in mixed)
        # A stretch is some columns of every panel or, where they lie by row, some rows of a group.
        for group in [mixed] if by_column else [[step] for step in mixed]:
            used = {self.panel_of[c] for step in group for c in (*step.sources, *step.targets)}
            entries = max(_MIXED_ENTRIES, _SHORTEST_RUN * sum(len(s.sources) for s in group))
            lines, width = next(iter(used)).packing.lines, sum(p.packing.length for p in used)
            tasks += [(group, span) for span in pieces(lines, width, entries)]

        def run(task: tuple[list[Step], slice | None]) -> None:
            group, span = task
            return self._copy(group[0]) if span is None else self._mix(group, span, exact)

        done = map(run, tasks) if self.in_memory else on_threads(run, tasks)
        return (number / len(tasks) for number, _ in enumerate(done, 1))

    def can_combine(self, step: Step) -> bool:
        """Whether ``combine`` can do a step. Packed values can only be copied."""
        return self._is_copy(step) or all(
            isinstance(self.panel_of[chunk].packing, Plain) for chunk in step.targets
        )

    def clear(self, panels: Collection[Panel]) -> None:
        """Make some panels fit to be written again, and restore the stamps of their files."""
        for panel in panels:
            if isinstance(panel.packing, TwoBits):  # genotypes are added to what is there
                for span in pieces(panel.nbytes, 1, CALL_BYTES):
                    zeros = np.zeros(count(span), np.uint8)
                    self.files[panel.file].write([zeros], panel.start + span.start)
        for number in {panel.file for panel in panels}:
            write_stamp(self.files[number], self.placement.size(number), self.stamps[number])

    def _take(self, panel: Panel, rows: Any, across: slice) -> Any:
        if self.placement.transposed:
            return self.array(panel).take(across, rows).T
        return self.array(panel).take(rows, across)

    def _as_it_lies(self, panel: Panel) -> FileArray:
        """A dense panel as an array with a row for each run of the file."""
        packing = panel.packing
        shape = packing.lines, packing.length
        return FileArray(self.files[panel.file], panel.start, shape, False, packing.dtype)

    def _is_copy(self, step: Step) -> bool:
        panels = [self.panel_of[chunk] for chunk in (*step.sources, *step.targets)]
        alike = all(len(p.chunks) == 1 and p.packing == panels[0].packing for p in panels)
        return alike and len(step.sources) == 1 and bool((step.weights == 1).all())

    def _copy(self, step: Step) -> None:
        source = self.panel_of[step.sources[0]]
        for span in pieces(source.nbytes, 1, CALL_BYTES):
            run = self.files[source.file].read(source.start + span.start, count(span), np.uint8)
            for target in map(self.panel_of.__getitem__, step.targets):
                self.files[target.file].write([run], target.start + span.start)

    def _mix(self, steps: Sequence[Step], span: slice, exact: bool) -> None:
        def own(stretches: dict[Panel, Any], chunk: Chunk) -> Any:
            panel = self.panel_of[chunk]
            values = stretches[panel]
            return values[:, panel.chunks[chunk]] if panel.packing.by_column else values

        sources = {self.panel_of[chunk] for step in steps for chunk in step.sources}
        targets = {self.panel_of[chunk] for step in steps for chunk in step.targets}
        read = {p: self._as_it_lies(p).take(span, slice(0, p.packing.length)) for p in sources}
        made = {p: np.empty((count(span), p.packing.length)) for p in targets}
        for step in steps:
            stripes = np.stack([own(read, chunk) for chunk in step.sources], dtype=np.float64)
            mixed = mix(step.weights, stripes)
            if not exact:  # the noise would make an empty column look like data
                noise = 16 * len(stripes) * EPSILON * mix(np.abs(step.weights), np.abs(stripes))
                mixed[np.abs(mixed) <= noise] = 0
            for values, chunk in zip(mixed, step.targets, strict=True):
                own(made, chunk)[:] = values
        for panel, values in made.items():
            if exact and not all_finite(values):
                raise InputError("the matrix is so large in magnitude that encoding it overflows")
            dtype = panel.packing.dtype
            with np.errstate(all="ignore"):  # whatever is decoded from damage fails its check
                stored = (values if dtype.kind == "f" else np.rint(values)).astype(
                    dtype, copy=False
                )
            self._as_it_lies(panel).put(span, slice(0, panel.packing.length), stored)


def file_sizes(placement: Placement) -> list[int]:
    """The length of each of a placement's files, in words of eight bytes."""
    if placement.shared:
        return [placement.shared.size]
    return [placement.size(slot) for slot in range(placement.workers)]


def transposed(tile: Tile) -> Tile:
    return tile[1], tile[0], tile[2].T


def rows_of(values: Any, rows: Any) -> Any:
    """Some rows of a tile. Slicing would copy a sparse one even if it took them all."""
    return values if count(rows) == values.shape[0] else values[rows]


def block_name(slot: int) -> str:
    return f"block-{slot}"


def new_block(folder: Path, slot: int, words: int) -> tuple[File, str]:
    """A file with room for a block, and the stamp that ends it."""
    file = File(folder / block_name(slot), new=True)
    return file, write_stamp(file, words)


def write_stamp(file: File, words: int, stamp: str = "") -> str:
    """Write a stamp, given in hexadecimal, after so many words. By default a new one is drawn."""
    stamp = stamp or os.urandom(STAMP_BYTES).hex()
    file.write([np.frombuffer(bytes.fromhex(stamp), np.uint8)], 8 * words)
    return stamp


def _stripe_runs(panel: Panel, source: int) -> list[tuple[slice, int]]:
    """The lines of a source that a panel holds as stripes, each range with its first row there."""
    runs: list[tuple[slice, int]] = []
    for chunk, rows in panel.chunks.items():
        if chunk.is_stripe and chunk.group.source == source and chunk.height:
            lines = chunk.group.stripes[chunk.number]
            if runs and runs[-1][0].stop == lines.start:
                runs[-1] = slice(runs[-1][0].start, lines.stop), runs[-1][1]
            else:
                runs.append((lines, rows.start))
    return runs
