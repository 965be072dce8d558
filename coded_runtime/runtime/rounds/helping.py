"""Which parities an idle worker should start: only those that would come before what they replace.

Workers may share cores, so a parity that does not help takes time from a worker that does.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
import statistics
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from coded_runtime.runtime.rounds.grid import ON_TIME, Piece, PieceGrid

_PATIENCE = 2.5  # times what a typical worker has waited for a core in this round


@dataclass(slots=True)
class WorkerProgress:
    """What one worker has shown in this round."""

    queue: list[Piece]
    """The pieces that the worker has still to send. The first is under way."""
    speed: float
    """The worker's speed in earlier rounds, divided by the median speed."""
    since: float = 0.0
    """When the worker began the piece that is under way."""
    rows: int = 0
    busy: float = 0.0
    """The seconds that the worker took for the ``rows`` that it has sent."""
    lost: float = 0.0
    """The part of ``busy`` in which the worker had to wait for a core."""
    compute: float = 0.0
    delay: float = 0.0


class Help(NamedTuple):
    asked: dict[int, list[int]]
    """For some idle workers, the cells to send next."""
    relieved: dict[int, set[int]]
    """For some busy workers, the cells that they have not begun and can now leave out."""


def choose_help(
    grid: PieceGrid,
    workers: Mapping[int, WorkerProgress],
    senders: Sequence[Collection[int]],
    open_cells: Collection[int],
    now: float,
    margin: float,
) -> Help:
    """Choose the cells that idle workers send next, and those that busy ones can leave out.

    ``workers`` are those that can reply, and ``senders`` have sent their share of each cell. It
    plays the rest of the round through. Each worker, as it comes free, takes the cell that would
    otherwise end last, if it can end that ``margin`` seconds sooner. So helpers work from the back
    of a slow worker's rows, and meet it in the middle.
    """
    cells, shown = grid.cells, [w.busy / w.rows for w in workers.values() if w.rows]
    usual = min(shown, default=grid.cut.row_seconds)
    # Where workers queue for cores, their order is mostly luck, and evens out as the first finish.
    lost = [worker.lost for worker in workers.values() if worker.rows]
    patience = _PATIENCE * statistics.median_low(lost or [0.0])
    due: dict[int, list[tuple[float, int]]] = {number: [] for number in open_cells}
    queued = {slot: set(itertools.chain(*worker.queue)) for slot, worker in workers.items()}
    clocks, paces = [], {}
    for slot, worker in workers.items():
        clock, paces[slot] = _outlook(grid, worker, usual, now)
        for place, piece in enumerate(worker.queue):
            wanted = [number for number in piece if number in due]
            clock += paces[slot] * grid.rows(wanted) if place else 0.0
            for number in wanted:
                bisect.insort(due[number], (clock - patience * (worker.speed >= ON_TIME), slot))
        clocks.append((clock, slot))

    def end(number: int) -> float:
        lacking = cells[number].part.stripes - len(senders[number])
        return due[number][lacking - 1][0] if lacking <= len(due[number]) else math.inf

    latest_first = sorted(
        due, key=lambda number: (end(number), -cells[number].layer, number), reverse=True
    )

    def spare_cells(slot: int) -> Iterator[int]:
        for number in latest_first:
            if slot in cells[number].part.holders and not (
                number in queued[slot] or slot in senders[number]
            ):
                yield number

    choices = {slot: spare_cells(slot) for slot in workers}
    plan = Help({}, {})
    heapq.heapify(clocks)
    while clocks:
        clock, slot = heapq.heappop(clocks)
        for number in choices[slot]:
            if (done := clock + paces[slot] * cells[number].rows) + margin <= end(number):
                bisect.insort(due[number], (done, slot))
                heapq.heappush(clocks, (done, slot))
                if not workers[slot].queue:  # the others are asked when they do come free
                    plan.asked.setdefault(slot, []).append(number)
                break
    for number in {number for numbers in plan.asked.values() for number in numbers}:
        lacking = cells[number].part.stripes - len(senders[number])
        if all(
            number in plan.asked.get(s, ()) or number in queued[s] for _, s in due[number][:lacking]
        ):
            for _, slot in due[number][lacking:]:
                if number in queued[slot] and number not in workers[slot].queue[0]:
                    plan.relieved.setdefault(slot, set()).add(number)
    return plan


def _outlook(
    grid: PieceGrid, worker: WorkerProgress, usual: float, now: float
) -> tuple[float, float]:
    """Predict when a worker's current piece will come, and the seconds for each row after it.

    A piece that is overdue is expected to take as long again as it is late.
    """
    pace = worker.busy / worker.rows if worker.rows else usual
    if not worker.queue:
        return now, pace
    rows, running = grid.rows(worker.queue[0]), now - worker.since
    pace_so_far = (worker.busy + running) / (worker.rows + rows)
    return now + abs(running - pace * rows), max(pace, pace_so_far)
