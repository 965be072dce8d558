"""From a loss and its data to the problem that fits them."""

from __future__ import annotations

from typing import Any

from coded_runtime.arrays import as_vector
from coded_runtime.fit.problems.least_squares import LeastSquares
from coded_runtime.fit.problems.likelihood import Likelihood
from coded_runtime.fit.problems.rowwise import Regression
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.registry import look_up_loss
from coded_runtime.losses.squared import Squared
from coded_runtime.store.matrices.intake import as_matrix

__all__ = ["Regression", "regression"]


def regression(
    F: Any,
    y: Any,
    intercept: bool = False,
    sample_weight: Any = None,
    loss: str | Loss = "squared",
    offset: Any = None,
) -> Regression:
    """``offset`` is added to each row's linear predictor. Classes are given as 0 and 1."""
    loss = loss if isinstance(loss, Loss) else look_up_loss(loss)
    F = as_matrix(F, "F", check_later=True)
    rows = F.shape[0], f"F has {F.shape[0]} rows"
    offset = None if offset is None else as_vector(offset, "offset", *rows)
    if type(loss) is not Squared:
        return Likelihood(F, y, intercept, sample_weight, loss, offset)
    target = y if offset is None else as_vector(y, "b", *rows) - offset
    return LeastSquares(F, target, intercept, sample_weight)
