"""The default solve on tall, middling, square and wide matrices, beside its peers, as Markdown.

    python scripts/benchmarks/shapes.py [tall middling square folds wide huge map] [--adelie PYTHON]

It needs the ``peers`` extra, and 10 GB of both memory and TMPDIR. Every time is a whole call from a
file in the page cache, and ours includes the start of its four workers. Ours gets the file in
NumPy's default order, and each peer gets the order and the settings that suit it. Solvers take
turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from tabulation import spread, table

from coded_runtime import solve_lasso, solve_lasso_cv, solve_lasso_path
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.runtime.operators.shards import Shards
from coded_runtime.runtime.rounds.activity import tallying

SHAPES = {
    "tall": (1_000_000, 200, 100),
    "middling": (100_000, 2000, 500),
    "square": (20_000, 10_000, 1500),
    "wide": (2000, 50_000, 100),
}
MAP_ENTRIES, MAP_ROWS, MAP_SHARES = (
    200_000_000,
    (1000, 10_000, 100_000, 1_000_000),
    (0.3, 0.08, 0.02),
)
OURS = "Ours"


def write(folder, rows, columns, weights, by_column=True):
    """C.npy has the matrix by row, and F.npy by column."""
    rows, columns = rows // SHRINK, max(columns // SHRINK, min(columns, 50))
    F, b, gamma = wide_lasso(rows, columns, weights=weights)
    # Both are written alike, since a file that was written through a map is slower to map again.
    np.save(folder / "C.npy", F)
    if by_column:
        np.save(folder / "F.npy", np.asfortranarray(F))
    np.save(folder / "b.npy", b)
    os.sync()  # writing back would otherwise compete with the first solves
    return b, gamma


def opened(path):
    return np.load(path, mmap_mode="c")


def gram_peer(folder, b, result, checked):
    """Unchecked, it skips its pass for NaN, and takes the matrix in either order."""
    from celer_peer import peer_tolerance
    from sklearn.linear_model import Lasso

    options = {"tol": peer_tolerance(b, result.objective), "max_iter": 100_000, "copy_X": False}
    model = Lasso(result.gamma / len(b), fit_intercept=False, precompute=True, **options)
    return model.fit(
        opened(folder / ("F.npy" if checked else "C.npy")), b, check_input=checked
    ).coef_


def celer_peer(folder, b, result, prune):
    from celer_peer import celer_models

    return celer_models(opened(folder / "F.npy"), b, [result.gamma], result.objective, prune)[0]


GRAM = {
    "scikit-learn": partial(gram_peer, checked=True),
    "scikit-learn, unchecked": partial(gram_peer, checked=False),
}
CELER = {
    "celer": partial(celer_peer, prune=True),
    "celer, prune off": partial(celer_peer, prune=False),
}


def race(folder, b, gamma, peers, repeats, in_memory=False):
    """A peer that takes over twice as long as another in the first turn gets no second."""
    from few_rounds import excess, timed

    seconds, errors, peers = defaultdict(list), {}, dict(peers)
    for _ in range(repeats):
        taken, result = timed(solve_lasso, folder / "C.npy", b, gamma)
        seconds[OURS].append(taken)
        errors[OURS] = result.gap
        if in_memory:
            taken, other = timed(solve_lasso, np.load(folder / "C.npy"), b, gamma)
            seconds["Ours, from memory"].append(taken)
            errors["Ours, from memory"] = other.gap
        for name, fit in peers.items():
            taken, x = timed(fit, folder, b, result)
            seconds[name].append(taken)
            errors[name] = errors.get(name) or excess(opened(folder / "C.npy"), b, [result], [x])
        best = min(seconds[name][0] for name in peers)
        peers = {
            name: fit for name, fit in peers.items() if in_memory or seconds[name][0] < 2 * best
        }
    return result, seconds, errors


def report(title, seconds, errors):
    rows = [
        [
            name,
            spread(times),
            spread(np.divide(seconds[OURS][: len(times)], times)),
            f"{errors[name]:.0e}",
        ]
        for name, times in seconds.items()
    ]
    table(title, ["Solver", "Seconds", "Ours over it", "Objective error"], rows)


def about(result, rounds=None):
    assert result.converged
    rounds = rounds or sum(result.rounds.values())
    return f"{result.layout}, {rounds} rounds, {np.count_nonzero(result.x)} non-zeros"


def one(name, peers, folder, args):
    b, gamma = write(folder, *SHAPES[name])
    result, seconds, errors = race(folder, b, gamma, peers, args.repeats, in_memory=name == "tall")
    report(f"{name.capitalize()}: {about(result)}", seconds, errors)
    return b


def folds(folder, args):
    """On LassoCV's own grid: 100 weights, down to a thousandth of the largest."""
    from celer_peer import peer_tolerance
    from few_rounds import timed
    from sklearn.linear_model import LassoCV

    rows = []
    for name in ("tall", "middling"):
        b, _ = write(folder, *SHAPES[name])
        turns = []
        for _ in range(args.repeats):
            ours, fit = timed(solve_lasso_cv, folder / "C.npy", b, count=100, ratio=1e-3)
            options = {"tol": peer_tolerance(b, fit.path[-1].objective), "max_iter": 100_000}
            peer = LassoCV(alphas=fit.alphas, precompute=True, fit_intercept=False, **options)
            turns.append((ours, timed(peer.fit, opened(folder / "C.npy"), b)[0]))
        ours, theirs = np.transpose(turns)
        same = "yes" if peer.alpha_ == fit.alphas[fit.best_index] else "no"
        apart = f"{np.abs(fit.errors / peer.mse_path_ - 1).max():.0e}"
        rows.append([name.capitalize(), *map(spread, (ours, theirs, ours / theirs)), same, apart])
    header = ["Problem", "Ours", "LassoCV", "Ours over it", "Same choice", "Errors apart by"]
    table("Five folds, in seconds", header, rows)


