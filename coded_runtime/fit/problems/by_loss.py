"""Choose the kind of problem that a loss needs."""

from __future__ import annotations

from typing import Any

from coded_runtime.arrays import as_vector
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.multinomial import MultinomialFit
from coded_runtime.fit.problems.regression import LeastSquares, Likelihood, Regression
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.registry import look_up_loss
from coded_runtime.losses.squared import Squared
from coded_runtime.store.matrices.intake import as_matrix


def regression(
    F: Any,
    y: Any,
    intercept: bool = False,
    sample_weight: Any = None,
    loss: str | Loss = "squared",
    offset: Any = None,
) -> Regression:
    """Make the problem that fits ``y`` under a loss.

    ``offset`` is added to each row's linear predictor. Two classes are given as 0 and 1.
    """
    loss = loss if isinstance(loss, Loss) else look_up_loss(loss)
    F = as_matrix(F, "F", check_later=True)
    rows = F.shape[0], f"F has {F.shape[0]} rows"
    offset = None if offset is None else as_vector(offset, "offset", *rows)
    problem: Regression
    if type(loss) is Squared:
        target = y if offset is None else as_vector(y, "b", *rows) - offset
        problem = LeastSquares(F, target, intercept, sample_weight)
    elif loss.predictors > 1:
        if offset is not None:
            raise InputError(
                "the multinomial loss takes no offset, which would move all classes alike"
            )
        problem = MultinomialFit(F, y, intercept, sample_weight, loss)
    else:
        problem = Likelihood(F, y, intercept, sample_weight, loss, offset)
    problem.given_offset = offset
    return problem
