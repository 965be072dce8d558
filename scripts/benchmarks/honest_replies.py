"""Count the false alarms among honest replies, and find the smallest error that a check notices.

    python scripts/benchmarks/honest_replies.py --replies 100000

Live workers multiply awkward matrices, stored in memory and in files. Every reply is checked.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from tabulation import table

from coded_runtime import Cluster
from coded_runtime.runtime.rounds.activity import tallying
from coded_runtime.store.matrices import dense

Maker = Callable[[np.random.Generator, int, int], Any]


def powers(rng: np.random.Generator, *shape: int, most: int = 9) -> Any:
    return 10.0 ** rng.uniform(-most, most, shape)


MATRICES: dict[str, Maker] = {
    "Gaussian": lambda rng, m, n: rng.standard_normal((m, n)),
    "Rows from 1e-9 to 1e9": lambda rng, m, n: rng.standard_normal((m, n)) * powers(rng, m, 1),
    "Columns likewise": lambda rng, m, n: rng.standard_normal((m, n)) * powers(rng, n),
    "Entries from 1e-30 to 1e30": lambda rng, m, n: powers(rng, m, n, most=30),
    "All 0.1": lambda rng, m, n: np.full((m, n), 0.1),
    "Means of 1e8": lambda rng, m, n: 1e8 + rng.standard_normal((m, n)),
    "float32": lambda rng, m, n: (rng.standard_normal((m, n)) * powers(rng, n, most=4)).astype(
        "f4"
    ),
    "Sparse ones": lambda rng, m, n: sparse.csr_array(1.0 * (rng.random((m, n)) < 0.02)),
    "Sparse, badly scaled": lambda rng, m, n: sparse.csc_array(
        powers(rng, m, n) * (rng.random((m, n)) < 0.05)
    ),
}
SHAPES = [(3, 5), (40, 30), (600, 200), (12, 20_000), (5000, 12)]


def vector(rng: np.random.Generator, length: int, number: int) -> Any:
    kinds = [
        lambda: rng.standard_normal(length),
        lambda: np.full(length, 0.1),
        lambda: rng.standard_normal(length) * powers(rng, length),
        lambda: 1.0 * (np.arange(length) == rng.integers(length)),
        lambda: rng.standard_normal((length, 2)) * powers(rng, 2, most=100),
    ]
    return kinds[number % len(kinds)]()


def operators(cluster: Cluster, matrix: Any) -> list[Any]:
    rows = cluster.linear_operator(matrix).forward
    with mock.patch.object(dense, "LARGE_ENTRIES", 0):  # as a large matrix is, in files
        return [rows, cluster.prepare(matrix.T).columns.operator]


def smallest_noticed(operator: Any, rng: np.random.Generator) -> float:
    """The error in one entry, over a typical entry, from which it was noticed every time."""
    z, blocks = rng.standard_normal(operator.shape[1]), operator.blocks
    reply = blocks.round(z, 0, 1).wait(4)[0]
    for size in 10.0 ** np.arange(-16, 1):
        errors = size * reply.std() * np.eye(len(reply))[rng.integers(len(reply), size=50)]
        if not any(blocks._checks.passes(0, 0, 1, reply + error, z) for error in errors):
            return size
    return np.inf


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--replies", type=int, default=100_000)
    args, rng, rows = parser.parse_args(), np.random.default_rng(0), []
    rounds = -(-args.replies // (len(MATRICES) * len(SHAPES) * 2 * 4))
    with Cluster.local(4) as cluster:
        for name, make in MATRICES.items():
            replies = 0
            with tallying(cluster) as tally:
                for shape in SHAPES:
                    stored = operators(cluster, make(rng, *shape))
                    for operator, number in itertools.product(stored, range(rounds)):
                        z, blocks = vector(rng, shape[1], number), operator.blocks
                        first, stop = [(0, 2), (0, 1), (1, 2)][number % 3]
                        replies += len(blocks.round(z, first, stop).wait(4))
            rows.append([name, f"{replies:,}", sum(worker.wrong for worker in tally.records())])
        table("Honest replies.", ["Matrix", "Replies", "False alarms"], rows)
        sensitivity = [
            [f"{m:,} x {n:,}", *(f"{smallest_noticed(each, rng):.0e}" for each in stored)]
            for m, n in [(40, 500), (8000, 2000), (200, 100_000)][: 1 + args.replies // 1000]
            for stored in [operators(cluster, rng.standard_normal((m, n)))]
        ]
    header = ["Gaussian matrix", "Stored by row", "Stored in panels"]
    table("The least error in one entry that was noticed in all of 50 tries.", header, sensitivity)
    return 1 if any(row[-1] for row in rows) else 0


if __name__ == "__main__":
    raise SystemExit(main())
