"""Poisson regression and its kin with a log link, gamma and Tweedie, for a given weight."""

from __future__ import annotations

from time import perf_counter
from typing import Any, Self

from sklearn.metrics import d2_tweedie_score

from coded_runtime.api.options import DEFAULT_MAX_ITER, DEFAULT_TOL
from coded_runtime.arrays import as_number
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.runtime.backend import Backend
from coded_runtime.sklearn.base import CodedRegressor, warn_if_short


class CodedPoissonRegressor(CodedRegressor):
    """``sklearn.linear_model.PoissonRegressor`` on coded workers. It minimises

        deviance / (2 n) + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2,

    where scikit-learn's has no l1 term. ``solver`` and ``verbose`` have no effect, and the other
    parameters are those of ``CodedElasticNet``. A fit sets ``coef_``, ``intercept_``, ``n_iter_``
    and ``result_``.
    """

    power = 1.0

    @property
    def _loss(self) -> str:  # type: ignore[override]
        return f"tweedie:{self.power}"

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
        verbose: int = 0,
        cluster: Backend | None = None,
        workers: int | None = None,
        delay: DelaySpec = None,
        wait_timeout: float | None = None,
        scheme: str = "auto",
        algorithm: str = "auto",
        redundancy: float | None = None,
        standardize: bool = False,
        layout: str = "auto",
        penalty_factor: Any = None,
        equal: Any = None,
        between: Any = None,
        memory: float | None = None,
        feature_groups: Any = None,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        started, settings, alpha = perf_counter(), self._settings(X), as_number(self.alpha, "alpha")
        with self._validated(X, y) as (X, y):
            problem = self._problem(X, y, sample_weight, offset)
            gamma = alpha * problem.total_weight
            result = self._solve(problem, gamma, self.l1_ratio, settings, started)
            warn_if_short([result])
        self.coef_, self.intercept_ = result.x, result.intercept
        self.n_iter_, self.result_ = result.iterations, result
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The share of the deviance that is explained."""
        return float(
            d2_tweedie_score(
                y, self.predict(X, offset), sample_weight=sample_weight, power=self.power
            )
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class CodedGammaRegressor(CodedPoissonRegressor):
    """``sklearn.linear_model.GammaRegressor``, with the parameters of ``CodedPoissonRegressor``."""

    power = 2.0


class CodedTweedieRegressor(CodedPoissonRegressor):
    """``sklearn.linear_model.TweedieRegressor`` with a log link, for a ``power`` from 1 to 2.

    The other parameters are those of ``CodedPoissonRegressor``.
    """

    def __init__(
        self,
        *,
        power: float = 1.5,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
        verbose: int = 0,
        cluster: Backend | None = None,
        workers: int | None = None,
        delay: DelaySpec = None,
        wait_timeout: float | None = None,
        scheme: str = "auto",
        algorithm: str = "auto",
        redundancy: float | None = None,
        standardize: bool = False,
        layout: str = "auto",
        penalty_factor: Any = None,
        equal: Any = None,
        between: Any = None,
        memory: float | None = None,
        feature_groups: Any = None,
    ) -> None:
        self._store(locals())
