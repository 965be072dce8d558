"""``coded-runtime demo``."""

from __future__ import annotations

import argparse

from rich.console import Console
from rich.table import Table

from coded_runtime.api.lasso import solve_lasso
from coded_runtime.api.options import DEFAULT_TOL
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.cli.exit_codes import DONE, STOPPED_SHORT
from coded_runtime.cli.outputs import add_output_flags, check_outputs, write_outputs
from coded_runtime.cli.progress import progress_bar
from coded_runtime.cli.signals import interruptible
from coded_runtime.cli.summary import describe_rounds
from coded_runtime.cluster.cluster import Cluster
from coded_runtime.solve.result import Result

_ROWS, _COLUMNS, _SHARE = 120, 600, 0.1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  coded-runtime demo --delay pareto:0.001,1.5 --plot demo.png\n"
    parser.add_argument("--workers", type=int, default=8, metavar="L", help="default: 8")
    parser.add_argument("--delay", default="exp:0.004", metavar="SPEC", help="default: exp:0.004")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for problem and delays")
    add_output_flags(parser)


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    lasso = generate_lasso(_ROWS, _COLUMNS, "harmonic", args.seed, _SHARE)
    runs: dict[str, Result] = {}
    with interruptible(), Cluster.local(args.workers, delay=args.delay) as cluster:
        print(
            f"A {_ROWS} x {_COLUMNS} lasso on {args.workers} worker processes, "
            f"each delayed by {cluster.delay} in every round.",
            flush=True,
        )
        for label, scheme in (("coded", "auto"), ("uncoded", "uncoded")):
            cluster.set_delay(args.delay, args.seed)
            with progress_bar(label, DEFAULT_TOL) as callback:
                runs[label] = solve_lasso(
                    *lasso, cluster=cluster, scheme=scheme, algorithm="fista", callback=callback
                )
    write_outputs(args, runs)

    coded, uncoded = runs.values()
    print("", *coded.explanation, "", sep="\n")
    Console().print(_comparison(runs))
    speed = uncoded.solve_seconds / coded.solve_seconds
    print(f"\nUnder the same delays, the coded run was {speed:.1f} times as fast.")
    return DONE if coded.converged and uncoded.converged else STOPPED_SHORT


def _comparison(runs: dict[str, Result]) -> Table:
    table = Table("", *runs, box=None, pad_edge=False)
    results = runs.values()
    table.add_row("scheme", *(result.scheme for result in results))
    table.add_row("status", *(result.status for result in results))
    table.add_row("objective", *(f"{result.objective:.9g}" for result in results))
    table.add_row("duality gap", *(f"{result.gap:.1e}" for result in results))
    table.add_row("redundancy", *(f"{result.redundancy:.2f}" for result in results))
    table.add_row("rounds", *map(describe_rounds, results))
    table.add_row("set-up", *(f"{result.setup_seconds:.2f} s" for result in results))
    table.add_row("solve", *(f"{result.solve_seconds:.2f} s" for result in results))
    return table
