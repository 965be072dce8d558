"""``coded-runtime bench solve``."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from coded_runtime.api import options as defaults
from coded_runtime.api.options import Settings, check_options
from coded_runtime.arrays import as_count
from coded_runtime.bench import records
from coded_runtime.bench.comparison import Run, check_schemes, compare_schemes, standings
from coded_runtime.bench.comparison_plots import comparison_figure
from coded_runtime.bench.figures import save_figure
from coded_runtime.blocks.simulator import Simulator
from coded_runtime.blocks.timing import LIVE_ROUND_OVERHEAD, LIVE_SECONDS_PER_ENTRY
from coded_runtime.cli import bench_shared as shared
from coded_runtime.cli.bench_problem import add_problem_flags, load_task
from coded_runtime.cli.exit_codes import DONE, INTERRUPTED, STOPPED_SHORT
from coded_runtime.cli.flags import solve_options
from coded_runtime.cli.outputs import write_files
from coded_runtime.cluster.cluster import Cluster
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.delays.specs import parse_delay
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.solve.methods.registry import ALGORITHMS, AUTO, SCHEMES

EXAMPLES = """\
  coded-runtime bench solve --plot schemes.png
  coded-runtime bench solve F.npy b.npy --gamma 5 --schemes uncoded,auto --csv runs.csv
  coded-runtime bench solve --delay none
  coded-runtime bench solve --delay trace:latency_aws.csv,0.004
  coded-runtime bench solve --spectrum gaussian
