"""The command ``coded-runtime predict``, which applies a saved model to new rows."""

from __future__ import annotations

import argparse
import logging
import math
import sys
from dataclasses import replace

from coded_runtime.cli.exit_codes import DONE
from coded_runtime.cli.file_options import add_covariates_flag, add_file_options, file_options
from coded_runtime.cli.signals import interruptible
from coded_runtime.cli.summary import format_score
from coded_runtime.io.atomic import check_distinct, is_standard_output
from coded_runtime.io.models.model import Model, load_model
from coded_runtime.io.models.prediction import Prediction
from coded_runtime.io.solution import check_solution_path, write_table
from coded_runtime.io.spreadsheets import Rows
from coded_runtime.views import printable

logger = logging.getLogger(__name__)

_EXAMPLES = """examples:
  coded-runtime solve lasso train.csv --target price --cv 5 --intercept --model m.json
  coded-runtime predict m.json test.csv --out p.csv
"""
_STANDARD_OUTPUT = "/dev/stdout"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    add = parser.add_argument
    add("model", metavar="MODEL_FILE", help="written by solve lasso --model")
    add("table", metavar="TABLE", help="the new rows, in any format that solve reads")
    add(
        "--out",
        default=_STANDARD_OUTPUT,
        metavar="p.csv|p.xlsx|p.npy",
        help="write the predictions (default: CSV on standard output)",
    )
    add("--target", metavar="COLUMN", help="the column to score against (default: the model's)")
    add("--offset", metavar="COLUMN", help="added to the linear predictor (default: the model's)")
    add("--exposure", metavar="COLUMN", help="multiplies the prediction (default: the model's)")
    add_covariates_flag(parser)
    add_file_options(parser, fitting=False)


def run(args: argparse.Namespace) -> int:
    with interruptible():
        check_solution_path(args.out)
        # TABLE may be FILE:NAME.
        check_distinct(
            [args.out],
            [args.model, args.covariates, args.table, args.table.rpartition(":")[0] or None],
        )
        model = load_model(args.model)
        if model.unfinished:
            logger.warning("%s is unfinished: %s", args.model, printable(model.unfinished))
        if args.offset or args.exposure:
            model = replace(model, offset=args.offset, exposure=args.exposure)
        found = replace(model, unfinished=None).evaluate(
            args.table, target=args.target, options=file_options(args)
        )
        write_table(args.out, found.mean, _rows(model, found), "predictions")
    print(_summary(found), file=sys.stderr if is_standard_output(args.out) else sys.stdout)
    return DONE


def _rows(model: Model, found: Prediction) -> Rows:
    classes, several = model.classes if model.loss.binary else None, model.loss.predictors > 1
    titles = ["prediction", *["class"] * bool(classes)]
    if several:
        classes = model.classes
        titles = [*(f"prediction {each}" for each in classes or ()), "class"]
    # The labels must not hide a column of ours from whoever reads the file by name.
    label_name = f"{found.label_name} (label)" if found.label_name in titles else found.label_name
    yield titles if found.labels is None else [label_name, *titles]
    for row, (linear, mean) in enumerate(zip(found.linear, found.mean, strict=True)):
        cells: list[str | float] = mean.tolist() if several else [float(mean)]
        is_known = not math.isnan(float(cells[0]))
        cells += [classes[int(linear.argmax() if several else linear > 0)]] if classes else []
        cells = cells if is_known else [""] * len(cells)
        yield cells if found.labels is None else [found.labels[row], *cells]


def _summary(found: Prediction) -> str:
    rows = len(found.mean)
    scored = f", of which {found.scored_rows} are scored" if 0 < found.scored_rows < rows else ""
    lines = {"rows": f"{rows}{scored}"}
    for name, score in found.scores.items():
        lines[name] = format_score(score, 6)
    width = max(11, *(len(title) + 2 for title in lines))
    return "\n".join(f"{title:<{width}}{text}" for title, text in lines.items())
