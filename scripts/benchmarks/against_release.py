"""A small round, and a whole call on the wide problem, beside those of an earlier commit.

    python scripts/benchmarks/against_release.py --commit 163fa11

Each version has a process of its own. They take short turns, and every ratio is within one turn.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from tabulation import spread, table

ROOT = Path(__file__).resolve().parents[2]


def serve(args: argparse.Namespace) -> None:
    """Time whatever each line of the input names, with the version that is on the path."""
    from coded_runtime import Cluster, solve_lasso

    A, z = np.random.default_rng(0).standard_normal((30, 500)), np.ones(500)
    F, b = (np.load(args.serve / f"{name}.npy") for name in "Fb")
    matrices, gamma = {"C": F, "Fortran": np.asfortranarray(F)}, 0.02 * np.abs(F.T @ b).max()
    with Cluster.local(4) as cluster:
        operators = {
            "scatter": cluster.scatter([A[:0], A[:0], A, A[:0]]),
            "linear_operator": cluster.linear_operator(A).forward,
        }
        for name in map(str.strip, sys.stdin):
            seconds = []
            if name in matrices:
                cluster.close()
            for _ in range(args.rounds if name in operators else 1):
                started = perf_counter()
                if name in operators:
                    operators[name].matvec(z)
                else:
                    assert solve_lasso(matrices[name], b, gamma).converged
                seconds.append(perf_counter() - started)
            print(statistics.median(seconds), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--commit", default="163fa11")
    defaults = {"rows": 2000, "columns": 50_000, "rounds": 200, "turns": 100, "calls": 15}
    for flag, default in defaults.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args)
    from coded_runtime.bench.problems import wide_lasso

    cases = {
        "A round on 10 x 500 blocks, from `scatter` (ms)": ("scatter", args.turns, 1e3),
        "The same, from `linear_operator` (ms)": ("linear_operator", args.turns, 1e3),
        "The whole call on Wide, in C order (s)": ("C", args.calls, 1),
        "The same, in Fortran order (s)": ("Fortran", args.calls, 1),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", args.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name, values in zip("Fb", wide_lasso(args.rows, args.columns), strict=False):
            np.save(Path(folder, name), values)
        os.sync()
        command = [sys.executable, __file__, *sys.argv[1:], "--serve", folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        versions = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(home)}, **pipes)
            )
            for home in (folder, ROOT)
        ]
        for title, (name, turns, unit) in cases.items():
            times = np.empty((1 + turns, 2))  # the first turn warms up
            for turn in range(len(times) if turns else 0):
                for version in (0, 1)[:: (-1) ** turn]:
                    print(name, file=versions[version].stdin, flush=True)
                    times[turn, version] = unit * float(versions[version].stdout.readline())
            old, new = times[1:].T
            rows += [[title, spread(old), spread(new), spread(new / old)]] if turns else []
    return table("Four workers, and any three replies.", ["", args.commit, "Now", "Ratio"], rows)


if __name__ == "__main__":
    main()
