"""Solve many programmes with awkward, rescaled constraints, and count the false verdicts.

The problems and their true answers are those of tests/constrained.py. It exits with 1 if a verdict
is false, an objective is off by more than 1e-6, or a solve takes over a second of CPU time.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.constrained import KINDS, fault, generate, rescaled, solve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--algorithm", default="auto")
    args = parser.parse_args()
    solve(generate("plain", 0))  # so that no problem is charged with the imports
    seconds, faults = {kind: [] for kind in KINDS}, dict.fromkeys(KINDS, 0)
    for seed in range(args.first, args.first + args.count):
        case = generate(kind := KINDS[seed % len(KINDS)], seed)
        scaled, units = rescaled(case, seed)
        form, started = sparse.csr_array if seed % 5 == 0 else np.asarray, time.process_time()
        try:
            wrong = fault(case, scaled, units, solve(scaled, form, algorithm=args.algorithm))
        except Exception as error:
            wrong = repr(error)
        seconds[kind].append(took := time.process_time() - started)
        if wrong or took > 1:
            faults[kind] += 1
            print(f"seed {seed}, {kind}, {case.A.shape}: {wrong} in {took:.2f} s", flush=True)
    print("| Kind | Problems | Faults | Median, ms | Slowest, ms |\n|" + " --- |" * 5)
    for kind, times in seconds.items():
        if times:
            spread = f"{1e3 * np.median(times):.0f} | {1e3 * max(times):.0f}"
            print(f"| {kind} | {len(times)} | {faults[kind]} | {spread} |")
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
