"""Name the workers that straggled or gave wrong replies, from their records in a job."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

from coded_runtime.runtime.rounds.activity import WorkerRecord
from coded_runtime.views import duration, printable

_FALSE_ALARM = 0.002
_FEWEST_REPLIES = 3
_MOST_NAMED = 3
_NOTICEABLE_SECONDS = 0.002  # the order of the broadcast alone explains smaller differences
_COSTLY_SECONDS = 0.25  # in all; a healthy worker may lose less than this to a busy core
_STALL_SECONDS, _STALL_FACTOR = 0.5, 10.0


def name_stragglers(records: Sequence[WorkerRecord]) -> list[str]:
    """A sentence for each worker that died, or that did worse than luck explains."""
    sentences = []
    # An empty slot, or a worker that has come late, has missed rounds without being slow.
    named = any(record.name for record in records)
    compared = [each for each in records if (each.name or not named) and not each.newcomer]
    for record in records:
        others = [other for other in compared if other is not record]
        if record.deaths:
            sentences.append(_describe_loss(record))
        elif description := _describe_straggling(record, others if record in compared else []):
            sentences.append(f"{_worker_label(record)} {description}")
    return sentences


def name_faulty(records: Sequence[WorkerRecord]) -> list[str]:
    """A sentence for each worker whose replies failed their check."""
    return [
        f"{_worker_label(r)} gave {r.wrong} wrong {'reply' if r.wrong == 1 else 'replies'}"
        for r in records
        if r.wrong
    ]


def _worker_label(record: WorkerRecord) -> str:
    return f"worker {record.slot}" + (f" ({printable(record.name)})" if record.name else "")


def _describe_loss(record: WorkerRecord) -> str:
    times = "once" if record.deaths == 1 else f"{record.deaths} times"
    if (lost := [*dict.fromkeys(record.lost)]) in ([], [record.name]):
        return f"{_worker_label(record)} was lost {times}"
    names = printable(", ".join(lost[-_MOST_NAMED:]))
    is_new = record.name not in lost
    heir = f", and {printable(record.name)} has its place" if record.name and is_new else ""
    return f"worker {record.slot} ({names}) was lost {times}{heir}"


def _describe_straggling(own: WorkerRecord, others: list[WorkerRecord]) -> str:
    if own.wrong:  # that explains whatever else it missed
        return ""
    if not (seen := [other for other in others if other.rounds_used]):
        return ""
    # In a round of pieces all workers end together, so a straggler is one that is slow at its rows.
    paces = [other.piece_seconds / other.piece_rows for other in others if other.piece_rows]
    if paces and own.piece_rows and own.rounds >= _FEWEST_REPLIES:
        at_usual_pace = own.piece_rows * statistics.median_high(paces)
        allowed = (1.3 + 2 / math.sqrt(own.rounds)) * at_usual_pace + _COSTLY_SECONDS
        rows = statistics.median_low(other.rows_used for other in others)
        if own.piece_seconds > allowed and own.rows_used < 0.8 * rows:
            total = sum(each.rows_used for each in (own, *others))
            return (
                f"did {own.rows_used / total:.0%} of the rows, and others {rows / total:.0%} each"
            )
    from scipy.special import bdtr

    # Under a code a straggler's replies come too late to be timed, so its absence is the sign.
    usual = statistics.median_high(other.rounds_used for other in others)
    share = sum(each.rounds_used for each in (own, *others)) / own.rounds / (len(others) + 1)
    chance = bdtr(own.rounds_used, own.rounds, share) * (len(others) + 1)
    if own.rounds_used < usual / 3 and chance < _FALSE_ALARM:
        return f"was in time for {own.rounds_used} of {own.rounds} rounds, and others for {usual}"
    if not own.rounds_used:
        return ""
    longest = statistics.median_low(other.longest_seconds for other in seen)
    stalled = max(_STALL_SECONDS, _STALL_FACTOR * longest, 2 * own.mean_seconds)
    if own.longest_seconds > stalled:
        return f"stalled for {duration(own.longest_seconds)}"
    mean = statistics.median_low(other.mean_seconds for other in seen)
    luck = 6 / math.sqrt(own.rounds_used) + 30 / own.rounds_used**2
    noticeable = _NOTICEABLE_SECONDS if own.rounds_used >= _FEWEST_REPLIES else _STALL_SECONDS
    noticeable = max(noticeable, _COSTLY_SECONDS / own.rounds_used)
    if own.mean_seconds > (1.5 + luck) * mean + noticeable:
        return f"took {duration(own.mean_seconds)} for a reply, and others {duration(mean)}"
    return ""
