"""The commands ``coded-runtime solve lasso`` and ``coded-runtime solve qp``."""

from __future__ import annotations

import argparse
import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.api.lasso import solve_lasso
from coded_runtime.api.options import DEFAULT_TOL
from coded_runtime.api.progress import progress_bar
from coded_runtime.api.qp import solve_qp
from coded_runtime.cli import exit_codes, flags
from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.cli.outputs import add_output_flags, check_outputs, summary_stream, write_outputs
from coded_runtime.cli.regression import (
    add_regression_flags,
    category_groups,
    column_aside,
    effects,
    fit_writers,
    loss_name,
    penalty_factors,
    read_samples,
)
from coded_runtime.cli.signals import interruptible
from coded_runtime.cli.solve_path import (
    PathOutcome,
    add_path_flags,
    report_path,
    solve_path,
    wants_path,
)
from coded_runtime.cli.summary import describe_answer, describe_job
from coded_runtime.errors import ConvergenceWarning, GridWarning, InputError
from coded_runtime.fit.result import DONE_AS_ASKED, Result, SolveInterrupted
from coded_runtime.io.arrays.plink import companions
from coded_runtime.io.problems import (
    Regression,
    features_for_workers,
    read_matrix,
    read_quadratic,
    read_vector,
)
from coded_runtime.io.programmes import load_qp
from coded_runtime.io.solution import check_solution_path
from coded_runtime.io.timelines import recording
from coded_runtime.store.sources.urls import is_url

_LASSO = """Fit a sparse linear model: minimise loss(Fx, b) + gamma |x|_1.
The loss is |Fx - b|^2 / 2, unless --loss names another for classes, counts or amounts.
--path solves for many weights gamma, and --cv chooses one by cross-validation."""
_LASSO_EXAMPLES = """examples:
  coded-runtime solve lasso F.npy b.npy --gamma 5 --out x.npy
  coded-runtime solve lasso table.csv --target price --alpha 0.1 --intercept --out x.csv
  coded-runtime solve lasso F.npy b.npy --gamma 5 --workers 8 --delay exp:0.005 --plot run.png
  coded-runtime solve lasso table.csv --target price --cv 5 --intercept --standardize --model m.json
  coded-runtime solve lasso table.csv --target sold --loss logistic --cv 5 --shuffle --intercept
"""
_QP_EXAMPLES = """examples:
  coded-runtime solve qp H.csv h.csv --simplex --out x.csv
  coded-runtime solve qp H.npz h.npy --lower 0 --upper upper.csv --algorithm admm
  coded-runtime solve qp H.npy h.npy --lower 0 --upper 0.1 --equal A.csv c.csv
  coded-runtime solve qp H.npy h.npy --simplex --between A.csv none caps.csv
  coded-runtime solve qp osqp_problem.mat
"""
_PER_ENTRY = ("gamma", "alpha", "l1", "l2", "lower", "upper", "groups")


