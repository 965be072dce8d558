"""The command ``coded-runtime bench solve``, which times one lasso under several schemes."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coded_runtime.api import options as defaults
from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import check_options
from coded_runtime.arrays import as_count, as_number
from coded_runtime.bench import records
from coded_runtime.bench.comparison import (
    CaseSummary,
    Run,
    Sweep,
    compare_schemes,
    group_runs,
    list_cases,
    parse_sweep,
    summarise_runs,
)
from coded_runtime.bench.comparison_plots import comparison_figure, sweep_figure
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.problems import SPECTRA, generate_lasso
from coded_runtime.bench.scoring import Task
from coded_runtime.cli import bench_shared as shared
from coded_runtime.cli.exit_codes import DONE, INTERRUPTED, STOPPED_SHORT
from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.cli.flags import solve_options
from coded_runtime.cli.outputs import write_files
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.delays.faults import faults_on
from coded_runtime.delays.models import NoDelay
from coded_runtime.delays.specs import parse_delay
from coded_runtime.errors import ClusterError, InputError
from coded_runtime.fit.problems.problem import check_memory
from coded_runtime.fit.problems.regression import LeastSquares
from coded_runtime.io.options import DEFAULTS
from coded_runtime.io.problems import read_regression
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
_GENERATED: dict[str, Any] = {
    "rows": 120,
    "columns": 600,
    "spectrum": "harmonic",
    "problem_seed": 0,
}
_SHARE = 0.1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        f"Time one lasso under each scheme, with the same delays.\nHere --workers is {_WORKERS} by "
        f"default, and --delay is {_DELAY} unless --listen or --hogs is given."
    )
    _add_problem_flags(parser)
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
            action.help = f"how many, or a range (default: {_WORKERS})"


def run(args: argparse.Namespace) -> int:
    sweep = None if args.sweep is None else parse_sweep(args.sweep)
    count = _check(args, sweep)
    task, problem = _load_task(args, args.tol)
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
    cases = list_cases(args.algorithms, args.schemes, _method(args))
    as_count(args.repeats, "repeats", 1)
    delay, swept = parse_delay(args.delay), sweep.setting if sweep else None
    if args.equal_storage and (swept == "redundancy" or args.redundancy != DEFAULT_REDUNDANCY):
        raise InputError("--equal-storage sets the redundancy, so it cannot be given or swept")
    if args.config is not None and swept in ("workers", "redundancy"):
        raise InputError(f"--config fixes the {swept}, so that cannot be swept")
    if swept == "delay" and isinstance(delay, NoDelay):
        raise InputError("a sweep of the delay multiplies --delay, so it needs one")
    shared.check_arguments(args, [args.matrix, args.vector])
    return len(cases) * int(args.repeats) * (len(sweep.values) if sweep else 1)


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
            faults = faults_on(args.faults, pool.workers)
            for one in compare_schemes(pool, task, *entered, faults, **method):
                yield one._replace(swept=value if sweep else None)
                if one.result.status == "workers_lost" and not faults:
                    return


@contextlib.contextmanager
def _pool(args: argparse.Namespace, workers: int | str) -> Iterator[Cluster | Simulator]:
    if args.simulate:
        costs: Any = {"overhead": LIVE_ROUND_OVERHEAD, "seconds_per_entry": LIVE_SECONDS_PER_ENTRY}
        yield Simulator(workers, delay=None, seed=0, **costs)
    else:
        options = solve_options(args)
        options["workers"], options["faults"] = workers, None  # each run starts the trace afresh
        with shared.live_pool(check_options(options), args.hogs) as (cluster, _):
            yield cluster


def _report(
    args: argparse.Namespace, runs: list[Run], problem: dict[str, Any], sweep: Sweep | None
) -> None:
    kind = "simulated" if args.simulate else "remote" if args.listen else "local"
    names = ("algorithms", "equal_storage", "workers", "delay", "hogs", "faults")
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
        _print_summaries(runs, args.tol, sweep)
        if args.simulate and len(args.algorithms) > 1:
            print("A simulated master takes no time, which flatters algorithms that load it.")
        if (reference := problem["reference"])["gap"] > args.tol:
            print(f"Errors are rough: the reference reached a gap of only {reference['gap']:.1e}.")


def _add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix", metavar="F_FILE", nargs="?", help="default: a generated lasso")
    parser.add_argument("vector", metavar="B_FILE", nargs="?", help="the target")
    group = parser.add_argument_group("problem")
    add = group.add_argument
    for name in ("rows", "columns", "problem_seed"):
        about = f"of a generated lasso (default: {_GENERATED[name]})"
        add(_flag(name), type=int, metavar="N", help=about)
    add("--spectrum", metavar="NAME", help=f"{SPECTRA} (default: {_GENERATED['spectrum']})")
    add("--target", metavar="COLUMN", help="the target's column in a table")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add = group.add_mutually_exclusive_group().add_argument
    add("--share", type=float, metavar="S", help=f"gamma over max|F'b| (default: {_SHARE:g})")
    add("--gamma", type=float, metavar="G", help="the weight of |x|_1")
    add("--alpha", type=float, metavar="A", help="scikit-learn's weight, gamma / rows")
    add_file_options(parser)


def _load_task(args: argparse.Namespace, tol: float) -> tuple[Task, dict[str, Any]]:
    """Generate or read the lasso to be timed, and return it with its description for a report."""
    given = {name: value for name in _GENERATED if (value := getattr(args, name)) is not None}
    if args.matrix is None:
        if args.target is not None or file_options(args) != DEFAULTS:
            raise InputError("--target and the flags for reading files need a file")
        source = _GENERATED | given
        rows, columns = (as_count(source[name], name, 1) for name in ("rows", "columns"))
        check_memory(4 * rows * columns, "generating F")
        F: Any
        F, b, _ = generate_lasso(rows, columns, source["spectrum"], source["problem_seed"])
    elif given:
        raise InputError(f"{_flag(min(given))} is for a generated problem, not for {args.matrix}")
    else:
        options = file_options(args)
        data = read_regression(args.matrix, args.vector, target=args.target, options=options)
        F, b = data.features, data.target
        if getattr(F, "on_disk", False):  # each of the compared solves would read it on the clock
            check_memory(F.entries, "a comparison on this matrix")
            F = np.asarray(F)
        files = [path for path in (args.matrix, args.vector) if path is not None]
        source = {"files": files, "rows": F.shape[0], "columns": F.shape[1]}
    task = Task(F, b, _gamma(args, F, b), args.intercept, tol)
    reference = {name: getattr(task.reference, name) for name in ("objective", "gap", "status")}
    return task, source | {"gamma": task.gamma, "intercept": task.intercept, "reference": reference}


def _gamma(args: argparse.Namespace, F: Any, b: Any) -> float:
    if args.gamma is not None:
        return as_number(args.gamma, "gamma")
    if args.alpha is not None:
        return as_number(args.alpha, "alpha") * len(b)
    share = as_number(_SHARE if args.share is None else args.share, "share")
    return share * float(np.abs(LeastSquares(F, b, args.intercept).linear).max())


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _print_summaries(runs: Sequence[Run], tol: float, sweep: Sweep | None) -> None:
    several = len({run.algorithm for run in runs}) > 1
    for swept, at_value in itertools.groupby(summarise_runs(runs), lambda row: row.swept):
        table, where = list(at_value), f", {sweep.setting} {swept:g}" if sweep else ""
        for algorithm, rows in itertools.groupby(table, lambda row: row.algorithm):
            title = f"Seconds to a {runs[0].result.criterion} of {tol:g}: {algorithm}{where}"
            _print_schemes(title, list(rows), runs)
        if several:
            _print_gains(f"Gain over uncoded {runs[0].algorithm}{where}", table)
    print("\nspeed-up: over the same algorithm, uncoded")
    print("storage: bytes on the workers, over those of the matrix")
    print("spare: how many workers the plan can lose")


def _print_schemes(title: str, table: list[CaseSummary], runs: Sequence[Run]) -> None:
    rows = [
        [
            row.scheme,
            f"{row.converged}/{row.repeats}",
            *(
                shared.format_number(s, 3)
                for s in (row.median_seconds, row.min_seconds, row.max_seconds)
            ),
            shared.format_number(row.speed_up),
            shared.format_number(row.true_storage),
            str(row.spare_workers),
            shared.format_number(row.setup_seconds, 3),
            shared.format_number(row.rounds, 0),
        ]
        for row in table
    ]
    headers = ["scheme", "done", "median", "min", "max", "speed-\nup"]
    shared.print_table(title, [*headers, "storage", "spare", "set-up", "rounds"], rows)
    for row in table:
        if row.ran_as != row.scheme:
            print(f"{row.scheme} ran as {row.ran_as}.")
        group = group_runs(runs)[row.swept, row.algorithm, row.scheme]
        if failed := sorted({run.result.status for run in group} - {"converged"}):
            print(f"{row.scheme} did not converge ({', '.join(failed)}), so it has no time.")


def _print_gains(title: str, table: list[CaseSummary]) -> None:
    rows = [
        [
            f"{row.algorithm}, {row.scheme}",
            *map(
                shared.format_number,
                (row.algorithm_gain, row.speed_up, row.algorithm_gain * row.speed_up),
            ),
        ]
        for row in table
    ]
    shared.print_table(title, ["", "from the\nalgorithm", "from the\nscheme", "in all"], rows)
