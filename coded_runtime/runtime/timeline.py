"""Record what the master and each worker do during a job, as spans of time on tracks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from coded_runtime.runtime.rounds.activity import Listener, RoundLog, pool_status

MOST_ROUND_SPANS = 60_000
"""Beyond this many, only every second round is kept, then every fourth, and so on."""
MOST_TRANSFERS = 20_000

MASTER = -1


class Span(NamedTuple):
    """Something that the master or a worker did, in seconds from the start of the job."""

    slot: int
    """The worker's slot, or ``MASTER``."""
    kind: str
    start: float
    stop: float
    details: dict[str, Any] | None = None


class Timeline(Listener):
    """Keeps the logs of a job's rounds, and turns them into spans when the job is over.

    ``started`` is when the job began, by ``perf_counter``. A simulated job has its own clock.
    """

    def __init__(self, started: float) -> None:
        super().__init__()
        self._origin = self._began = started
        self._kept: list[tuple[int, RoundLog]] = []
        self.rounds, self.stride, self._spans = 0, 1, 0

    def begin(self, backend: Any) -> None:
        self.backend, self._began = backend, backend.now()
        if getattr(backend, "_has_virtual_clock", False):
            self._origin = self._began

    def fold(self, keep_last: bool = True) -> None:
        finished = self.logs[: len(self.logs) - keep_last]
        del self.logs[: len(finished)]
        for offset in range(-self.rounds % self.stride, len(finished), self.stride):
            self._kept.append((self.rounds + offset, finished[offset]))
            self._spans += self._most_spans(finished[offset])
        self.rounds += len(finished)
        while self._spans > MOST_ROUND_SPANS and len(self._kept) > 1:
            self._kept, self.stride = self._kept[::2], 2 * self.stride
            self._spans = sum(self._most_spans(log) for _, log in self._kept)

    def names(self) -> list[str | None]:
        return pool_status(self.backend).names

    def spans(self) -> Iterator[Span]:
        """Yield all that has happened. Call it when the job is over."""
        self.fold(keep_last=False)
        for slot, kind, start, stop, details in self._on_its_clock():
            if stop >= self._origin:
                yield Span(slot, kind, max(start - self._origin, 0.0), stop - self._origin, details)

    def _most_spans(self, log: RoundLog) -> int:
        return int(2 + self.backend.workers + len(log.pieces))

    def _on_its_clock(self) -> Iterator[Span]:
        yield Span(MASTER, "input", self._origin, self._began)
        free, between = self._began, "set-up"
        for number, log in self._kept:
            if log.started is not None:
                yield Span(MASTER, between, free, log.started)
                spans = list(_round(number, log, self.backend.workers))
                yield from spans
                free, between = spans[0].stop, "rounds left out" if self.stride > 1 else "master"
        is_last = self._kept and self._kept[-1][0] == self.rounds - 1
        yield Span(MASTER, "master" if is_last else between, free, self.backend.now())
        for transfer in getattr(self.backend, "_transfers", list)():
            yield Span(transfer.slot, transfer.kind, transfer.start, transfer.stop)
        status = pool_status(self.backend)
        for kind, moments in (("lost", status.deaths), ("joined", status.joins)):
            yield from (Span(slot, kind, moment, moment) for moment, slot in moments)


def _round(number: int, log: RoundLog, workers: int) -> Iterator[Span]:
    """The master's span for a round, and then the workers'."""
    began, details = log.started or 0.0, {"round": number}
    end = began + max((each[1] for each in (*log, *log.pieces)), default=0.0)
    yield Span(MASTER, "round", began, end, details)
    reached = dict.fromkeys(() if log.pieces else range(workers), began)
    for slot, seconds, busy, rows, parity, used in log.pieces:
        kind = "unused" if not used else "parity" if parity else "piece"
        start, reached[slot] = (
            max(reached.get(slot, began), began + seconds - busy),
            began + seconds,
        )
        yield Span(slot, kind, start, reached[slot], details | {"rows": rows})
    for slot, seconds, compute, delay in log:
        if reached.pop(slot, None) is not None and not log.pieces:
            start = began + max(0.0, seconds - compute - delay)
            yield Span(slot, "reply", start, began + seconds, details)
    for slot, since in reached.items() if log or log.pieces else ():
        if since < end:
            yield Span(slot, "late", since, end, details)
