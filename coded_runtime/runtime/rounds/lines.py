"""A round that fetches some stored lines themselves, such as a working set's columns.

Each line is asked of the worker that holds it unchanged. If that one is late, absent or wrong, the
other holders of its group send their rows at the same place, and the line is decoded from those.
"""

from __future__ import annotations

import bisect
import math
import statistics
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coded_runtime.arrays import Array, Indices
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY, solve
from coded_runtime.coding.mixing import mix
from coded_runtime.runtime.rounds.collector import Collector
from coded_runtime.runtime.wire.codec import ProtocolError
from coded_runtime.runtime.wire.messages import ENTRIES, LINES
from coded_runtime.runtime.wire.segments import unpack_lines
from coded_runtime.store.checks import Checks
from coded_runtime.store.packings.compressed import Compressed
from coded_runtime.store.placement import Chunk, Group, Placement

_VALUES_PER_PIECE, _GATHERED_SHARE = 1 << 17, 8
_FIRST_PATIENCE_SECONDS, _LEAST_PATIENCE_SECONDS = 0.5, 0.02
_OVERDUE = 4.0  # times as long as a typical piece has taken in this round


@dataclass
class _Place:
    """One row of every chunk of a group."""

    group: Group
    row: int
    wanted: set[int] = field(default_factory=set)
    """The numbers of the stripes whose line here is still missing."""
    sent: dict[int, Any] = field(default_factory=dict)
    """The rows that have come, by slot."""

    def line(self, number: int) -> int:
        return int(self.group.stripes[number].start) + self.row

    def block_row(self, slot: int) -> int:
        return self.group.part.holders[slot][1] + self.row


