"""From the keywords of the lasso functions to a penalty for each weight."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from coded_runtime.api.job import Job
from coded_runtime.api.options import as_switch
from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.errors import InputError
from coded_runtime.solve.penalties.separable import Separable, as_weights
from coded_runtime.solve.problems.least_squares import LeastSquares


@dataclass(frozen=True)
class LassoTerms:
    """gamma (l1_ratio |x|_1 + (1 - l1_ratio) |x|^2 / 2) + l2 |x|^2 / 2, within bounds."""

    l2: Any = 0.0
    lower: Any = None
    upper: Any = None
    standardize: bool = False
    l1_ratio: float = 1.0

    def __post_init__(self) -> None:
        as_switch(self.standardize, "standardize")
        if as_number(self.l1_ratio, "l1_ratio") > 1:
            raise InputError(f"l1_ratio must be at most 1, not {self.l1_ratio:g}")

    def penalty(self, problem: LeastSquares, gamma: Any, share: float = 1.0) -> Separable:
        """All of it times ``share``, for a fold that has that share of the rows."""
        fixed = Separable(0.0, self.l2, self.lower, self.upper)
        fixed.check_size(problem.size)
        l1, l2 = share * gamma * self.l1_ratio, share * (fixed.l2 + gamma * (1 - self.l1_ratio))
        if not self.standardize:
            return Separable(l1, l2, self.lower, self.upper)
        # Penalising x in standard units is the same as standardising its column. A constant
        # column has no such units, and is left out of the fit as glmnet does.
        varies, zero = problem.deviations > 0, fixed.sparsest(problem.size)
        units = np.where(varies, problem.deviations, 1.0)
        bounds = (np.where(varies, bound, zero) for bound in (fixed.lower, fixed.upper))
        return Separable(l1 * units, l2 * units**2, *bounds)

    def along(
        self, problem: LeastSquares, gammas: Array, share: float = 1.0
    ) -> Iterator[tuple[Separable, float]]:
        return ((self.penalty(problem, gamma, share), share * gamma) for gamma in gammas.tolist())

    def largest_gamma(self, problem: LeastSquares, job: Job) -> float:
        """From here up, x stays as near to zero as the bounds allow."""
        free, unit = self.penalty(problem, 0.0), self.penalty(problem, 1.0)
        x = free.sparsest(problem.size)
        gradient = job.gradient(x) + free.l2 * x
        return float((free.pulls(x, gradient) / unit.l1).max(initial=0.0))


@dataclass(frozen=True)
class Grid:
    """The weights of a path: those ``given``, or ``shares`` of the largest that matters."""

    given: Array | None
    shares: Array

    @classmethod
    def of(cls, problem: LeastSquares, gammas: Any, alphas: Any, count: int, ratio: float) -> Grid:
        if gammas is not None or alphas is not None:
            given = as_gamma(gammas, alphas, problem, "gammas", "alphas")
            return cls(np.atleast_1d(given), np.empty(0))
        smallest = as_number(ratio, "ratio", strict=True)
        return cls(None, np.geomspace(1, smallest, as_count(count, "count", 1)))

    def check(self, terms: LassoTerms) -> None:
        if self.given is None and not terms.l1_ratio:
            raise InputError("with l1_ratio 0 no weight makes x zero, so give the weights")

    def gammas(self, terms: LassoTerms, problem: LeastSquares, job: Job) -> Array:
        return terms.largest_gamma(problem, job) * self.shares if self.given is None else self.given


def as_gamma(gamma: Any, alpha: Any, problem: LeastSquares, name: str, other: str) -> Array:
    if (gamma is None) == (alpha is None):
        raise InputError(f"give either {name} or {other}, which is {name} / rows")
    if alpha is None:
        return as_weights(gamma, name)
    return np.asarray(as_weights(alpha, other) * problem.total_weight)
