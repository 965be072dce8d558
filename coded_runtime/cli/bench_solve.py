"""The command ``coded-runtime bench solve``, which times one problem under several schemes."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import logging
import sys
from collections.abc import Iterator
from typing import Any

from coded_runtime.api import options as defaults
from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import check_options
from coded_runtime.arrays import as_count
from coded_runtime.bench import records
from coded_runtime.bench.comparison import Case, compare_schemes, list_cases
from coded_runtime.bench.comparison_plots import comparison_figure
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.prediction import simulator_like_live
from coded_runtime.bench.runs import Run
from coded_runtime.bench.scoring import Task
from coded_runtime.bench.sweeps import Sweep, grid, parse_sweeps
from coded_runtime.bench.titles import comparison_title
from coded_runtime.cli import bench_shared as shared
from coded_runtime.cli.bench_problem import LASSO, add_problem_flags, check_problem_flags, load_task
from coded_runtime.cli.bench_tables import print_comparison
from coded_runtime.cli.exit_codes import DONE, INTERRUPTED, STOPPED_SHORT
from coded_runtime.cli.flags import solve_options
from coded_runtime.cli.outputs import write_files
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.delays.faults import faults_on
from coded_runtime.delays.models import DelayModel, NoDelay
from coded_runtime.delays.specs import parse_delay
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.paper.schemes import GradientScheme
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.simulator import Simulator
from coded_runtime.runtime.sizes import as_range
from coded_runtime.views import counted

logger = logging.getLogger(__name__)

EXAMPLES = """\
  coded-runtime bench solve --plot schemes.png
  coded-runtime bench solve F.npy b.npy --gamma 5 --schemes uncoded,auto --csv runs.csv
  coded-runtime bench solve --algorithms fista,working-set,metric --equal-storage
  coded-runtime bench solve --simulate --sweep workers=4,8 --sweep replies=2,3 --plot sweep.png
  coded-runtime bench solve --simulate --workers 16 --delay speeds:steps.csv --equal-storage
  coded-runtime bench solve --loss logistic --schemes uncoded,mds,gradient-coding
  coded-runtime bench solve --workload pagerank --rows 10000
