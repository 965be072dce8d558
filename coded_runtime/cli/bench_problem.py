"""The problem that ``coded-runtime bench solve`` times: its flags, and how it is made or read."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.api.lasso import as_regression
from coded_runtime.api.options import check_options
from coded_runtime.arrays import as_count, as_number
from coded_runtime.bench.problems import SPECTRA, generate_lasso, generate_links, target_for
from coded_runtime.bench.scoring import Fit, Task
from coded_runtime.bench.workloads import WORKLOADS, ConjugateGradients, PageRank
from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.problem import check_memory
from coded_runtime.io.options import DEFAULTS
from coded_runtime.io.problems import read_matrix, read_regression
from coded_runtime.losses.registry import look_up_loss

LASSO = "lasso"

_GENERATED: dict[str, Any] = {
    "rows": 120,
    "columns": 600,
    "spectrum": "harmonic",
    "problem_seed": 0,
}
_SHARE = 0.1
_RIDGE = 0.01  # of the mean of the diagonal
_OF_A_LASSO = ("loss", "share", "gamma", "alpha", "intercept", "config", "schedule", "algorithms")


def add_problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix", metavar="F_FILE", nargs="?", help="default: a generated problem")
    parser.add_argument("vector", metavar="B_FILE", nargs="?", help="the target")
    group = parser.add_argument_group("problem")
    add = group.add_argument
    about = "a fit (the default), conjugate gradients for F x = b, or the PageRank of the links F"
    add("--workload", choices=(LASSO, *WORKLOADS), default=LASSO, help=about)
    add("--loss", metavar="NAME", help="the loss of a fit, as in `solve` (default: squared)")
    for name in ("rows", "columns", "problem_seed"):
        about = f"of a generated problem (default: {_GENERATED[name]})"
        add(_flag(name), type=int, metavar="N", help=about)
    add("--spectrum", metavar="NAME", help=f"{SPECTRA} (default: {_GENERATED['spectrum']})")
    add("--target", metavar="COLUMN", help="the target's column in a table")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add = group.add_mutually_exclusive_group().add_argument
    about = f"gamma over the least at which x is 0 (default: {_SHARE:g})"
    add("--share", type=float, metavar="S", help=about)
    add("--gamma", type=float, metavar="G", help="the weight of |x|_1")
    add("--alpha", type=float, metavar="A", help="scikit-learn's weight, gamma / rows")
    add_file_options(parser)


def check_problem_flags(args: argparse.Namespace) -> None:
    """Refuse the flags that the workload has no use for."""
    if look_up_loss(args.loss or "squared").predictors > 1:
        raise InputError(
            f"schemes are compared under fista, which does not take the {args.loss} loss"
        )
    unused = [*_OF_A_LASSO] * (args.workload != LASSO)
    unused += ["columns", "spectrum", "target"] * (args.workload == PageRank.name)
    if given := [name for name in unused if getattr(args, name) not in (None, False)]:
        raise InputError(f"{_flag(given[0])} does not go with --workload {args.workload}")
    if args.workload != LASSO and (args.algorithm, args.transpose) != ("fista", "auto"):
        raise InputError(f"{args.workload} is its own algorithm, and has no transposed product")
    if args.workload == PageRank.name and args.vector is not None:
        raise InputError("pagerank takes only the matrix of links")


def load_task(args: argparse.Namespace) -> tuple[Task, dict[str, Any]]:
    """Generate or read the problem, and return it with its description for a report."""
    given = {name: value for name in _GENERATED if (value := getattr(args, name)) is not None}
    if args.matrix is not None and given:
        raise InputError(f"{_flag(min(given))} is for a generated problem, not for {args.matrix}")
    F, b, source = _generate(args, _GENERATED | given) if args.matrix is None else _read(args)
    source |= {"rows": F.shape[0], "columns": F.shape[1], "workload": args.workload}
    task: Task
    if args.workload == LASSO:
        loss = args.loss or "squared"
        task = Fit(F, b, gamma := _gamma(args, F, b, loss), args.intercept, args.tol, loss)
        source |= {"gamma": gamma, "intercept": args.intercept, "loss": loss}
    elif args.workload == PageRank.name:
        task = PageRank(F, args.tol)
    else:
        task = ConjugateGradients(F, b, args.tol)
    return task, source | {"reference": task.reference}


def _generate(args: argparse.Namespace, source: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    if args.target is not None or file_options(args) != DEFAULTS:
        raise InputError("--target and the flags for reading files need a file")
    rows, columns = (as_count(source[name], name, 1) for name in ("rows", "columns"))
    seed = source["problem_seed"]
    if args.workload == PageRank.name:
        check_memory(100 * rows, "generating the links")
        return generate_links(rows, seed), None, {"problem_seed": seed}
    check_memory(
        4 * rows * (columns if args.workload == LASSO else max(rows, columns)), "generating F"
    )
    F, b, _ = generate_lasso(rows, columns, source["spectrum"], seed)
    if args.workload == LASSO:
        return F, target_for(look_up_loss(args.loss or "squared"), b, seed), source
    gram = F @ F.T
    return gram + _RIDGE * gram.diagonal().mean() * np.eye(rows), b, source


def _read(args: argparse.Namespace) -> tuple[Any, Any, dict[str, Any]]:
    F: Any
    options, b = file_options(args), None
    if args.workload == PageRank.name:
        F = read_matrix(args.matrix, options).values
    else:
        options = replace(options, binary=look_up_loss(args.loss or "squared").binary)
        data = read_regression(args.matrix, args.vector, target=args.target, options=options)
        F, b = data.features, data.target
    if getattr(F, "on_disk", False):  # each of the compared solves would read it on the clock
        check_memory(F.entries, "a comparison on this matrix")
        F = F.array() if F.fills_in else np.asarray(F)
    return F, b, {"files": [path for path in (args.matrix, args.vector) if path is not None]}


def _gamma(args: argparse.Namespace, F: Any, b: Any, loss: str) -> float:
    if args.gamma is not None:
        return as_number(args.gamma, "gamma")
    if args.alpha is not None:
        return as_number(args.alpha, "alpha") * len(b)
    share = as_number(_SHARE if args.share is None else args.share, "share")
    problem = as_regression(F, b, args.intercept, None, loss, None, check_options({}))
    return share * float(np.abs(problem.linear).max())


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
