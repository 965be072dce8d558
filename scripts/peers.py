"""One broadcast-and-gather, timed on this runtime and on its peers in one run.

Four workers each multiply a block by a dense x, and the master gathers all four products. Every
process has one BLAS thread. The contenders take turns in short batches, so that a noisy moment
hits them all; MPI runs afterwards, because its idle ranks spin.

    $(scripts/environment test,peers) scripts/peers.py rounds
    $(scripts/environment test,peers) scripts/peers.py rounds --against ../another-checkout
    $(scripts/environment test,peers) scripts/peers.py lasso
"""

from __future__ import annotations

import os

from coded_runtime.machine import blas_environment

os.environ.update(blas_environment(1))

import argparse
import contextlib
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from peer_rounds import (
    WORKERS,
    Timer,
    bare_zmq,
    checkout,
    coded,
    dask_actors,
    mpi_seconds,
    one_thread,
    timer,
)

from coded_runtime import Cluster, solve_lasso
from coded_runtime.bench.problems import Lasso, generate_lasso

CODED = "coded-runtime, 4 of 4"
TOLERANCE = 1e-6
PAIRS = 4


def compare_rounds(args: argparse.Namespace) -> None:
    for rows, columns in args.blocks:
        # A fifth of each block is a first layer at three replies, so that decoding is real work.
        first = rows // 5
        configs = {"4 of 4": (0, 0, 3 * first, 4 * (rows - first)), "3 of 4": (0, 0, 3 * rows, 0)}
        contenders = {
            "bare pyzmq": bare_zmq(rows, columns),
            **{f"coded-runtime, {name}": coded(each, columns) for name, each in configs.items()},
            "Dask actors": dask_actors(rows, columns),
            "one NumPy thread": one_thread(rows, columns),
        }
        with contextlib.ExitStack() as stack:
            rounds = {
                name: timer(stack.enter_context(contender), columns)
                for name, contender in contenders.items()
                if not any(word in name.lower() for word in args.skip)
            }
            medians = take_turns(rounds, args.seconds)
        if "mpi" not in args.skip:
            medians["MPI"] = mpi_seconds(rows, columns, args.seconds)
        print(f"\n{WORKERS} workers, blocks of {rows} x {columns}")
        for name, seconds in medians.items():
            print(
                f"  {name:24}{1000 * seconds:9.3f} ms   ours / this {medians[CODED] / seconds:8.3f}"
            )
        for name, config in configs.items() if args.against else ():
            ours, theirs = compare_checkouts(args.against, config, columns, args.seconds)
            print(
                f"  {name}: {1000 * ours:.3f} ms here, {1000 * theirs:.3f} ms in {args.against}, "
                f"ratio {ours / theirs:.3f}"
            )


def compare_checkouts(
    other: Path, config: tuple[int, ...], columns: int, seconds: float
) -> tuple[float, float]:
    """Pools differ by where their processes land, so several pairs of them take turns."""
    folders = {"ours": Path(__file__).resolve().parents[1], "theirs": other.resolve()}
    medians = []
    for pair in range(PAIRS):
        with contextlib.ExitStack() as stack:
            timers = {
                name: stack.enter_context(checkout(folders[name], config, columns))
                for name in sorted(folders, reverse=bool(pair % 2))
            }
            medians.append(take_turns(timers, seconds / PAIRS))
    ours, theirs = (statistics.mean(each[name] for each in medians) for name in folders)
    return ours, theirs


def take_turns(rounds: dict[str, Timer], seconds: float) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in rounds}
    batches = 20
    for batch in range(batches + 1):
        for name, run in rounds.items():
            samples = run(seconds / batches)
            times[name] += samples if batch else []  # the first batch warms up
    return {name: statistics.median(samples) for name, samples in times.items()}


def compare_lasso(args: argparse.Namespace) -> None:
    import celer
    from sklearn.linear_model import Lasso as Coordinates

    for rows, columns in args.sizes:
        problem = generate_lasso(rows, columns)
        print(f"\nlasso, {rows} x {columns}, singular values 1/i, to a gap of {TOLERANCE:g}")
        with Cluster.local(WORKERS) as cluster:
            result = solve_lasso(*problem, cluster=cluster, tol=TOLERANCE)
        note = f"and {result.setup_seconds:.2f} s of set-up"
        show("coded-runtime", result.solve_seconds, relative_gap(problem, result.x), note)
        for name, estimator in (("scikit-learn", Coordinates), ("celer", celer.Lasso)):
            show(name, *fit_to_tolerance(estimator, problem))


def fit_to_tolerance(estimator: Any, problem: Lasso) -> tuple[float, float]:
    """Each library scales tol in its own way: time the loosest one that reaches our gap."""
    F = np.asfortranarray(problem.F)
    for tol in 10.0 ** -np.arange(4, 15):
        model = estimator(problem.gamma / len(F), fit_intercept=False, tol=tol, max_iter=100_000)
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(F, problem.b)
        seconds, gap = time.perf_counter() - started, relative_gap(problem, model.coef_)
        if gap <= TOLERANCE:
            break
    return seconds, gap


def relative_gap(problem: Lasso, x: Any) -> float:
    F, b, gamma = problem
    residual = b - F @ x
    dual = residual * min(1.0, gamma / np.abs(F.T @ residual).max())
    primal = 0.5 * residual @ residual + gamma * np.abs(x).sum()
    return float((primal - (dual @ b - 0.5 * dual @ dual)) / primal)


def show(name: str, seconds: float, gap: float, note: str = "") -> None:
    print(f"  {name:16}{seconds:8.3f} s   gap {gap:.1e}   {note}")


def shape(text: str) -> tuple[int, int]:
    rows, columns = map(int, text.split("x"))
    return rows, columns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    rounds = commands.add_parser("rounds", help="time one round on each transport")
    rounds.set_defaults(run=compare_rounds)
    rounds.add_argument("--blocks", nargs="+", type=shape, default=[(10, 500), (500, 20_000)])
    rounds.add_argument("--seconds", type=float, default=4.0, help="for each contender")
    rounds.add_argument("--skip", nargs="+", choices=["dask", "mpi", "numpy"], default=[])
    rounds.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout to time")
    lasso = commands.add_parser("lasso", help="time one lasso in each solver")
    lasso.set_defaults(run=compare_lasso)
    lasso.add_argument("--sizes", nargs="+", type=shape, default=[(300, 2000)])
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
