"""One dense layer under the code, written into its workers' files from pieces of any shape.

The stripes come first. Each is then one flat run of values, so that a parity is a weighted sum of
runs whatever their memory order.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path

from coded_runtime.arrays import Array
from coded_runtime.blocks.storage.files import BlockFiles, Panel, Step, new_block
from coded_runtime.blocks.storage.parities import LaterParities
from coded_runtime.blocks.storage.sketches import StripeSketch
from coded_runtime.blocks.timing import LIVE_SECONDS_PER_ENTRY
from coded_runtime.coding.code import LayeredCode
from coded_runtime.matrices.files import File
from coded_runtime.matrices.sources import Lines, count, within
from coded_runtime.matrices.survey import Tile, on_threads
from coded_runtime.scratch import check_room, room_reported
from coded_runtime.wire.blocks import Segment

_TRUSTED_FOR = 20  # times as long as looking them over takes


class CodedFiles(BlockFiles):
    """The layer has ``width`` columns. ``seal`` makes the checks, once all stripes are seen."""

    def __init__(
        self,
        code: LayeredCode,
        width: int,
        by_column: bool,
        files: Sequence[File],
        stamps: Sequence[str],
    ) -> None:
        self.code, self.width, self.parts = code, width, code.parts[code.top_level - 1]
        layout = code._layout
        segments = [[Segment(rows, width, 0, 0) for rows in each] for each in layout.segment_rows()]
        super().__init__(segments, [self.parts] * len(layout.segments), by_column, files, stamps)
        self._places = {
            self.shares[part][slot]: (index, number)
            for index, part in enumerate(self.parts)
            for number, slot in enumerate(list(part.holders)[: part.stripes])
        }
        self.stripes = [(self.parts[i].stripe(n), panel) for panel, (i, n) in self._places.items()]
        """The panels that are not parities, with the rows of the layer that they are."""
        self._sketch = StripeSketch(layout, width)
        self.source: Callable[[], Iterable[Tile]] | None = None
        """Gives the layer's tiles again, if that can be done."""
        self._later: LaterParities | None = None
        self._states: object = None

    @classmethod
    def create(cls, folder: Path, code: LayeredCode, width: int, by_column: bool) -> CodedFiles:
        check_room(folder, 8 * code.coded_rows * width)
        blocks = [
            new_block(folder, slot, rows * width) for slot, rows in enumerate(code.block_rows)
        ]
        return cls(code, width, by_column, *zip(*blocks, strict=True))

    def put(self, tile: Tile) -> None:
        """Write a piece of the layer into its stripes, and see it. Any thread may call it."""
        for written in self._write_stripes(tile):
            self.see(*written)

    def _write_stripes(self, tile: Tile) -> list[tuple[Panel, slice, slice, Array]]:
        (rows, columns, values), written = tile, []
        for span, panel in self.stripes:
            places, own = within(rows, span)
            if isinstance(own, slice) and count(own):
                self.array(panel).put(own, columns, values[places])
                written.append((panel, own, columns, values[places]))
        return written

    def see(self, panel: Panel, rows: slice, columns: slice, values: Array) -> None:
        """Enter some entries of a panel in the checks. Any thread may call it."""
        if panel in self._places:
            self._sketch.add(*self._places[panel], rows, columns, values)

    def see_again(self) -> None:
        """The stripes have changed since they were seen."""

        def see(panel: Panel) -> None:
            for tile in self.scan(panel):
                self.see(panel, *tile)

        self._sketch = StripeSketch(self.code._layout, self.width)
        list(on_threads(see, self._places))

    def seal(self) -> None:
        self.checks = self._sketch.checks()
        self._trust(self.code.coded_rows * self.width * LIVE_SECONDS_PER_ENTRY)

    def verify(self) -> None:
        """Mend the files, unless they are untouched and were looked over a moment ago."""
        ours = self._later is not None and self._later.under_way
        touched = not ours and self._states != self._file_states()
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
        return self.gather(self.stripes, rows, columns)

    def add_parities(self, later: bool = False) -> None:
        """``later`` leaves them until a round misses them, as ``LaterParities`` decides."""
        if later:
            self._later = LaterParities(self._write_parities, sum(self.code.config) * self.width)
        else:
            self.mix_all(self._parity_steps(), "encoding")
            self._states = self._file_states()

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
        if self._later is not None and self._later.under_way:
            self.has_parities(wait=True)
        if self.has_parities() and super()._restore(lost):
            return True
        if self.source is None:
            return False
        for slot in lost:
            self._renew(slot)
        for _ in on_threads(self._write_stripes, self.source()):
            pass
        if self._later is not None and self._later.under_way:
            self.has_parities(wait=True)
        if self.has_parities():
            self.mix_all(self._parity_steps(), "encoding")
        return all(map(self._is_sound, lost))

    def _parity_steps(self) -> list[Step]:
        panels = ([self.shares[part][slot] for slot in part.holders] for part in self.parts)
        return [
            (own[: part.stripes], part.parity, own[part.stripes :])
            for part, own in zip(self.parts, panels, strict=True)
        ]

    def _write_parities(self) -> Iterator[None]:
        with room_reported(self.files[0].path.parent):
            yield from on_threads(
                lambda each: self.mix(*each), self.stretches(self._parity_steps())
            )
        self._states = self._file_states()
