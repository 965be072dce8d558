"""The wait for each number of replies, and what the operator's view adds to a round.

python scripts/benchmarks/rounds.py latency|view
"""

from __future__ import annotations

import argparse
import contextlib
import os
import subprocess
from collections.abc import Iterator
from time import perf_counter, process_time, sleep, thread_time
from typing import Any

import numpy as np
from tabulation import number, spread, table

from coded_runtime import Cluster, Progress
from coded_runtime.api.progress import progress_bar
from coded_runtime.bench.hogs import cpu_hogs
from coded_runtime.bench.latency import Workload, measure_latency, summarise_waits
from coded_runtime.runtime.rounds.activity import RoundLog, announce, count_round

WORKERS, DELAY = 4, "exp:0.01"


def latency(args: argparse.Namespace) -> None:
    def passes(cluster: Cluster) -> list[tuple]:
        """For each number of replies, its summary under each seed."""
        loads = [
            Workload(args.rounds, coded_rounds=args.rounds, seed=s) for s in range(args.repeats)
        ]
        return list(
            zip(*(summarise_waits(measure_latency(cluster, w)) for w in loads), strict=True)
        )

    with Cluster.local(WORKERS, delay=DELAY) as cluster:
        delayed = passes(cluster)
        cluster.set_delay(None)
        with cpu_hogs(1, cluster.pids):
            hogged = passes(cluster)
    rows = [
        [f"Theory, delay {DELAY}", *(number(1e3 * level[0].theory) for level in delayed)],
        ["The delays that were drawn", *(spread(1e3 * w.injected for w in s) for s in delayed)],
        ["A coded round", *(spread(1e3 * w.coded.mean for w in level) for level in delayed)],
        ["Rounds with a parity (%)", *(spread(100 * w.needed_parity for w in s) for s in delayed)],
        ["No delay, one busy process", *(spread(1e3 * w.coded.mean for w in s) for s in hogged)],
    ]
    title = f"Means of {args.rounds} rounds in ms, on {WORKERS} workers, for {args.repeats} seeds."
    table(title, ["Replies waited for", *map(str, range(1, WORKERS + 1))], rows)


@contextlib.contextmanager
def shown_on(kind: str, cluster: Cluster) -> Iterator:
    """The view, with its output read by another process."""
    reading, writing = os.openpty() if kind == "terminal" else os.pipe()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(["cat"], stdin=reading, **quiet), open(writing, "w") as stream:
        os.close(reading)
        with contextlib.redirect_stderr(stream), progress_bar("solving", 1e-6) as note:
            announce(cluster)
            yield note


def view(args: argparse.Namespace) -> None:
    """It takes means, since drawing holds up only a few rounds."""
    os.environ["TERM"] = "xterm"
    layer, z = np.random.default_rng(0).standard_normal((30, 500)), np.ones(500)
    means: dict[str, list[float]] = {
        kind: [] for kind in ("none", "none, again", "pipe", "terminal")
    }
    with Cluster.local(WORKERS) as cluster:
        op, rng = (
            cluster.scatter([layer[:0], layer[:0], layer, layer[:0]]),
            np.random.default_rng(0),
        )
        for turn in range(1 + 4 * args.repeats):
            for kind in rng.permutation(list(means)):
                with (
                    contextlib.nullcontext() if "none" in kind else shown_on(kind, cluster) as note
                ):
                    started, count = perf_counter(), 0
                    while (seconds := perf_counter() - started) < args.seconds:
                        op.matvec(z)
                        count += 1
                        if note:
                            note(Progress(count, seconds, z, 3, 1 / count))
                means[kind] += [seconds / count] if turn else []  # the first turn warms up
        costs = [own_costs(cluster, op, z, 4 * args.seconds) for _ in range(args.repeats)]
    rows = [
        [kind, spread(1e3 * np.array(own)), spread(100 * (np.divide(own, means["none"]) - 1))]
        for kind, own in means.items()
    ]
    title = (
        f"Rounds at 3 of {WORKERS} replies on blocks of 10 x 500, in {4 * args.repeats} turns of "
        f"{args.seconds:g} s. With no view, no figures are kept. The second row shows the noise."
    )
    table(title, ["View", "Mean round (ms)", "Added (%)"], rows)
    counting, drawing = np.transpose(costs)
    added = counting / np.median(means["none"]) + drawing
    header = ["Counting a round (µs)", "Drawing (% of the time)", "Added to a round (%)"]
    cells = [spread(1e6 * counting), spread(100 * drawing), spread(100 * added)]
    table("The same cost on a terminal, from the CPU time of its two parts.", header, [cells])


def own_costs(cluster: Cluster, op: Any, z: Any, seconds: float) -> tuple[float, float]:
    """CPU seconds to count one round, and those that drawing takes in each second."""

    def idle() -> float:
        started = process_time()
        sleep(seconds)
        return (process_time() - started) / seconds

    op.matvec(z)
    log, rounds = RoundLog(op.arrivals), 20_000
    with shown_on("terminal", cluster) as note:
        started = thread_time()
        for count in range(rounds):
            count_round(cluster, log)
            note(Progress(count, perf_counter(), z, 3, 1.0))
        counting, shown = (thread_time() - started) / rounds, idle()
    return counting, shown - idle()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=["latency", "view"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=100, help="for latency")
    parser.add_argument("--seconds", type=float, default=0.55, help="for view: one redraw's time")
    args = parser.parse_args()
    (latency if args.part == "latency" else view)(args)


if __name__ == "__main__":
    main()
