"""Say in a few plain lines what a solve has found, and what the whole job has done."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.fit.result import JobTotals, Result, entry_names, format_intercept
from coded_runtime.runtime.rounds.stragglers import name_faulty, name_stragglers
from coded_runtime.views import counted, printable

_LARGEST_SHOWN = 5


def describe_answer(
    result: Result,
    names: Sequence[str] | None,
    intercept: bool,
    effects: Array | None = None,
    classes: Sequence[str] | None = None,
) -> list[str]:
    """Describe what one solve has found. If ``effects`` are given, they rank the entries of x."""
    x, largest = result.x.ravel(), result.largest(_LARGEST_SHOWN, effects)
    names = entry_names(result.x, names, classes)
    return _titled(
        ("status", result.message if result.status == "approximate" else result.status),
        ("loss", "" if result.loss == "squared" else result.loss),
        ("objective", f"{result.objective:.9g}"),
        ("gap", f"{result.gap:.2e} ({result.criterion})"),
        ("non-zeros", f"{np.count_nonzero(x)} of {len(x)}"),
        ("largest", ", ".join(f"{label(names, i)} = {x[i]:.6g}" for i in largest)),
        ("intercept", format_intercept(result.intercept) if intercept else ""),
        ("iterations", str(result.iterations)),
    )


def describe_job(
    result: Result, seconds: float, what: str = "", verbose: bool = False
) -> list[str]:
    """Describe the job that a result comes from, which has taken so many ``seconds`` in all.

    ``what`` says what its solves were, if there were several.
    """
    times = result.setup_seconds, result.solve_seconds
    job = result.job or JobTotals(1, sum(result.rounds.values()), *times, result.workers)
    workers = sum(bool(each.rounds_used or each.rows_used) for each in job.workers)
    pool = counted(len(result.config), "worker")
    pool = f"{workers} of {pool}" if 0 < workers < len(result.config) else pool
    plan = (
        f"{result.scheme} {result.algorithm}, config {','.join(map(str, result.config))}, "
        f"redundancy {result.redundancy:.3g}, transpose on the {result.transpose}"
    )
    waits = (
        f"{count} at {n} {'reply' if n == 1 else 'replies'}" for n, count in result.rounds.items()
    )
    parts = f"{job.setup_seconds:.2f} s to set up and {job.solve_seconds:.2f} s to solve"
    return _titled(
        (
            "job",
            f"{counted(job.solves, 'solve')}{what}, in {counted(job.rounds, 'round')} on {pool}",
        ),
        ("time", f"{seconds:.2f} s in all, with {parts}"),
        ("safety", result.explanation[-1] if result.explanation else ""),
        ("scheme", plan * verbose),
        ("rounds", ", ".join(waits) * (verbose and job.solves == 1)),
        *(("faulty", sentence) for sentence in name_faulty(job.workers)),
        *(("straggler", sentence) for sentence in name_stragglers(job.workers)),
    )


def format_score(score: float, digits: int) -> str:
    return "undefined" if np.isnan(score) else f"{score:.{digits}g}"


def label(names: Sequence[str] | None, index: int) -> str:
    return f"x{index}" if names is None else printable(names[index])


def _titled(*lines: tuple[str, str | None]) -> list[str]:
    return [f"{title:<11}{text}" for title, text in lines if text]