class _Task(NamedTuple):
    solve: Callable[..., Result]
    data: tuple[Any, Any]
    options: dict[str, Any]
    names: list[str] | None
    samples: Regression | None = None


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _LASSO_EXAMPLES + _QP_EXAMPLES.removeprefix("examples:\n")
    problems = parser.add_subparsers(title="problems", metavar="PROBLEM", required=True)
    per_entry = "Each G or X is a number, or a file with one for each entry of x."

    about = "fit a sparse linear model, by least squares or under another --loss"
    lasso = problems.add_parser("lasso", help=about, description=_LASSO, epilog=_LASSO_EXAMPLES)
    lasso.set_defaults(read=_read_lasso)
    lasso.add_argument("matrix", metavar="F_FILE", help="the features, or a table with --target")
    lasso.add_argument("vector", metavar="B_FILE", nargs="?", help="the target")
    group = lasso.add_argument_group("problem", per_entry)
    group.add_argument("--target", metavar="COLUMN", help="the target's column in a table")
    weight = group.add_mutually_exclusive_group(required=True)
    weight.add_argument("--gamma", metavar="G", help="the weight of |x|_1")
    weight.add_argument("--alpha", metavar="G", help="scikit-learn's weight, gamma / rows")
    add_path_flags(lasso, weight)
    group.add_argument("--intercept", action="store_true", help="fit an unpenalised intercept")
    group.add_argument(
        "--standardize", action="store_true", help="penalise as if each column had unit variance"
    )
    add_regression_flags(group)
    _add_shared(lasso, group, model=True)

    about = "minimise x'Hx/2 + h'x + g(x)"
    qp = problems.add_parser("qp", help=about, description=about, epilog=_QP_EXAMPLES)
    qp.set_defaults(read=_read_qp, intercept=False)
    qp.add_argument("matrix", metavar="H_FILE", help="symmetric and positive semidefinite")
    qp.add_argument(
        "vector",
        metavar="LINEAR_FILE",
        nargs="?",
        help="h, unless H_FILE holds P, q, A, l and u",
    )
    group = qp.add_argument_group("g", per_entry)
    group.add_argument("--l1", metavar="G", help="add G |x|_1")
    group.add_argument("--simplex", action="store_true", help="x is not negative and sums to 1")
    group.add_argument("--ball", type=float, metavar="RADIUS", help="bound the norm of x")
    group.add_argument("--ball-norm", type=float, default=2, metavar="1|2|inf", help="default: 2")
    group.add_argument("--group-l2", type=float, metavar="W", help="add W times each group's norm")
    group.add_argument("--groups", metavar="FILE", help="each entry's group number")
    _add_shared(qp, group)


def _add_shared(parser: argparse.ArgumentParser, penalty: Any, *, model: bool = False) -> None:
    penalty.add_argument("--l2", metavar="G", help="add G |x|^2 / 2")
    _add_constraint_flags(penalty)
    outputs = add_output_flags(parser, model=model)
    about = "write what the master and each worker did, for Perfetto; --plot then draws it too"
    outputs.add_argument("--timeline", metavar="run.json", help=about)
    flags.add_cluster_flags(parser)
    flags.add_plan_flags(parser)
    flags.add_stopping_flags(parser)
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    args.started = perf_counter()
    with interruptible() as shield, contextlib.ExitStack() as job:
        given = {name: text for name in _PER_ENTRY if (text := getattr(args, name, None))}
        along_path = wants_path(args)
        inputs = [args.matrix, args.vector, getattr(args, "penalty_factor", None)]
        inputs += [getattr(args, "covariates", None), *companions(args.matrix)]
        check_outputs(args, [*inputs, *given.values(), *(args.equal or ()), *(args.between or ())])
        job.enter_context(recording(args.timeline, args.started))
        task: _Task = args.read(args)
        options = task.options | flags.solve_options(args) | {"timeline": None}
        size, names = task.data[0].shape[1], task.names
        for table in filter(None, (args.out, getattr(args, "coefficients", None))):
            check_solution_path(table, size)
        options |= {name: _number_or_file(name, text, size, names) for name, text in given.items()}
        options |= _read_constraints(args, size, names)
        tol = DEFAULT_TOL if args.tol is None else args.tol
        with progress_bar("solving", tol) as callback, warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # it is printed below
            warnings.simplefilter("ignore", GridWarning)
            solve = functools.partial(solve_path, args, task.samples) if along_path else task.solve
            try:
                outcome = solve(*task.data, **options, callback=callback)
            except SolveInterrupted as interrupt:
                if along_path:
                    raise
                outcome = interrupt.result
            shield()
        job.close()  # the plot may draw the timeline
        if isinstance(outcome, PathOutcome):
            assert task.samples is not None
            report_path(args, outcome, task.samples)
            return _exit_code(outcome.short)
        _report(args, outcome, task)
        return _exit_code(outcome)


