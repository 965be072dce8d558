"""What a comparison times. A task keeps a few iterates, and scores them off the clock."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from coded_runtime.api.choices import ALGORITHMS
from coded_runtime.api.lasso import as_regression, solve_lasso
from coded_runtime.api.options import check_options
from coded_runtime.arrays import Array, norm
from coded_runtime.bench.runs import Curve, Run
from coded_runtime.errors import ConvergenceWarning
from coded_runtime.fit.monitor import Thinned
from coded_runtime.fit.result import Progress, Result
from coded_runtime.fit.solver import FewRounds
from coded_runtime.paper.schemes import GradientScheme, Scheme
from coded_runtime.runtime.backend import Backend
from coded_runtime.runtime.simulator import Simulator

_MOST_POINTS, _FEWEST_POINTS = 200, 8
_MOST_BYTES = 64 << 20
_REFERENCE_MARGIN = 1e-3
_ROUNDING = 1e-13


class Snapshots(Thinned[tuple[float, Array]]):
    """A solve's callback, which keeps some of its iterates with their times."""

    def __init__(self, size: int) -> None:
        super().__init__(max(_FEWEST_POINTS, min(_MOST_POINTS, _MOST_BYTES // (8 * size))))

    def __call__(self, progress: Progress) -> None:
        self.note(progress.seconds, progress.x)

    def note(self, seconds: float, x: Array) -> None:
        self.offer(lambda: (seconds, x.copy()))


class Task(ABC):
    """A problem, and its solution from a solve in this process to a much tighter tolerance."""

    solution: Array
    reference: dict[str, Any]
    """The ``objective``, ``gap`` and ``status`` of that solve."""

    @abstractmethod
    def run(self, pool: Backend, **options: Any) -> Run:
        """Solve it once. ``options`` are keywords of ``solve_lasso``."""

    @abstractmethod
    def error(self, x: Array) -> float: ...

    def curve(self, points: list[tuple[float, Array]]) -> Curve:
        length = norm(self.solution) or 1.0
        return Curve(
            [seconds for seconds, _ in points],
            [self.error(x) for _, x in points],
            [norm(x - self.solution) / length for _, x in points],
        )


def reference_tolerance(tol: float) -> float:
    return max(_REFERENCE_MARGIN * tol, _ROUNDING)


def fits_under(algorithm: str, scheme: Scheme, loss: str) -> bool:
    """Whether one of the algorithms of a fit can run under a scheme."""
    chosen, sums = ALGORITHMS[algorithm], isinstance(scheme, GradientScheme)
    if isinstance(chosen, FewRounds):
        return bool(scheme.form) and not sums
    return not (sums and chosen.needs_hessian) and (loss == "squared" or bool(scheme.form))


class Fit(Task):
    """A lasso under any loss."""

    def __init__(
        self, F: Any, b: Any, gamma: float, intercept: bool, tol: float, loss: str = "squared"
    ) -> None:
        self.F, self.b, self.gamma, self._terms = (
            F,
            b,
            gamma,
            {"intercept": intercept, "loss": loss},
        )
        self._problem = as_regression(F, b, intercept, None, loss, None, check_options({}))
        found = self.solve(cluster=Simulator(1), tol=reference_tolerance(tol))
        self.solution, self.default_algorithm = found.x, found.algorithm
        self.reference = {name: getattr(found, name) for name in ("objective", "gap", "status")}
        # An exact fit has an optimum of zero, which nothing can be relative to.
        at_zero, self._optimum = self._problem.value_at_zero, found.objective
        is_inexact = gamma and self._optimum > _ROUNDING * at_zero
        self._scale = self._optimum if is_inexact else at_zero or 1.0

    def solve(self, **options: Any) -> Result:
        keywords: dict[str, Any] = self._terms | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
            return solve_lasso(self.F, self.b, self.gamma, **keywords)

    def error(self, x: Array) -> float:
        """The objective's relative excess over the optimum. Unlike x, the optimum is unique."""
        objective = self._problem.evaluate(x).value + self.gamma * float(np.abs(x).sum())
        return max(0.0, objective - self._optimum) / self._scale

    def run(self, pool: Backend, **options: Any) -> Run:
        snapshots = Snapshots(len(self.solution))
        result = self.solve(cluster=pool, callback=snapshots, **options)
        points = [(0.0, 0 * result.x), *snapshots.items, (result.solve_seconds, result.x)]
        return Run(
            algorithm=result.algorithm,
            ran_as=result.scheme,
            status=result.status,
            elapsed_seconds=result.solve_seconds,
            setup_seconds=result.setup_seconds,
            iterations=result.iterations,
            rounds_by_replies=result.rounds,
            objective=result.objective,
            gap=result.gap,
            config=result.config,
            storage=result.redundancy,
            true_storage=result.storage,
            spare_workers=result.spare_workers,
            curve=self.curve(points),
            criterion=result.criterion,
            message=result.message,
            switches=result.switches,
        )
