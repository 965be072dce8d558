"""The files that a solve writes: checked before it, and written after it."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TextIO, TypeAlias

from coded_runtime.bench.figures import check_plot_path
from coded_runtime.bench.plots import plot_runs
from coded_runtime.delays.faults import faults_file
from coded_runtime.delays.specs import replayed_file
from coded_runtime.errors import InputError
from coded_runtime.fit.result import Result
from coded_runtime.io.atomic import check_distinct, check_writable, is_standard_output
from coded_runtime.io.report import write_report
from coded_runtime.io.solution import check_solution_path, write_fits
from coded_runtime.io.timelines import Tracks, read_timeline

Writer: TypeAlias = tuple[str | None, Callable[[str], None]]
"""A file's path, or None if the file is not wanted, with the function that writes it."""


def add_output_flags(
    parser: argparse.ArgumentParser, *, model: bool = False
) -> argparse._ArgumentGroup:
    add = (group := parser.add_argument_group("output")).add_argument
    add("--out", metavar="x.npy|x.csv|x.xlsx", help="write the solution")
    if model:
        add("--model", metavar="m.json", help="write a model, for coded-runtime predict")
        add("--score-file", metavar="x.score", help="write variants' weights, for plink --score")
    add("--report", metavar="run.json", help="write every field of the result")
    add("--plot", metavar="run.png", help="draw the gap against time")
    return group


def add_round_plot_flag(group: argparse._ActionsContainer) -> None:
    about = "draw one round under each scheme, with a line for each worker"
    group.add_argument("--round-plot", metavar="round.png", help=about)


def plot_paths(args: argparse.Namespace) -> list[str]:
    """The paths of the plots that a command is asked to draw."""
    return [path for path in (args.plot, getattr(args, "round_plot", None)) if path is not None]


def check_outputs(args: argparse.Namespace, inputs: Sequence[str | None] = ()) -> None:
    if args.out is not None:
        check_solution_path(args.out)
    for document in (documents := _documents(args)):
        check_writable(document)
    for path in (plots := plot_paths(args)):
        check_plot_path(path)
    if (table := getattr(args, "coefficients", None)) is not None:
        check_solution_path(table)
    outputs = [args.out, *documents, *plots, table, getattr(args, "checkpoint", None)]
    check_distinct(
        outputs, [*inputs, replayed_file(args.delay), faults_file(getattr(args, "faults", None))]
    )


def _documents(args: argparse.Namespace) -> list[str]:
    paths = (getattr(args, flag, None) for flag in ("report", "model", "score_file", "timeline"))
    return [path for path in paths if path is not None]


def summary_stream(args: argparse.Namespace) -> TextIO:
    """Choose the stream for the summary: standard output, unless a file is piped through it."""
    piped = any(path and is_standard_output(path) for path in (args.out, *_documents(args)))
    return sys.stderr if piped else sys.stdout


def write_outputs(
    args: argparse.Namespace,
    runs: Mapping[str, Result],
    names: Sequence[str] | None = None,
    intercept: bool = False,
    more: Sequence[Writer] = (),
    classes: Sequence[str] | None = None,
) -> None:
    """Write the solution and the report of the first run, and plot all the runs."""
    result = next(iter(runs.values()))
    write_files(
        (args.out, lambda path: write_fits(path, {"": result}, names, classes, intercept)),
        (args.report, lambda path: write_report(path, result, names)),
        (args.plot, lambda path: plot_runs(runs, path, drawn_timeline(args))),
        *more,
    )


def drawn_timeline(args: argparse.Namespace) -> Tracks | None:
    """The timeline that a solve has just written, if that is a file which can be read again."""
    path = getattr(args, "timeline", None)
    return (
        read_timeline(path)
        if path and os.path.isfile(path) and not is_standard_output(path)
        else None
    )


def write_files(*writers: Writer) -> None:
    """Write each wanted file. One that fails does not stop the others, and is reported last."""
    problems = []
    for path, write in writers:
        if path is None:
            continue
        try:
            write(path)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("; ".join(problems))
