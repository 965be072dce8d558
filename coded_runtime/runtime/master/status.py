"""The state of the workers, as an operator is shown it. Nothing here needs the master's lock."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Sequence
from time import perf_counter
from typing import NamedTuple

from coded_runtime.runtime.master.member import SILENT, Member, Transition
from coded_runtime.runtime.master.shortage import Shortage
from coded_runtime.runtime.rounds.activity import PoolStatus, Stall

_FRESH_SECONDS = 0.3


class Waiting(NamedTuple):
    """What a wait saw at a tick of the master's clock. One that goes on soon renews it."""

    moment: float
    stall: Stall

    @classmethod
    def of(
        cls, needed: int, done: Container[int], able: int, reasons: list[str], shortage: Shortage
    ) -> Waiting:
        """``reasons`` describes the worker in every slot, and ``done`` holds those that replied."""
        missing = tuple(reason for slot, reason in enumerate(reasons) if slot not in done)
        left = shortage.seconds_left if able < needed else math.inf
        received = len(reasons) - len(missing)
        return cls(perf_counter(), Stall(needed, received, missing, shortage.waited, left))


def describe_pool(
    slots: Sequence[Member | None],
    members: Iterable[Member],
    transitions: Iterable[Transition],
    waiting: Waiting | None,
) -> PoolStatus:
    now = perf_counter()
    return PoolStatus(
        names=[member.name if member else None for member in slots],
        states=[_state(member, now) for member in slots],
        spares=tuple(member.name for member in members if member.slot is None),
        deaths=tuple(
            (change.time, change.slot)
            for change in transitions
            if change.event == "vanishes" and change.slot is not None
        ),
        stall=waiting.stall if waiting and now - waiting.moment < _FRESH_SECONDS else None,
    )


def _state(member: Member | None, now: float) -> str:
    """A silent worker is still connected, so it may only be frozen."""
    if member is None:
        return "absent"
    if member.state == "lost":
        return "silent" if member.loss == SILENT else "lost"
    return "silent" if member.confirmed and not member.responsive(now) else member.state
