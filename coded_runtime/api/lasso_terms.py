"""From the keywords of the lasso functions to a penalty for each weight."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coded_runtime.api.job import Job
from coded_runtime.api.options import as_switch
from coded_runtime.api.path_start import largest_weight
from coded_runtime.arrays import Array, as_count, as_number
from coded_runtime.errors import InputError
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.penalties.penalty import Penalty
from coded_runtime.fit.penalties.separable import Separable, as_weights
from coded_runtime.fit.problems.regression import Regression


@dataclass(frozen=True)
class LassoTerms:
    """gamma (l1_ratio |x|_1 + (1 - l1_ratio) |x|^2 / 2) + l2 |x|^2 / 2, within constraints.

    Each entry's part of it is multiplied by its ``penalty_factor``.
    """

    l2: Any = 0.0
    lower: Any = None
    upper: Any = None
    standardize: bool = False
    l1_ratio: float = 1.0
    penalty_factor: Any = None
    constraints: Constraints = field(default_factory=Constraints)

    def __post_init__(self) -> None:
        as_switch(self.standardize, "standardize")
        if as_number(self.l1_ratio, "l1_ratio") > 1:
            raise InputError(f"l1_ratio must be at most 1, not {self.l1_ratio:g}")

    @property
    def factors(self) -> Array:
        given = self.penalty_factor
        return as_weights(1.0 if given is None else given, "penalty_factor")

    def penalty(self, problem: Regression, gamma: Any, share: float = 1.0) -> Penalty:
        """All of it times ``share``, for a fold that has that share of the rows."""
        return self.constraints.on(self._separable(problem, gamma, share), problem.size)

    def _separable(self, problem: Regression, gamma: Any, share: float = 1.0) -> Separable:
        fixed = Separable(0.0, self.l2, self.lower, self.upper)
        fixed.check_size(problem.size)
        scale = share * check_columns(self.factors, "penalty_factor", problem)
        l1, l2 = scale * gamma * self.l1_ratio, scale * (fixed.l2 + gamma * (1 - self.l1_ratio))
        if not self.standardize:
            return Separable(l1, l2, self.lower, self.upper)
        # Penalising x in standard units is the same as standardising its column. A constant
        # column has no such units, and is left out of the fit as glmnet does.
        varies, zero = problem.deviations > 0, fixed.sparsest(problem.size)
        units = np.where(varies, problem.deviations, 1.0)
        bounds = (np.where(varies, bound, zero) for bound in (fixed.lower, fixed.upper))
        return Separable(l1 * units, l2 * units**2, *bounds)

    def along(
        self, problem: Regression, gammas: Array, share: float = 1.0
    ) -> Iterator[tuple[Penalty, float]]:
        return ((self.penalty(problem, gamma, share), share * gamma) for gamma in gammas.tolist())

    def largest_gamma(self, problem: Regression, job: Job) -> float:
        """From here up, x stays as near to zero as the constraints and the factors allow."""
        l1 = np.broadcast_to(self._separable(problem, 1.0).l1, problem.size)
        return largest_weight(
            job, self._separable(problem, 0.0), l1, self.constraints.rows(problem.size)
        )


@dataclass(frozen=True)
class Grid:
    """The weights of a path: those ``given``, or ``shares`` of the largest that matters."""

    given: Array | None
    shares: Array

    @classmethod
    def of(cls, problem: Regression, gammas: Any, alphas: Any, count: int, ratio: float) -> Grid:
        if gammas is not None or alphas is not None:
            given = as_gamma(gammas, alphas, problem, "gammas", "alphas")
            return cls(np.atleast_1d(given), np.empty(0))
        smallest = as_number(ratio, "ratio", strict=True)
        return cls(None, np.geomspace(1, smallest, as_count(count, "count", 1)))

    def check(self, terms: LassoTerms) -> None:
        if self.given is None and not terms.l1_ratio:
            raise InputError("with l1_ratio 0 no weight makes x zero, so give the weights")
        if self.given is None and not terms.factors.any():
            raise InputError("every penalty factor is 0, so there is no weight to choose")

    def gammas(self, terms: LassoTerms, problem: Regression, job: Job) -> Array:
        return terms.largest_gamma(problem, job) * self.shares if self.given is None else self.given


def check_columns(values: Array, name: str, problem: Regression) -> Array:
    """One number, or one for each column."""
    if values.ndim and len(values) != problem.size:
        raise InputError(f"{name} has {len(values)} entries, but F has {problem.size} columns")
    return values


def as_gamma(gamma: Any, alpha: Any, problem: Regression, name: str, other: str) -> Array:
    if (gamma is None) == (alpha is None):
        raise InputError(f"give either {name} or {other}, which is {name} / rows")
    if alpha is None:
        return as_weights(gamma, name)
    return np.asarray(as_weights(alpha, other) * problem.total_weight)
