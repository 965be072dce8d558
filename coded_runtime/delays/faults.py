"""Traces of machines that come and go, which a local pool or a simulator replays.

A trace is CSV with a line for each event: its time in milliseconds, ``add`` or ``remove``, and the
machine's name. It may have a header, and comments that start with #.
"""

from __future__ import annotations

import logging
import math
import os
from collections import deque
from pathlib import Path
from typing import NamedTuple, TypeAlias

from coded_runtime.arrays import as_number
from coded_runtime.delays.specs import split_scale, trace_lines
from coded_runtime.errors import InputError

logger = logging.getLogger(__name__)


class Change(NamedTuple):
    """A machine comes to a slot, or goes from it, so many seconds after the trace's first event."""

    seconds: float
    slot: int
    is_up: bool


class Faults(NamedTuple):
    """The changes of a trace, in the order of their times."""

    name: str
    changes: tuple[Change, ...]

    @classmethod
    def none(cls, workers: int) -> Faults:
        """A trace in which every slot has a machine from the start, and keeps it."""
        return cls("", tuple(Change(0.0, slot, True) for slot in range(workers)))

    @property
    def up_at_start(self) -> set[int]:
        """The slots that have a machine when the trace begins."""
        first = {change.slot: change.is_up for change in self.changes if not change.seconds}
        return {slot for slot, is_up in first.items() if is_up}

    @property
    def later(self) -> list[Change]:
        return [change for change in self.changes if change.seconds]


FaultSpec: TypeAlias = Faults | str | os.PathLike[str] | None


def faults_file(spec: FaultSpec) -> Path | None:
    if spec is None or isinstance(spec, Faults):
        return None
    return Path(os.path.expanduser(split_scale(os.fspath(spec))[0]))


def parse_faults(spec: FaultSpec) -> Faults | None:
    """Read ``FILE[,SCALE]``. The times are multiplied by the scale, so 0.01 speeds a trace up."""
    if spec is None or isinstance(spec, Faults):
        return spec
    if not isinstance(spec, str | os.PathLike) or not (path := faults_file(spec)):
        raise InputError(f"faults must be FILE or FILE,SCALE, not {spec!r}")
    scale = as_number(split_scale(os.fspath(spec))[1], "the scale of faults", strict=True)
    events = sorted(_events(path), key=lambda event: event[0])
    if not events:
        raise InputError(f"{path} has no line such as 0,add,node1")
    # A new machine takes the place that has been empty longest, so all places fare alike.
    slots, vacant, changes = dict[str, int](), deque[int](), []
    for milliseconds, number, is_up, machine in events:
        if is_up == (machine in slots):
            fault = "is added, but is up already" if is_up else "is removed, but is not up"
            raise InputError(f"{path}, line {number}: {machine!r:.40} {fault}")
        if is_up:
            slot = slots[machine] = vacant.popleft() if vacant else len(slots)
        else:
            vacant.append(slot := slots.pop(machine))
        changes.append(Change((milliseconds - events[0][0]) / 1000 * scale, slot, is_up))
    return Faults(str(path), tuple(changes))


def faults_on(spec: FaultSpec, workers: int) -> Faults | None:
    """The part of a trace that concerns a pool of so many slots."""
    if (faults := parse_faults(spec)) is None:
        return None
    if (most := 1 + max(change.slot for change in faults.changes)) > workers:
        words = "%s has up to %d machines at once, so only %d of their places are followed"
        logger.warning(words, faults.name, most, workers)
    return faults._replace(changes=tuple(each for each in faults.changes if each.slot < workers))


def _events(path: Path) -> list[tuple[float, int, bool, str]]:
    events, may_be_header = [], True
    for number, line in enumerate(trace_lines(path), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        time, kind, machine, *more = (*(cell.strip(' \t"') for cell in line.split(",")), "", "")
        try:
            milliseconds = float(time)
        except ValueError:
            milliseconds = math.nan
        is_event = kind.lower() in ("add", "remove")
        if is_event and 0 <= milliseconds < math.inf and machine and not any(more):
            events.append((milliseconds, number, kind.lower() == "add", machine))
        elif is_event or not (may_be_header and machine and math.isnan(milliseconds)):
            raise InputError(
                f"{path}, line {number}: {line!r:.60} is not MILLISECONDS,add,NAME or "
                "MILLISECONDS,remove,NAME"
            )
        may_be_header = False
    return events
