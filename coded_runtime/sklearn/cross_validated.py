"""The elastic net and the lasso, with the weight chosen by cross-validation."""

from __future__ import annotations

import numbers
from time import perf_counter
from typing import Any, Self

import numpy as np

from coded_runtime.api.lasso import solve_folds
from coded_runtime.api.options import DEFAULT_MAX_ITER, DEFAULT_TOL
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import InputError
from coded_runtime.fit.paths import WeightGrid
from coded_runtime.runtime.backend import Backend
from coded_runtime.sklearn.base import CodedRegressor, dual_gap, warn_if_short
from coded_runtime.sklearn.splitting import Splitting

_ALPHAS = 100


class CodedElasticNetCV(CodedRegressor, Splitting):
    """``sklearn.linear_model.ElasticNetCV`` on coded workers.

    X is shipped once, and the folds share their rounds, so ``n_jobs`` has no effect. ``alphas`` is
    a list, or the number of weights in a grid that falls by the factor ``eps``. The other
    parameters are those of ``CodedElasticNet``.

    A fit sets ``alpha_``, ``l1_ratio_``, ``alphas_`` and ``mse_path_`` as scikit-learn does, beside
    the attributes of ``CodedElasticNet``.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = _ALPHAS,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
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

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Fit each fold's path, and keep the fit to all rows at the best weight.

        ``groups`` goes to the splitter, such as ``GroupKFold``. ``params`` are accepted only if
        metadata routing is enabled.
        """
        for_splitter = {"groups": groups} | self._routed(sample_weight, params)
        started, settings = perf_counter(), self._settings(X)
        choices = [self._terms(ratio) for ratio in np.atleast_1d(self.l1_ratio).tolist()]
        if not choices:
            raise InputError("l1_ratio must hold at least one value")
        alphas = _ALPHAS if self.alphas is None else self.alphas
        given = None if isinstance(alphas, numbers.Integral) else alphas
        with self._validated(X, y, multi_output=False) as (X, y):
            problem = self._problem(X, y, sample_weight, offset)
            grid = WeightGrid.of(problem, None, given, alphas, self.eps)
            folds = self._folds(X, y, problem.weights, for_splitter)
            paths = solve_folds(problem, folds, choices, grid, settings, started)
            fits = [fit for fit, _ in paths]
            warn_if_short([result for fit in fits for result in fit.short][:1])
        chosen = int(np.argmin([fit.errors.mean(axis=1).min() for fit in fits]))
        fit, pick = fits[chosen], 0 if len(fits) == 1 else slice(None)
        self.alpha_, self.l1_ratio_ = float(fit.alphas[fit.best_index]), choices[chosen].l1_ratio
        self.alphas_ = np.array([fit.alphas for fit in fits])[pick if given is None else 0]
        self.mse_path_ = np.array([fit.errors for fit in fits])[pick]
        best = self.result_ = fit.best
        self.coef_, self.intercept_, self.n_iter_ = best.x, best.intercept, best.iterations
        self.dual_gap_ = dual_gap(best, problem.total_weight)
        return self


class CodedLassoCV(CodedElasticNetCV):
    """``sklearn.linear_model.LassoCV`` on coded workers: ``CodedElasticNetCV`` with l1 alone."""

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = _ALPHAS,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        copy_X: bool = True,
        cv: Any = None,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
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