def adelie_path(python, folder, *settings):
    command = [python, Path(__file__).with_name("adelie_path.py"), folder, *map(str, settings)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return float(done.stdout.split()[-1]), np.load(Path(folder) / "x.npy")


def wide(folder, args):
    from few_rounds import excess, timed

    b = one("wide", CELER, folder, args)
    seconds, errors = defaultdict(list), {}
    for _ in range(args.repeats if args.adelie else 0):
        with tallying() as tally:
            taken, path = timed(solve_lasso_path, folder / "C.npy", b, count=50)
        seconds[OURS].append(taken)
        errors[OURS] = max(result.gap for result in path)
        np.save(folder / "gammas.npy", [result.gamma for result in path])
        for tolerance, threads in ((1e-7, 2), (1e-10, 2), (1e-11, 2), (1e-11, 1)):
            name = f"adelie, tol {tolerance:g}, {threads} thread{'s' * (threads > 1)}"
            taken, models = adelie_path(args.adelie, folder, tolerance, threads)
            seconds[name].append(taken)
            errors[name] = errors.get(name) or excess(opened(folder / "F.npy"), b, path, models)
    if seconds:
        report(
            f"Wide, a path of 50 weights: {about(path[-1], tally.records()[0].rounds)}",
            seconds,
            errors,
        )


def huge(folder, args):
    """Each solve has a process of its own, so that its peak memory is its own."""

    def run(gamma, kill=-1):
        command = [sys.executable, __file__, "--alone", str(folder), str(gamma), str(kill)]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    def row(label, runs):
        columns = (spread(run[key] for run in runs) for key in ("seconds", "MB", "rounds"))
        off = max(abs(run["objective"] / optimum - 1) for run in runs)
        return [label, *columns, f"{off:.0e}"]

    rows = []
    for height in (2_000_000, 20_000_000):
        b, gamma = write(folder, height, 50, 25, by_column=False)
        result = solve_lasso(folder / "C.npy", b, gamma)
        x = gram_peer(folder, b, result, checked=False)
        optimum = np.sum((opened(folder / "C.npy") @ x - b) ** 2) / 2 + gamma * np.abs(x).sum()
        rows.append(row(f"{len(b):,} x 50", [run(gamma) for _ in range(args.repeats)]))
    for kill, kind in enumerate(("first gradient", "Gram matrix", "checked gradient")):
        rows.append(row(f"A worker killed during the {kind}", [run(gamma, kill)]))
    header = ["Solve", "Seconds", "Master's MB beside b", "Rounds", "From scikit-learn's objective"]
    table("Many rows", header, rows)


def alone(folder, gamma, kill):
    import threading
    from time import perf_counter

    plain, numbers = Shards.sum, iter(range(100))

    def sum_(shards, *arguments):
        if next(numbers) == int(kill):  # a round takes about a second
            threading.Timer(0.1, os.kill, [shards.backend.pids[1], 9]).start()
        return plain(shards, *arguments)

    b, started = np.load(Path(folder, "b.npy")), perf_counter()
    with mock.patch.object(Shards, "sum", sum_):
        result = solve_lasso(Path(folder, "C.npy"), b, float(gamma))
    assert result.converged
    seconds, rounds = perf_counter() - started, sum(result.rounds.values())
    # Unlike getrusage, this does not start from the parent's peak.
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    figures = {"seconds": seconds, "MB": (peak - b.nbytes) / 1e6, "rounds": rounds}
    print(json.dumps(figures | {"objective": result.objective}))


def shape_map(folder, args):
    rows = []
    for height in MAP_ROWS:
        width = MAP_ENTRIES // height
        b, gamma = write(folder, height, width, min(width // 2, height // 10, 1000))
        # Without pruning, celer gains only on short columns, and takes minutes on long ones.
        celer = CELER if height <= 2000 else {"celer": CELER["celer"]}
        peers = (GRAM if width <= 2000 else {}) | (celer if width >= 2000 else {})
        for share in MAP_SHARES:
            result, seconds, _ = race(folder, b, gamma * share / 0.02, peers, args.repeats)
            ours = seconds.pop(OURS)
            best = min(seconds, key=lambda name: np.median(seconds[name]))
            ratios = np.divide(ours[: len(seconds[best])], seconds[best])
            shape = f"{height:,} x {width:,}"
            rows.append(
                [
                    shape,
                    np.count_nonzero(result.x),
                    result.layout,
                    spread(ours),
                    best,
                    spread(ratios),
                ]
            )
    header = ["Shape", "Non-zeros", "Layout", "Our seconds", "Best peer", "Ours over it"]
    table("Every shape", header, rows)


PARTS = {
    "tall": partial(one, "tall", GRAM),
    "middling": partial(one, "middling", GRAM),
    "square": partial(one, "square", CELER),
    "folds": folds,
    "wide": wide,
    "huge": huge,
    "map": shape_map,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--shrink", type=int, default=1, help="divide rows and columns by this")
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    parser.add_argument("--alone", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}")
    SHRINK = arguments.shrink
    warnings.simplefilter("ignore", DeprecationWarning)
    if arguments.alone:
        sys.exit(alone(*arguments.alone))
    with tempfile.TemporaryDirectory() as scratch:
        for part in arguments.parts or PARTS:
            PARTS[part](Path(scratch), arguments)