def _report(args: argparse.Namespace, result: Result, task: _Task) -> None:
    data = task.samples
    model, classes = (
        fit_writers(args, data, result) if data else [],
        data.schema.classes if data else None,
    )
    try:
        write_outputs(args, {result.scheme: result}, task.names, args.intercept, model, classes)
    finally:
        sizes = effects(data, result.x) if data else None
        lines = describe_answer(result, task.names, args.intercept, sizes, classes)
        lines += describe_job(result, perf_counter() - args.started, verbose=args.verbose)
        print(*lines, sep="\n", file=summary_stream(args))


def _exit_code(result: Result | None) -> int:
    if result is None or result.status in DONE_AS_ASKED:
        return exit_codes.DONE
    print(f"coded-runtime: {result.message}", file=sys.stderr)
    return exit_codes.INTERRUPTED if result.status == "interrupted" else exit_codes.STOPPED_SHORT


def _read_lasso(args: argparse.Namespace) -> _Task:
    data = read_samples(args)
    options = {
        "intercept": args.intercept,
        "standardize": args.standardize,
        "sample_weight": column_aside(data, "weights"),
        "loss": loss_name(args),
        "offset": column_aside(data, "offset"),
        "exposure": column_aside(data, "exposure"),
        "groups": category_groups(data) if args.group_categories else None,
        "penalty_factor": penalty_factors(args, data),
    }
    features = features_for_workers(data, args.read_on or "auto", local=args.listen is None)
    return _Task(solve_lasso, (features, data.target), options, data.names, data)


def _read_qp(args: argparse.Namespace) -> _Task:
    shape = {name: getattr(args, name) for name in ("simplex", "ball", "ball_norm", "group_l2")}
    if args.vector is None:
        if args.between:
            raise InputError(f"{args.matrix} has rows of its own, so leave --between out")
        whole = load_qp(args.matrix)
        return _Task(solve_qp, (whole.pop("H"), whole.pop("h")), shape | whole, None)
    data = read_quadratic(args.matrix, args.vector, file_options(args))
    return _Task(solve_qp, (data.quadratic, data.linear), shape, data.names)


def _add_constraint_flags(group: Any) -> None:
    group.add_argument("--lower", metavar="X", help="a lower bound on x")
    group.add_argument("--upper", metavar="X", help="an upper bound on x")
    group.add_argument(
        "--equal",
        nargs=2,
        metavar=("A_FILE", "C_FILE"),
        help="require A x = c; a number may stand for either, as in --equal 1 1 for a sum of 1",
    )
    group.add_argument(
        "--between",
        nargs=3,
        metavar=("A", "LOW", "HIGH"),
        help="require LOW <= A x <= HIGH; each is a file or a number, and a limit may be 'none'",
    )


def _read_constraints(
    args: argparse.Namespace, size: int, names: list[str] | None
) -> dict[str, Any]:
    """Read ``--equal`` and ``--between``, where they were given, as keywords of a solve."""
    found = {}
    for flag in filter(vars(args).get, ("equal", "between")):
        matrix, *limits = getattr(args, flag)
        A: Any = _number(flag, matrix)
        A = read_matrix(matrix, names=names or ()).values if A is None else np.full((1, size), A)
        A = A.T if A.shape == (size, 1) else A  # one row, saved as a column
        open_ended = "none" if flag == "between" else None
        limits = [
            None if text == open_ended else _number_or_file(flag, text, A.shape[0], None)
            for text in limits
        ]
        found[flag] = (A, *limits)
    return found


def _number_or_file(name: str, text: str, size: int, names: list[str] | None) -> Any:
    number = _number(name, text)
    return read_vector(text, length=size, names=names) if number is None else number


def _number(name: str, text: str) -> float | None:
    """Parse a flag's value as a number, or return None if it names a file."""
    try:
        return float(text)
    except ValueError:
        if is_url(text) or any(map(os.path.exists, (text, text.rpartition(":")[0]))):
            return None
        raise InputError(f"--{name} is {text!r}, which is neither a number nor a file") from None
