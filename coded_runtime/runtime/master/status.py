"""How long the master waits for missing workers, and what an operator is shown meanwhile.

Nothing here needs the master's lock.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

from coded_runtime.errors import TOO_FEW_TRUE, WorkersLostError
from coded_runtime.runtime.master.member import SILENT, Member, Transition
from coded_runtime.runtime.rounds.activity import PoolStatus, Stall

_FRESH_SECONDS = 0.3
_NAMED_AT_MOST = 8


class WaitTimer:
    """Adds up the time spent short of workers during one wait.

    It never starts again from zero, so a worker that keeps dying cannot hold the master for ever.
    """

    def __init__(self, seconds: float, now: float) -> None:
        self._seconds = seconds
        self._spent = 0.0
        self._first_check = self._last_check = now

    @property
    def waited(self) -> float:
        return self._last_check - self._first_check

    @property
    def seconds_left(self) -> float:
        return self._seconds - self._spent

    def check(
        self, now: float, needed: int, able: int, missing: Sequence[str], wrong: bool = False
    ) -> None:
        """Raise WorkersLostError once ``able`` has been below ``needed`` for too long."""
        elapsed, self._last_check = now - self._last_check, now
        if able >= needed:
            return
        self._spent += elapsed
        if self._spent > self._seconds:
            problem = f"needed {needed} workers but had only {able} for {self._seconds:g} s"
            raise workers_lost(f"{TOO_FEW_TRUE}: it {problem}" if wrong else problem, missing)


def workers_lost(problem: str, missing: Sequence[str]) -> WorkersLostError:
    """The error for ``problem``, naming the missing workers."""
    named = "; ".join(missing[:_NAMED_AT_MOST])
    others = len(missing) - _NAMED_AT_MOST
    more = f"; and {others} more" if others > 0 else ""
    return WorkersLostError(f"{problem}: {named}{more}", missing)


class Waiting(NamedTuple):
    """What a waiting round lacked at a tick of the master's clock. Each tick renews it."""

    moment: float
    stall: Stall

    @classmethod
    def of(
        cls, needed: int, done: Container[int], able: int, reasons: list[str], timer: WaitTimer
    ) -> Waiting:
        """Describe a wait. ``reasons`` has each slot's state, and ``done`` those that replied."""
        missing = tuple(reason for slot, reason in enumerate(reasons) if slot not in done)
        left = timer.seconds_left if able < needed else math.inf
        received = len(reasons) - len(missing)
        return cls(perf_counter(), Stall(needed, received, missing, timer.waited, left))


def describe_pool(
    slots: Sequence[Member | None],
    members: Iterable[Member],
    transitions: Iterable[Transition],
    waiting: Waiting | None,
) -> PoolStatus:
    now, transitions = perf_counter(), list(transitions)
    losses = [c for c in transitions if c.event == "vanishes" and c.slot is not None]
    status = PoolStatus(
        names=[member.name if member else None for member in slots],
        states=[_state(member, now) for member in slots],
        spares=tuple(member.name for member in members if member.slot is None),
        deaths=tuple((change.time, change.slot or 0) for change in losses),
        stall=waiting.stall if waiting and now - waiting.moment < _FRESH_SECONDS else None,
    )
    status.releases = tuple(member.release if member else None for member in slots)
    status.lost = tuple(change.name for change in losses)
    status.joins = tuple((c.time, c.slot or 0) for c in transitions if c.event == "gets a slot")
    return status


def describe_worker(slot: int | None, member: Member | None, chunks: int) -> dict[str, Any]:
    """A slot or a spare, as ``coded-runtime status`` and the metrics show it."""
    now = perf_counter()
    return {
        "slot": slot,
        "name": member and member.name,
        "state": "spare" if slot is None else _state(member, now),
        "release": member and member.release,
        "chunks": chunks,
        "rounds_in_time": member.rounds_in_time + member.work.in_time if member else 0,
        "speed": member and member.speed,
        "silent_seconds": member and now - member.last_heard,
    }


def _state(member: Member | None, now: float) -> str:
    """Name a worker's state. A silent worker is still connected, so it may only be frozen."""
    if member is None:
        return "absent"
    if member.leaving:
        return "leaving" if member.confirmed else "absent"
    if member.state == "lost":
        return "silent" if member.loss == SILENT else "lost"
    return "silent" if member.confirmed and not member.responsive(now) else member.state
