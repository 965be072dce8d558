"""Describe a result in a few lines, and name the workers that straggled or gave wrong replies."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtr

from coded_runtime.arrays import Array
from coded_runtime.fit.result import Result
from coded_runtime.runtime.rounds.activity import WorkerRecord

_LARGEST_SHOWN = 5
_FALSE_ALARM = 0.005
_FEWEST_REPLIES = 3
_NOTICEABLE_SECONDS = 0.002  # the order of the broadcast alone explains smaller differences
_STALL_SECONDS, _STALL_FACTOR = 0.5, 10.0


def summarise(
    result: Result, names: Sequence[str] | None, intercept: bool, effects: Array | None = None
) -> str:
    """Describe a result in a few lines. If ``effects`` are given, they rank the entries of x."""
    x = result.x
    order = np.lexsort((-np.abs(x), -np.abs(x if effects is None else effects)))
    order = order[: min(_LARGEST_SHOWN, np.count_nonzero(x))]
    largest = ", ".join(f"{label(names, i)} = {x[i]:.6g}" for i in order)
    lines = {
        "status": result.message if result.status == "approximate" else result.status,
        "loss": "" if result.loss == "squared" else result.loss,
        "objective": f"{result.objective:.9g}",
        "gap": f"{result.gap:.2e} ({result.criterion})",
        "non-zeros": f"{np.count_nonzero(x)} of {len(x)}",
        "largest": largest,
        "intercept": f"{result.intercept:.9g}" if intercept else "",
        "scheme": (
            f"{result.scheme} {result.algorithm}, config {','.join(map(str, result.config))}, "
            f"redundancy {result.redundancy:.3g}, transpose on the {result.transpose}"
        ),
        "": result.explanation[-1] if result.explanation else "",
        "iterations": str(result.iterations),
        "rounds": describe_rounds(result),
        "time": f"{result.solve_seconds:.2f} s, after {result.setup_seconds:.2f} s of set-up",
    }
    rows = [f"{title:<11}{text}" for title, text in lines.items() if text]
    return "\n".join(rows + straggler_lines(result.workers))


def straggler_lines(workers: Sequence[WorkerRecord]) -> list[str]:
    named = {"faulty": name_faulty(workers), "straggler": name_stragglers(workers)}
    return [f"{title:<11}{sentence}" for title in named for sentence in named[title]]


def describe_rounds(result: Result) -> str:
    return ", ".join(
        f"{count} at {replies} {'reply' if replies == 1 else 'replies'}"
        for replies, count in result.rounds.items()
    )


def format_score(score: float, digits: int) -> str:
    return "undefined" if np.isnan(score) else f"{score:.{digits}g}"


def label(names: Sequence[str] | None, index: int) -> str:
    return f"x{index}" if names is None else printable(names[index])


def name_stragglers(records: Sequence[WorkerRecord]) -> list[str]:
    """A sentence for each worker that died, or that did worse than luck explains."""
    sentences = []
    # An empty slot, or a worker that has come late, has missed rounds without being slow.
    named = any(record.name for record in records)
    compared = [each for each in records if (each.name or not named) and not each.newcomer]
    for record in records:
        others = [other for other in compared if other is not record]
        if description := _describe_straggling(record, others if record in compared else []):
            sentences.append(f"{_worker_label(record)} {description}")
    return sentences


def name_faulty(records: Sequence[WorkerRecord]) -> list[str]:
    """A sentence for each worker whose replies failed their check."""
    return [
        f"{_worker_label(r)} gave {r.wrong} wrong {'reply' if r.wrong == 1 else 'replies'}"
        for r in records
        if r.wrong
    ]


def combine_records(solves: Sequence[Sequence[WorkerRecord]]) -> list[WorkerRecord]:
    """Combine each worker's records from several solves into one."""
    totals = []
    for records in zip(*filter(None, solves), strict=True):  # a checkpoint keeps no records
        used = [record for record in records if record.rounds_used]
        count = sum(record.rounds_used for record in used)
        seconds = sum(record.rounds_used * record.mean_seconds for record in used)
        totals.append(
            records[-1]._replace(
                rounds_used=count,
                rounds=sum(record.rounds for record in records),
                mean_seconds=seconds / count if count else math.nan,
                longest_seconds=max((r.longest_seconds for r in used), default=math.nan),
                deaths=sum(record.deaths for record in records),
                wrong=sum(record.wrong for record in records),
                rows_used=sum(record.rows_used for record in records),
                newcomer=any(each.newcomer or each.name != records[0].name for each in records),
            )
        )
    return totals


def duration(seconds: float) -> str:
    if math.isnan(seconds):
        return "-"
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def printable(text: str) -> str:
    """Replace control characters, so that a name from a worker cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _worker_label(record: WorkerRecord) -> str:
    return f"worker {record.slot}" + (f" ({printable(record.name)})" if record.name else "")


def _describe_straggling(own: WorkerRecord, others: list[WorkerRecord]) -> str:
    if own.deaths:
        return f"was lost {'once' if own.deaths == 1 else f'{own.deaths} times'}"
    if own.wrong:  # that explains whatever else it missed
        return ""
    if not (seen := [other for other in others if other.rounds_used]):
        return ""
    # In a round of pieces all workers end together, so a straggler is one that did fewer rows.
    rows, total = (
        statistics.median_low(o.rows_used for o in others),
        sum(o.rows_used for o in others) + own.rows_used,
    )
    if (
        own.rounds >= _FEWEST_REPLIES
        and 0 < own.rows_used < (0.8 - 0.6 / math.sqrt(own.rounds)) * rows
    ):
        return f"did {own.rows_used / total:.0%} of the rows, and others {rows / total:.0%} each"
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
    if own.mean_seconds > (1.5 + luck) * mean + noticeable:
        return f"took {duration(own.mean_seconds)} for a reply, and others {duration(mean)}"
    return ""
