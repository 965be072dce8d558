"""Flags that several commands share. Each has the name of its Python keyword."""

from __future__ import annotations

import argparse
import logging
from typing import Any

from coded_runtime.api import options as defaults
from coded_runtime.api.choices import ALGORITHMS, AUTO
from coded_runtime.api.options import SolveOptions
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.delays.specs import SYNTAX
from coded_runtime.fit.plan import DEFAULT_MEMORY_MIB
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.runtime import cluster
from coded_runtime.runtime.operators.layouts import LAYOUTS
from coded_runtime.store.reading import READERS


def add_cluster_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("workers").add_argument
    add(
        "--workers",
        type=as_workers,
        metavar="L|MIN:MAX",
        help=f"how many (default: {cluster.DEFAULT_WORKERS}), or a range within which the pool "
        "shrinks and grows; 0 solves in this process",
    )
    add("--delay", metavar="SPEC", help=f"inject delays, in seconds: {SYNTAX}")
    add("--faults", metavar="FILE[,SCALE]", help="kill and start local workers as a trace says")
    add("--seed", type=int, metavar="N", help="seed for the delays (default: 0)")
    add("--listen", metavar="ADDRESS", help="wait for workers there, in place of a local pool")
    add("--keys", metavar="PATH", help="master.key from `keygen`, or its folder")
    add("--insecure", action="store_true", help="listen beyond loopback without keys")
    add("--queue", action="store_true", help="wait for the job that holds --listen's address")
    add("--metrics", metavar="[HOST:]PORT", help="serve Prometheus (default host: 127.0.0.1)")
    add("--blocks", metavar="FOLDER", help="write blocks there, for workers that share the folder")
    for flag, what, seconds in (
        ("wait", "how long to go on with too few workers", cluster.DEFAULT_WAIT_TIMEOUT),
        ("heartbeat", "silence after which a worker is dead", cluster.DEFAULT_HEARTBEAT_TIMEOUT),
        ("join", "how long to wait for workers at the start", cluster.DEFAULT_JOIN_TIMEOUT),
    ):
        add(
            f"--{flag}-timeout",
            type=float,
            metavar="SECONDS",
            help=f"{what} (default: {seconds:g})",
        )
    add("--verbose", "-v", action="store_true", help="log what the cluster is doing")


def as_workers(text: str) -> int | str:
    try:
        return text if ":" in text else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor MIN:MAX") from None


def add_plan_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scheme").add_argument
    add("--scheme", choices=[AUTO, *SCHEMES], help="default: auto, which the planner decides")
    add(
        "--algorithm",
        choices=[AUTO, *ALGORITHMS],
        help="default: auto; beside --scheme, --config, --schedule or --transpose, that is fista",
    )
    add(
        "--redundancy",
        type=float,
        metavar="R",
        help=f"most coded rows for each source row (default: {DEFAULT_REDUNDANCY:g})",
    )
    add("--replies", type=int, metavar="K", help="wait for K replies, in place of --redundancy")
    add(
        "--layout",
        choices=LAYOUTS,
        help="coded columns, or shards of rows (default: auto, by the matrix's shape)",
    )
    add(
        "--read-on",
        choices=READERS,
        help="who reads the matrix's file (default: auto, the workers where they can)",
    )
    add("--config", metavar="K1,...,KL", help="the rows in each layer; layer i needs i replies")
    add("--schedule", metavar="RANK:ITERATIONS,...", help="levels of the sequential scheme")
    add("--transpose", choices=defaults.TRANSPOSES, help="who does a gradient's second product")
    add(
        "--memory",
        type=float,
        metavar="MIB",
        help=f"for the master's working set or first layer (default: {DEFAULT_MEMORY_MIB})",
    )


def add_stopping_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("stopping and resuming").add_argument
    add("--tol", type=float, metavar="T", help=f"relative gap (default: {defaults.DEFAULT_TOL:g})")
    add("--max-iter", type=int, metavar="N", help=f"default: {defaults.DEFAULT_MAX_ITER}")
    add("--checkpoint", metavar="FILE", help="keep the job's progress there as it goes")
    add(
        "--checkpoint-interval",
        type=float,
        metavar="SECONDS",
        help=f"default: {defaults.DEFAULT_CHECKPOINT_INTERVAL:g}",
    )
    add(
        "--resume",
        nargs="?",
        const=True,
        metavar="FILE",
        help="start from this checkpoint; with no FILE, from --checkpoint if it exists",
    )


def solve_options(args: argparse.Namespace) -> SolveOptions:
    """Gather the flags that were given as keywords of a solve, and set the level of logging."""
    if getattr(args, "verbose", False):
        logging.getLogger("coded_runtime").setLevel(logging.INFO)
    elif getattr(args, "listen", None):
        logging.getLogger("coded_runtime.runtime").setLevel(logging.INFO)
    given: Any = {
        name: value
        for name, value in vars(args).items()
        if name in SolveOptions.__annotations__ and value is not None
    }
    options: SolveOptions = given
    return options
