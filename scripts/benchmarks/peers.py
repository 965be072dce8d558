"""One broadcast-and-gather, timed on this runtime and on its peers in one run.

Four workers each multiply a block by a dense x. Every process has one BLAS thread. The contenders
take turns in short batches, so that a noisy moment hits them all; MPI runs afterwards, because its
idle ranks spin.

    python scripts/benchmarks/peers.py rounds
    python scripts/benchmarks/peers.py rounds --against ../another-checkout
    python scripts/benchmarks/peers.py lasso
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
from functools import partial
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
    decoded,
    mpi_seconds,
    one_thread,
    timer,
)
from tabulation import number, spread, table

from coded_runtime import Cluster, solve_lasso
from coded_runtime.bench.problems import Lasso, generate_lasso

CODED = "ours, all four and a parity decoded"
TOLERANCE = 1e-6
PAIRS, BATCHES, REPEATS = 4, 10, 3


def compare_rounds(args: argparse.Namespace) -> None:
    for rows, columns in args.blocks:
        configs = {"4 of 4": (0, 0, 0, 4 * rows), "3 of 4": (0, 0, 3 * rows, 0)}
        contenders = {
            CODED: decoded(rows, columns),
            "ours, all four, uncoded": coded(configs["4 of 4"], columns),
            "ours, the first three, decoded if need be": coded(configs["3 of 4"], columns),
            "bare pyzmq": bare_zmq(rows, columns),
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
            medians["MPI"] = [
                mpi_seconds(rows, columns, args.seconds / REPEATS) for _ in range(REPEATS)
            ]
        ours = statistics.median(medians[CODED])
        cells = [
            [name, spread(1e3 * np.array(own)), number(ours / statistics.median(own))]
            for name, own in medians.items()
        ]
        title = f"{WORKERS} workers with blocks of {rows} x {columns}: each batch's median round."
        table(title, ["Contender", "Round (ms)", "The first row over this"], cells)
        for name, config in configs.items() if args.against else ():
            ours, theirs = compare_checkouts(args.against, config, columns, args.seconds)
            print(
                f"\n{name}: {1000 * ours:.3f} ms here, {1000 * theirs:.3f} ms in {args.against}, "
                f"ratio {ours / theirs:.3f}"
            )


def compare_checkouts(
    other: Path, config: tuple[int, ...], columns: int, seconds: float
) -> tuple[float, float]:
    """Pools differ by where their processes land, so several pairs of them take turns."""
    folders = {"ours": Path(__file__).resolve().parents[2], "theirs": other.resolve()}
    medians = []
    for pair in range(PAIRS):
        with contextlib.ExitStack() as stack:
            timers = {
                name: stack.enter_context(checkout(folders[name], config, columns))
                for name in sorted(folders, reverse=bool(pair % 2))
            }
            medians.append(take_turns(timers, seconds / PAIRS))
    ours, theirs = (np.mean([np.median(each[name]) for each in medians]) for name in folders)
    return ours, theirs


def take_turns(rounds: dict[str, Timer], seconds: float) -> dict[str, list[float]]:
    """The median round of each batch but the first, which warms up."""
    medians: dict[str, list[float]] = {name: [] for name in rounds}
    for _ in range(1 + BATCHES):
        for name, run in rounds.items():
            medians[name].append(statistics.median(run(seconds / BATCHES)))
    return {name: own[1:] for name, own in medians.items()}


def compare_lasso(args: argparse.Namespace) -> None:
    """With no delay, and a matrix that fits one machine. Our set-up counts, but not the pool's."""
    import celer
    from sklearn.linear_model import Lasso as Coordinates

    def ours(problem: Lasso) -> tuple[float, float]:
        result = solve_lasso(*problem, cluster=cluster, tol=TOLERANCE)
        return result.setup_seconds + result.solve_seconds, relative_gap(problem, result.x)

    solvers = {
        f"ours, {WORKERS} workers": ours,
        "scikit-learn": partial(fit_to_tolerance, Coordinates),
        "celer": partial(fit_to_tolerance, celer.Lasso),
    }
    with Cluster.local(WORKERS) as cluster:
        for rows, columns in args.sizes:
            problem = generate_lasso(rows, columns)
            turns = [[solve(problem) for solve in solvers.values()] for _ in range(1 + 2 * REPEATS)]
            runs = np.transpose(turns[1:], (1, 2, 0))  # the first turn warms up
            cells = [
                [name, spread(seconds), f"{gaps.max():.0e}"]
                for name, (seconds, gaps) in zip(solvers, runs, strict=True)
            ]
            title = f"A {rows} x {columns} lasso with singular values 1/i and no delay."
            table(title, ["Solver", "Seconds, with set-up", "Gap"], cells)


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


def shape(text: str) -> tuple[int, int]:
    rows, columns = map(int, text.split("x"))
    return rows, columns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    rounds = commands.add_parser("rounds", help="time one round on each transport")
    rounds.set_defaults(run=compare_rounds)
    rounds.add_argument("--blocks", nargs="+", type=shape, default=[(10, 500), (500, 20_000)])
    rounds.add_argument("--seconds", type=float, default=2.0, help="for each contender")
    rounds.add_argument("--skip", nargs="+", choices=["dask", "mpi", "numpy"], default=[])
    rounds.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout to time")
    lasso = commands.add_parser("lasso", help="time one lasso in each solver")
    lasso.set_defaults(run=compare_lasso)
    lasso.add_argument("--sizes", nargs="+", type=shape, default=[(300, 2000)])
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
