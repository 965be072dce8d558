"""The command ``coded-runtime bench latency``, which measures the workers' reply times."""

from __future__ import annotations

import argparse
import dataclasses
import sys
from functools import partial

from coded_runtime.api.options import check_options
from coded_runtime.bench import records
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.latency import (
    Latencies,
    Workload,
    measure_latency,
    summarise_waits,
    summarise_workers,
    time_statistics,
)
from coded_runtime.bench.latency_plots import latency_figure
from coded_runtime.bench.round_plots import round_figure
from coded_runtime.bench.rounds import SCHEMES
from coded_runtime.cli import bench_shared as shared
from coded_runtime.cli.exit_codes import DONE, STOPPED_SHORT
from coded_runtime.cli.flags import solve_options
from coded_runtime.cli.outputs import add_round_plot_flag, write_files
from coded_runtime.cli.summary import printable
from coded_runtime.delays.models import MAX_TRACE_SAMPLES
from coded_runtime.errors import InputError

EXAMPLES = """\
  coded-runtime bench latency --delay exp:0.02 --plot latency.png
  coded-runtime bench latency --hogs 1 --trace trace.csv
  coded-runtime bench latency --rounds 5 --rows 500 --delay work:1e-4,0+slowdown:2,0 \\
      --round-plot round.png
"""

_MOST_SCHEME_ROUNDS = 50


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("rounds").add_argument
    for flag, default, about in (
        ("--rounds", Workload.rounds, "rounds that wait for every worker"),
        ("--rows", Workload.rows, "rows of each worker's block"),
        ("--columns", Workload.columns, "columns of the block"),
    ):
        add(flag, type=int, default=default, metavar="N", help=f"{about} (default: {default})")
    add(
        "--coded-rounds",
        type=int,
        metavar="N",
        help="for each number of replies; 0 skips (default: --rounds)",
    )
    add(
        "--scheme-rounds",
        type=int,
        metavar="N",
        help=f"under each of {', '.join(SCHEMES)} "
        f"(default: --coded-rounds, up to {_MOST_SCHEME_ROUNDS})",
    )
    add(
        "--round-timeout",
        type=float,
        default=Workload.round_timeout,
        metavar="SECONDS",
        help="give up on a worker's reply after this long (default: %(default)g)",
    )
    outputs = shared.add_shared_flags(parser)
    outputs.add_argument("--trace", metavar="FILE", help="reply times, for --delay trace:FILE")
    add_round_plot_flag(outputs)


def run(args: argparse.Namespace) -> int:
    settings = check_options(solve_options(args))
    workers = settings.preferences.workers
    if settings.preferences.min_workers or args.faults:
        raise InputError("bench latency times a fixed pool, so it takes no range and no --faults")
    coded = args.rounds if args.coded_rounds is None else args.coded_rounds
    by_scheme = (
        min(coded, _MOST_SCHEME_ROUNDS) if args.scheme_rounds is None else args.scheme_rounds
    )
    if args.round_plot is not None and not by_scheme:
        raise InputError("--round-plot draws the rounds of --scheme-rounds, so give it some")
    load = Workload(
        args.rounds,
        args.rows,
        args.columns,
        coded,
        args.round_timeout,
        settings.preferences.seed,
        by_scheme,
    )
    load.check(workers)
    if args.trace is not None and load.rounds * workers > MAX_TRACE_SAMPLES:
        raise InputError(
            f"a trace holds at most {MAX_TRACE_SAMPLES} times, so with {workers} workers "
            f"--rounds may be at most {MAX_TRACE_SAMPLES // workers}"
        )
    shared.check_arguments(args)
    with (
        shared.live_pool(settings, args.hogs) as (cluster, hogged),
        shared.counter(
            "measuring", load.rounds + workers * coded + len(SCHEMES) * by_scheme
        ) as advance,
    ):
        data = measure_latency(cluster, load, advance)

    kind = "remote" if args.listen else "local"
    pool = shared.describe_pool(args, workers, kind)
    title = f"{pool}; {shared.counted(len(data.total), 'round')} on {load.rows} x {load.columns}"
    described = dataclasses.asdict(load) | {"workers": workers, "pool": kind, "delay": args.delay}
    described |= {"hogs": args.hogs, "hogged_workers": hogged}
    try:
        write_files(
            (args.trace, lambda path: records.write_trace(path, data)),
            (args.report, lambda path: records.write_latency_report(path, data, described)),
            (args.csv, lambda path: records.write_latency_csv(path, data)),
            (args.plot, lambda path: save_figure(latency_figure(data, title), path)),
            (args.round_plot, partial(_draw_round, data, pool)),
        )
    finally:
        print(title)
        _print_workers(data)
        _print_waits(data)
        _print_schemes(data)
        _print_findings(data, hogged)
    if data.failure:
        print(f"coded-runtime: stopped early: {data.failure}", file=sys.stderr)
    return STOPPED_SHORT if data.failure else DONE


