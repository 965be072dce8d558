"""``coded-runtime bench solve``."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from coded_runtime.api import options as defaults
from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import check_options
from coded_runtime.arrays import as_count
from coded_runtime.bench import records
from coded_runtime.bench.comparison import Run, compare_schemes
from coded_runtime.bench.comparison_plots import comparison_figure, sweep_figure
from coded_runtime.bench.entrants import enter
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.scoring import Task
from coded_runtime.bench.sweeps import Sweep, parse_sweep
from coded_runtime.cli import bench_shared as shared
from coded_runtime.cli.bench_problem import add_problem_flags, load_task
from coded_runtime.cli.bench_standings import print_standings
from coded_runtime.cli.exit_codes import DONE, INTERRUPTED, STOPPED_SHORT
from coded_runtime.cli.flags import solve_options
from coded_runtime.cli.outputs import write_files
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.delays.models import NoDelay
from coded_runtime.delays.specs import parse_delay
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.rounds.timing import LIVE_ROUND_OVERHEAD, LIVE_SECONDS_PER_ENTRY
from coded_runtime.runtime.simulator import Simulator

EXAMPLES = """\
  coded-runtime bench solve --plot schemes.png
  coded-runtime bench solve F.npy b.npy --gamma 5 --schemes uncoded,auto --csv runs.csv
  coded-runtime bench solve --algorithms fista,working-set,metric --equal-storage
  coded-runtime bench solve --simulate --sweep redundancy=1.25,1.5,2 --plot sweep.png
  coded-runtime bench solve --delay none
  coded-runtime bench solve --delay trace:latency_aws.csv,0.004
  coded-runtime bench solve --spectrum gaussian
