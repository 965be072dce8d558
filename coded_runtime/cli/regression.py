"""What ``solve lasso`` makes of a table beside its matrix: weights, advice, effects and a model."""

from __future__ import annotations

import argparse
import logging
from typing import Any

import numpy as np

from coded_runtime.arrays import Array
from coded_runtime.cli.file_options import file_options
from coded_runtime.errors import InputError
from coded_runtime.io.names import quoted
from coded_runtime.io.problems import Regression, read_regression
from coded_runtime.matrices.intake import as_matrix
from coded_runtime.matrices.matrix import Matrix
from coded_runtime.model.model import Model
from coded_runtime.solve.result import Result

logger = logging.getLogger(__name__)


def read_samples(args: argparse.Namespace) -> Regression:
    aside = {} if args.weights is None else {"weights": args.weights}
    data = read_regression(
        args.matrix, args.vector, target=args.target, options=file_options(args), aside=aside
    )
    weights = row_weights(data)
    if weights is not None and (weights.min() < 0 or not weights.any()):
        fault = f"holds {weights.min():g}" if weights.any() else "is 0 in every row"
        raise InputError(
            f"{args.matrix}: --weights {quoted(args.weights)} {fault}, but weights must not be "
            "negative, nor all zero"
        )
    if not args.intercept:
        _advise_intercept(data.target, weights)
    return data


def row_weights(data: Regression) -> Array | None:
    return data.aside["weights"].values if "weights" in data.aside else None


def write_model(data: Regression, result: Result, path: str) -> None:
    Model.of(result, data).save(path)


def effects(data: Regression, x: Array) -> Array:
    """How far a standard deviation of each feature moves the linear predictor."""
    features: Any = data.features
    spreads, used = np.zeros(len(x)), np.flatnonzero(x)
    if not len(used):
        return spreads
    if isinstance(features, Matrix):  # it is on a disk, and the solve has measured it already
        squares = features.plain_moments.squares[used]
    else:
        squares = as_matrix(features[:, used], "F").plain_moments.squares
    spreads[used] = np.sqrt(squares / len(data.target))
    return spreads * np.abs(x)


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
