"""The command ``coded-runtime encode``, which writes a matrix as a folder of coded blocks."""

from __future__ import annotations

import argparse
from pathlib import Path

from coded_runtime.api.folders import encode
from coded_runtime.api.progress import progress_bar
from coded_runtime.cli.exit_codes import DONE
from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.cli.signals import interruptible
from coded_runtime.coding.budget import DEFAULT_REDUNDANCY
from coded_runtime.errors import InputError
from coded_runtime.io.folders.writing import check_replaceable
from coded_runtime.io.problems import read_matrix
from coded_runtime.runtime.cluster import DEFAULT_WORKERS
from coded_runtime.runtime.operators.layouts import LAYOUTS
from coded_runtime.store.blocks import block_name

_EXAMPLES = """examples:
  coded-runtime encode F.npy --out F.blocks --workers 8
  coded-runtime solve lasso F.blocks b.npy --gamma 5
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("matrix", metavar="F_FILE", help="a matrix, or a folder to encode afresh")
    add("--out", required=True, metavar="FOLDER", help="it then stands for F_FILE in a solve")
    add("--workers", type=int, default=DEFAULT_WORKERS, metavar="L", help="default: %(default)s")
    add(
        "--redundancy",
        type=float,
        metavar="R",
        help=f"most coded columns for each source column (default: {DEFAULT_REDUNDANCY:g})",
    )
    add("--layout", choices=LAYOUTS, default="auto", help="coded columns, or shards of rows")
    add("--target", metavar="COLUMN", help="a table's target, which is left out")
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.missing == "drop":
        raise InputError("--missing drop would part the rows from their targets; use mean")
    with interruptible():
        check_replaceable(args.out)
        data = read_matrix(args.matrix, file_options(args), target=args.target, labelled=True)
        with progress_bar("encoding", 0.0):
            code = encode(
                data.values,
                args.out,
                args.workers,
                redundancy=args.redundancy,
                names=data.names,
                layout=args.layout,
                labels=data.labels,
            )
    rows, columns = data.values.shape
    size = sum(Path(args.out, block_name(slot)).stat().st_size for slot in range(code.workers))
    print(
        f"{args.out}: {rows:,} x {columns:,} in {code.workers} blocks, of which any "
        f"{code.top_level} give the matrix; {size / 1e6:,.1f} MB"
    )
    return DONE
