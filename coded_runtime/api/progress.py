"""What an operator sees during a solve.

On standard error, a terminal gets a live table of the workers, and a pipe gets a line every few
seconds. A notebook gets the table under its cell. Another thread draws them all, so they go on
while a round is stalled.
"""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

from coded_runtime.fit.driver import Controls
from coded_runtime.fit.result import Progress
from coded_runtime.runtime.rounds.activity import PoolStatus, Stall, Tally, pool_status, tallying
from coded_runtime.runtime.rounds.stragglers import name_faulty, name_stragglers
from coded_runtime.store.sources.progress import reading_progress
from coded_runtime.views import duration, html_text, printable

LINE_SECONDS = 5.0
STALL_SECONDS = 1.0

_REDRAW_SECONDS = 0.5  # drawing takes time from the rounds
_BAR_WIDTH = 24
_MOST_ROWS = 12
_MOST_NAMED = 4


class View:
    """The progress of a solve, as a table or as a line.

    The solve only hands over its latest progress. Everything else is computed when it is drawn.
    """

    def __init__(self, label: str, tol: float, tally: Tally) -> None:
        self._label, self._tally, self._started = label, tally, time.monotonic()
        self._goal = math.log(tol if tol > 0 else 1e-16)
        self._latest: Progress | None = None
        self._first_gap = 0.0
        self._pass: tuple[str, float] | None = None

    def note(self, progress: Progress) -> None:
        self._latest, self._pass = progress, None
        if not self._first_gap and progress.gap and progress.gap < math.inf:
            self._first_gap = progress.gap

    def note_pass(self, what: str, share: float) -> None:
        """Record what share of a pass over a large matrix is done."""
        self._pass = (printable(what), share) if share < 1 else None

    def table(self) -> list[str]:
        filled = round(_BAR_WIDTH * self._done())
        lines = [f"{self._label} [{'#' * filled:.<{_BAR_WIDTH}}] {self._progress()}"]
        if (status := self._status()) is None:
            return lines
        records = self._tally.records()
        worst = sorted(
            records,
            key=lambda r: (
                status.states[r.slot] == "working",
                r.rows_used,
                r.rounds_used,
                -r.mean_seconds,
            ),
        )
        row = "{:>6}  {:<18.18}  {:<7}  {:>14}  {:>8}  {:>8}  {:>5}".format
        lines.append(row("worker", "name", "state", "replies used", "recent", "longest", "rows"))
        rows = sum(record.rows_used for record in records)
        for r in sorted(worst[:_MOST_ROWS]):
            who = r.slot, printable(r.name or "-"), status.states[r.slot]
            times = duration(r.recent_seconds), duration(r.longest_seconds)
            share = f"{r.rows_used / rows:.0%}" if rows else "-"
            lines.append(row(*who, f"{r.rounds_used} of {r.rounds}", *times, share))
        if others := len(worst[_MOST_ROWS:]):
            lines.append(f"and {others} more, which do no worse")
        return lines + name_faulty(records)[:_MOST_NAMED] + _remarks(status)

    def line(self) -> str:
        stamp = datetime.now().astimezone().isoformat(timespec="seconds")
        parts = [f"{stamp} {self._label}: {self._progress()}"]
        if (status := self._status()) is not None:
            parts.append(f"{status.states.count('working')} of {len(status.states)} workers up")
            records = self._tally.records()
            parts += (
                _remarks(status) + (name_faulty(records) + name_stragglers(records))[:_MOST_NAMED]
            )
        return "; ".join(parts)

    @property
    def stalled(self) -> bool:
        return (status := self._status()) is not None and _long_stall(status) is not None

    def _status(self) -> PoolStatus | None:
        return None if self._tally.backend is None else pool_status(self._tally.backend)

    def _progress(self) -> str:
        elapsed, latest = f"{time.monotonic() - self._started:.0f} s", self._latest
        if reading := self._pass:
            return f"{elapsed}, {reading[0]}, {reading[1]:.0%}"
        if describe := self._tally.describe_job:
            return f"{elapsed}, {describe()[0]}, {self._tally.rounds} rounds"
        if latest is None:
            return f"{elapsed}, setting up"
        gap = "" if latest.gap is None else f", gap {latest.gap:.1e}"
        return f"{elapsed}, iteration {latest.iteration}{gap}"

    def _done(self) -> float:
        """The share of the digits gained, from the first gap down to the tolerance."""
        if reading := self._pass:
            return reading[1]
        if describe := self._tally.describe_job:
            return describe()[1]
        if not (self._latest and self._latest.gap and self._first_gap):
            return 0.0
        first = max(math.log(self._first_gap), self._goal + 1)
        return min(1.0, max(0.0, (first - math.log(self._latest.gap)) / (first - self._goal)))


