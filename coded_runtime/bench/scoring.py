"""Keep a few iterates while a solve runs, and score them when its clock has stopped."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from coded_runtime.api.lasso import solve_lasso
from coded_runtime.arrays import Array
from coded_runtime.errors import ConvergenceWarning
from coded_runtime.fit.monitor import Thinned
from coded_runtime.fit.problems.regression import LeastSquares
from coded_runtime.fit.result import Progress, Result
from coded_runtime.runtime.simulator import Simulator

_MOST_POINTS, _FEWEST_POINTS = 200, 8
_MOST_BYTES = 64 << 20
_REFERENCE_MARGIN = 1e-3
_ROUNDING = 1e-13


class Curve(NamedTuple):
    seconds: list[float]
    errors: list[float]


class Snapshots(Thinned[tuple[float, Array]]):
    """A solve's callback, which keeps some of its iterates with their times."""

    def __init__(self, size: int) -> None:
        super().__init__(max(_FEWEST_POINTS, min(_MOST_POINTS, _MOST_BYTES // (8 * size))))

    def __call__(self, progress: Progress) -> None:
        self.offer(lambda: (progress.seconds, progress.x.copy()))


class Task:
    """A lasso, and its optimum from a solve in this process to a much tighter tolerance."""

    def __init__(self, F: Any, b: Any, gamma: float, intercept: bool, tol: float) -> None:
        self.F, self.b, self.gamma, self.intercept = F, b, gamma, intercept
        self._problem = LeastSquares(F, b, intercept)
        self.size = self._problem.size
        tight = max(_REFERENCE_MARGIN * tol, _ROUNDING)
        self.reference = self.solve(cluster=Simulator(1), tol=tight)
        # An exact fit has an optimum of zero, which nothing can be relative to.
        at_zero, optimum = self._problem.value_at_zero, self.reference.objective
        self._scale = optimum if gamma and optimum > _ROUNDING * at_zero else at_zero or 1.0

    def solve(self, **options: Any) -> Result:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
            return solve_lasso(self.F, self.b, self.gamma, intercept=self.intercept, **options)

    def error(self, x: Array) -> float:
        """The objective's relative excess over the optimum. Unlike x, the optimum is unique."""
        objective = self._problem.evaluate(x).value + self.gamma * float(np.abs(x).sum())
        return max(0.0, objective - self.reference.objective) / self._scale

    def curve(self, snapshots: Snapshots, result: Result) -> Curve:
        points = [(0.0, np.zeros(self.size)), *snapshots.items, (result.solve_seconds, result.x)]
        return Curve([seconds for seconds, _ in points], [self.error(x) for _, x in points])
