"""The command ``coded-runtime plan``, which explains how a matrix would be stored."""

from __future__ import annotations

import argparse
import contextlib
import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from coded_runtime.api.choices import ALGORITHMS, LAYERED_DEFAULT, make_setup
from coded_runtime.api.jobs import open_backend
from coded_runtime.api.options import Settings, check_options
from coded_runtime.bench.prediction import (
    AS_FAST,
    MOST_REDUNDANCY,
    Prediction,
    choose,
    predict_rounds,
)
from coded_runtime.cli import flags
from coded_runtime.cli.bench_shared import format_number, print_table
from coded_runtime.cli.exit_codes import DONE
from coded_runtime.cli.file_options import add_file_options, file_options
from coded_runtime.cli.signals import interruptible
from coded_runtime.delays.specs import parse_delay, replayed_file
from coded_runtime.errors import InputError
from coded_runtime.fit.plan import storage_in_words, storage_share
from coded_runtime.fit.problems.by_loss import regression
from coded_runtime.fit.problems.problem import Problem
from coded_runtime.fit.problems.quadratic import Quadratic
from coded_runtime.fit.prox import NormBall, Penalty, Separable, Simplex
from coded_runtime.fit.solver import Setup
from coded_runtime.io.atomic import check_distinct, check_writable
from coded_runtime.io.documents import write_document
from coded_runtime.io.problems import read_matrix, read_quadratic, read_regression
from coded_runtime.losses.registry import FIRST_LOSSES, look_up_loss
from coded_runtime.paper.planner import SCHEMES
from coded_runtime.runtime.rounds.timing import RoundTimes
from coded_runtime.views import duration

logger = logging.getLogger(__name__)

