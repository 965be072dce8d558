"""The commands ``coded-runtime bench latency``, ``bench solve`` and ``bench plot``."""

from __future__ import annotations

import argparse

from coded_runtime.cli import bench_latency, bench_plot, bench_solve
from coded_runtime.cli.signals import interruptible

_BENCHMARKS = {
    "latency": (bench_latency, "record each worker's reply time in each round"),
    "solve": (bench_solve, "time one problem under each scheme, with the same delays"),
    "plot": (bench_plot, "draw saved reports again, or merge them into one figure"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    benchmarks = parser.add_subparsers(title="benchmarks", metavar="BENCHMARK", required=True)
    parser.epilog = "examples:\n"
    for name, (module, about) in _BENCHMARKS.items():
        epilog = f"examples:\n{module.EXAMPLES}"
        command = benchmarks.add_parser(name, help=about, description=about, epilog=epilog)
        command.set_defaults(benchmark=module.run)
        module.configure(command)
        parser.epilog += module.EXAMPLES


def run(args: argparse.Namespace) -> int:
    with interruptible():
        return int(args.benchmark(args))
