"""Time the wide lasso from a Dask array beside celer, and count the bytes that reach the master.

    python scripts/benchmarks/on_dask.py

The Dask cluster is real: a scheduler and workers, each a process of its own on loopback. The array
is in their memory before the clock starts, as celer's is in its own. Our time is the whole call,
with the start and the end of our workers. The bytes are those of every TCP connection of this
process, to Dask and to our workers, as Linux counts them.
"""

from __future__ import annotations

import argparse
import contextlib
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import dask.array
import distributed
import numpy as np
import psutil
from celer_peer import celer_models

from coded_runtime import Cluster, solve_lasso
from coded_runtime.arrays import Array
from coded_runtime.bench.problems import Lasso, wide_lasso

TOL = 1e-6
_BYTES_RECEIVED_AT = 128  # in Linux's struct tcp_info
_DASK: Any = distributed


@contextlib.contextmanager
def dask_cluster(workers: int) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        contact = ["--scheduler-file", f"{folder}/scheduler.json", "--host", "127.0.0.1"]
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        worker = ["worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
        commands = [
            ["scheduler", "--port", "0"],
            *[[*worker, "--local-directory", folder]] * workers,
        ]
        for command in commands:
            line = [sys.executable, "-m", "dask", *command, *contact, *quiet]
            process = stack.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)
        client = stack.enter_context(_DASK.Client(scheduler_file=contact[1], timeout=60))
        client.wait_for_workers(workers, timeout=60)
        yield client


def received() -> dict[Any, int]:
    """The bytes that each open TCP connection of this process has brought."""
    counts = {}
    for link in psutil.Process().net_connections("tcp"):
        with socket.fromfd(link.fd, link.family, link.type) as twin:
            info = twin.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
        counts[link.laddr, link.raddr] = struct.unpack_from("Q", info, _BYTES_RECEIVED_AT)[0]
    return counts


def duality_gap(problem: Lasso, x: Array) -> float:
    F, b, gamma = problem
    residual = b - F @ x
    primal = residual @ residual / 2 + gamma * np.abs(x).sum()
    dual = residual * min(1.0, gamma / np.abs(F.T @ residual).max())
    return float((primal - dual @ b + dual @ dual / 2) / primal)


def run_ours(client: Any, array: Any, problem: Lasso, workers: int) -> tuple[float, int]:
    before, started = received(), perf_counter()
    with Cluster.from_dask(client, workers, join_timeout=0) as cluster:
        result = solve_lasso(array, problem.b, problem.gamma, cluster=cluster, tol=TOL)
        after = received()
    seconds = perf_counter() - started
    count = sum(total - before.get(link, 0) for link, total in after.items())
    gap = duality_gap(problem, result.x)
    print(
        f"ours   {seconds:6.2f} s (set-up {result.setup_seconds:.2f}, "
        f"{sum(result.rounds.values())} rounds {result.solve_seconds:.2f}), gap {gap:.1e}, "
        f"{count / 1e6:.1f} MB to the master"
    )
    if gap > 1.01 * TOL:
        sys.exit("our answer misses the tolerance")
    return seconds, count


def run_celer(problem: Lasso, objective: float) -> float:
    started = perf_counter()
    (x,) = celer_models(problem.F, problem.b, [problem.gamma], objective)
    seconds = perf_counter() - started
    print(f"celer  {seconds:6.2f} s, gap {duality_gap(problem, x):.1e}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--columns", type=int, default=50_000)
    parser.add_argument("--chunks", type=int, nargs=2, default=(4, 4), help="down and across")
    parser.add_argument("--dask-workers", type=int, default=4)
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--skip-celer", action="store_true")
    args = parser.parse_args()

    F, b, gamma = problem = wide_lasso(args.rows, args.columns)
    down, across = args.chunks
    with dask_cluster(args.dask_workers) as client:
        bands = (np.array_split(band, across, axis=1) for band in np.array_split(F, down))
        array = dask.array.block([[placed(client, chunk) for chunk in band] for band in bands])
        array = client.persist(array)
        _DASK.wait(array)
        runs = [run_ours(client, array, problem, args.workers) for _ in range(args.repeats)]
    ours, most = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
    print(f"median {ours:.2f} s; at most {most / F.nbytes:.2%} of the matrix reached the master")
    if not args.skip_celer:
        objective = solve_lasso(F, b, gamma).objective
        by_column = Lasso(np.asfortranarray(F), b, gamma)
        theirs = statistics.median(run_celer(by_column, objective) for _ in range(args.repeats))
        print(f"ours / celer (given Fortran order) = {ours / theirs:.2f}")


def placed(client: Any, chunk: Array) -> Any:
    """On the Dask worker that holds the fewest chunks."""
    held = client.has_what()
    host = min(held, key=lambda address: len(held[address]))
    future = client.scatter(np.ascontiguousarray(chunk), workers=[host], direct=True, hash=False)
    return dask.array.from_delayed(future, chunk.shape, chunk.dtype)


if __name__ == "__main__":
    main()
