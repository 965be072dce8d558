"""Which parities an idle worker should start: only those that would come before what they replace.

Workers may share cores, so a parity that does not help takes time from a worker that does.
"""

from __future__ import annotations

import bisect
import heapq
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from coded_runtime.blocks.collect.grid import Grid, Piece


@dataclass(slots=True)
class Progress:
    """What one worker has shown in this round."""

    queue: list[Piece]
    """The first of them is under way."""
    since: float = 0.0
    """When it began that one."""
    rows: int = 0
    busy: float = 0.0
    """The seconds that those rows took."""
    compute: float = 0.0
    delay: float = 0.0


def choose_help(
    grid: Grid,
    workers: Mapping[int, Progress],
    senders: Sequence[Collection[int]],
    open_cells: Collection[int],
    now: float,
    margin: float,
) -> dict[int, list[int]]:
    """For each idle worker, the cells to send next. ``workers`` are those that can reply.

    It plays the rest of the round through. Each worker, as it comes free, takes the cell that would
    otherwise end last, if it can end that ``margin`` seconds sooner. So helpers work from the back
    of a slow worker's rows, and meet it in the middle.
    """
    cells, shown = grid.cells, [w.busy / w.rows for w in workers.values() if w.rows]
    usual = min(shown, default=grid.row_seconds)
    due: dict[int, list[float]] = {number: [] for number in open_cells}
    clocks, paces = [], {}
    for slot, worker in workers.items():
        clock, paces[slot] = _outlook(grid, worker, usual, now)
        for place, piece in enumerate(worker.queue):
            wanted = [number for number in piece if number in due]
            clock += paces[slot] * grid.rows(wanted) if place else 0.0
            for number in wanted:
                bisect.insort(due[number], clock)
        clocks.append((clock, slot))

    def end(number: int) -> float:
        lacking = cells[number].part.stripes - len(senders[number])
        return due[number][lacking - 1] if lacking <= len(due[number]) else math.inf

    latest_first = sorted(
        due, key=lambda number: (end(number), -cells[number].layer, number), reverse=True
    )

    def spare_cells(slot: int) -> Iterator[int]:
        asked = {number for piece in workers[slot].queue for number in piece}
        for number in latest_first:
            if slot in cells[number].part.holders and not (
                number in asked or slot in senders[number]
            ):
                yield number

    choices = {slot: spare_cells(slot) for slot in workers}
    chosen: dict[int, list[int]] = {slot: [] for slot, w in workers.items() if not w.queue}
    heapq.heapify(clocks)
    while clocks:
        clock, slot = heapq.heappop(clocks)
        for number in choices[slot]:
            if (done := clock + paces[slot] * cells[number].rows) + margin <= end(number):
                bisect.insort(due[number], done)
                chosen.get(slot, []).append(number)
                heapq.heappush(clocks, (done, slot))
                break
    return {slot: numbers for slot, numbers in chosen.items() if numbers}


def _outlook(grid: Grid, worker: Progress, usual: float, now: float) -> tuple[float, float]:
    """When the piece under way will come, and the seconds for each row after it.

    A piece that is overdue is expected to take as long again as it is late.
    """
    pace = worker.busy / worker.rows if worker.rows else usual
    if not worker.queue:
        return now, pace
    rows, running = grid.rows(worker.queue[0]), now - worker.since
    pace_so_far = (worker.busy + running) / (worker.rows + rows)
    return now + abs(running - pace * rows), max(pace, pace_so_far)
