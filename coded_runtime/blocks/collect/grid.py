"""How a round is cut into pieces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from coded_runtime.coding.layout import Layout
from coded_runtime.coding.placement import Part
from coded_runtime.delays.models import DelayModel

Piece: TypeAlias = list[int]
"""The cells whose shares a worker sends in one message, by their rising numbers."""

_MOST_TIERS = 16
# In messages: the work that pays for a round in pieces, and how long a piece should take. Injected
# delays leave the cores idle, so there the messages themselves slow nobody down.
_WORTH_PIECES, _COMPUTED_PIECE, _DELAYED_PIECE = 1.5, 30, 8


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

    def tiers(self, rows: float, entries: float, spare: float) -> int:
        """Pieces for a worker's rows, but for the share ``spare``. 0 stands for a whole reply."""
        delayed, computed = self.row * rows + self.request, self.entry * entries
        if not spare * (delayed + computed) > _WORTH_PIECES * self.message:
            return 0
        own = (1 - spare) * (delayed / _DELAYED_PIECE + computed / _COMPUTED_PIECE)
        return (
            _MOST_TIERS if own >= _MOST_TIERS * self.message else max(1, round(own / self.message))
        )


class Cell(NamedTuple):
    """The same few rows of each share of a part. Any ``part.stripes`` shares give the rest."""

    layer: int
    part: Part
    start: int
    rows: int

    def span(self, slot: int) -> tuple[int, int]:
        """Its rows in a holder's block."""
        first = self.part.holders[slot][1] + self.start
        return first, first + self.rows

    def is_plain(self, slot: int) -> bool:
        return self.part.holders[slot][0] < self.part.stripes


class Grid:
    """The cells of the first ``level`` layers, and the pieces that each worker starts with.

    A piece has one tier of cells, one from each of a worker's groups. What a slow worker leaves
    undone is thus spread over all its groups, whose parities are on different workers.
    """

    def __init__(self, layout: Layout, level: int, tiers: int, row_seconds: float) -> None:
        self.layout, self.level, self.row_seconds = layout, level, row_seconds
        self.cells: list[Cell] = []
        self.opening: list[list[Piece]] = [[] for _ in range(layout.workers)]
        self.by_layer: dict[int, range] = {}
        layers = {i: parts for i, parts in enumerate(layout.layers[:level]) if parts}
        sizes = {
            i: sum(part.height * part.stripes for part in parts) for i, parts in layers.items()
        }
        for index, parts in layers.items():
            first = len(self.cells)
            count = math.ceil(tiers * sizes[index] / sum(sizes.values()))
            for tier in range(count):
                self._add_tier(index, parts, tier, count)
            self.by_layer[index] = range(first, len(self.cells))
        self.numbers: list[dict[tuple[int, int], int]] = [{} for _ in self.opening]
        """For each slot, the number of the cell at each of its spans."""
        for number, cell in enumerate(self.cells):
            for slot in cell.part.holders:
                self.numbers[slot][cell.span(slot)] = number

    def spans(self, slot: int, piece: Piece) -> list[int]:
        """A piece as the wire gives it."""
        return list(itertools.chain.from_iterable(sorted(self.cells[c].span(slot) for c in piece)))

    def rows(self, piece: Iterable[int]) -> int:
        return sum(self.cells[number].rows for number in piece)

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
            self.opening[slot].append(piece)
