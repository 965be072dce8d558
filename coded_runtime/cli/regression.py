"""The regression in ``solve lasso``: its flags, its columns, advice on it, and its model."""

from __future__ import annotations

import argparse
import contextlib
import logging
import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.cli.file_options import add_covariates_flag, file_options
from coded_runtime.cli.outputs import Writer
from coded_runtime.errors import InputError
from coded_runtime.fit.result import CUT_OFF, Result
from coded_runtime.io.atomic import is_stream
from coded_runtime.io.genetics.scores import write_score
from coded_runtime.io.models.model import Model, load_model
from coded_runtime.io.names import quoted
from coded_runtime.io.problems import Regression, read_regression, read_vector
from coded_runtime.losses.loss import LogLink, Loss, null_deviance
from coded_runtime.losses.registry import LOSSES, look_up_loss
from coded_runtime.losses.squared import Squared
from coded_runtime.store.matrices.intake import as_matrix
from coded_runtime.store.matrices.matrix import Matrix

logger = logging.getLogger(__name__)


_FAR_BETTER = 1.5
_ASIDE = ("weights", "offset", "exposure", "fold-column")


def add_regression_flags(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--loss", metavar="NAME", help=f"{', '.join(LOSSES)} or tweedie:POWER (default: squared)")
    add("--positive", metavar="LABEL", help="the class whose chance --loss logistic fits")
    add("--offset", metavar="COLUMN", help="a column that is added to Fx")
    add(
        "--exposure", metavar="COLUMN", help="a column that multiplies the expected count or amount"
    )
    add("--weights", metavar="COLUMN", help="the column of the rows' weights")
    add("--penalty-factor", metavar="FILE", help="multiply each feature's penalty by its factor")
    add(
        "--unpenalised",
        action="append",
        default=[],
        metavar="COLUMN",
        help="fit this column without a penalty; may be repeated",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--groups", metavar="FILE", help="each feature's group number, for the group lasso")
    add("--group-categories", action="store_true", help="make a group of each column's levels")
    add_covariates_flag(group)


def loss_name(args: argparse.Namespace) -> str:
    return str(args.loss or Squared.name)


def read_samples(args: argparse.Namespace) -> Regression:
    loss = look_up_loss(loss_name(args))
    if args.positive is not None and not loss.binary:
        raise InputError("--positive goes with --loss logistic")
    given = {flag: getattr(args, flag.replace("-", "_")) for flag in _ASIDE}
    data = read_regression(
        args.matrix,
        args.vector,
        target=args.target,
        options=replace(
            file_options(args),
            binary=loss.binary,
            positive=args.positive,
            multiclass=loss.predictors > 1,
            counts=isinstance(loss, LogLink) or loss.predictors > 1,
        ),
        aside={flag: name for flag, name in given.items() if name is not None},
        labels=["fold-column"],
    )
    if args.score_file and loss.predictors > 1:
        raise InputError("--score-file holds one score, so it does not go with several classes")
    if args.score_file and not any(c.form == "genotype" for c in data.schema.columns or ()):
        raise InputError(f"--score-file goes with a PLINK .bed file, which {args.matrix} is not")
    weights = column_aside(data, "weights")
    if weights is not None and (weights.min() < 0 or not weights.any()):
        fault = f"holds {weights.min():g}" if weights.any() else "is 0 in every row"
        raise InputError(
            f"{args.matrix}: --weights {quoted(args.weights)} {fault}, but weights must not be "
            "negative, nor all zero"
        )
    loss.check_target(data.target, weights, f"the target in {args.vector or args.matrix}")
    if isinstance(loss, LogLink) and (offset := column_aside(data, "offset")) is not None:
        _advise_exposure(loss, data.target, weights, offset, args.offset)
    if args.loss is None:
        _advise_logistic(data.target)
    if not args.intercept and isinstance(loss, Squared):
        offset = column_aside(data, "offset")
        _advise_intercept(data.target if offset is None else data.target - offset, weights)
    if args.cv is not None and not (
        args.shuffle or args.fold_column or loss.binary or loss.predictors > 1
    ):
        _advise_shuffle(data.target)
    return data


def column_aside(data: Regression, flag: str) -> Array | None:
    return data.aside[flag].values if flag in data.aside else None


def category_groups(data: Regression) -> Array:
    """A group for each column of the table, so that its levels enter a model together."""
    if data.schema.columns is None:
        return np.arange(data.features.shape[1], dtype=np.float64)
    sizes = [column.features for column in data.schema.columns]
    return np.repeat(np.arange(len(sizes), dtype=np.float64), sizes)


def penalty_factors(args: argparse.Namespace, data: Regression) -> Array | None:
    if args.penalty_factor is None and not args.unpenalised and not data.covariates:
        return None
    factors = np.ones(data.features.shape[1])
    if args.penalty_factor is not None:
        factors *= read_vector(args.penalty_factor, length=len(factors), names=data.names)
    factors[data.covariates] = 0.0
    for name in args.unpenalised:
        factors[data.features_of(args.matrix, name)] = 0.0
    return factors


def fit_writers(args: argparse.Namespace, data: Regression, result: Result) -> list[Writer]:
    """The writers of a fit's model file and score file."""
    model, scores = args.model, args.score_file
    if result.status in (*CUT_OFF, "diverged"):
        model = _beside(model) if _holds_finished_model(model) else model
        scores = scores and _beside(scores)  # it has no place to say that it is unfinished
    return [
        (model, partial(_write_model, args, data, result)),
        (scores, partial(write_score, schema=data.schema, x=result.x)),
    ]


def _holds_finished_model(path: str | None) -> bool:
    with contextlib.suppress(InputError):
        return bool(path and os.path.isfile(path) and not load_model(path).unfinished)
    return False


def _beside(path: str) -> str:
    """Name the file for an unfinished fit, which must not take the place of a good one."""
    if is_stream(path):
        return path
    other = ".unfinished".join(os.path.splitext(path))
    logger.warning("the fit is unfinished, so it goes to %s, and %s is left alone", other, path)
    return other


def _write_model(args: argparse.Namespace, data: Regression, result: Result, path: str) -> None:
    # A column without a name is known by the number that it was given as.
    offset, exposure = (
        data.aside[flag].name or getattr(args, flag) if flag in data.aside else None
        for flag in ("offset", "exposure")
    )
    Model.of(result, data, offset=offset, exposure=exposure).save(path)


def effects(data: Regression, x: Array) -> Array:
    """How far a standard deviation of each feature moves the linear predictor."""
    features: Any = data.features
    spreads, used = np.zeros(len(x)), np.unique(np.nonzero(x)[0])
    if not len(used):
        return 0 * x
    if isinstance(features, Matrix):  # it is on a disk, and the solve has measured it already
        squares = features.plain_moments.squares[used]
    else:
        squares = as_matrix(features[:, used], "F").plain_moments.squares
    spreads[used] = np.sqrt(squares / len(data.target))
    return (spreads * np.abs(x).T).T


def _advise_exposure(
    loss: Loss, target: Array, weights: Array | None, offset: Array, name: str
) -> None:
    """Say so if the logarithm of an offset explains the target far better than the offset does."""
    if offset.min() > 0 and np.ptp(offset):
        with np.errstate(all="ignore"):
            plain, logged = (
                null_deviance(loss, target, weights, each) for each in (offset, np.log(offset))
            )
        if not plain < _FAR_BETTER * logged:
            logger.warning(
                "--offset %s is added to the linear predictor as it is; if it is an exposure, such "
                "as a time or a population, give it as --exposure",
                quoted(name),
            )


def _advise_logistic(target: Array) -> None:
    low, high = target.min(), target.max()
    if low < high and len(target) > 2 and ((target == low) | (target == high)).all():
        logger.warning(
            "the target has two values, and least squares may predict beyond them; "
            "--loss logistic fits the chance of each"
        )


def _advise_shuffle(target: Array) -> None:
    rises, falls = (target[1:] > target[:-1]).any(), (target[1:] < target[:-1]).any()
    if rises != falls:
        logger.warning(
            "the rows are sorted by their target, so each fold tests on values unlike those that "
            "it fits; --shuffle draws the folds at random"
        )


def _advise_intercept(target: Array, weights: Array | None) -> None:
    with np.errstate(all="ignore"):  # the solve refuses what is too large
        mean = np.average(target, weights=weights)
        deviation = np.sqrt(np.average((target - mean) ** 2, weights=weights))
    if abs(mean) > deviation:
        logger.warning(
            "the target is far from zero, with a mean of %.3g and a standard deviation of %.3g, "
            "but no intercept is fitted; --intercept fits one",
            mean,
            deviation,
        )
