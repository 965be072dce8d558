"""The tables of ``coded-runtime bench solve``."""

from __future__ import annotations

from collections.abc import Sequence

from coded_runtime.bench.runs import (
    CaseSummary,
    Point,
    Run,
    describe_point,
    group_runs,
    summarise_runs,
)
from coded_runtime.cli.bench_shared import format_number, print_table
from coded_runtime.views import printable


def print_comparison(runs: Sequence[Run], tol: float) -> None:
    tables: dict[Point, dict[str, list[CaseSummary]]] = {}
    for row in (summaries := summarise_runs(runs)):
        tables.setdefault(row.point, {}).setdefault(row.algorithm, []).append(row)
    for point, by_algorithm in tables.items():
        where = f", {describe_point(point)}" if point else ""
        for algorithm, rows in by_algorithm.items():
            title = f"Seconds to a {runs[0].criterion} of {tol:g}: {algorithm}{where}"
            _print_schemes(printable(title), rows, runs)
        if len(by_algorithm) > 1:
            rows = [row for own in by_algorithm.values() for row in own]
            _print_gains(printable(f"Gain over uncoded {runs[0].algorithm}{where}"), rows)
    print("\nspeed-up: over the same algorithm, uncoded")
    print("storage: bytes on the workers, over those of the matrix")
    print("spare: how many workers the plan can lose")
    if any(row.least_seconds > 0 for row in summaries):
        print("least: the uncoded rounds, shared out by the workers' speeds, with free messages")


def _print_schemes(title: str, table: list[CaseSummary], runs: Sequence[Run]) -> None:
    rows = [
        [
            printable(row.scheme),
            f"{row.converged}/{row.repeats}",
            *(format_number(s, 3) for s in (row.median_seconds, row.min_seconds, row.max_seconds)),
            *map(format_number, (row.speed_up, row.true_storage)),
            str(row.spare_workers),
            format_number(row.setup_seconds, 3),
            format_number(row.rounds, 0),
        ]
        for row in table
    ]
    headers = ["scheme", "done", "median", "min", "max", "speed-\nup", "storage", "spare"]
    headers += ["set-up", "rounds"]
    if (least := table[0].least_seconds) > 0:
        for cells, row in zip(rows, table, strict=True):
            cells.append(format_number(row.median_seconds / least))
        headers.append("over\nleast")
        rows.append(["least possible", "", format_number(least, 3)])
    print_table(title, headers, rows)
    groups = group_runs(runs)
    for row in table:
        name, group = printable(row.scheme), groups[row.point, row.algorithm, row.scheme]
        if row.ran_as != row.scheme:
            print(f"{name} ran as {printable(row.ran_as)}.")
        if failed := sorted({printable(run.status) for run in group if run.has_failed}):
            print(f"{name} did not converge ({', '.join(failed)}), so it has no time.")
        elif row.converged < row.repeats:
            print(f"{name} is not exact: its best gap was {min(run.gap for run in group):.0e}.")


def _print_gains(title: str, table: list[CaseSummary]) -> None:
    rows = [
        [
            printable(f"{row.algorithm}, {row.scheme}"),
            *map(format_number, (row.algorithm_gain, row.speed_up)),
            format_number(row.algorithm_gain * row.speed_up),
        ]
        for row in table
    ]
    print_table(title, ["", "from the\nalgorithm", "from the\nscheme", "in all"], rows)
