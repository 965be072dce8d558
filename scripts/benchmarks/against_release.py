"""A small round, and whole calls on several problems, beside those of an earlier commit.

    python scripts/benchmarks/against_release.py --commit 5d61de6

Each version has a process of its own. They take short turns, and every ratio is within one turn.
"""

from __future__ import annotations

import argparse
import compileall
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from tabulation import spread, table

ROOT = Path(__file__).resolve().parents[2]
ROUNDS = {
    "scatter": "A round on 10 x 500 blocks, from `scatter` (ms)",
    "linear_operator": "The same, from `linear_operator` (ms)",
}
# A call is named by its problem, its loss, and how it is given the matrix.
CALLS = {
    "wide squared memory": "Wide, from memory (s)",
    "wide squared fortran": "Wide, from memory in Fortran order (s)",
    "wide squared file": "Wide, from a file (s)",
    "tall squared file": "Tall, from a file (s)",
    "sparse squared memory": "Sparse (s)",
    "wide logistic memory": "Logistic, Wide (s)",
    "long logistic memory": "Logistic, 200,000 x 500 (s)",
}


def write_problems(folder: Path, scale: float) -> None:
    """Save each matrix, with a target and a weight for each loss."""
    from coded_runtime.bench.problems import sparse_lasso, wide_lasso

    shapes = {"wide": (2000, 50_000), "tall": (1_000_000, 200), "long": (200_000, 500)}
    for name, shape in {**shapes, "sparse": (20_000, 200_000)}.items():
        rows, columns = (max(round(length * scale), 200) for length in shape)
        F, b, gamma = (wide_lasso if name in shapes else sparse_lasso)(rows, columns)
        (np.save if name in shapes else sparse.save_npz)(folder / name, F)
        classes = (b > 0).astype(float)
        weight = 0.05 * np.abs(F.T @ (classes - 0.5)).max()
        np.savez(folder / f"{name}-squared", b=b, gamma=gamma)
        np.savez(folder / f"{name}-logistic", b=classes, gamma=weight)


def serve(folder: Path, rounds: int) -> None:
    """Time whatever each line of the input names, with the version that is on the path."""
    from coded_runtime import Cluster, solve_lasso

    A, z = np.random.default_rng(0).standard_normal((30, 500)), np.ones(500)
    loaded: dict[str, Any] = {}
    with Cluster.local(4) as cluster:
        operators = {
            "scatter": cluster.scatter([A[:0], A[:0], A, A[:0]]),
            "linear_operator": cluster.linear_operator(A).forward,
        }
        for case in map(str.strip, sys.stdin):
            if case in operators:
                seconds = []
                for _ in range(rounds):
                    started = perf_counter()
                    product = operators[case].matvec(z)[-1]
                    seconds.append(perf_counter() - started)
                print(1e3 * statistics.median(seconds), product.sum(), flush=True)
                continue
            cluster.close()
            name, loss, form = case.split()
            loaded = loaded if case in loaded else {case: _matrix(folder / name, form)}
            b, gamma = np.load(folder / f"{name}-{loss}.npz").values()
            started = perf_counter()
            result = solve_lasso(loaded[case], b, float(gamma), loss=loss)
            assert result.converged
            print(perf_counter() - started, result.objective, flush=True)


def _matrix(stem: Path, form: str) -> Any:
    if stem.name == "sparse":
        return sparse.load_npz(stem.with_suffix(".npz"))
    path = stem.with_suffix(".npy")
    return path if form == "file" else np.asarray(np.load(path), order="CF"[form == "fortran"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--commit", default="5d61de6")
    parser.add_argument("--scale", type=float, default=1.0, help="of the problems' dimensions")
    for flag, default in {"rounds": 200, "turns": 100, "calls": 9}.items():
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--only", default="", help="a word that the cases to run must have")
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        return serve(args.serve, args.rounds)
    rows = []
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", args.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for home in (folder, ROOT):  # or only one version might compile itself in every worker
            compileall.compile_dir(Path(home, "coded_runtime"), quiet=1)
        write_problems(Path(folder), args.scale)
        os.sync()
        command = [sys.executable, __file__, *sys.argv[1:], "--serve", folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        versions = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(home)}, **pipes)
            )
            for home in (folder, ROOT)
        ]
        for case, title in (ROUNDS | CALLS).items():
            turns = args.turns if case in ROUNDS else args.calls
            if not turns or args.only not in case:
                continue
            found = np.empty((1 + turns, 2, 2))  # the first turn warms up
            for turn in range(len(found)):
                for version in (0, 1)[:: (-1) ** turn]:
                    print(case, file=versions[version].stdin, flush=True)
                    found[turn, version] = versions[version].stdout.readline().split()
            (old, new), (old_value, new_value) = found[1:].T
            apart = np.abs(new_value / old_value - 1).max()
            rows.append([title, spread(old), spread(new), spread(new / old), f"{apart:.0e}"])
    return table("Four workers.", ["", args.commit, "Now", "Ratio", "Results apart by"], rows)


if __name__ == "__main__":
    main()