"""

_WORKERS, _DELAY = 8, "exp:0.002"
_METHOD = ("algorithm", "redundancy", "schedule", "transpose", "tol", "max_iter")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        f"Time one lasso under each scheme, with the same delays.\nHere --workers is {_WORKERS} by "
        f"default, and --delay is {_DELAY} unless --listen or --hogs is given."
    )
    add_problem_flags(parser)
    add = parser.add_argument_group("comparison").add_argument
    everything = ",".join([*SCHEMES, AUTO])
    add("--schemes", default=everything, metavar="A,B,...", help="default: %(default)s")
    add("--repeats", type=int, default=3, metavar="N", help="each with its own seed (default: 3)")
    add("--simulate", action="store_true", help="use a virtual clock, and no processes")
    add("--algorithm", choices=ALGORITHMS, default="fista", help="default: fista")
    add(
        "--redundancy",
        type=float,
        default=DEFAULT_REDUNDANCY,
        metavar="R",
        help="the storage bound of the coded schemes (default: %(default)g)",
    )
    add("--schedule", metavar="RANK:ITERATIONS,...", help="levels of the sequential scheme")
    add("--transpose", choices=defaults.TRANSPOSES, default="auto", help="as in `solve`")
    add("--tol", type=float, default=defaults.DEFAULT_TOL, metavar="T", help="default: %(default)g")
    limit = defaults.DEFAULT_MAX_ITER
    add("--max-iter", type=int, default=limit, metavar="N", help=f"default: {limit}")
    shared.add_shared_flags(parser)
    parser.set_defaults(workers=_WORKERS)
    for action in parser._actions:
        if action.dest == "workers":
            action.help = f"how many (default: {_WORKERS})"


def run(args: argparse.Namespace) -> int:
    settings, schemes = _check(args)
    task, problem = load_task(args, settings.tol)
    method = {name: getattr(args, name) for name in _METHOD}
    seeds = range(settings.preferences.seed, settings.preferences.seed + args.repeats)
    runs: list[Run] = []
    code, reason = DONE, ""
    try:
        with (
            _pool(args, settings) as pool,
            shared.counter("runs", len(seeds) * len(schemes)) as tick,
        ):
            for one in compare_schemes(pool, task, schemes, seeds, **method):
                runs.append(one)
                tick()
    except (KeyboardInterrupt, ClusterError) as error:
        if not runs:
            raise
        code = INTERRUPTED if isinstance(error, KeyboardInterrupt) else STOPPED_SHORT
        reason = f"only {shared.counted(len(runs), 'run')} finished: {str(error) or 'interrupted'}"
    if not reason and (short := [one for one in runs if not one.result.converged]):
        code = STOPPED_SHORT
        reason = f"{len(short)} of {len(runs)} runs did not converge: {short[-1].result.message}"
    _report(args, runs, method | {"seeds": list(seeds), "problem": problem})
    if reason:
        print(f"coded-runtime: {reason}", file=sys.stderr)
    return code


def _check(args: argparse.Namespace) -> tuple[Settings, list[str]]:
    if args.delay is None and not args.listen and not args.hogs:
        args.delay = _DELAY
    if args.simulate and (args.listen or args.hogs):
        raise InputError("--simulate starts no process, so it takes neither --listen nor --hogs")
    settings = check_options(solve_options(args))
    schemes = [word.strip() for word in args.schemes.split(",")]
    check_schemes(schemes)
    if args.schedule is not None and "sequential" not in schemes:
        raise InputError("--schedule is for the sequential scheme, which --schemes leaves out")
    as_count(args.repeats, "repeats", 1)
    parse_delay(args.delay)
    shared.check_arguments(args, [args.matrix, args.vector])
    return settings, schemes


@contextlib.contextmanager
def _pool(args: argparse.Namespace, settings: Settings) -> Iterator[Cluster | Simulator]:
    if args.simulate:
        yield Simulator(
            settings.preferences.workers,
            delay=args.delay,
            overhead=LIVE_ROUND_OVERHEAD,
            seconds_per_entry=LIVE_SECONDS_PER_ENTRY,
        )
    else:
        with shared.live_pool(settings, args.hogs) as (cluster, _):
            yield cluster


def _report(args: argparse.Namespace, runs: list[Run], described: dict[str, Any]) -> None:
    kind = "simulated" if args.simulate else "remote" if args.listen else "local"
    described |= {"workers": args.workers, "pool": kind, "delay": args.delay, "hogs": args.hogs}
    problem = described["problem"]
    source = f"{problem['spectrum']} spectrum" if "spectrum" in problem else args.matrix
    title = (
        f"{problem['rows']} x {problem['columns']} lasso ({source}), gamma {problem['gamma']:.4g}, "
        f"{args.algorithm}\n{shared.describe_pool(args, args.workers, kind)}"
    )
    try:
        write_files(
            (args.report, lambda path: records.write_solve_report(path, runs, described)),
            (args.csv, lambda path: records.write_solve_csv(path, runs)),
            (args.plot, lambda path: save_figure(comparison_figure(runs, title, args.tol), path)),
        )
    finally:
        print(title)
        _print_standings(runs, args.tol)
        if (reference := problem["reference"])["gap"] > args.tol:
            print(f"Errors are rough: the reference reached a gap of only {reference['gap']:.1e}.")


def _print_standings(runs: list[Run], tol: float) -> None:
    table = standings(runs)
    rows = [
        [
            row.scheme,
            f"{row.converged}/{row.repeats}",
            *(shared.figure(s, 3) for s in (row.median_seconds, row.min_seconds, row.max_seconds)),
            shared.figure(row.speed_up),
            shared.figure(row.storage),
            shared.figure(row.setup_seconds, 3),
            shared.figure(row.rounds, 0),
        ]
        for row in table
    ]
    headers = ["scheme", "converged", "median", "min", "max"]
    headers += ["speed-up", "storage", "set-up", "rounds"]
    shared.print_table(f"Seconds to a {runs[0].result.criterion} of {tol:g}", headers, rows)
    print("\nspeed-up: over uncoded; storage: stored rows for each source row")
    for row in table:
        if row.ran_as != row.scheme:
            print(f"{row.scheme} ran as {row.ran_as}.")
        failed = {r.result.status for r in runs if r.scheme == row.scheme} - {"converged"}
        if failed:
            print(
                f"{row.scheme} did not converge ({', '.join(sorted(failed))}), so it has no time."
            )
