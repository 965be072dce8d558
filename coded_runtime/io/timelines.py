"""A job's timeline as a file in the Trace Event format, which Perfetto and Chromium open.

The master has a thread. So has each worker for its rounds, and another for the chunks and blocks
that it gets, since those arrive while rounds go on. ``otherData`` has our format and its version.
"""

from __future__ import annotations

import contextlib
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from coded_runtime.errors import InputError
from coded_runtime.io.atomic import FilePath, atomic_write, check_writable
from coded_runtime.io.documents import check_envelope, envelope, read_json
from coded_runtime.runtime.rounds.activity import listening
from coded_runtime.runtime.timeline import MASTER, Span, Timeline
from coded_runtime.views import printable

logger = logging.getLogger(__name__)

KIND, _VERSION = "timeline", 1
TRANSFERS = ("read", "copy", "ship", "repair")
MOMENTS = ("lost", "joined")


class Tracks(NamedTuple):
    """A timeline that has been read from its file."""

    spans: list[Span]
    stride: int
    """One round in so many has been kept."""


@contextlib.contextmanager
def recording(path: FilePath | None, started: float) -> Iterator[None]:
    """Write the timeline of the job that this thread runs in the block, however that ends.

    A file that cannot be written in the end costs a warning, and not the job's results.
    """
    if path is None:
        yield
        return
    check_writable(path)
    with listening(Timeline(started)) as timeline:
        try:
            yield
        finally:
            try:
                if timeline.backend is not None:  # or else bad input would replace a good file
                    write_timeline(path, timeline)
            except InputError as error:
                logger.warning("no timeline was saved: %s", error)


def write_timeline(path: FilePath, timeline: Timeline) -> None:
    events, names = _events(timeline.spans()), timeline.names()
    about: list[dict[str, Any]] = [{"name": "process_name", "args": {"name": "coded-runtime"}}]
    for thread in sorted({0, *range(1, 2 * len(names), 2), *(event["tid"] for event in events)}):
        slot, name = _slot(thread), "master"
        if thread:
            name = f"worker {slot}" + (f" ({printable(own)})" if (own := names[slot]) else "")
            name += "" if thread % 2 else ", loading"
        about.append({"name": "thread_name", "tid": thread, "args": {"name": name}})
        about.append({"name": "thread_sort_index", "tid": thread, "args": {"sort_index": thread}})
    # A thread of number 0 would be taken for the kernel's idle thread.
    every: list[dict[str, Any]] = [{"ph": "M", "tid": 0} | each for each in about] + events
    numbered = [each | {"pid": 1, "tid": each["tid"] + 1} for each in every]
    other = envelope(KIND, _VERSION) | {"rounds": timeline.rounds, "stride": timeline.stride}
    document = {"otherData": other, "displayTimeUnit": "ms", "traceEvents": numbered}
    with atomic_write(path) as file:
        file.write(json.dumps(document, separators=(",", ":")).encode() + b"\n")


def read_timeline(path: FilePath) -> Tracks:
    return parse_timeline(read_json(path), path)


def parse_timeline(document: Any, path: FilePath) -> Tracks:
    other = document.get("otherData") if isinstance(document, dict) else None
    other = check_envelope(other, Path(path), KIND, _VERSION)
    try:
        spans = [
            Span(_slot(e["tid"] - 1), e["name"], e["ts"] / 1e6, (e["ts"] + e.get("dur", 0)) / 1e6)
            for e in document["traceEvents"]
            if e["ph"] != "M"
        ]
        if not spans or not all(
            MASTER <= s.slot < 1 << 16 and math.isfinite(s.stop) for s in spans
        ):
            raise ValueError
        return Tracks(spans, int(other["stride"]))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{path} is a timeline, but is damaged") from None


def _slot(thread: int) -> int:
    return (thread - 1) // 2


def _events(spans: Iterator[Span]) -> list[dict[str, Any]]:
    """Turn spans into events. Those of one thread are cut so that none overlaps another."""
    events, free = [], dict[int, int]()
    for slot, kind, start, stop, details in sorted(spans, key=lambda span: span[2:4]):
        thread = 0 if slot == MASTER else 2 * slot + 1 + (kind in TRANSFERS)
        if kind in MOMENTS:
            events.append({"ph": "I", "tid": thread, "name": kind, "ts": round(1e6 * start)})
            continue
        # The format counts microseconds, and whole ones keep a reader from seeing an overlap.
        first = max(round(1e6 * start), free.get(thread, 0))
        last = free[thread] = max(round(1e6 * stop), first)
        if last > first or kind == "round":
            event = {"ph": "X", "tid": thread, "name": kind, "ts": first, "dur": last - first}
            events.append(event | {"args": details} if details else event)
    return events
