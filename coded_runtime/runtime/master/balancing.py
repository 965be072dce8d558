"""Choose which of its holders does each chunk in a round, so that all workers end together."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Sequence

_CHAINS_PER_WORKER = 8


def first_holders(
    holders: Sequence[Sequence[int]], lines: Sequence[int], speeds: Sequence[float]
) -> list[int]:
    """Give each chunk one of its ``holders``. A worker's time is its lines over its speed."""
    firsts, loads = [each[0] for each in holders], Counter[int]()
    for slot, count in zip(firsts, lines, strict=True):
        loads[slot] += count

    def time(slot: int, more: int = 0) -> float:
        return (loads[slot] + more) / speeds[slot]

    def move(number: int, slot: int) -> None:
        loads.update({slot: lines[number], firsts[number]: -lines[number]})
        firsts[number] = slot

    def relieve_busiest() -> bool:
        """Pass chunks along a chain of workers, from the busiest to one that has room."""
        own: dict[int, list[int]] = {}
        for number, slot in enumerate(firsts):
            own.setdefault(slot, []).append(number)
        limit = time(busiest := max(own, key=time))
        taken, queue = {busiest: -1}, deque([busiest])
        while queue:
            gained = 0 if (giver := queue.popleft()) == busiest else lines[taken[giver]]
            for number in own.get(giver, ()):
                if gained > lines[number] and time(giver, gained - lines[number]) >= limit:
                    continue
                for taker in (slot for slot in holders[number] if slot not in taken):
                    taken[taker] = number
                    if time(taker, lines[number]) < limit:
                        while taker != busiest:
                            giver = firsts[taken[taker]]
                            move(taken[taker], taker)
                            taker = giver
                        return True
                    queue.append(taker)
        return False

    moved = True
    while moved:
        moved = False
        for number, slots in enumerate(holders):
            other = min(slots, key=lambda slot: time(slot, lines[number]))
            if time(other, lines[number]) < time(firsts[number]):
                move(number, other)
                moved = True
    for _ in range(_CHAINS_PER_WORKER * min(len(loads), 32)):
        if not relieve_busiest():
            break
    return firsts
