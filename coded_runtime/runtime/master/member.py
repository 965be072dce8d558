"""What the master knows of one worker, and the states that a worker goes through."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from coded_runtime.runtime.wire.messages import (
    CHUNKS,
    FETCHES,
    HEARTBEAT_SECONDS,
    PACKINGS,
    PIECES,
    READS,
    RELEASE,
    SUMS,
)

QUIET_SECONDS = 4 * HEARTBEAT_SECONDS
"""After this much silence nothing waits for a worker, though it keeps its slot."""
MOST_STRIKES, STRIKE_REQUESTS = 3, 1000
"""MOST_STRIKES wrong replies within STRIKE_REQUESTS requests cost a worker its slot."""
SILENT = "has stopped sending heartbeats"

State: TypeAlias = Literal[
    "new", "spare", "faulty spare", "joining", "working", "faulty", "lost", "gone"
]
Event: TypeAlias = Literal[
    "arrives", "gets a slot", "confirms", "fails", "recovers", "restarts",
    "vanishes", "leaves", "returns", "is replaced", "is dismissed",
]  # fmt: skip

# An event that a state does not list leaves it as it is. "is dismissed" leads to "gone" from any.
TRANSITIONS: dict[State, dict[Event, State]] = {
    "new": {"arrives": "spare"},
    "spare": {"gets a slot": "joining", "vanishes": "gone", "leaves": "gone"},
    "faulty spare": {"gets a slot": "joining", "vanishes": "gone", "leaves": "gone"},
    # A joining worker has a slot, but what it reports may still concern an earlier one.
    "joining": {
        "confirms": "working", "restarts": "joining", "vanishes": "lost", "leaves": "lost",
        "is replaced": "spare",
    },
    "working": {
        "fails": "faulty", "restarts": "joining", "vanishes": "lost", "leaves": "lost",
        "is replaced": "spare",
    },
    # A faulty worker sends heartbeats, but no valid answer.
    "faulty": {
        "recovers": "working", "restarts": "joining", "vanishes": "lost", "leaves": "lost",
        "is replaced": "faulty spare",
    },
    # A lost worker keeps its slot, and so its blocks, until another worker is there to take it.
    "lost": {"returns": "joining", "is replaced": "gone"},
    "gone": {},
}  # fmt: skip


class Transition(NamedTuple):
    """A change of one worker's state, at ``time`` on the clock of ``cluster.now()``."""

    time: float
    name: str
    slot: int | None
    before: State
    event: Event
    after: State


@dataclass(slots=True)
class Work:
    """What a worker has done in the present period of the ``SpeedWatch``."""

    asked: int = 0
    in_time: int = 0
    rows: int = 0
    busy_seconds: float = 0.0
    last_counted: int = 0
    """The last request that it was in time for, which may have several pieces."""

    def add(self, request: int, rows: int, seconds: float) -> None:
        self.in_time += request != self.last_counted
        self.last_counted = request
        self.rows += rows
        self.busy_seconds += seconds


@dataclass(eq=False, slots=True)
class Member:
    """A worker process that has introduced itself. Only the roster sets its state and slot."""

    token: str
    name: str
    route: bytes
    last_heard: float
    state: State = "new"
    slot: int | None = None
    loss: str = ""
    """How the worker last vanished, in words."""
    last_fault: str = ""
    serial: int = 0
    """The serial number of the last Assignment sent to the worker."""
    slot_serial: int = 0
    """The serial number of the first Assignment that gave the worker its slot."""
    ready: set[int] = field(default_factory=set)
    """The ids of the matrices whose block the worker holds whole."""
    last_request: int = 0
    last_reply: int = 0
    request_serial: int = 0
    in_flight: int = 0
    strikes: list[int] = field(default_factory=list)
    """The requests to which the worker has lately given a wrong reply."""
    work: Work = field(default_factory=Work)
    rounds_in_time: int = 0
    """Those of earlier periods."""
    speed: float = 1.0
    """Below 1 if the worker has stayed slow."""
    slow_since: float | None = None
    judged_at: float = 0.0
    leaving: bool = False
    """Whether the worker has asked to go."""
    retiring: bool = False
    """Whether a spare is to take its slot, as soon as the others can do without it."""

    def __str__(self) -> str:
        return f"{'spare' if self.slot is None else f'worker {self.slot}'} ({self.name})"

    @property
    def confirmed(self) -> bool:
        return self.state in ("working", "faulty")

    @property
    def banned(self) -> bool:
        """Whether the worker has been wrong so often that it gets no more blocks or requests."""
        return len(self.strikes) >= MOST_STRIKES

    @property
    def takes_pieces(self) -> bool:
        return PIECES in self.token

    @property
    def takes_sums(self) -> bool:
        return SUMS in self.token

    @property
    def takes_packings(self) -> bool:
        return PACKINGS in self.token

    @property
    def fetches_lines(self) -> bool:
        return FETCHES in self.token

    @property
    def reads_sources(self) -> bool:
        return READS in self.token

    @property
    def takes_chunks(self) -> bool:
        return CHUNKS in self.token

    @property
    def release(self) -> str:
        return self.token.partition(RELEASE)[2].partition(";")[0][:40] or "0.1.0"

    def responsive(self, now: float) -> bool:
        return self.confirmed and now - self.last_heard <= QUIET_SECONDS

    def acknowledge(self, request: int) -> None:
        """Note that the worker has read every request up to this one, which bounds those left."""
        if (left := self.last_request - request) < self.in_flight:
            self.in_flight = left if left > 0 else 0
