"""Lassos that the master does not hold, and the cost of a set-up beside celer, as Markdown.

    python scripts/benchmarks/large.py [wide] [files]

``wide`` needs the ``peers`` extra. ``files`` needs the ``hdf5`` extra, Linux, and 16 GB in TMPDIR.
Its files were just written, so they are in the page cache as far as they fit.
"""

import argparse
import json
import os
import signal
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil
from celer_peer import GAP, celer_models
from peak_memory import measured, report
from tabulation import spread, table

import coded_runtime as cr
from coded_runtime.arrays import pieces
from coded_runtime.bench.problems import wide_lasso

WORKERS = 4


def score(F, b, gamma, x):
    """The objective and the relative duality gap, with no code of the solver's."""
    residual, pull = np.empty(len(b)), np.zeros(len(x))
    for rows in pieces(*F.shape, 64 * F.shape[1]):
        band = F[rows]
        residual[rows] = b[rows] - band @ x
        pull += residual[rows] @ band
    primal = residual @ residual / 2 + gamma * np.abs(x).sum()
    dual = residual * min(1.0, gamma / np.abs(pull).max())
    return primal, (primal - b @ dual + dual @ dual / 2) / primal


def wide(args, folder):
    """Each call of ours starts and stops its own pool. The first turn is a warm-up."""
    F, b, gamma = wide_lasso(*args.wide)
    by_column, best = np.asfortranarray(F), cr.solve_lasso(F, b, gamma).objective
    started = time.perf_counter()
    cr.encode(F, folder / "blocks", WORKERS)
    encoding = time.perf_counter() - started
    calls = {
        "celer, Fortran order": lambda: celer_models(by_column, b, [gamma], best)[0],
        "celer, prune off": lambda: celer_models(by_column, b, [gamma], best, prune=False)[0],
        "Ours, C order": lambda: cr.solve_lasso(F, b, gamma, tol=GAP).x,
        "Ours, Fortran order": lambda: cr.solve_lasso(by_column, b, gamma, tol=GAP).x,
        "Ours, from a folder": lambda: cr.solve_lasso(folder / "blocks", b, gamma, tol=GAP).x,
    }
    seconds, answers = defaultdict(list), {}
    for turn in range(1 + args.repeats):
        for name, call in calls.items():
            started = time.perf_counter()
            answers[name] = call()
            seconds[name] += [time.perf_counter() - started] * bool(turn)
    rows = []
    for name, times in seconds.items():
        objective, gap = score(F, b, gamma, answers[name])
        assert abs(objective / best - 1) <= 2 * GAP, (name, objective, best)
        ratios = np.divide(times, seconds["celer, Fortran order"])
        rows.append([name, spread(times), spread(ratios), f"{gap:.0e}"])
    title = f"Wide, {F.shape[0]:,} x {F.shape[1]:,}: median and range of {args.repeats} whole calls"
    table(title, ["Solver", "Seconds", "Over celer's", "Gap at the residual"], rows)
    print(f"\nEncoding the folder took {encoding:.2f} s, with its flush to disk.")


def master(path, gamma, kill):
    """What a measured process does. With ``kill``, a worker dies after the second step."""
    path, victims = Path(path), []

    def watch(progress):
        if kill and progress.iteration >= 2 and not victims:
            victims.append(psutil.Process().children()[0].pid)
            os.kill(victims[0], signal.SIGKILL)

    b, started = np.load(path.with_name("b.npy")), time.perf_counter()
    result = cr.solve_lasso(path, b, gamma, workers=WORKERS, tol=GAP, callback=watch)
    seconds = time.perf_counter() - started
    assert result.converged, result.message
    assert bool(victims) == kill, "the solve ended before a worker could be killed"
    np.save(path.with_name("x.npy"), result.x)
    report(seconds, result.setup_seconds, sum(result.rounds.values()))


def to_hdf5(path):
    """Chunks are h5py's own choice. The .npy goes, so that it does not crowd the page cache."""
    import h5py

    F = np.load(path, mmap_mode="r")
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        stored = file.create_dataset("F", F.shape, F.dtype, chunks=True)
        for rows in pieces(len(F), 1, stored.chunks[0]):
            stored[rows] = F[rows]
    path.unlink()
    return path.with_suffix(".h5"), h5py.File(path.with_suffix(".h5"))["F"]


def files(args, folder):
    rows, medians = [], defaultdict(list)
    for columns in args.columns:
        path, shape = folder / f"F-{columns}.npy", (args.rows, columns)
        F, b, gamma = wide_lasso(*shape, out=np.lib.format.open_memmap(path, "w+", "f8", shape))
        np.save(folder / "b.npy", b)
        for kind in (".npy", "HDF5"):
            del F  # pages that are mapped here would not give way to the solve's
            path, F = to_hdf5(path) if kind == "HDF5" else (path, None)
            with path.open("rb") as file:
                os.fsync(file.fileno())
            for kill, repeats in ((False, args.file_repeats), (True, 1)):
                runs = [measured(__file__, str(path), gamma, kill) for _ in range(repeats)]
                seconds, setup, rounds, resident, anonymous = zip(*runs, strict=True)
                x = np.load(folder / "x.npy")
                gap = score(np.load(path, "r") if F is None else F, b, gamma, x)[1]
                assert gap <= 1.01 * GAP, gap
                medians[kind] += [statistics.median(seconds)] * (not kill)
                case = f"{8e-9 * args.rows * columns:.2g} GB, {kind}{', a worker killed' * kill}"
                counts = max(rounds), np.count_nonzero(x), max(anonymous), max(resident)
                rows.append([case, spread(seconds), spread(setup), *map("{:.0f}".format, counts)])
        path.unlink()
    heads = ["Seconds", "Of them set-up", "Rounds", "Non-zeros", "Anonymous MB", "Resident MB"]
    table("From a file, with the peaks of the master's memory", ["Case", *heads], rows)
    for kind, times in medians.items():
        print(f"\nFrom {kind}, the largest took {times[-1] / times[0]:.1f} times the smallest.")


def main():
    parts = {"wide": wide, "files": files}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="wide or files (default: both)")
    add("--wide", type=int, nargs=2, default=(2000, 50_000), metavar=("ROWS", "COLUMNS"))
    add("--repeats", type=int, default=7, help="of the wide calls")
    add("--rows", type=int, default=4000, help="of the files")
    add("--columns", type=int, nargs="+", default=(20_000, 200_000), help="of the files")
    add("--file-repeats", type=int, default=3)
    add("--master", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.master:
        master(*args.master)
        return
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    for name in args.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](args, Path(folder))


if __name__ == "__main__":
    main()