def describe_stall(stall: Stall) -> str:
    needed = f"{stall.needed} {'reply' if stall.needed == 1 else 'replies'}"
    if math.isinf(stall.seconds_left):
        outlook = "it waits for as long as enough workers are alive"
    else:
        outlook = f"it gives up in {max(0.0, stall.seconds_left):.0f} s"
    return (
        f"stalled for {stall.seconds:.0f} s: needs {needed}, has {stall.received} "
        f"({_first_few(stall.missing)}); {outlook}"
    )


def _long_stall(status: PoolStatus) -> Stall | None:
    return status.stall if status.stall and status.stall.seconds >= STALL_SECONDS else None


def _remarks(status: PoolStatus) -> list[str]:
    spares = [f"spares: {_first_few(status.spares)}"] if status.spares else []
    return spares + ([describe_stall(stall)] if (stall := _long_stall(status)) else [])


def _first_few(items: tuple[str, ...]) -> str:
    more = f", and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return printable(", ".join(items[:_MOST_NAMED])) + more


@contextlib.contextmanager
def progress_bar(label: str, tol: float) -> Iterator[Callable[[Progress], None]]:
    """Yield the callback for a solve that runs in this thread."""
    with tallying() as tally:
        view = View(label, tol, tally)
        display = _live_table(view) if sys.stderr.isatty() else _timed_lines(view)
        with display, reading_progress(view.note_pass):
            yield view.note


@contextlib.contextmanager
def shown_in_notebook(controls: Controls) -> Iterator[Controls]:
    """In a notebook, show a solve that has no callback of its own, once it has lasted a moment."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    is_main = threading.current_thread() is threading.main_thread()
    if controls.callback or not (is_main and hasattr(shell, "kernel")):
        yield controls
        return
    display, handles = sys.modules["IPython.display"].display, list[Any]()

    def show(lines: list[str]) -> None:
        content = {"text/html": html_text(lines), "text/plain": "\n".join(lines)}
        if handles:
            handles[0].update(content, raw=True)
        elif lines:
            handles.append(display(content, raw=True, display_id=True))

    with tallying() as tally:
        view = View("solving", controls.tol, tally)
        try:
            with _repeated(lambda: show(view.table())), reading_progress(view.note_pass):
                yield controls._replace(callback=view.note)
        finally:
            show([])


def _live_table(view: View) -> contextlib.AbstractContextManager[object]:
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    return Live(
        get_renderable=lambda: Text("\n".join(view.table())),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=1 / _REDRAW_SECONDS,
        redirect_stdout=False,
    )


def _timed_lines(view: View) -> contextlib.AbstractContextManager[object]:
    due, was_stalled = time.monotonic() + LINE_SECONDS, False

    def write() -> None:
        nonlocal due, was_stalled
        stalled = view.stalled
        if time.monotonic() >= due or (stalled and not was_stalled):
            print(f"{view.line()}\n", end="", file=sys.stderr, flush=True)
            due = time.monotonic() + LINE_SECONDS
        was_stalled = stalled

    return _repeated(write)


@contextlib.contextmanager
def _repeated(draw: Callable[[], None]) -> Iterator[None]:
    """Call ``draw`` every moment from another thread, for as long as the block lasts."""
    over = threading.Event()

    def repeat() -> None:
        with contextlib.suppress(OSError, ValueError):  # the reader has gone; the solve goes on
            while not over.wait(min(_REDRAW_SECONDS, LINE_SECONDS)):
                draw()

    thread = threading.Thread(target=repeat, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join(_REDRAW_SECONDS)  # it may be stuck on a pipe that nobody reads
