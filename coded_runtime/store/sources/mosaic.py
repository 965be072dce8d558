"""A source that is put together from several smaller sources."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.store.sources.source import Lines, QuickSource, count, shifted, within
from coded_runtime.store.sources.sparse_source import Band


class Placed(NamedTuple):
    """A source for the entries where some rows and columns cross."""

    rows: slice
    columns: slice
    source: Any


class Mosaic(QuickSource):
    """A source whose ``parts`` share one packing. All hold whole rows, or all whole columns."""

    @property
    @abstractmethod
    def parts(self) -> Sequence[Placed]: ...

    def take(self, rows: Lines, columns: Lines) -> Array:
        taken = np.empty((count(rows), count(columns)), order="F" if self.by_column else "C")
        for part in self.parts:
            (down, own_rows), (across, own) = within(rows, part.rows), within(columns, part.columns)
            if count(own_rows) and count(own):
                crossed = not isinstance(down, slice) and not isinstance(across, slice)
                places: Any = np.ix_(down, across) if crossed else (down, across)  # type: ignore[arg-type]
                taken[places] = part.source.take(own_rows, own)
        return taken

    def packed_tiles(self) -> Iterator[tuple[Any, Any, Any]]:
        for part in self.parts:
            for rows, columns, tile in part.source.packed_tiles():
                yield shifted(rows, part.rows.start), shifted(columns, part.columns.start), tile

    def bands(self) -> list[Band]:
        found = []
        for rows, columns, source in self.parts:
            lines, span = (columns, rows) if self.by_column else (rows, columns)
            for band in source.bands():
                own: Any = shifted(band.lines, lines.start)
                found.append(Band(own, span, band.read))
        return found
