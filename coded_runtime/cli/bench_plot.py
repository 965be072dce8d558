"""The command ``coded-runtime bench plot``, which draws saved reports again, and merges them."""

from __future__ import annotations

import argparse
import os
from typing import Any

from coded_runtime.bench.comparison_plots import comparison_figure
from coded_runtime.bench.figures import check_plot_path, save_figure
from coded_runtime.bench.latency_plots import latency_figure
from coded_runtime.bench.saved import merge_comparisons, merge_latencies
from coded_runtime.bench.span_plots import round_figure, timeline_figure
from coded_runtime.cli.bench_shared import add_measure_flag
from coded_runtime.cli.bench_tables import print_comparison
from coded_runtime.cli.exit_codes import DONE
from coded_runtime.errors import InputError
from coded_runtime.io.atomic import check_distinct
from coded_runtime.io.documents import envelope, read_json
from coded_runtime.io.timelines import parse_timeline

EXAMPLES = """\
  coded-runtime bench plot runs.json --measure distance --out figure.pdf
  coded-runtime bench plot four.json eight.json --panels times --title "" --out sweep.pdf
"""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "of `bench solve` or of `bench latency`, or one timeline"
    add("reports", nargs="+", metavar="REPORT", help=about)
    add("--out", required=True, metavar="FIGURE.pdf", help=".svg and .png work too")
    add("--title", metavar="TEXT", help="in place of the usual one; it may be empty")
    add(
        "--panels",
        type=lambda text: [word.strip() for word in text.split(",")],
        metavar="A,B,...",
        help="of a comparison: curves, times; of a sweep: times, gains; "
        "of latencies: tails, waits, replies, parts, or round alone",
    )
    add_measure_flag(parser)


def run(args: argparse.Namespace) -> int:
    check_plot_path(args.out)
    check_distinct([args.out], args.reports)
    if len({os.path.realpath(path) for path in args.reports}) < len(args.reports):
        raise InputError("a report is named twice, so its runs would count twice")
    reports = {path: read_json(path) for path in args.reports}
    first = reports[args.reports[0]]
    fields: dict[str, Any] = first if isinstance(first, dict) else {}
    if "traceEvents" in fields:
        if len(reports) > 1 or args.panels:
            raise InputError("a timeline is drawn alone, and has one panel")
        figure = timeline_figure(parse_timeline(first, args.reports[0]))
    elif fields.get("format") == envelope("bench-latency", 1)["format"]:
        data, title = merge_latencies(reports)
        title = title if args.title is None else args.title
        if args.panels != ["round"]:
            figure = latency_figure(data, title, args.panels)
        elif data.schemes:
            figure = round_figure(data.schemes, data.workers, title)
        else:
            raise InputError(f"{args.reports[0]} has no rounds of the schemes to draw")
    else:
        runs, title, tol = merge_comparisons(reports)
        chosen = title if args.title is None else args.title
        figure = comparison_figure(runs, chosen, tol, args.measure, args.panels)
        print(title)
        print_comparison(runs, tol)
    save_figure(figure, args.out)
    return DONE
