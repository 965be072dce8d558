"""Where each share of each part lies in its block's file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.coding.parts import Part
from coded_runtime.store.segments import Segment


@dataclass(frozen=True, eq=False)
class Panel:
    """Some rows of a block, as ``size`` values from the byte ``start`` on."""

    slot: int
    segment: int
    rows: slice
    start: int
    size: int
    dtype: np.dtype[Any]
    parts: Sequence[Part]
    """Those whose shares it holds, in order. Without any it cannot be made from other blocks."""


class Share(NamedTuple):
    panel: Panel
    rows: slice
    """Within the panel."""


Step: TypeAlias = tuple[list[Share], Array, list[Share]]
"""Sources, weights, and the targets that are those weighted sums of them."""


def panels(
    slot: int, block: list[Segment], parts: Sequence[Sequence[Part]], joined: bool
) -> Iterator[Panel]:
    """One for each share or, if ``joined``, for each segment. ``parts`` are those of each layer."""
    row = offset = 0
    for number, (segment, own) in enumerate(zip(block, parts, strict=True)):
        firsts = {part: part.holders[slot][1] for part in own if slot in part.holders}
        here = [part for part, first in firsts.items() if row <= first < row + segment.rows]
        dtype = segment.dtype
        if here and not segment.nonzeros and not joined:
            for part in here:
                start, size = (firsts[part] - row) * segment.columns, part.height * segment.columns
                rows = slice(firsts[part], firsts[part] + part.height)
                yield Panel(
                    slot, number, rows, 8 * offset + start * dtype.itemsize, size, dtype, [part]
                )
        elif segment.size:
            # Sparse shares are runs of unlike lengths, so only a copy can stand for one.
            copied = len(here) == 1 and here[0].stripes == 1 and (here[0].parity == 1).all()
            held = here if copied or not segment.nonzeros else []
            rows = slice(row, row + segment.rows)
            yield Panel(slot, number, rows, 8 * offset, segment.plain.size, dtype, held)
        row, offset = row + segment.rows, offset + segment.size


def shares(panel: Panel) -> Iterator[tuple[Part, Share]]:
    for part in panel.parts:
        first = part.holders[panel.slot][1] - panel.rows.start
        yield part, Share(panel, slice(first, first + part.height))
