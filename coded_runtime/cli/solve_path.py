"""``coded-runtime solve lasso`` with ``--path`` or ``--cv``."""

from __future__ import annotations

import argparse
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.api.folds import group_folds
from coded_runtime.api.lasso import solve_lasso_cv, solve_lasso_path
from coded_runtime.arrays import as_count
from coded_runtime.bench.figures import save_figure
from coded_runtime.bench.plots import path_figure
from coded_runtime.cli.outputs import drawn_timeline, summary_stream, write_files
from coded_runtime.cli.regression import column_aside, effects, fit_writers
from coded_runtime.cli.summary import describe_answer, describe_job, format_score, label
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.fit.cross_validation import SCORINGS, CrossValidation
from coded_runtime.fit.result import (
    CUT_OFF,
    DONE_AS_ASKED,
    Result,
    SolveInterrupted,
    Status,
    entry_names,
)
from coded_runtime.io.names import quoted
from coded_runtime.io.problems import Regression
from coded_runtime.io.report import write_path_report
from coded_runtime.io.solution import write_fits
from coded_runtime.views import counted

_KEYWORDS = ("count", "ratio", "l1_ratio", "alphas")
_FLAGS = (*_KEYWORDS, "coefficients")
_CV_KEYWORDS = ("scoring", "floor")
_CV_FLAGS = ("shuffle", "fold_column", "one_se", *_CV_KEYWORDS)
_REPORTED = ("errors", "standard_errors", "best_index", "one_se_index")
_FEATURES_SHOWN = 4
_LONGEST_NAME = 60


class PathOutcome(NamedTuple):
    results: list[Result]
    fit: CrossValidation | None
    short: Result | None
    """A solve that did not end as asked, if there is one."""


def add_path_flags(parser: argparse.ArgumentParser, weight: Any) -> None:
    weight.add_argument("--path", action="store_true", help="solve for a range of weights")
    weight.add_argument("--cv", type=int, metavar="K", help="choose from that range with K folds")
    add = parser.add_argument_group("--path and --cv").add_argument
    add("--count", type=int, metavar="N", help="how many weights (default: 20)")
    add("--ratio", type=float, metavar="R", help="the smallest over the largest (default: 0.01)")
    add("--alphas", type=_numbers, metavar="A,B,...", help="the weights themselves, as for --alpha")
    add("--l1-ratio", type=float, metavar="S", help="the elastic net's share of l1 (default: 1)")
    add("--coefficients", metavar="FILE", help="write a column for each weight")
    group = parser.add_argument_group("--cv")
    add = group.add_mutually_exclusive_group().add_argument
    add("--shuffle", action="store_true", help="draw the folds at random, from --seed")
    add("--fold-column", metavar="COLUMN", help="keep the rows that share its label in one fold")
    group.add_argument("--scoring", choices=SCORINGS, help="the held-out error (default: deviance)")
    about = "while the last weight is the best, go on down to R times the first"
    group.add_argument("--floor", type=float, metavar="R", help=about)
    group.add_argument(
        "--one-se",
        action="store_true",
        help="choose the largest weight within one standard error of the best",
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r:.40} is no list such as 1,0.1,0.01") from None


def wants_path(args: argparse.Namespace) -> bool:
    wanted = getattr(args, "path", False) or getattr(args, "cv", None) is not None
    given = [name for name in _FLAGS if getattr(args, name, None) is not None]
    if given and not wanted:
        raise InputError(f"--{given[0].replace('_', '-')} goes with --path or --cv")
    if (given := [name for name in _CV_FLAGS if getattr(args, name, None)]) and args.cv is None:
        raise InputError(f"--{given[0].replace('_', '-')} goes with --cv")
    if getattr(args, "path", False) and (args.model, args.score_file) != (None, None):
        flag = "--score-file" if args.model is None else "--model"
        raise InputError(
            f"{flag} holds one fit, so it goes with --gamma, --alpha or --cv, not --path"
        )
    return wanted


def solve_path(args: argparse.Namespace, samples: Any, *data: Any, **options: Any) -> PathOutcome:
    """Solve a path or a cross-validation.

    After Ctrl-C or the loss of workers, it returns the weights that were solved by then.
    """
    options |= {
        name: value
        for name in _KEYWORDS + _CV_KEYWORDS
        if (value := getattr(args, name)) is not None
    }
    try:
        if args.cv is not None:
            fit = solve_lasso_cv(
                *data, folds=_folds(args, samples), shuffle=args.shuffle, **options
            )
            return PathOutcome(fit.path, fit, next(iter(fit.short), None))
        results = solve_lasso_path(*data, **options)
    except (SolveInterrupted, WorkersLostError) as error:
        if not error.results:
            raise
        interrupted = isinstance(error, SolveInterrupted)
        status: Status = "interrupted" if interrupted else "workers_lost"
        short, fit = replace(error.results[-1], status=status, message=str(error)), error.partial
        return PathOutcome(fit.path if fit else error.results, fit, short)
    return PathOutcome(
        results, None, next((r for r in results if r.status not in DONE_AS_ASKED), None)
    )