"""

_WORKERS, _DELAY = 8, "exp:0.002"
_METHOD = ("redundancy", "config", "schedule", "transpose", "tol", "max_iter")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        f"Time one lasso under each scheme, with the same delays.\nHere --workers is {_WORKERS} by "
        f"default, and --delay is {_DELAY} unless --listen or --hogs is given."
    )
    add_problem_flags(parser)
    group = parser.add_argument_group("comparison")
    add = group.add_argument
    everything = ",".join([*SCHEMES, AUTO])
    add("--schemes", default=everything, metavar="A,B,...", help="default: %(default)s")
    add("--repeats", type=int, default=3, metavar="N", help="each with its own seed (default: 3)")
    add("--simulate", action="store_true", help="use a virtual clock, and no processes")
    choice = group.add_mutually_exclusive_group().add_argument
    choice("--algorithm", choices=ALGORITHMS, default="fista", help="default: fista")
    choice("--algorithms", metavar="A,B,...", help="compare several; gains are over the first")
    add("--sweep", metavar="SETTING=A,B,...", help="of workers, redundancy, or delay (a multiple)")
    add("--equal-storage", action="store_true", help="give coded schemes what replication stores")
    add("--config", metavar="K1,...,KL", help="layers, for the coded schemes that can use them")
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
    sweep = None if args.sweep is None else parse_sweep(args.sweep)
    count = _check(args, sweep)
    task, problem = load_task(args, args.tol)
    runs: list[Run] = []
    code, reason = DONE, ""
    try:
        with shared.counter("runs", count) as tick:
            for one in _compare(args, task, sweep):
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
    _report(args, runs, problem, sweep)
    if reason:
        print(f"coded-runtime: {reason}", file=sys.stderr)
    return code


def _check(args: argparse.Namespace, sweep: Sweep | None) -> int:
    """Refuse what cannot work before anything starts. Returns how many runs there will be."""
    if args.delay is None and not args.listen and not args.hogs:
        args.delay = _DELAY
    if args.simulate and (args.listen or args.hogs):
        raise InputError("--simulate starts no process, so it takes neither --listen nor --hogs")
    check_options(solve_options(args))
    args.schemes, args.algorithms = (
        [word.strip() for word in listed.split(",")]
        for listed in (args.schemes, args.algorithms or args.algorithm)
    )
    entrants = enter(args.algorithms, args.schemes, _method(args))
    as_count(args.repeats, "repeats", 1)
    delay, swept = parse_delay(args.delay), sweep.setting if sweep else None
    if args.equal_storage and (swept == "redundancy" or args.redundancy != DEFAULT_REDUNDANCY):
        raise InputError("--equal-storage sets the redundancy, so it cannot be given or swept")
    if args.config is not None and swept in ("workers", "redundancy"):
        raise InputError(f"--config fixes the {swept}, so that cannot be swept")
    if swept == "delay" and isinstance(delay, NoDelay):
        raise InputError("a sweep of the delay multiplies --delay, so it needs one")
    shared.check_arguments(args, [args.matrix, args.vector])
    return len(entrants) * int(args.repeats) * (len(sweep.values) if sweep else 1)


def _method(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _METHOD}


def _seeds(args: argparse.Namespace) -> list[int]:
    return [(args.seed or 0) + number for number in range(args.repeats)]


def _compare(args: argparse.Namespace, task: Task, sweep: Sweep | None) -> Iterator[Run]:
    """One pool serves the whole sweep, unless that changes its size."""
    setting, values = sweep or ("", [1.0])
    model, pool = parse_delay(args.delay), None
    with contextlib.ExitStack() as stack:
        for value in values:
            if pool is None or setting == "workers":
                stack.close()
                workers = int(value) if setting == "workers" else args.workers
                pool = stack.enter_context(_pool(args, workers))
            pool.set_delay(model.scaled(value) if setting == "delay" else model)
            method = _method(args)
            if setting == "redundancy":
                method["redundancy"] = value
            entered = (args.schemes, _seeds(args), args.algorithms, args.equal_storage)
            for one in compare_schemes(pool, task, *entered, **method):
                yield one._replace(swept=value if sweep else None)
                if one.result.status == "workers_lost":
                    return


@contextlib.contextmanager
def _pool(args: argparse.Namespace, workers: int) -> Iterator[Cluster | Simulator]:
    if args.simulate:
        costs = {"overhead": LIVE_ROUND_OVERHEAD, "seconds_per_entry": LIVE_SECONDS_PER_ENTRY}
        yield Simulator(workers, delay=None, seed=0, **costs)
    else:
        options = solve_options(args)
        options["workers"] = workers
        with shared.live_pool(check_options(options), args.hogs) as (cluster, _):
            yield cluster


def _report(
    args: argparse.Namespace, runs: list[Run], problem: dict[str, Any], sweep: Sweep | None
) -> None:
    kind = "simulated" if args.simulate else "remote" if args.listen else "local"
    names = ("algorithms", "equal_storage", "workers", "delay", "hogs")
    described = _method(args) | {name: getattr(args, name) for name in names}
    described |= {"algorithm": args.algorithms[0], "seeds": _seeds(args), "problem": problem}
    described |= {"pool": kind, "sweep": sweep and sweep._asdict()}
    source = f"{problem['spectrum']} spectrum" if "spectrum" in problem else args.matrix
    workers = None if sweep and sweep.setting == "workers" else args.workers
    title = (
        f"{problem['rows']} x {problem['columns']} lasso ({source}), gamma {problem['gamma']:.4g}, "
        f"{', '.join(args.algorithms)}\n{shared.describe_pool(args, workers, kind)}"
    )

    def draw(path: str) -> None:
        if sweep:
            save_figure(sweep_figure(runs, title, sweep), path)
        else:
            save_figure(comparison_figure(runs, title, args.tol), path)

    try:
        write_files(
            (args.report, lambda path: records.write_solve_report(path, runs, described)),
            (args.csv, lambda path: records.write_solve_csv(path, runs)),
            (args.plot, draw),
        )
    finally:
        print(title)
        print_standings(runs, args.tol, sweep)
        if args.simulate and len(args.algorithms) > 1:
            print("A simulated master takes no time, which flatters algorithms that load it.")
        if (reference := problem["reference"])["gap"] > args.tol:
            print(f"Errors are rough: the reference reached a gap of only {reference['gap']:.1e}.")
