"""How accurate decoding is as the pool grows, on random reply sets of half the workers.

python scripts/benchmarks/decoding.py
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from tabulation import table

from coded_runtime import LayeredCode, Simulator
from coded_runtime.coding.decoder import WANT_ANOTHER_REPLY


def measure(workers: int, rounds: int) -> list[str]:
    rng, half = np.random.default_rng(workers), workers // 2
    matrix, z = rng.standard_normal((2 * half, 4)), rng.standard_normal(4)
    layers = [matrix if replies == half else matrix[:0] for replies in range(1, workers + 1)]
    code, exact = LayeredCode(map(len, layers)), matrix @ z
    products = [block @ z for block in code.encode(layers)]
    op = Simulator(workers, delay="exp:1").scatter(layers)
    bare, guarded, extra = [], [], 0
    for _ in range(rounds):
        chosen = rng.choice(workers, half, replace=False).tolist()
        extra += code.decoder.recipe(frozenset(chosen), half).amplification > WANT_ANOTHER_REPLY
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # poor decodes are what is being counted
            bare.append(np.linalg.norm(code.decode({w: products[w] for w in chosen})[-1] - exact))
        guarded.append(np.linalg.norm(op.matvec(z)[-1] - exact))
    errors = np.array([np.median(bare), max(bare), max(guarded)]) / np.linalg.norm(exact)
    return [f"{workers:,}", *(f"{error:.0e}" for error in errors), f"{extra / rounds:.2%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 32, 128, 1000])
    parser.add_argument("--rounds", type=int, default=1000)
    args = parser.parse_args()
    header = ["Workers", "Median", "Worst set", "Worst round", "Sets that want another reply"]
    rows = [measure(workers, args.rounds) for workers in args.workers]
    table(f"Relative error over {args.rounds:,} random sets of half the workers.", header, rows)


if __name__ == "__main__":
    main()
