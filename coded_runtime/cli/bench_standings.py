"""The tables that ``bench solve`` prints."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from coded_runtime.bench.comparison import Run, Standing, repeats_of, standings
from coded_runtime.bench.sweeps import Sweep
from coded_runtime.cli.bench_shared import figure, print_table


def print_standings(runs: Sequence[Run], tol: float, sweep: Sweep | None) -> None:
    several = len({run.algorithm for run in runs}) > 1
    for swept, at_value in itertools.groupby(standings(runs), lambda row: row.swept):
        table, where = list(at_value), f", {sweep.setting} {swept:g}" if sweep else ""
        for algorithm, rows in itertools.groupby(table, lambda row: row.algorithm):
            title = f"Seconds to a {runs[0].result.criterion} of {tol:g}: {algorithm}{where}"
            _print_schemes(title, list(rows), runs)
        if several:
            _print_gains(f"Gain over uncoded {runs[0].algorithm}{where}", table)
    print("\nspeed-up: over the same algorithm, uncoded")
    print("storage: bytes on the workers, over those of the matrix")
    print("spare: how many workers the plan can lose")


def _print_schemes(title: str, table: list[Standing], runs: Sequence[Run]) -> None:
    rows = [
        [
            row.scheme,
            f"{row.converged}/{row.repeats}",
            *(figure(s, 3) for s in (row.median_seconds, row.min_seconds, row.max_seconds)),
            figure(row.speed_up),
            figure(row.true_storage),
            str(row.spare_workers),
            figure(row.setup_seconds, 3),
            figure(row.rounds, 0),
        ]
        for row in table
    ]
    headers = ["scheme", "done", "median", "min", "max", "speed-\nup"]
    print_table(title, [*headers, "storage", "spare", "set-up", "rounds"], rows)
    for row in table:
        if row.ran_as != row.scheme:
            print(f"{row.scheme} ran as {row.ran_as}.")
        group = repeats_of(runs)[row.swept, row.algorithm, row.scheme]
        if failed := sorted({run.result.status for run in group} - {"converged"}):
            print(f"{row.scheme} did not converge ({', '.join(failed)}), so it has no time.")


def _print_gains(title: str, table: list[Standing]) -> None:
    rows = [
        [
            f"{row.algorithm}, {row.scheme}",
            *map(figure, (row.algorithm_gain, row.speed_up, row.algorithm_gain * row.speed_up)),
        ]
        for row in table
    ]
    print_table(title, ["", "from the\nalgorithm", "from the\nscheme", "in all"], rows)
