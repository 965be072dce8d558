"""What each worker has done in some rounds, and what state a backend's workers are in."""

from __future__ import annotations

import contextlib
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, TypeVar

_BATCH_ROUNDS = 64

_Kind = TypeVar("_Kind", bound="Listener")


class Delivery(NamedTuple):
    """A piece that came ``seconds`` into its round, after ``busy_seconds`` of work and delay."""

    slot: int
    seconds: float
    busy_seconds: float
    rows: int
    parity: bool
    used: int
    """How many of the piece's rows the round still lacked."""


class RoundLog(list[tuple[int, float, float, float]]):
    """A round's arrivals as plain tuples, since it has no time to build the named ones."""

    wrong: tuple[int, ...] = ()
    """The slot of each reply that failed its check."""
    pieces: Sequence[Delivery] = ()
    rows: Sequence[int] = ()
    """The rows of each arrival, in a round of whole replies."""
    started: float | None = None
    """When its requests left, on the backend's clock."""


class _Figures(NamedTuple):
    slot: int
    name: str | None
    rounds_used: int
    rounds: int
    """How many rounds there were in all."""
    mean_seconds: float
    longest_seconds: float
    recent_seconds: float
    """The time of the latest reply. All three times are NaN if there was no reply."""
    deaths: int
    """How often the master lost the worker in this slot."""


class WorkerRecord(_Figures):
    """One slot's part in a solve. Only replies that came in time for their round are counted.

    The fields below are no part of the tuple, so that it unpacks as it always has.
    """

    wrong = 0
    """How many of the slot's replies failed their check."""
    rows_used = 0
    """How many rows of the slot's replies and pieces went into a product."""
    piece_rows = 0
    """How many rows it sent in pieces, whether they were used or not."""
    piece_seconds = 0.0
    """How long it took over those, with any injected delay."""
    lost: tuple[str, ...] = ()
    """The names of the workers that were lost in this slot."""
    release: str | None = None
    """The release that the worker runs."""
    newcomer = False
    """Whether the worker took its slot after the solve had begun."""

    def _asdict(self) -> dict[str, Any]:
        added = ("wrong", "rows_used", "release", "newcomer", "piece_rows", "piece_seconds", "lost")
        return super()._asdict() | {name: getattr(self, name) for name in added}

    def _replace(self, **fields: Any) -> Self:
        fields = self._asdict() | fields
        record = type(self)(*(fields.pop(name) for name in self._fields))
        vars(record).update(fields)
        return record

    def __repr__(self) -> str:
        return f"WorkerRecord({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"


class Stall(NamedTuple):
    """A round that has waited for ``seconds``, and still lacks replies."""

    needed: int
    received: int
    missing: tuple[str, ...]
    """In words, each worker that has not replied."""
    seconds: float
    seconds_left: float
    """The seconds until the round fails, which are infinite while enough workers are alive."""


class _Pool(NamedTuple):
    names: list[str | None]
    states: list[str]
    spares: tuple[str, ...] = ()
    deaths: tuple[tuple[float, int], ...] = ()
    """The time and the slot of each recent loss of a worker."""
    stall: Stall | None = None


class PoolStatus(_Pool):
    """A backend's workers. The fields below are no part of the tuple, as in ``WorkerRecord``."""

    releases: tuple[str | None, ...] = ()
    """The release that each slot's worker runs."""
    joins: tuple[tuple[float, int], ...] = ()
    """The time and the slot of each worker that has lately taken a slot."""
    lost: tuple[str, ...] = ()
    """The name of the worker in each of the ``deaths``."""


class Transfer(NamedTuple):
    """A chunk or a block on its way to a worker, between two moments on the backend's clock."""

    slot: int
    start: float
    stop: float
    kind: Literal["read", "copy", "ship", "repair"]
    """A chunk is read for the first time, or as a further copy. The master ships a block.

    Either is a repair if a worker has lost it.
    """


def pool_status(backend: Any) -> PoolStatus:
    """Get a backend's status, from any thread. Without ``status``, its workers never fail."""
    if hasattr(backend, "status"):
        status: PoolStatus = backend.status()
        return status
    return PoolStatus([None] * backend.workers, ["working"] * backend.workers)


@dataclass(slots=True)
class _Sums:
    replies: int = 0
    rounds: int = 0
    last_round: int = 0
    seconds: float = 0.0
    longest: float = 0.0
    recent: float = math.nan
    wrong: int = 0
    rows: int = 0
    piece_rows: int = 0
    piece_seconds: float = 0.0


class Listener(ABC):
    """Is told of the rounds that one thread runs on a backend.

    A round only hands over its log. Those are worked through in batches, which costs far less.
    """

    def __init__(self) -> None:
        self.backend: Any = None
        self.logs: list[RoundLog] = []

    @abstractmethod
    def begin(self, backend: Any) -> None:
        """Start to listen to this backend."""

    @abstractmethod
    def fold(self) -> None:
        """Work through every log but the last, whose round may still be under way."""