def _folds(args: argparse.Namespace, data: Regression) -> Any:
    if (labels := column_aside(data, "fold-column")) is None:
        return args.cv
    if (count := len(np.unique(labels))) < as_count(args.cv, "folds", 2):
        raise InputError(
            f"{args.matrix}: --fold-column {quoted(args.fold_column)} has {count} label(s), "
            f"which are too few for {args.cv} folds"
        )
    return group_folds(labels, args.cv)


def report_path(args: argparse.Namespace, path: PathOutcome, data: Regression) -> None:
    (results, fit, short), names = path, data.names
    classes = data.schema.classes

    def table(file: str) -> None:
        write_fits(file, {f"gamma={r.gamma!r}": r for r in results}, names, classes, args.intercept)

    index = 0 if fit is None else fit.one_se_index if args.one_se else fit.best_index
    chosen = results[index]
    # A choice from only some of the weights is unfinished, even if its own solve has converged.
    fitted = chosen
    if short and short.status in CUT_OFF:
        fitted = replace(chosen, status=short.status, message=short.message)

    def solution(file: str) -> None:
        write_fits(file, {"": chosen}, names, classes, args.intercept)

    def plot(file: str) -> None:
        save_figure(
            path_figure(results, fit, entry_names(chosen.x, names, classes), drawn_timeline(args)),
            file,
        )

    folds: dict[str, Any] = {}
    if fit:
        folds = {name: getattr(fit, name) for name in _REPORTED}
        folds |= {"chosen_index": index, "scores": fit.scores[index]}
    try:
        write_files(
            # A cross-validation has chosen nothing until all folds have finished a weight.
            (args.out if args.path or fit else None, solution if fit else table),
            *(fit_writers(args, data, fitted) if fit else ()),
            (args.coefficients, table),
            (args.report, lambda file: write_path_report(file, results, names, folds)),
            (args.plot, plot),
        )
    finally:
        weights = counted(len(results), "weight")
        what = f": {weights} on {fit.errors.shape[1]} folds and on all rows" if fit else ""
        job = describe_job(chosen, perf_counter() - args.started, what, args.verbose)
        lines = _summary(path, index, data, args.intercept)
        print(*lines, *job, sep="\n", file=summary_stream(args))


def _summary(path: PathOutcome, chosen: int, data: Regression, intercept: bool) -> list[str]:
    (results, fit, _), classes = path, data.schema.classes
    names = entry_names(results[0].x, data.names, classes)
    cut_off = path.short is not None and path.short.status in CUT_OFF
    # The features that enter the model first.
    uses = sum((result.x.ravel() != 0 for result in results), np.zeros(results[0].x.size))
    shown = np.lexsort((-np.abs(results[-1].x).ravel(), -uses))[
        : min(_FEATURES_SHOWN, np.count_nonzero(uses))
    ]
    rows = [
        [
            "gamma",
            *["alpha"] * bool(fit),
            "non-zeros",
            "rounds",
            *["cv error", "std error"] * bool(fit),
        ]
    ]
    rows[0] += [_shortened(label(names, index)) for index in shown]
    for number, result in enumerate(results):
        cells = [result.gamma, fit.alphas[number]] if fit else [result.gamma]
        cells += [np.count_nonzero(result.x), sum(result.rounds.values())]
        cells += [fit.errors[number].mean(), fit.standard_errors[number]] if fit else []
        rows.append([f"{cell:.5g}" for cell in (*cells, *result.x.ravel()[shown])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    for number, result in enumerate(results, start=1):
        lines[number] += "" if result.converged else f"  ({result.status})"
    if fit:
        lines[1 + fit.best_index] += "  <- best"
        if fit.one_se_index != fit.best_index:
            lines[1 + fit.one_se_index] += "  <- one standard error"
        result = results[chosen]
        scores = (f"{name} {format_score(score, 4)}" for name, score in fit.scores[chosen].items())
        lines += [
            "",
            f"{'chosen':<11}gamma {result.gamma:.9g}, alpha {fit.alphas[chosen]:.9g}",
            f"{'held out':<11}{', '.join(scores)}",
            *describe_answer(result, data.names, intercept, effects(data, result.x), classes),
        ]
        if 0 < fit.best_index == len(results) - 1 and not cut_off:
            lines.append("The best weight is the smallest one tried; --floor lets the path go on.")
    return lines if fit else [*lines, ""]


def _shortened(name: str) -> str:
    """Cut a very long name in its middle, since its end may say which level of a column it is."""
    half = _LONGEST_NAME // 2 - 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}...{name[-half:]}"
