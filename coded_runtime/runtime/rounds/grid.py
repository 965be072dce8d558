"""How a round is cut into pieces."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from coded_runtime.coding.layout import Layout
from coded_runtime.coding.parts import Part
from coded_runtime.delays.models import DelayModel

Piece: TypeAlias = list[int]
"""The cells whose shares a worker sends in one message, by their rising numbers."""

ON_TIME = 0.8
"""A worker whose recent speed is below this share of the usual one is expected to be late."""

_MOST_TIERS = 16
# In messages: the work that pays for a round in pieces, and how long a tier and a piece should be.
WORTH_PIECES, _TIER, _PIECE = 1.5, 12, 30


class Pace(NamedTuple):
    """What work is expected to take on a backend's quickest worker, in seconds."""

    message: float
    entry: float
    row: float = 0.0
    request: float = 0.0
    """A delay that is spread over all the rows that a request may ask for."""

    @classmethod
    def of(cls, delay: DelayModel, workers: int, message: float, entry: float) -> Pace:
        seconds = float(delay.expected_waits(workers)[0]) if delay.is_spread else 0.0
        if delay.is_spread and not seconds:
            seconds = float(delay.expected_waits(workers)[-1])
        return cls(message, entry, *((seconds, 0.0) if delay.per_row else (0.0, seconds)))

    def cut(self, rows: float, entries: float, spare: float, most_pieces: float) -> Cut | None:
        """Cut a worker's rows, of which the share ``spare`` are parities. None means one reply.

        Beyond ``most_pieces``, multiplying them would slow down.
        """
        delayed, computed = self.row * rows + self.request, self.entry * entries
        if not spare * (delayed + computed) > WORTH_PIECES * self.message:
            return None
        messages = (1 - spare) * (delayed + computed) / (self.message or 1e-300)
        tiers = round(min(max(messages / _TIER, 1), _MOST_TIERS))
        pieces = min(messages / _PIECE, most_pieces if computed > delayed else math.inf, tiers)
        return Cut(tiers, round(tiers / max(pieces, 1)), (delayed + computed) / rows)


class Cut(NamedTuple):
    tiers: int
    stride: int
    """How many tiers make one piece."""
    row_seconds: float
    most_cells: int = sys.maxsize
    """How many cells' replies fit a message."""


class Cell(NamedTuple):
    """The same few rows of each share of a part. Any ``part.stripes`` shares give the rest."""

    layer: int
    part: Part
    start: int
    rows: int

    def span(self, slot: int) -> tuple[int, int]:
        """The cell's rows in a holder's block."""
        first = self.part.holders[slot][1] + self.start
        return first, first + self.rows

    def is_plain(self, slot: int) -> bool:
        return self.part.holders[slot][0] < self.part.stripes


class PieceGrid:
    """The cells of the first ``level`` layers, and the pieces that each worker starts with.

    A tier has one cell from each group, and a piece has a few tiers. What a slow worker leaves
    undone is thus spread over all its groups, whose parities are on different workers.
    """

    def __init__(self, layout: Layout, level: int, cut: Cut) -> None:
        self.layout, self.level, self.cut = layout, level, cut
        self.cells: list[Cell] = []
        self.by_layer: dict[int, range] = {}
        self._tiers: list[dict[int, list[Piece]]] = [{} for _ in range(layout.workers)]
        """The cells that are asked for at first, by slot and layer."""
        layers = {i: parts for i, parts in enumerate(layout.layers[:level]) if parts}
        sizes = {i: sum(p.height * p.stripes for p in parts) for i, parts in layers.items()}
        for index, parts in layers.items():
            first = len(self.cells)
            count = math.ceil(cut.tiers * sizes[index] / sum(sizes.values()))
            for tier in range(count):
                self._add_tier(index, parts, tier, count)
            self.by_layer[index] = range(first, len(self.cells))
        self._heights = [cell.rows for cell in self.cells]
        self.numbers: list[dict[tuple[int, int], int]] = [{} for _ in self._tiers]
        """For each slot, the number of the cell at each of its spans."""
        for number, cell in enumerate(self.cells):
            for slot in cell.part.holders:
                self.numbers[slot][cell.span(slot)] = number
        self.usual = [self._pieces(slot, cut.stride, cut.stride) for slot in range(layout.workers)]
        self.usual_spans = [[self.spans(s, p) for p in each] for s, each in enumerate(self.usual)]

    def opening(self, slot: int, speed: float = 1.0) -> list[Piece]:
        """A worker's first pieces. A slow one gets small pieces where helpers may meet it."""
        if speed >= ON_TIME:
            return list(self.usual[slot])
        first = min(int(speed * self.cut.tiers), self.cut.stride)
        return self._pieces(slot, max(first, 1), max(self.cut.stride // 4, 1))

    def _pieces(self, slot: int, first: int, stride: int) -> list[Piece]:
        pieces = (
            list(itertools.chain.from_iterable(tiers[start:stop]))
            for tiers in self._tiers[slot].values()
            for start, stop in itertools.pairwise([0, *range(first, len(tiers), stride), None])
        )
        most = self.cut.most_cells
        return [piece[at : at + most] for piece in pieces for at in range(0, len(piece), most)]

    def spans(self, slot: int, piece: Piece) -> list[int]:
        """The starts and stops of a piece's rows, as the wire gives them."""
        return list(itertools.chain.from_iterable(sorted(self.cells[c].span(slot) for c in piece)))

    def rows(self, piece: Iterable[int]) -> int:
        return sum(map(self._heights.__getitem__, piece))

    def _add_tier(self, layer: int, parts: Sequence[Part], tier: int, tiers: int) -> None:
        pieces: dict[int, Piece] = {}
        for place, part in enumerate(parts):
            # The groups round differently, so that those with few rows take turns.
            lead = place * tiers // len(parts)
            start, stop = ((part.height * each + lead) // tiers for each in (tier, tier + 1))
            if start < stop:
                asked = list(part.holders)[: part.stripes if self.layout.own_first else None]
                for slot in asked:
                    pieces.setdefault(slot, []).append(len(self.cells))
                self.cells.append(Cell(layer, part, start, stop - start))
        for slot, piece in pieces.items():
            self._tiers[slot].setdefault(layer, []).append(piece)
