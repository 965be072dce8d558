"""A model that predicts, and how to get one: from a solve, or from its file."""

from __future__ import annotations

import itertools
import logging
import os
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from coded_runtime.arrays import Array, as_vector
from coded_runtime.errors import ConvergenceWarning, InputError
from coded_runtime.fit.result import DONE_AS_ASKED, Result
from coded_runtime.io.atomic import FilePath
from coded_runtime.io.frames import is_frame
from coded_runtime.io.models.fitted import Fit, read_fit, write_fit
from coded_runtime.io.models.matching import Request
from coded_runtime.io.models.new_data import accumulate
from coded_runtime.io.models.prediction import Prediction
from coded_runtime.io.names import listed
from coded_runtime.io.options import DEFAULTS, ReadOptions
from coded_runtime.io.problems import frame_schema
from coded_runtime.io.schema import Schema
from coded_runtime.io.table import Aside
from coded_runtime.io.tables.cell_grid import cell_text
from coded_runtime.losses.registry import look_up_loss

logger = logging.getLogger(__name__)


class Model(Fit):
    """A linear model, with the encoding of the columns that it was fitted to."""

    @classmethod
    def of(
        cls,
        result: Result,
        data: Any,
        *,
        loss: str | None = None,
        classes: tuple[str, ...] | None = None,
        offset: str | None = None,
        exposure: str | None = None,
    ) -> Self:
        """Build the model of a solve on ``data``, by default with that solve's ``loss``.

        ``data`` is what ``read_regression`` gave, or the data frame that was fitted.
        ``classes`` are the target's values that were fitted as 0 and 1, by default as ``data``
        read them. ``offset`` names the column that was added to the linear predictor, and
        ``exposure`` one whose logarithm was. By default they are the columns of
        ``data.aside`` that the solve was given.
        """
        schema = frame_schema(data) if is_frame(data) else getattr(data, "schema", None)
        if not isinstance(schema, Schema):
            raise InputError("a model needs what read_regression gave, or the fit's data frame")
        classes = classes or schema.classes
        if result.x.ndim > 1 and not classes:
            labels = np.unique(data.target) if hasattr(data, "target") else range(result.x.shape[1])
            classes = tuple(cell_text(float(label)) for label in labels)
        schema = replace(schema, classes=classes and tuple(map(str, classes)))
        _warn_of_namesakes(schema)
        if not (offset or exposure):
            offset, exposure = _offset_columns(result, getattr(data, "aside", {}))
        fitted = look_up_loss(loss or result.loss or "squared")
        unfinished = None if result.status in DONE_AS_ASKED else result.message
        return cls(result.x, result.intercept, fitted, schema, offset or None, unfinished, exposure)

    def save(self, path: FilePath) -> None:
        write_fit(path, self)

    def predict(
        self,
        data: FilePath | ArrayLike,
        *,
        offset: str | ArrayLike | None = None,
        options: ReadOptions = DEFAULTS,
    ) -> Array:
        """The expected target for each row of a file, a data frame or a dense or sparse matrix.

        Under the logistic loss that is the chance of ``classes[1]``, and under the multinomial loss
        the chance of each class. A row gets NaN if it has a
        gap that matters and that the model cannot fill. ``offset`` takes the place of the model's
        own offset and exposure; it is another column's name, or a value for each row.
        """
        return self._run(data, Request(options), offset).mean

    def evaluate(
        self,
        data: FilePath | ArrayLike,
        *,
        target: str | None = None,
        offset: str | ArrayLike | None = None,
        options: ReadOptions = DEFAULTS,
    ) -> Prediction:
        """Predict, and also give a file's row labels, and scores if the target is there."""
        return self._run(data, Request(options, scored=True, target=target), offset)

    def _run(self, data: Any, request: Request, offset: Any) -> Prediction:
        if self.unfinished:
            words = f"this model's fit is unfinished: {self.unfinished}"
            warnings.warn(words, ConvergenceWarning, stacklevel=3)
        if offset is None or isinstance(offset, str):
            own = (
                {"offset": offset} if offset else {"offset": self.offset, "exposure": self.exposure}
            )
            return accumulate(self, data, replace(request, **cast(Any, own))).finish()
        sums = accumulate(self, data, request)
        return sums.finish(as_vector(offset, "offset", sums.rows, f"there are {sums.rows} rows"))


def _offset_columns(result: Result, aside: Mapping[str, Aside]) -> tuple[str | None, str | None]:
    """Find the columns that a solve had as its offset and as its exposure."""
    if result._offset is None:
        return None, None
    named = [
        each for each in aside.values() if each.name and len(each.values) == len(result._offset)
    ]
    offsets: list[Any] = [(None, 0.0), *named]
    logs = [(None, 0.0), *((name, np.log(values)) for name, values in named if values.min() > 0)]
    for (exposure, log), (offset, values) in itertools.product(logs, offsets):
        if np.allclose(values + log, result._offset, rtol=1e-12, atol=0):
            return offset, exposure
    logger.warning("the fit had an offset that is no column of its data, so give one to predict")
    return None, None


def _warn_of_namesakes(schema: Schema) -> None:
    counts = Counter((c.name, c.id, c.levels) for c in schema.columns or () if c.name)
    if shared := [name for (name, _, _), count in counts.items() if count > 1]:
        logger.warning(
            "several columns are named %s, and no id or position tells them apart, so a "
            "prediction cannot check their order",
            listed(shared),
        )


def load_model(path: FilePath) -> Model:
    """Open the file that ``solve lasso --model`` or ``Model.save`` wrote."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_model takes a path, not {type(path).__name__}")
    return read_fit(path, Model)
