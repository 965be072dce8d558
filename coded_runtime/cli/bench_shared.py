"""What the benchmarks share: the pool, progress, tables and output files."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from coded_runtime.api.jobs import open_backend
from coded_runtime.api.options import Settings
from coded_runtime.arrays import as_count
from coded_runtime.bench.comparison_plots import MEASURES
from coded_runtime.bench.figures import check_plot_path
from coded_runtime.bench.hogs import cpu_hogs
from coded_runtime.cli import flags
from coded_runtime.cli.outputs import plot_paths
from coded_runtime.delays.faults import faults_file
from coded_runtime.delays.specs import replayed_file
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import check_distinct, check_writable
from coded_runtime.runtime.cluster import Cluster

_USUAL_WIDTH = 80


def add_shared_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the flags that both benchmarks take, and return the group of output flags."""
    flags.add_cluster_flags(parser)
    parser.add_argument(
        "--hogs",
        type=int,
        default=0,
        metavar="N",
        help="make local workers compete with N CPU hogs",
    )
    group = parser.add_argument_group("output")
    group.add_argument(
        "--report", metavar="FILE.json", help="everything, with hardware and versions"
    )
    group.add_argument("--csv", metavar="FILE", help="the measurements, one to a row")
    group.add_argument("--plot", metavar="FILE.png", help="draw them; .svg and .pdf work too")
    return group


def add_measure_flag(group: argparse._ActionsContainer) -> None:
    about = "what the curves show: the objective's error, or |x - x*| / |x*| (default: error)"
    group.add_argument("--measure", choices=MEASURES, default=MEASURES[0], help=about)


def describe_workers_flag(parser: argparse.ArgumentParser, about: str) -> argparse.Action:
    """Give ``--workers`` the help of one benchmark."""
    action = next(action for action in parser._actions if action.dest == "workers")
    action.help = about
    return action


def check_arguments(args: argparse.Namespace, inputs: Sequence[str | None] = ()) -> None:
    if as_count(args.hogs, "hogs") and args.listen:
        raise InputError("--hogs needs a local pool; with --listen, load the workers' own machines")
    plots = plot_paths(args)
    outputs = [args.report, args.csv, *plots, getattr(args, "trace", None)]
    for path in outputs:
        if path is not None:
            check_writable(path)
    for path in plots:
        check_plot_path(path)
    check_distinct(outputs, [*inputs, replayed_file(args.delay), faults_file(args.faults)])


@contextlib.contextmanager
def live_pool(settings: Settings, hogs: int) -> Iterator[tuple[Cluster, list[int]]]:
    """Start a cluster and the CPU hogs. Yield it, with the slots that share a hog's core."""
    with open_backend(settings) as cluster:
        assert isinstance(cluster, Cluster)
        cluster._master.keep_slow_workers()
        with cpu_hogs(hogs, cluster.pids) as hogged:
            yield cluster, hogged


@contextlib.contextmanager
def counter(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function that advances a bar on standard error, if that is a terminal."""
    bar = Progress(
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=1,  # drawing takes time from the rounds that are being measured
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task(label, total=total)
    with contextlib.nullcontext() if bar.disable else bar:
        yield lambda: bar.advance(task)


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table. If it is too wide for the terminal, it overflows and loses no digit."""
    console, cells = Console(width=1000, markup=False, highlight=False), list(rows)
    for padding in (1, 0):
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
        table.padding = (0, padding)
        for number, header in enumerate(headers):
            table.add_column(header, justify="right" if number else "left", no_wrap=True)
        for row in cells:
            table.add_row(*row)
        if console.measure(table).maximum <= _USUAL_WIDTH:
            break
    print(f"\n{title}".rstrip(), flush=True)
    console.print(table)


def format_number(value: float, decimals: int = 2) -> str:
    return "-" if math.isnan(value) else f"{value:.{decimals}f}"
