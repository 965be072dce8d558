"""A result, as a few readable lines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.cli.stragglers import name_faulty, name_stragglers, printable
from coded_runtime.fit.result import Result
from coded_runtime.runtime.rounds.activity import WorkerRecord

_LARGEST_SHOWN = 5


def summarise(
    result: Result, names: Sequence[str] | None, intercept: bool, effects: Array | None = None
) -> str:
    """The largest entries of x are those with the largest ``effects``, if these are given."""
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


def spell_score(score: float, digits: int) -> str:
    return "undefined" if np.isnan(score) else f"{score:.{digits}g}"


def label(names: Sequence[str] | None, index: int) -> str:
    return f"x{index}" if names is None else printable(names[index])
