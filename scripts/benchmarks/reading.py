"""Time the readers against numpy.loadtxt and scikit-learn, and the refusal of oversized gzips.

    $(scripts/environment test) scripts/benchmarks/reading.py

A ratio is our time over theirs, for two reads that follow one another. A table with a True/False
column is compared with loadtxt on the same table with 1 and 0.
"""

from __future__ import annotations

import argparse
import gzip
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from coded_runtime.io.problems import read_regression

WIDTHS = {"narrow": 10, "wide": 5000}
# Files repeat a block of rows of about this size, since writing takes far longer than reading.
BLOCK_BYTES = 2_000_000
PEAK_OF_COMMAND = """
import re, sys
from coded_runtime.cli.main import main
code = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(code)
"""


def write_repeated(path: Path, header: str, block: str, megabytes: float) -> None:
    with path.open("w") as file:
        file.write(header)
        for _ in range(max(1, round(megabytes * 1e6 / len(block)))):
            file.write(block)


def compare(
    title: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    agree: Callable[[Any, Any], bool],
    repeats: int,
) -> None:
    seconds = np.empty((repeats, 2))
    for repeat in range(repeats):
        results: list[Any] = [None, None]
        for side in (0, 1) if repeat % 2 else (1, 0):
            start = time.perf_counter()
            results[side] = (ours, theirs)[side]()
            seconds[repeat, side] = time.perf_counter() - start
        if not agree(*results):
            sys.exit(f"{title}: the two readers disagree")
    ratios, (mine, other) = seconds[:, 0] / seconds[:, 1], np.median(seconds, axis=0)
    print(
        f"{title:34}{mine:8.2f}{other:8.2f}{np.median(ratios):8.2f}"
        f"   {ratios.min():.2f} to {ratios.max():.2f}",
        flush=True,
    )


def time_csv(folder: Path, megabytes: float, shape: str, words: bool, repeats: int) -> None:
    width, rng = WIDTHS[shape], np.random.default_rng(0)
    values = rng.normal(size=(BLOCK_BYTES // (9 * width), width))
    rows = [[f"{value:.6g}" for value in row] for row in values.tolist()]
    header = ",".join([*(f"f{i}" for i in range(width - 1)), "y"]) + "\n"
    plain, ours = folder / "plain.csv", folder / ("words.csv" if words else "plain.csv")
    blocks = []
    for spelling in (("0", "1"), ("False", "True")):
        for row, value in zip(rows, values[:, 1], strict=True):
            row[1] = spelling[int(value > 0)] if words else row[1]
        blocks.append("".join(",".join(row) + "\n" for row in rows))
    write_repeated(plain, header, blocks[0], megabytes)
    if words:
        write_repeated(ours, header, blocks[1], megabytes * len(blocks[1]) / len(blocks[0]))
    compare(
        f"CSV, {megabytes:g} MB, {shape}" + ", True/False" * words,
        lambda: read_regression(ours, target="y"),
        lambda: np.loadtxt(plain, delimiter=",", skiprows=1),
        lambda a, b: np.array_equal(a.features, b[:, :-1]) and np.array_equal(a.target, b[:, -1]),
        repeats,
    )


def time_svmlight(folder: Path, megabytes: float, pairs: int, repeats: int) -> None:
    rng, rows, block = np.random.default_rng(0), BLOCK_BYTES // (14 * pairs), io.BytesIO()
    features = sparse.random(rows, 20_000, pairs / 20_000, format="csr", random_state=rng)
    features.data = features.data.round(6)
    dump_svmlight_file(features, rng.normal(size=rows).round(3), block, zero_based=False)
    path = folder / "train.svm"
    write_repeated(path, "", block.getvalue().decode(), megabytes)
    compare(
        f"svmlight, {megabytes:g} MB, {pairs} pairs a row",
        lambda: read_regression(path),
        lambda: load_svmlight_file(path),
        lambda a, b: (a.features != b[0]).nnz == 0 and np.array_equal(a.target, b[1]),
        repeats,
    )


def time_refusal(folder: Path, title: str, unit: bytes) -> None:
    path = folder / "oversized.csv.gz"
    member = gzip.compress(unit * (50_000_000 // len(unit)))
    path.write_bytes(member * (4_000_000 // len(member)))
    command = ["solve", "lasso", str(path), "--target", "1", "--gamma", "1"]
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", PEAK_OF_COMMAND, *command], capture_output=True, text=True
    )
    seconds = time.perf_counter() - start
    if done.returncode != 2 or "limit" not in done.stderr:
        sys.exit(f"{title} was not refused: {done.stderr}")
    print(f"4 MB gzip of {title}: refused in {seconds:.1f} s, peak {int(done.stdout) / 1e3:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--megabytes", type=float, nargs="+", default=[20, 200])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print(f"{'':34}{'ours, s':>8}{'theirs':>8}{'ratio':>8}   range")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for megabytes in args.megabytes:
            for shape in WIDTHS:
                for words in (False, True):
                    time_csv(folder, megabytes, shape, words, args.repeats)
        for pairs in (5, 200):
            time_svmlight(folder, min(args.megabytes), pairs, args.repeats)
        time_refusal(folder, "one line", b"1,")
        time_refusal(folder, "blank lines", b"\n")


if __name__ == "__main__":
    main()
