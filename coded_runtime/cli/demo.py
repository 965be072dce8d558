"""The command ``coded-runtime demo``, which solves one lasso in three ways."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from coded_runtime.api.lasso import solve_lasso
from coded_runtime.api.options import DEFAULT_TOL
from coded_runtime.api.progress import progress_bar
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.bench.rounds import time_rounds
from coded_runtime.bench.span_plots import round_figure, round_text
from coded_runtime.cli.bench_shared import print_table
from coded_runtime.cli.exit_codes import DONE, STOPPED_SHORT
from coded_runtime.cli.outputs import (
    add_output_flags,
    add_round_plot_flag,
    check_outputs,
    write_outputs,
)
from coded_runtime.cli.signals import interruptible
from coded_runtime.fit.result import Result
from coded_runtime.runtime.cluster import Cluster

_ROWS, _COLUMNS, _SHARE = 120, 600, 0.1
_ROWS_EACH, _SLOW_WORKER = 240, "work:4e-4,0+slowdown:2,0"
_RUNS: dict[str, tuple[dict[str, Any], str]] = {
    "uncoded": ({"scheme": "uncoded"}, "Every round waits for the slowest worker."),
    "paper": (
        {"scheme": "sequential"},
        "Rough steps from the first few replies, then exact ones from most.",
    ),
    "default": ({}, "A small problem on the master, checked by a few coded rounds."),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  coded-runtime demo --delay pareto:0.001,1.5 --plot demo.png\n"
    parser.add_argument("--workers", type=int, default=8, metavar="L", help="default: 8")
    parser.add_argument("--delay", default="exp:0.004", metavar="SPEC", help="default: exp:0.004")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for problem and delays")
    add_output_flags(parser)
    add_round_plot_flag(parser)


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    lasso = generate_lasso(_ROWS, _COLUMNS, "harmonic", args.seed, _SHARE)
    runs: dict[str, Result] = {}
    with interruptible(), Cluster.local(args.workers, delay=args.delay) as cluster:
        print(
            f"A {_ROWS} x {_COLUMNS} lasso on {args.workers} worker processes, each delayed by "
            f"{cluster.delay} in every round.\nIt is solved in {len(_RUNS)} ways, under the same "
            "delays:\n",
            flush=True,
        )
        for label, (options, about) in _RUNS.items():
            print(f"{label:<10}{about}", flush=True)
            cluster.set_delay(args.delay, args.seed)
            with progress_bar(label, DEFAULT_TOL) as callback:
                runs[label] = solve_lasso(*lasso, cluster=cluster, callback=callback, **options)
        cluster.set_delay(_SLOW_WORKER)
        timed = time_rounds(cluster, np.ones((_ROWS_EACH * args.workers, 10)), 3)
    write_outputs(args, {"default": runs["default"]} | runs)  # the first is the one that is written
    if args.round_plot is not None:
        save_figure(round_figure(timed, args.workers), args.round_plot)

    print_table("", ["", *runs], _comparison(list(runs.values())))
    print(
        "\nThe paper's scheme gains by waiting less in each round. So does the default,"
        "\nbut most of its gain comes from needing fewer rounds, and not from the code."
        "\n\nThe code pays when a worker is slow. Here is one round of a larger product,"
        "\nwith worker 0 at half speed. The default scheme is partial.\n"
    )
    print(round_text(timed, args.workers))
    return DONE if all(result.converged for result in runs.values()) else STOPPED_SHORT


def _comparison(results: list[Result]) -> list[list[str]]:
    uncoded = results[0].solve_seconds
    rows: dict[str, Callable[[Result], object]] = {
        "algorithm": lambda result: result.algorithm,
        "scheme": lambda result: result.scheme,
        "status": lambda result: result.status,
        "objective": lambda result: f"{result.objective:.7g}",
        "storage": lambda result: f"{result.storage:.2f} x",
        "spare workers": lambda result: result.spare_workers,
        "rounds": lambda result: sum(result.rounds.values()),
        "replies awaited": lambda result: ", then ".join(map(str, result.rounds)),
        "set-up": lambda result: f"{result.setup_seconds:.2f} s",
        "solve": lambda result: f"{result.solve_seconds:.2f} s",
        "speed-up": lambda result: f"{uncoded / result.solve_seconds:.1f} x",
    }
    return [[title, *(str(cell(result)) for result in results)] for title, cell in rows.items()]