"""

_WORKERS, _DELAY = 8, "exp:0.002"
_METHOD = ("redundancy", "replies", "config", "schedule", "transpose", "tol", "max_iter")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        f"Time one problem under each scheme, with the same delays.\nHere --workers is {_WORKERS} "
        f"by default, and --delay is {_DELAY} unless --listen or --hogs is given."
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
    add(
        "--sweep",
        action="append",
        metavar="SETTING=A,B,...",
        help="of workers, replies, redundancy, or delay (a multiple); several form a grid",
    )
    add("--equal-storage", action="store_true", help="give coded schemes what replication stores")
    add("--config", metavar="K1,...,KL", help="layers, for the coded schemes that can use them")
    add(
        "--redundancy",
        type=float,
        default=DEFAULT_REDUNDANCY,
        metavar="R",
        help="the storage bound of the coded schemes (default: %(default)g)",
    )
    add("--replies", type=int, metavar="K", help="wait for K replies, in place of --redundancy")
    add("--schedule", metavar="RANK:ITERATIONS,...", help="levels of the sequential scheme")
    add("--transpose", choices=defaults.TRANSPOSES, default="auto", help="as in `solve`")
    add("--tol", type=float, default=defaults.DEFAULT_TOL, metavar="T", help="default: %(default)g")
    limit = defaults.DEFAULT_MAX_ITER
    add("--max-iter", type=int, default=limit, metavar="N", help=f"default: {limit}")
    shared.add_measure_flag(shared.add_shared_flags(parser))
    parser.set_defaults(workers=_WORKERS)
    shared.describe_workers_flag(parser, f"how many, or a range (default: {_WORKERS})")


def run(args: argparse.Namespace) -> int:
    sweeps = parse_sweeps(args.sweep or ())
    model = _check(args, [sweep.setting for sweep in sweeps])
    points = _points(args, sweeps)
    count = args.repeats * sum(len(_cases(args, point)) for point in points)
    task, problem = load_task(args)
    runs: list[Run] = []
    code, reason = DONE, ""
    try:
        with shared.counter("runs", count) as tick:
            for one in _compare(args, task, model, points):
                runs.append(one)
                tick()
    except (KeyboardInterrupt, ClusterError) as error:
        if not runs:
            raise
        code = INTERRUPTED if isinstance(error, KeyboardInterrupt) else STOPPED_SHORT
        reason = f"only {counted(len(runs), 'run')} finished: {str(error) or 'interrupted'}"
    if not reason and (short := [one for one in runs if one.has_failed]):
        code = STOPPED_SHORT
        reason = f"{len(short)} of {len(runs)} runs did not converge: {short[-1].message}"
    _report(args, runs, problem, sweeps)
    if reason:
        print(f"coded-runtime: {reason}", file=sys.stderr)
    return code


def _check(args: argparse.Namespace, swept: list[str]) -> DelayModel:
    """Refuse what cannot work before anything starts, and give the model of the delays."""
    if args.delay is None and not args.listen and not args.hogs:
        args.delay = _DELAY
    if args.simulate and (args.listen or args.hogs):
        raise InputError("--simulate starts no process, so it takes neither --listen nor --hogs")
    check_problem_flags(args)
    check_options(solve_options(args) | {"replies": None})
    # Not every pool or problem suits these, which should not fail a run that has not named them.
    rivals = [name for name, scheme in SCHEMES.items() if isinstance(scheme, GradientScheme)]
    args.optional = rivals if args.schemes == ",".join([*SCHEMES, AUTO]) else []
    algorithms = (args.algorithms or args.algorithm) if args.workload == LASSO else args.workload
    args.schemes, args.algorithms = (
        [word.strip() for word in listed.split(",")] for listed in (args.schemes, algorithms)
    )
    as_count(args.repeats, "repeats", 1)
    storage = {
        "--equal-storage": args.equal_storage,
        "the redundancy": "redundancy" in swept or args.redundancy != DEFAULT_REDUNDANCY,
        "the replies": "replies" in swept or args.replies is not None,
    }
    if len(given := [name for name in storage if storage[name]]) > 1:
        raise InputError(f"{given[0]} sets the redundancy, so {given[1]} cannot be given or swept")
    fixed = [name for name in swept if name != "delay"] + ["replies"] * storage["the replies"]
    if args.config is not None and fixed:
        raise InputError(f"--config fixes the {fixed[0]}, so that cannot be swept or given")
    if isinstance(model := parse_delay(args.delay), NoDelay) and "delay" in swept:
        raise InputError("a sweep of the delay multiplies --delay, so it needs one")
    shared.check_arguments(args, [args.matrix, args.vector])
    return model


def _points(args: argparse.Namespace, sweeps: list[Sweep]) -> list[dict[str, float]]:
    """The points of the grid, but for those that would wait for more replies than there are."""
    points, most = grid(sweeps), as_range(args.workers)[1]
    replies = 1 if args.replies is None else as_count(args.replies, "replies", 1)
    able = [each for each in points if each.get("replies", replies) <= each.get("workers", most)]
    if not able:
        raise InputError("there are fewer workers than replies to wait for")
    model = parse_delay(args.delay)
    if able[0].keys() & {"redundancy", "replies"} and not (model.per_row or model == NoDelay()):
        logger.warning(
            "this delay does not grow with a worker's rows, so more storage looks free; "
            "work:SHIFT,MEAN and speeds:FILE charge for it"
        )
    if left_out := len(points) - len(able):
        logger.warning("%d of %d points have more replies than workers", left_out, len(points))
    return able


def _method(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _METHOD}


def _cases(args: argparse.Namespace, point: dict[str, float]) -> list[Case]:
    method = _method(args) | {"redundancy": point.get("redundancy", args.redundancy)}
    method["replies"] = int(point["replies"]) if "replies" in point else args.replies
    return list_cases(args.algorithms, args.schemes, method, args.loss or "squared")


def _seeds(args: argparse.Namespace) -> list[int]:
    return [(args.seed or 0) + number for number in range(args.repeats)]


def _compare(
    args: argparse.Namespace, task: Task, model: DelayModel, points: list[dict[str, float]]
) -> Iterator[Run]:
    """One pool serves all the points that have its size."""
    for workers, same in itertools.groupby(points, lambda point: point.get("workers")):
        with _pool(args, int(workers) if workers else args.workers, model) as pool:
            faults = faults_on(args.faults, pool.workers)
            for point in same:
                pool.set_delay(model.scaled(point["delay"]) if "delay" in point else model)
                entered = _cases(args, point), _seeds(args), args.equal_storage
                for one in compare_schemes(pool, task, *entered, faults, args.optional):
                    yield one._replace(point=tuple(point.items()))
                    if one.status == "workers_lost" and not faults:
                        return


@contextlib.contextmanager
def _pool(
    args: argparse.Namespace, workers: int | str, model: DelayModel
) -> Iterator[Cluster | Simulator]:
    if args.simulate:
        yield simulator_like_live(workers, model)
        return
    options = solve_options(args)
    # Each run starts the trace of faults afresh, and has its own number of replies.
    options |= {"workers": workers, "faults": None, "replies": None}
    with shared.live_pool(check_options(options), args.hogs) as (cluster, _):
        yield cluster


def _report(
    args: argparse.Namespace, runs: list[Run], problem: dict[str, Any], sweeps: list[Sweep]
) -> None:
    kind = "simulated" if args.simulate else "remote" if args.listen else "local"
    names = ("algorithms", "equal_storage", "workers", "delay", "hogs", "faults")
    described = _method(args) | {name: getattr(args, name) for name in names}
    described |= {"algorithm": args.algorithms[0], "seeds": _seeds(args), "problem": problem}
    axes = [sweep._asdict() for sweep in sweeps]
    described |= {"pool": kind, "sweep": axes[0] if axes else None, "sweeps": axes}
    title = comparison_title(described)

    def draw(path: str) -> None:
        save_figure(comparison_figure(runs, title, args.tol, args.measure), path)

    try:
        write_files(
            (args.report, lambda path: records.write_solve_report(path, runs, described)),
            (args.csv, lambda path: records.write_solve_csv(path, runs)),
            (args.plot, draw),
        )
    finally:
        print(title)
        print_comparison(runs, args.tol)
        if args.simulate and len(args.algorithms) > 1:
            print("A simulated master takes no time, which flatters algorithms that load it.")
        if (reference := problem["reference"])["gap"] > args.tol:
            print(f"Errors are rough: the reference reached a gap of only {reference['gap']:.1e}.")