def _ms(*seconds: float) -> list[str]:
    return [shared.format_number(1e3 * value) for value in seconds]


def _print_workers(data: Latencies) -> None:
    rows = [
        [str(w.worker), *_ms(*w.total[1:], w.compute.mean, w.delay.mean, w.transport.mean)]
        for w in summarise_workers(data)
    ]
    means = [time_statistics(part).mean for part in (data.compute, data.delay, data.transport)]
    rows.append(["all", *_ms(*time_statistics(data.total)[1:], *means)])
    headers = ["worker", "p50", "p95", "p99", "longest"]
    headers += ["mean\ncompute", "mean\ndelay", "mean\ntransport"]
    shared.print_table("Reply time (ms)", headers, rows)


def _print_waits(data: Latencies) -> None:
    rows = [
        [
            str(w.replies),
            *_ms(w.theory, w.injected, *w.measured[:4], w.coded.mean, w.coded.p99),
            shared.format_number(100 * w.needed_parity, 0),
        ]
        for w in summarise_waits(data)
    ]
    headers = ["replies", "theory", "injected", "mean", "p50", "p95", "p99"]
    headers += ["coded\nmean", "coded\np99", "parity\n%"]
    title = f"Wait for so many replies (ms), in the first {data.common_rounds} rounds of each pass"
    shared.print_table(title, headers, rows)
    print("\ntheory, injected: the mean delay alone, by the model and as workers reported it")
    print("coded: real rounds that return at that reply")
    print("parity: the coded rounds that had to decode; the others only copy\n")


def _print_schemes(data: Latencies) -> None:
    rows = []
    for timed in data.schemes:
        times = time_statistics(timed.seconds)
        gain, least = (
            time_statistics(data.schemes[0].seconds).mean / times.mean,
            time_statistics(timed.least).mean,
        )
        rows.append(
            [timed.scheme, *_ms(*times[:4]), *map(shared.format_number, (gain, times.mean / least))]
        )
    if rows:
        headers = ["scheme", "mean", "p50", "p95", "p99", "gain", "over the\nleast possible"]
        shared.print_table(f"A round on all {data.workers * data.rows} rows (ms)", headers, rows)
        print()


def _draw_round(data: Latencies, title: str, path: str) -> None:
    if not data.schemes:
        raise InputError(f"{path} is not drawn: comparing the schemes needs every worker")
    save_figure(round_figure(data.schemes, data.workers, title), path)


def _print_findings(data: Latencies, hogged: list[int]) -> None:
    if hogged:
        print(f"Workers that shared a core with a hog: {', '.join(map(str, hogged))}.")
    workers = summarise_workers(data)
    for worker in workers:
        who = f"Worker {worker.worker} ({printable(worker.name or 'gone')})"
        if stalls := worker.stalls:
            number, seconds = max(stalls, key=lambda stall: stall.seconds)
            often = "once, for" if len(stalls) == 1 else f"{len(stalls)} times, for up to"
            print(f"{who} stalled {often} {seconds:.2f} s in round {number}.")
        if worker.missed:
            print(f"{who} missed {worker.missed} of {len(data.total)} rounds, left out above.")
        if worker.slow:
            print(f"{who} is slow throughout.")
    if not any(worker.slow for worker in workers):
        print("No worker was found to be slow throughout.")
