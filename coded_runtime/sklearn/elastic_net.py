"""The elastic net and the lasso, for a given weight."""

from __future__ import annotations

from collections.abc import Sequence
from time import perf_counter
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin

from coded_runtime.api.lasso import solve_targets
from coded_runtime.api.options import DEFAULT_MAX_ITER, DEFAULT_TOL
from coded_runtime.arrays import Array, as_number, dense
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.fit.result import Result
from coded_runtime.runtime.backend import Backend
from coded_runtime.sklearn.base import CodedRegressor, dual_gap, offsets, warn_if_short


class CodedElasticNet(MultiOutputMixin, CodedRegressor):  # type: ignore[misc]
    """``sklearn.linear_model.ElasticNet`` on coded workers. It minimises

        |y - Xw - c|^2 / (2 n) + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2.

    ``tol`` bounds the relative duality gap, and ``max_iter`` counts the solver's steps, so their
    defaults are not scikit-learn's. ``random_state`` seeds the injected delays and the sketch of
    the spectrum. ``precompute``, ``selection`` and ``copy_X`` have no effect: there is no
    coordinate descent, and X is never changed. From ``cluster`` on, the parameters are those of
    ``solve_lasso``; without a cluster, each fit starts and stops a local pool.

    A fit sets ``coef_``, ``sparse_coef_``, ``intercept_``, ``n_iter_``, ``dual_gap_`` (NaN if
    another test ended the solve, as with alpha = 0) and ``result_``, with one entry for each
    target if there are several. Losing too many workers raises WorkersLostError.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = DEFAULT_MAX_ITER,
        copy_X: bool = True,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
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
        config: Sequence[int] | str | None = None,
        schedule: Any = None,
        transpose: str = "auto",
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
        check_input: bool = True,
        offset: Any = None,
    ) -> Self:
        """Solve for each column of ``y``. The input is checked whatever ``check_input`` says."""
        started, settings, terms = perf_counter(), self._settings(X), self._terms(self.l1_ratio)
        alpha = as_number(self.alpha, "alpha")
        with self._validated(X, y, multi_output=True) as (X, y):
            targets = dense(y).reshape(X.shape[0], -1).T
            targets = targets if offset is None else targets - offsets(offset, X.shape[0])
            starts = self._starts(len(targets), X.shape[1])
            problem = self._problem(X, targets[0], sample_weight, None)
            gamma = alpha * problem.total_weight
            weight = gamma, gamma * self.l1_ratio
            results = solve_targets(problem, targets, terms, weight, starts, settings, started)
            warn_if_short(results)
        self._keep(results, [dual_gap(r, problem.total_weight) for r in results], flat=y.ndim == 1)
        return self

    def _keep(self, results: list[Result], gaps: list[float], flat: bool) -> None:
        """Set the fitted attributes, in the shapes that scikit-learn's own estimators give."""
        pick: Any = 0 if len(results) == 1 else slice(None)
        intercepts = np.array([result.intercept for result in results])
        self.coef_: Array = np.array([result.x for result in results])[pick]
        self.intercept_ = (intercepts[0] if flat else intercepts) if self.fit_intercept else 0.0
        self.n_iter_ = [result.iterations for result in results][pick]
        self.dual_gap_ = np.array(gaps)[pick]
        self.result_ = results[pick]


class CodedLasso(CodedElasticNet):
    """``sklearn.linear_model.Lasso`` on coded workers: |y - Xw - c|^2 / (2 n) + alpha |w|_1.

    It is ``CodedElasticNet`` with ``l1_ratio=1``.
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        warm_start: bool = False,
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
        config: Sequence[int] | str | None = None,
        schedule: Any = None,
        transpose: str = "auto",
        standardize: bool = False,
        layout: str = "auto",
        penalty_factor: Any = None,
        equal: Any = None,
        between: Any = None,
        memory: float | None = None,
        feature_groups: Any = None,
    ) -> None:
        self._store(locals())
