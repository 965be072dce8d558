"""Stored stripes as a source of the matrix that they were cut from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from coded_runtime.store.blocks import BlockFiles
from coded_runtime.store.sources.mosaic import Mosaic, Placed
from coded_runtime.store.sources.source import Lines, shifted


class _Window(NamedTuple):
    """The part of a dense array that begins at this row and column."""

    array: Any
    row: int
    column: int

    def take(self, rows: Lines, columns: Lines) -> Any:
        return self.array.take(shifted(rows, self.row), shifted(columns, self.column))


class Stripes(Mosaic):
    """The stripes of one source as they lie in their files. Nothing that it reads is checked."""

    def __init__(self, name: str, shape: tuple[int, int], files: Callable[[], BlockFiles]) -> None:
        super().__init__(name, shape)
        self._files = files
        self._parts: tuple[list[Any], list[Placed]] = [], []

    @property
    def parts(self) -> list[Placed]:
        files = self._files()
        if self._parts[0] != files.files:  # a repair may have put a new file in another's place
            self._parts = list(files.files), _placed_stripes(files)
        return self._parts[1]


def _placed_stripes(files: BlockFiles) -> list[Placed]:
    parts, flipped = [], files.placement.transposed
    for panel in files.panels:
        array, across = files.array(panel), slice(0, panel.packing.shape[1])
        for chunk, rows in panel.chunks.items():
            if chunk.is_stripe:
                lines = chunk.group.stripes[chunk.number]
                origin = (0, rows.start) if flipped else (rows.start, 0)
                source = _Window(array, *origin) if rows.start else array
                parts.append(
                    Placed(across, lines, source) if flipped else Placed(lines, across, source)
                )
    return sorted(parts, key=lambda part: (part.rows.start, part.columns.start))