class LineCollector(Collector):
    """It is fed like a ``PieceCollector``, and ends with a row in ``found`` for each line.

    ``are_true(lines, rows)`` judges rows by what is known of those lines. A line that is decoded
    but fails that test is given up, and is then missing from ``found``. With ``places``, only those
    entries of each line are fetched.
    """

    in_pieces = True

    def __init__(
        self,
        placement: Placement,
        lines: Indices,
        are_true: Callable[[Indices, Any], bool],
        places: Indices | None = None,
    ) -> None:
        workers, every = placement.workers, [each for block in placement.packings for each in block]
        values = np.zeros(1) if places is None else places.astype(np.float64)
        super().__init__(Checks.none(workers), values, 0, len(placement.input_starts))
        self.work = LINES if places is None else ENTRIES, 1
        self.found: dict[int, Any] = {}
        self.changed: set[int] = set()
        self.paced, self.wake = False, 0.0
        self._are_true, self._width = are_true, placement.columns if places is None else len(places)
        self._sparse = any(isinstance(each, Compressed) for each in every)
        entries = max(sum(p.entries for p in every) // sum(p.shape[0] for p in every), 1)
        # A worker gathers whole lines, before it picks out their entries.
        entries = entries if places is None else max(len(places), entries // _GATHERED_SHARE)
        self._rows_per_piece = max(_VALUES_PER_PIECE // entries, 1)
        self._places: list[dict[int, _Place]] = [{} for _ in range(workers)]
        """For each slot, the places that it has a share of, by their rows in its block."""
        self._queues: list[list[list[int]]] = [[] for _ in range(workers)]
        self._heard, self._piece_seconds = [0.0] * workers, list[float]()
        self._open = _locate(placement, lines)
        for place in self._open:
            for slot in place.group.part.holders:
                self._places[slot][place.block_row(slot)] = place
        for slot in range(workers):
            self._ask(slot, [place for place in self._open if slot in _owners(place)], 0.0)

    @property
    def is_done(self) -> bool:
        return not self._open

    def pieces(self, slot: int) -> list[list[int]]:
        """What a worker has still to send, as the wire gives it."""
        return [[end for row in piece for end in (row, row + 1)] for piece in self._queues[slot]]

    def idle(self) -> list[int]:
        return [slot for slot, queue in enumerate(self._queues) if not queue]

    def asked(self, slot: int, now: float) -> None:
        """The worker has just been sent all its pieces, and starts on the first."""
        self._heard[slot] = now
        self.changed.discard(slot)

    def take_piece(
        self, slot: int, spans: Sequence[int], values: Array, now: float, *times: float
    ) -> bool:
        """Take some rows of a block. False if one that holds a line unchanged is wrong."""
        rows = list(spans[::2])
        single = list(spans[1::2]) == [row + 1 for row in rows]
        if not single or any(row not in self._places[slot] for row in rows):
            raise ProtocolError("its piece has rows that were not asked for")
        sent = unpack_lines(values, len(rows), self._width, self._sparse)
        places = [self._places[slot][row] for row in rows]
        lines = [_unchanged_line(place, slot) for place in places]
        plain = [at for at, line in enumerate(lines) if line is not None]
        if plain and not self._are_true(np.array([lines[at] for at in plain]), sent[plain]):
            self.log.wrong += (slot,)
            self.wake = now
            return False
        self._piece_seconds.append(now - self._heard[slot])
        self._heard[slot] = now
        left = ([row for row in piece if row not in rows] for piece in self._queues[slot])
        self._queues[slot] = list(filter(None, left))
        for at, place in enumerate(places):
            place.sent[slot] = sent[at : at + 1]
            self._resolve(place)
        self._open = [place for place in self._open if place.wanted]
        if not self._open:
            self.reached, self.wake = len(self._queues), math.inf
            self.changed.update(slot for slot, queue in enumerate(self._queues) if queue)
            self._queues = [[] for _ in self._queues]
        return True

    def advance(self, now: float, absent: Collection[int], has_parities: bool = True) -> float:
        """Ask the other holders for whatever a late or absent worker owes.

        It returns the seconds that the round is about to lose for want of its parities.
        """
        if not self._open:
            return 0.0
        patience = _FIRST_PATIENCE_SECONDS
        if self._piece_seconds:
            patience = _OVERDUE * statistics.median(self._piece_seconds) + _LEAST_PATIENCE_SECONDS
        late = {
            slot
            for slot, queue in enumerate(self._queues)
            if slot in absent or (queue and now - self._heard[slot] > patience)
        }
        self.wake = now + min(patience / 4, _LEAST_PATIENCE_SECONDS)
        stuck = [place for place in self._open if late.intersection(_owners(place))]
        if stuck and not has_parities:
            return self.wake - now
        for slot in set(range(len(self._queues))) - late if stuck else ():
            self._ask(slot, [place for place in stuck if slot in place.group.part.holders], now)
        return 0.0

    def prospects(self, count: int, absent: Collection[int]) -> tuple[int, int]:
        def can_be_had(place: _Place) -> bool:
            part = place.group.part
            able = {slot for slot in part.holders if slot in place.sent or slot not in absent}
            return able.issuperset(_owners(place)) or len(able) >= part.stripes

        able = len(self._queues) - len(absent)
        return (able if all(map(can_be_had, self._open)) else able + 1), able

    def may_overflow(self) -> bool:
        return False

    def _ask(self, slot: int, places: Sequence[_Place], now: float) -> None:
        queue = self._queues[slot]
        asked = {row for piece in queue for row in piece}
        unsent = (place.block_row(slot) for place in places if slot not in place.sent)
        if rows := sorted(set(unsent) - asked):
            self._heard[slot] = self._heard[slot] if queue else now
            size = self._rows_per_piece
            queue += [rows[at : at + size] for at in range(0, len(rows), size)]
            self.changed.add(slot)

    def _resolve(self, place: _Place) -> None:
        part = place.group.part
        for slot, row in place.sent.items():
            if (line := _unchanged_line(place, slot)) is not None:
                for number in [n for n in place.wanted if place.line(n) == line]:
                    self.found[line] = row
                    place.wanted.remove(number)
        if not place.wanted or len(place.sent) < part.stripes:
            return
        solution, numbers = solve(part, place.sent), sorted(place.wanted)
        place.wanted.clear()
        if solution.amplification <= WANT_ANOTHER_REPLY and not self._sparse:
            weights = solution.weights(part, [list(part.holders)[number] for number in numbers])
            rows = mix(weights, np.array([place.sent[slot] for slot in solution.sources]))
            for line, row in zip(map(place.line, numbers), rows, strict=True):
                if self._are_true(np.array([line]), row):
                    self.found[line] = row


def _locate(placement: Placement, lines: Indices) -> list[_Place]:
    stripes = sorted(
        (
            (stripe.start, number, group)
            for group in placement.groups
            for number, stripe in enumerate(group.stripes)
            if stripe.start < stripe.stop
        ),
        key=lambda each: each[0],
    )
    starts, places = [start for start, _, _ in stripes], dict[tuple[Group, int], _Place]()
    for line in lines.tolist():
        start, number, group = stripes[bisect.bisect_right(starts, line) - 1]
        places.setdefault((group, line - start), _Place(group, line - start)).wanted.add(number)
    return list(places.values())


def _owners(place: _Place) -> list[int]:
    """The slots that hold the missing lines of a place as stripes."""
    holders = list(place.group.part.holders)
    return [holders[number] for number in place.wanted]


def _unchanged_line(place: _Place, slot: int) -> int | None:
    """The line that a slot's row at this place is, or None if it is a mixture."""
    lines = Chunk(place.group, place.group.part.holders[slot][0]).lines
    return None if lines is None else int(lines.start) + place.row