class Tally(Listener):
    """Adds up each worker's part in some rounds. Any thread may read it."""

    def __init__(self) -> None:
        super().__init__()
        self._lock, self._rounds = threading.RLock(), 0
        self.describe_job: Callable[[], tuple[str, float]] | None = None
        """For a job of several solves, it gives their progress in words and as a share."""

    @property
    def rounds(self) -> int:
        with self._lock:
            return self._rounds + len(self.logs)

    def begin(self, backend: Any) -> None:
        self._sums, self._started = [_Sums() for _ in range(backend.workers)], backend.now()
        self.backend, self._first_round = backend, self._started

    def fold(self) -> None:
        with self._lock:
            if self.logs and not self._rounds:
                self._first_round = self.logs[0].started or self._started
            finished = self.logs[:-1]
            del self.logs[: len(finished)]
            self._rounds = _add(self._sums, finished, self._rounds)

    def records(self) -> tuple[WorkerRecord, ...]:
        with self._lock:
            self.fold()
            sums = [replace(each) for each in self._sums]
            rounds = _add(sums, self.logs[:], self._rounds)
        status = pool_status(self.backend)
        deaths = [slot for moment, slot in status.deaths if moment >= self._started]
        named = zip(status.deaths, status.lost, strict=False)
        lost = [(slot, name) for (moment, slot), name in named if moment >= self._started]
        # One that has joined in the first quarter of the rounds' time can still be judged.
        early = self._first_round + (self.backend.now() - self._first_round) / 4
        joins = {slot for moment, slot in status.joins if moment > early}
        records, releases = [], dict(enumerate(status.releases))
        for slot, (name, own) in enumerate(zip(status.names, sums, strict=True)):
            times = (own.seconds / own.replies, own.longest) if own.replies else (math.nan,) * 2
            record = WorkerRecord(
                slot, name, own.rounds, rounds, *times, own.recent, deaths.count(slot)
            )
            record.release, record.newcomer = releases.get(slot), slot in joins
            record.wrong, record.rows_used = own.wrong, own.rows
            record.piece_rows, record.piece_seconds = own.piece_rows, own.piece_seconds
            record.lost = tuple(name for at, name in lost if at == slot)
            records.append(record)
        return tuple(records)


def _add(sums: list[_Sums], logs: Iterable[RoundLog], rounds: int) -> int:
    for log in logs:
        rounds += 1
        for slot in log.wrong:
            sums[slot].wrong += 1
        for piece in log.pieces:
            own = sums[piece.slot]
            own.rows += piece.used
            own.piece_rows += piece.rows
            own.piece_seconds += piece.busy_seconds
        for arrival, rows in zip(log, log.rows, strict=False):
            sums[arrival[0]].rows += rows
        for slot, seconds, _, _ in log:
            own = sums[slot]
            own.replies += 1
            own.seconds += seconds
            own.recent = seconds
            if seconds > own.longest:
                own.longest = seconds
            if own.last_round != rounds:  # a worker may be given a second task
                own.last_round = rounds
                own.rounds += 1
    return rounds


class _Listening(threading.local):
    def __init__(self) -> None:
        self.listeners: list[Listener] = []


_listening = _Listening()


@contextlib.contextmanager
def listening(listener: _Kind, backend: Any = None) -> Iterator[_Kind]:
    """Hear this thread's rounds on ``backend``; without one, on the next that is announced."""
    listeners = _listening.listeners
    if backend is not None:
        listener.begin(backend)
    listeners.append(listener)
    try:
        yield listener
    finally:
        listeners.remove(listener)


def tallying(
    backend: Any = None, earlier: Iterable[RoundLog] = ()
) -> contextlib.AbstractContextManager[Tally]:
    """Count this thread's rounds, as ``listening`` hears them, along with some ``earlier`` ones."""
    tally = Tally()
    tally.logs += earlier
    return listening(tally, backend)


@contextlib.contextmanager
def untallied() -> Iterator[None]:
    """Keep some rounds out of every count, since they only measure the workers."""
    listeners = _listening.listeners
    _listening.listeners = [each for each in listeners if not isinstance(each, Tally)]
    try:
        yield
    finally:
        _listening.listeners = listeners


def announce(backend: Any) -> None:
    """Tell this thread's listeners that a solve is about to use ``backend``."""
    for listener in _listening.listeners:
        if listener.backend is None:
            listener.begin(backend)


def announce_progress(describe: Callable[[], tuple[str, float]]) -> None:
    """Give this thread's tallies a way to say how far a job of several solves has come."""
    for listener in _listening.listeners:
        if isinstance(listener, Tally):
            listener.describe_job = describe


def count_round(backend: Any, log: RoundLog) -> None:
    for listener in _listening.listeners:
        if listener.backend is backend:
            listener.logs.append(log)
            if len(listener.logs) > _BATCH_ROUNDS:
                listener.fold()
