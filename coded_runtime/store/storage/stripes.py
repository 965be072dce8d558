"""One dense layer under the code, written into its workers' files from pieces of any shape.

The stripes come first, in the memory order of their source, and the parities are mixed from them.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import FLOAT64, Array
from coded_runtime.coding.code import LayeredCode
from coded_runtime.runtime.rounds.timing import LIVE_SECONDS_PER_ENTRY
from coded_runtime.scratch import check_room, room_reported
from coded_runtime.store.matrices.survey import Tile, on_threads
from coded_runtime.store.packings.plain import Plain
from coded_runtime.store.segments import Segment, block_sizes
from coded_runtime.store.sources.files import File
from coded_runtime.store.sources.source import Lines, count, shifted, within
from coded_runtime.store.storage.files import BlockFiles, new_block
from coded_runtime.store.storage.panels import Panel, Step
from coded_runtime.store.storage.parities import LaterParities
from coded_runtime.store.storage.sketches import StripeSketch

_TRUSTED_FOR = 20  # times as long as looking them over takes


class _Stripe(NamedTuple):
    part: int
    number: int
    rows: slice
    """In the layer."""
    in_panel: slice


def coded_segments(
    code: LayeredCode, width: int, by_column: bool, dtype: Any
) -> list[list[Segment]]:
    """Stripes keep ``dtype`` where they have segments of their own. A parity cannot be rounded."""
    heights = code._layout.segment_rows()
    if dtype == FLOAT64 or not (code.own_first or code.top_level == code.workers):
        return [[Segment(rows, width, 0, 0) for rows in each] for each in heights]
    return [
        [
            Segment.of(Plain((rows, width), by_column, own))
            for rows, own in zip(each, (dtype, FLOAT64), strict=False)
        ]
        for each in heights
    ]


class CodedFiles(BlockFiles):
    """The layer has ``width`` columns. ``seal`` makes the checks, once all stripes are seen."""

    def __init__(
        self,
        code: LayeredCode,
        width: int,
        by_column: bool,
        dtype: Any,
        files: Sequence[File],
        stamps: Sequence[str],
    ) -> None:
        self.code, self.width, self.parts = code, width, code.parts[code.top_level - 1]
        layout, segments = code._layout, coded_segments(code, width, by_column, dtype)
        self.dtype = segments[0][0].dtype
        """That of the stripes."""
        super().__init__(segments, [self.parts] * len(layout.segments), by_column, files, stamps)
        self.stripes: dict[Panel, list[_Stripe]] = {}
        """Those that each panel holds, in order. Panels of parities are left out."""
        for index, part in enumerate(self.parts):
            for number, slot in enumerate(list(part.holders)[: part.stripes]):
                panel, rows = self.shares[part][slot]
                self.stripes.setdefault(panel, []).append(
                    _Stripe(index, number, part.stripe(number), rows)
                )
        self._sketch = StripeSketch(layout, width)
        self.source: Callable[[], Iterable[Tile]] | None = None
        """Gives the layer's tiles again, if that can be done."""
        self._later: LaterParities | None = None
        self._states: object = None

    @classmethod
    def create(
        cls, folder: Path, code: LayeredCode, width: int, by_column: bool, dtype: Any = FLOAT64
    ) -> CodedFiles:
        sizes = block_sizes(coded_segments(code, width, by_column, dtype))
        check_room(folder, 8 * sum(sizes))
        blocks = [new_block(folder, *each) for each in enumerate(sizes)]
        return cls(code, width, by_column, dtype, *zip(*blocks, strict=True))

    def put(self, tile: Tile, see: bool = True) -> None:
        """Write a piece of the layer into its stripes, and see it. Any thread may call it."""
        rows, columns, values = tile
        for panel, places, own in self._locate(rows):
            assert isinstance(own, slice)
            self.array(panel).put(own, columns, *(values[each] for each in places))
        if see:
            every = itertools.chain.from_iterable(self.stripes.values())
            self._see(((stripe, stripe.rows) for stripe in every), rows, columns, values)

    def see(self, panel: Panel, rows: slice, columns: slice, values: Array) -> None:
        """Enter some entries of a panel in the checks. Any thread may call it."""
        if stripes := self.stripes.get(panel):
            self._see(((stripe, stripe.in_panel) for stripe in stripes), rows, columns, values)

    def _see(
        self, stripes: Iterable[tuple[_Stripe, slice]], rows: slice, columns: slice, values: Array
    ) -> None:
        found = ((stripe, *within(rows, span)) for stripe, span in stripes)
        stretches = [(s.part, s.number, own, places) for s, places, own in found if count(own)]
        self._sketch.add(stretches, columns, values)

    def see_again(self) -> None:
        """The stripes have changed since they were seen."""

        def see(panel: Panel) -> None:
            for tile in self.scan(panel):
                self.see(panel, *tile)

        self._sketch = StripeSketch(self.code._layout, self.width)
        list(on_threads(see, self.stripes))

    def seal(self) -> None:
        self.checks = self._sketch.checks()
        self._trust(self.code.coded_rows * self.width * LIVE_SECONDS_PER_ENTRY)

    def verify(self) -> None:
        """Mend the files, unless they are untouched and were looked over a moment ago."""
        touched = not self._writing_parities and self._states != self._file_states()
        if touched or time.monotonic() > self._trusted_until:
            started = time.monotonic()
            self.mend(range(len(self.files)))
            self._trust(time.monotonic() - started)

    def _trust(self, seconds: float) -> None:
        self._trusted_until = time.monotonic() + _TRUSTED_FOR * seconds
        self._states = self._file_states()

    def _file_states(self) -> object:
        return [file.state() for file in self.files]

    def take(self, rows: Lines, columns: Lines) -> Array:
        """Some entries of the layer."""
        taken = np.empty((count(rows), count(columns)), order="F" if self.by_column else "C")
        for panel, places, own in self._locate(rows):
            values, start = self.array(panel).take(own, columns), 0
            for each in places:
                taken[each] = values[start : (start := start + count(each))]
        return taken

    def _locate(self, rows: Lines) -> Iterator[tuple[Panel, list[Lines], Lines]]:
        """Each panel with some of these rows: their places in ``rows``, by stripe, and in it."""
        for panel, stripes in self.stripes.items():
            found = [(*within(rows, stripe.rows), stripe.in_panel.start) for stripe in stripes]
            if found := [(places, own, first) for places, own, first in found if count(own)]:
                owns: list[Any] = [shifted(own, first) for _, own, first in found]
                joined = (
                    slice(owns[0].start, owns[-1].stop)
                    if isinstance(rows, slice)
                    else np.concatenate(owns)
                )
                yield panel, [places for places, _, _ in found], joined

    def add_parities(self, later: bool = False) -> None:
        """``later`` leaves them until a round misses them, as ``LaterParities`` decides."""
        if later:
            self._later = LaterParities(self._write_parities, sum(self.code.config) * self.width)
        else:
            self.mix_all(self._parity_steps(), "encoding")
            self._states = self._file_states()

    @property
    def _writing_parities(self) -> bool:
        return self._later is not None and self._later.under_way

    def has_parities(self, wait: bool = False) -> bool:
        return self._later is None or self._later.are_written(wait)

    def miss_parities(self, seconds: float) -> None:
        if self._later is not None:
            self._later.miss(seconds)

    def stop(self) -> None:
        """The parities are no longer needed. The stripes may still be read."""
        if self._later is not None:
            self._later.stop()

    def _restore(self, lost: Collection[int]) -> bool:
        """From the other blocks, or else from the source. Parities may share a stripe's damage."""
        if self.has_parities(wait=self._writing_parities) and super()._restore(lost):
            return True
        if self.source is None:
            return False
        for slot in lost:
            self._renew(slot)
        for _ in on_threads(partial(self.put, see=False), self.source()):
            pass
        if self.has_parities(wait=self._writing_parities):
            self.mix_all(self._parity_steps(), "encoding")
        return all(map(self._is_sound, lost))

    def _parity_steps(self) -> list[Step]:
        held = ([self.shares[part][slot] for slot in part.holders] for part in self.parts)
        return [
            (own[: part.stripes], part.parity, own[part.stripes :])
            for part, own in zip(self.parts, held, strict=True)
        ]

    def _write_parities(self) -> Iterator[float]:
        with room_reported(self.files[0].path.parent):
            yield from self.mixing(self._parity_steps())
        self._states = self._file_states()