_VERSION = 1
_TERMS = ("gamma", "alpha", "l1", "l2", "lower", "upper")
_OF_A_MODEL = (
    *("loss", "positive", "penalty-factor", "unpenalised", "scoring", "floor", "alphas"),
    *("count", "ratio", "l1-ratio", "model"),
)
_EXAMPLES = """With --delay it predicts a round under each scheme and redundancy, chooses from
those times, and starts no worker. Without it, a plan that depends on the waits measures them with a
few probe rounds.

examples:
  coded-runtime plan F.npy --workers 8 --delay exp:0.005 --redundancy 1.25
  coded-runtime plan F.npy --workers 8 --delay speeds:latency.csv
  coded-runtime plan qp H.npy --listen tcp://0.0.0.0:5555 --keys keys --workers 16
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "files", nargs="+", metavar="[lasso|qp] FILE", help="F or H, and optionally b or h"
    )
    parser.set_defaults(vector=None)
    # These let a solve's command line be planned as it stands. Only the kind of g matters.
    for flag in (
        *_TERMS,
        *_OF_A_MODEL,
        "ball",
        "ball-norm",
        "group-l2",
        "groups",
        "cv",
        "tol",
        "max-iter",
    ):
        parser.add_argument(f"--{flag}", dest=f"given_{flag}", help=argparse.SUPPRESS)
    for flag in ("simplex", "path", "standardize", "shuffle", "one-se", "group-categories"):
        parser.add_argument(f"--{flag}", action="store_true", help=argparse.SUPPRESS)
    aside = (
        "--weights",
        "--offset",
        "--exposure",
        "--fold-column",
    )  # these columns are no features
    parser.add_argument(*aside, dest="ignore", action="append", default=[], help=argparse.SUPPRESS)
    parser.add_argument("--qp", action="store_true", help="the matrix is a quadratic programme's H")
    parser.add_argument("--target", metavar="COLUMN", help="a table's target, which is left out")
    parser.add_argument("--intercept", action="store_true", help="plan for centred features")
    parser.add_argument("--report", metavar="plan.json", help="write the plan")
    flags.add_cluster_flags(parser)
    flags.add_plan_flags(parser)
    add_file_options(parser)


def run(args: argparse.Namespace) -> int:
    _name_files(args)
    settings = check_options(flags.solve_options(args))
    if args.report is not None:
        check_writable(args.report)
        check_distinct([args.report], [args.matrix, args.vector, replayed_file(args.delay)])
    with interruptible():
        problem, penalty = _read_problem(args), _kind_of_penalty(args)
        # An encoded folder brings its own number of workers.
        settings = check_options(flags.solve_options(args), problem.matrix)
        preferences, scheme = settings.preferences, settings.scheme
        setup = make_setup(problem, preferences, penalty, settings.algorithm, scheme)
        planned = [_plan(setup, problem, args, settings)]
        chosen, predictions = settings.algorithm is None, _predict(args, setup, problem, settings)
        best = _choice(predictions, setup, settings)
        better = best and _plan_of(best, setup, problem, penalty, args, settings)
        # FISTA would load the whole of a matrix that is on disk, and has no shards of rows.
        if (
            chosen
            and problem.quadratic
            and not problem.matrix.on_disk
            and setup.layout == "columns"
        ):
            with contextlib.suppress(InputError):  # it cannot run at all
                setup = make_setup(problem, preferences, penalty, LAYERED_DEFAULT, scheme)
                planned.append(_plan(setup, problem, args, settings))
    # Programs take FISTA's layers from the report and from the last line, so it keeps both places.
    default, last = planned[0], planned[-1]
    if args.report is not None:
        fields = last | {"default": default["algorithm"], "default_plan": default}
        fields["predictions"] = [each._asdict() for each in predictions]
        fields |= {"chosen": best and best._asdict(), "chosen_plan": better}
        write_document(args.report, "plan", _VERSION, fields)
    lead = "The default is " if chosen and default["layout"] != "layers" else ""
    print(lead + "\n".join(default["explanation"]))
    if predictions:
        _print_predictions(predictions, best)
    if better:
        print(f"For these delays, use: {_flags(better, args)}")
    if last is not default:
        print("FISTA could run in its place, as", "\n".join(last["explanation"][:2]))
    print(f"To use it: {_flags(last, args)}")
    return DONE


def _predict(
    args: argparse.Namespace, setup: Setup, problem: Problem, settings: Settings
) -> list[Prediction]:
    """Predict a round of this set-up under each scheme, if the delays are known."""
    if args.delay is None:
        return []
    model, preferences = parse_delay(args.delay), settings.preferences
    if args.listen is None and (remark := model.remark(preferences.workers)):
        logger.warning("%s", remark)
    height, width = problem.matrix.shape
    lines = {"columns": width, "rows": height}.get(setup.layout, min(height, width))
    most = preferences.redundancy or MOST_REDUNDANCY
    return predict_rounds(model, preferences.workers, lines, problem.matrix.entries, most)


def _choice(predictions: list[Prediction], setup: Setup, settings: Settings) -> Prediction | None:
    """The best of the predictions that a few-round algorithm can use, unless a code was given."""
    given = settings.preferences
    if setup.layout == "layers" or given.names_a_code or given.replies or given.min_workers:
        return None
    if _stores_copies(setup):
        predictions = [each for each in predictions if each.scheme in ("uncoded", "speculative")]
    else:  # the others cost the master time to decode, which is not predicted, or are only copies
        predictions = [each for each in predictions if SCHEMES[each.scheme].automatic]
    return choose(predictions) if predictions else None


def _plan_of(
    best: Prediction,
    setup: Setup,
    problem: Problem,
    penalty: Penalty,
    args: argparse.Namespace,
    settings: Settings,
) -> dict[str, Any]:
    """Plan the algorithm of a set-up again, with the storage of a prediction."""
    name = None if _stores_copies(setup) else best.scheme
    picked = replace(settings.preferences, scheme=name, redundancy=best.redundancy)
    own = make_setup(problem, picked, penalty, ALGORITHMS[setup.algorithm], SCHEMES.get(name or ""))
    return _plan(own, problem, args, settings) | {"bound": best.redundancy}


def _stores_copies(setup: Setup) -> bool:
    return setup.layout == "rows" or setup.follows_pool


def _print_predictions(predictions: list[Prediction], best: Prediction | None) -> None:
    plain = predictions[0].round_seconds
    rows = [
        [
            each.scheme,
            format_number(each.redundancy),
            str(each.spare_workers),
            "never" if math.isinf(each.round_seconds) else duration(each.round_seconds),
            format_number(plain / each.round_seconds),
            "<- chosen" * (each is best),
        ]
        for each in predictions
    ]
    headers = ["scheme", "redundancy", "spare", "round", "speed-up", ""]
    print_table("The predicted mean time of a round", headers, rows)
    if best:
        print(f"\nIt chooses the least storage with a spare, within {AS_FAST - 1:.0%} of the best.")
    else:
        print()


def _plan(
    setup: Setup, problem: Problem, args: argparse.Namespace, settings: Settings
) -> dict[str, Any]:
    """Plan a set-up, and return the plan as the fields of a report."""
    plan = setup.plan(lambda: _round_times(args, settings))
    sizes = setup.planned_bytes(plan), problem.matrix.nbytes
    return {
        "scheme": plan.scheme,
        "config": plan.config,
        "redundancy": plan.redundancy,
        "stages": [stage._asdict() for stage in plan.stages],
        "explanation": plan.explanation(storage_in_words(*sizes)),
        "spare_workers": plan.spare_workers,
        "storage": storage_share(*sizes),
        "transpose": "workers" if setup.transposed else "master",
        "algorithm": setup.algorithm,
        "layout": setup.layout,
        "read_on": setup.read_on,
    }


def _flags(plan: dict[str, Any], args: argparse.Namespace) -> str:
    if plan["layout"] == "rows" or plan["read_on"] == "workers":
        bound = plan.get("bound", args.redundancy)
        storage = f"--layout {plan['layout']}" + (f" --redundancy {bound:g}" if bound else "")
    else:
        config = ",".join(map(str, plan["config"]))
        storage = f"--scheme {plan['scheme']} --config {config} --transpose {plan['transpose']}"
        storage += f" --schedule {args.schedule}" if args.schedule else ""
    return f"--workers {len(plan['config'])} {storage} --algorithm {plan['algorithm']}"


def _kind_of_penalty(args: argparse.Namespace) -> Penalty:
    def value(flag: str, default: float) -> float:
        try:
            return float(getattr(args, f"given_{flag}") or default)
        except ValueError:  # a file, with one for each entry
            return {"lower": -1.0}.get(flag, 1.0)

    if args.simplex:
        return Simplex()
    if args.given_ball:
        return NormBall(1.0)
    l1 = value("l1", 0.0) if args.qp else value("gamma", 1.0) * value("alpha", 1.0)
    return Separable(l1, lower=min(value("lower", -1.0), 0.0), upper=max(value("upper", 1.0), 0.0))


def _name_files(args: argparse.Namespace) -> None:
    files = [*args.files, *filter(None, [args.vector])]
    if files[0] in ("lasso", "qp"):
        args.qp = files.pop(0) == "qp" or args.qp
    if len(files) not in (1, 2):
        raise InputError(f"plan takes a matrix file and an optional vector file, not {len(files)}")
    args.matrix, args.vector = [*files, None][:2]


def _read_problem(args: argparse.Namespace) -> Problem:
    """Read a problem with a dummy vector, since only the matrix affects a plan.

    The vector's file is still read, as its length can tell whether the matrix has a header.
    """
    options = file_options(args)
    if args.vector is None:
        matrix = read_matrix(args.matrix, options, target=args.target).values
    elif args.qp:
        matrix = read_quadratic(args.matrix, args.vector, options).quadratic
    else:
        matrix = read_regression(
            args.matrix, args.vector, target=args.target, options=options
        ).features
    zeros = np.zeros(matrix.shape[0])
    if args.qp:
        return Quadratic(matrix, zeros)
    # Any loss but least squares gets the same plan, and refuses a constant target.
    is_squared = look_up_loss(args.given_loss or "squared").name == "squared"
    zeros[0] = not is_squared
    loss = args.given_loss if args.given_loss in FIRST_LOSSES else "logistic"
    return regression(matrix, zeros, args.intercept, loss="squared" if is_squared else loss)


def _round_times(args: argparse.Namespace, settings: Settings) -> RoundTimes:
    if args.delay is not None and args.listen is None:
        return RoundTimes.from_model(parse_delay(args.delay), settings.preferences.workers)
    with open_backend(settings) as backend:
        return backend.round_times()
