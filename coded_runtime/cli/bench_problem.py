"""The lasso that ``bench solve`` times: generated, or read from the user's files."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from coded_runtime.arrays import as_count, as_number
from coded_runtime.bench.problems import SPECTRA, generate_lasso
from coded_runtime.bench.scoring import Task
from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.problem import check_memory
from coded_runtime.fit.problems.regression import LeastSquares
from coded_runtime.io.options import DEFAULTS
from coded_runtime.io.problems import read_regression

_GENERATED: dict[str, Any] = {
    "rows": 120,
    "columns": 600,
    "spectrum": "harmonic",
    "problem_seed": 0,
}
_SHARE = 0.1


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix", metavar="F_FILE", nargs="?", help="default: a generated lasso")
    parser.add_argument("vector", metavar="B_FILE", nargs="?", help="the target")
    group = parser.add_argument_group("problem")
    add = group.add_argument
    for name in ("rows", "columns", "problem_seed"):
        about = f"of a generated lasso (default: {_GENERATED[name]})"
        add(_flag(name), type=int, metavar="N", help=about)
    add("--spectrum", metavar="NAME", help=f"{SPECTRA} (default: {_GENERATED['spectrum']})")
    add("--target", metavar="COLUMN", help="the target's column in a table")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add = group.add_mutually_exclusive_group().add_argument
    add("--share", type=float, metavar="S", help=f"gamma over max|F'b| (default: {_SHARE:g})")
    add("--gamma", type=float, metavar="G", help="the weight of |x|_1")
    add("--alpha", type=float, metavar="A", help="scikit-learn's weight, gamma / rows")
    add_file_options(parser)


def load_task(args: argparse.Namespace, tol: float) -> tuple[Task, dict[str, Any]]:
    """The task, and its description for a report."""
    given = {name: value for name in _GENERATED if (value := getattr(args, name)) is not None}
    if args.matrix is None:
        if args.target is not None or file_options(args) != DEFAULTS:
            raise InputError("--target and the flags for reading files need a file")
        source = _GENERATED | given
        rows, columns = (as_count(source[name], name, 1) for name in ("rows", "columns"))
        check_memory(4 * rows * columns, "generating F")
        F: Any
        F, b, _ = generate_lasso(rows, columns, source["spectrum"], source["problem_seed"])
    elif given:
        raise InputError(f"{_flag(min(given))} is for a generated problem, not for {args.matrix}")
    else:
        options = file_options(args)
        data = read_regression(args.matrix, args.vector, target=args.target, options=options)
        F, b = data.features, data.target
        if getattr(F, "on_disk", False):  # each of the compared solves would read it on the clock
            check_memory(F.entries, "a comparison on this matrix")
            F = np.asarray(F)
        files = [path for path in (args.matrix, args.vector) if path is not None]
        source = {"files": files, "rows": F.shape[0], "columns": F.shape[1]}
    task = Task(F, b, _gamma(args, F, b), args.intercept, tol)
    reference = {name: getattr(task.reference, name) for name in ("objective", "gap", "status")}
    return task, source | {"gamma": task.gamma, "intercept": task.intercept, "reference": reference}


def _gamma(args: argparse.Namespace, F: Any, b: Any) -> float:
    if args.gamma is not None:
        return as_number(args.gamma, "gamma")
    if args.alpha is not None:
        return as_number(args.alpha, "alpha") * len(b)
    share = as_number(_SHARE if args.share is None else args.share, "share")
    return share * float(np.abs(LeastSquares(F, b, args.intercept).linear).max())


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
