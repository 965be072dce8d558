"""The command ``coded-runtime bench latency``, which measures the workers' reply times."""

from __future__ import annotations

import argparse
import dataclasses
import logging
import sys
from functools import partial

from coded_runtime.api.options import check_options
from coded_runtime.bench import records
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.latency import (
    Latencies,
    WorkerSummary,
    Workload,
    measure_latency,
    summarise_waits,
    summarise_workers,
    time_statistics,
)
from coded_runtime.bench.latency_plots import latency_figure
from coded_runtime.bench.rounds import SCHEMES
from coded_runtime.bench.span_plots import round_figure
from coded_runtime.bench.titles import latency_title, pool_title
from coded_runtime.cli import bench_shared as shared
from coded_runtime.cli.exit_codes import DONE, STOPPED_SHORT
from coded_runtime.cli.flags import as_workers, solve_options
from coded_runtime.cli.outputs import add_round_plot_flag, write_files
from coded_runtime.delays.models import MAX_TRACE_SAMPLES
from coded_runtime.delays.specs import parse_delay
from coded_runtime.errors import InputError
from coded_runtime.runtime.cluster import DEFAULT_WORKERS
from coded_runtime.views import counted, duration, printable

logger = logging.getLogger(__name__)

EXAMPLES = """\
  coded-runtime bench latency --delay exp:0.02 --plot latency.png
  coded-runtime bench latency --hogs 1 --trace trace.csv
  coded-runtime bench latency --rounds 5 --rows 500 --delay work:1e-4,0+slowdown:2,0 \\
      --round-plot round.png
"""

_MOST_SCHEME_ROUNDS = 50
_ALL = "all"
_QUIET_SECONDS = 3.0  # an idle worker dials its master at least this often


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
    about = "the storage bound of those schemes (default: %(default)g)"
    add("--redundancy", type=float, default=Workload.redundancy, metavar="R", help=about)
    outputs = shared.add_shared_flags(parser)
    about = f"how many (default: {DEFAULT_WORKERS}); with --listen, `all` takes all that join"
    workers = shared.describe_workers_flag(parser, about)
    workers.type = lambda text: text if text == _ALL else as_workers(text)
    outputs.add_argument(
        "--trace", metavar="FILE", help="reply times, for --delay speeds:FILE or trace:FILE"
    )
    add_round_plot_flag(outputs)


def run(args: argparse.Namespace) -> int:
    if (takes_all := args.workers == _ALL) and not args.listen:
        raise InputError("--workers all goes with --listen; a local pool has as many as you say")
    options = solve_options(args)
    if takes_all:  # the delays are checked against the workers once those are known
        options |= {"workers": 1, "delay": None}
    settings, delay = check_options(options), parse_delay(args.delay)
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
        args.redundancy,
    )
    _check_size(args, load, settings.preferences.workers)
    shared.check_arguments(args)
    with shared.live_pool(settings, args.hogs) as (cluster, hogged):
        if takes_all:
            cluster.wait_for_workers(timeout=settings.join_timeout or _QUIET_SECONDS)
            cluster._take_in_spares(_QUIET_SECONDS)
            cluster.set_delay(delay)
            _check_size(args, load, cluster.workers)
        steps = load.rounds + cluster.workers * coded + len(SCHEMES) * by_scheme
        with shared.counter("measuring", steps) as advance:
            data = measure_latency(cluster, load, advance)
        if spares := len(cluster.status().spares):
            logger.warning(
                "%s went unmeasured; --workers all takes them in", counted(spares, "spare")
            )

    described = dataclasses.asdict(load) | {"workers": data.workers, "delay": args.delay}
    described |= {"pool": "remote" if args.listen else "local", "hogs": args.hogs}
    described["hogged_workers"] = hogged
    pool, title = pool_title(described), latency_title(described, len(data.total))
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


def _check_size(args: argparse.Namespace, load: Workload, workers: int) -> None:
    load.check(workers)
    if args.trace is not None and load.rounds * workers > MAX_TRACE_SAMPLES:
        raise InputError(
            f"a trace holds at most {MAX_TRACE_SAMPLES} times, so with {workers} workers "
            f"--rounds may be at most {MAX_TRACE_SAMPLES // workers}"
        )


def _ms(*seconds: float) -> list[str]:
    return [shared.format_number(1e3 * value) for value in seconds]


def _print_workers(data: Latencies) -> None:
    rows = [
        [
            f"{w.worker} {printable(w.name or 'gone')}",
            *_ms(*w.total[1:], w.compute.mean, w.delay.mean, w.transport.mean),
        ]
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
            print(f"{who} is slow throughout, mostly in its {_slowest_part(worker)}.")
        elif pauses := worker.pauses:
            print(
                f"{who} is held up {pauses.share:.0%} of the time, by {pauses.times} pauses of "
                f"about {duration(pauses.seconds)},\nmostly in its {_slowest_part(worker)}."
            )
    if not any(worker.slow or worker.pauses for worker in workers):
        print("No worker was found to be slow throughout, or to pause again and again.")


def _slowest_part(worker: WorkerSummary) -> str:
    parts = {
        "product": worker.compute.mean,
        "injected delay": worker.delay.mean,
        "transport: it is stopped, lacks a core, or has a slow link": worker.transport.mean,
    }
    return max(parts, key=parts.__getitem__)
