"""One dense layer under the code, written into its workers' files from pieces of any shape.

The stripes come first. Each is then one flat run of values, so that a parity is a weighted sum of
runs whatever their memory order.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Sequence
from pathlib import Path

from coded_runtime.arrays import Array
from coded_runtime.blocks.storage.files import BlockFiles, Panel, Step, new_block
from coded_runtime.blocks.storage.sketches import StripeSketch
from coded_runtime.blocks.timing import LIVE_SECONDS_PER_ENTRY
from coded_runtime.coding.code import LayeredCode
from coded_runtime.errors import ClusterError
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
        self._writer: threading.Thread | None = None
        self._stopping, self._failure = False, ""
        self._states: object = None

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
                self.array(panel).put(own, columns, values[places])
                self.see(panel, own, columns, values[places])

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
        if time.monotonic() > self._trusted_until or self._states != self._stripe_states():
            started = time.monotonic()
            self.mend(range(len(self.files)))
            self._trust(time.monotonic() - started)

    def _trust(self, seconds: float) -> None:
        self._trusted_until = time.monotonic() + _TRUSTED_FOR * seconds
        self._states = self._stripe_states()

    def _stripe_states(self) -> object:
        """Our own writing of parities changes the files too, so it hides any other change."""
        writing = self._writer is not None and self._writer.is_alive()
        return self._states if writing else [file.state() for file in self.files]

    def take(self, rows: Lines, columns: Lines) -> Array:
        """Some entries of the layer."""
        return self.gather(self.stripes, rows, columns)

    def add_parities(self, meanwhile: bool = False) -> None:
        """With ``meanwhile`` another thread writes them, until it is done or told to ``stop``."""
        steps: list[Step] = []
        for part in self.parts:
            panels = [self.shares[part][slot] for slot in part.holders]
            steps.append((panels[: part.stripes], part.parity, panels[part.stripes :]))
        if meanwhile:
            name = "coded-runtime parities"
            self._writer = threading.Thread(
                target=self._write, args=[steps], name=name, daemon=True
            )
            self._writer.start()
        else:
            self.mix_all(steps, "encoding")
            self._states = self._stripe_states()

    def has_parities(self, wait: bool = False) -> bool:
        if self._stopping:
            return False
        if (writer := self._writer) is not None:
            writer.join(None if wait else 0)
            if writer.is_alive():
                return False
        if self._failure:
            raise ClusterError(self._failure)
        return True

    def stop(self) -> None:
        """The parities are no longer needed. The stripes may still be read."""
        self._stopping = self._stopping or (self._writer is not None and self._writer.is_alive())

    def _write(self, steps: list[Step]) -> None:
        try:
            with room_reported(self.files[0].path.parent):
                for step, span in self.stretches(steps):
                    if self._stopping:
                        break
                    self.mix(step, span)
        except Exception as error:
            self._failure = str(error) or repr(error)
        self._states = [file.state() for file in self.files]
