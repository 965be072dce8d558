"""scikit-learn estimators that are fitted on coded workers."""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings
from collections.abc import Sequence
from time import perf_counter
from typing import Any, Self

import numpy as np
import scipy.sparse

from coded_runtime.api.backends import open_backend
from coded_runtime.api.job import Job
from coded_runtime.api.options import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    Settings,
    as_switch,
    check_options,
)
from coded_runtime.arrays import Array, as_count, as_number, is_sparse
from coded_runtime.blocks.backend import Backend
from coded_runtime.cluster.cluster import Cluster
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import InputError, WorkersLostError
from coded_runtime.extras import require
from coded_runtime.io.checkpoint import Checkpoint
from coded_runtime.solve.optimality import DUALITY_GAP
from coded_runtime.solve.penalties.separable import Separable
from coded_runtime.solve.problems.least_squares import LeastSquares
from coded_runtime.solve.result import Result

try:
    require("sklearn", "sklearn", __name__)
except InputError as error:
    raise ImportError(str(error), name="sklearn") from error.__cause__

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["CodedElasticNet", "CodedLasso"]

_SPARSE_FORMATS = ("csr", "csc", "coo")
_SWITCHES = ("fit_intercept", "copy_X", "warm_start", "positive")
_PASSED_ON = (
    *("cluster", "workers", "delay", "wait_timeout", "scheme", "algorithm"),
    *("redundancy", "config", "schedule", "transpose", "tol", "max_iter"),
)


class CodedElasticNet(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """``sklearn.linear_model.ElasticNet`` on coded workers. It minimises

        |y - Xw - c|^2 / (2 n) + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2.

    ``tol`` bounds the relative duality gap, and ``max_iter`` counts gradient steps, so their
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
        algorithm: str = "fista",
        redundancy: float | None = None,
        config: Sequence[int] | str | None = None,
        schedule: Any = None,
        transpose: str = "auto",
    ) -> None:
        self._store(locals())

    def _store(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: arguments[name] for name in self._get_param_names()})

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Solve for each column of ``y``. The input is checked whatever ``check_input`` says."""
        settings, (l1, l2) = self._settings(), self._penalty_weights()
        # A fit that fails leaves the last model whole, its feature names included.
        fitted = copy.copy(self)
        X, y = validate_data(
            fitted, X, y, accept_sparse=_SPARSE_FORMATS, multi_output=True, y_numeric=True
        )
        targets = (y.toarray() if is_sparse(y) else y).reshape(X.shape[0], -1).T
        if isinstance(sample_weight, int | float | np.number):
            sample_weight = np.full(X.shape[0], sample_weight)
        starts = self._starts(len(targets), X.shape[1])
        results, gaps = [], []
        with open_backend(settings) as backend:
            ready = dataclasses.replace(settings, cluster=backend)  # all targets share one pool
            for target, start in zip(targets, starts, strict=True):
                started = perf_counter()
                problem = LeastSquares(X, target, self.fit_intercept, sample_weight)
                rows = problem.total_weight
                penalty = Separable(l1 * rows, l2 * rows, 0.0 if self.positive else None)
                with Job(problem, ready, started) as job:
                    result = job.solve(penalty, start, l1 * rows)
                if result.status == "workers_lost":
                    raise WorkersLostError(result.message, result.missing_workers)
                if not result.converged:
                    warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
                results.append(result)
                has_gap = result.criterion == DUALITY_GAP
                gaps.append(result.gap * result.objective / rows if has_gap else math.nan)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted.__dict__)
        self._keep(results, gaps, flat=y.ndim == 1)
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _settings(self) -> Settings:
        for name in _SWITCHES:
            as_switch(getattr(self, name), name)
        if self.selection not in ("cyclic", "random"):
            raise InputError(f"selection must be cyclic or random, not {self.selection!r}")
        options: Any = {name: getattr(self, name) for name in _PASSED_ON}
        if isinstance(self.random_state, np.random.RandomState):
            options["seed"] = self.random_state.randint(1 << 31)
        elif self.random_state is not None:
            options["seed"] = as_count(self.random_state, "random_state")
        return check_options(options)

    def _penalty_weights(self) -> tuple[float, float]:
        alpha, share = as_number(self.alpha, "alpha"), as_number(self.l1_ratio, "l1_ratio")
        if share > 1:
            raise InputError(f"l1_ratio must be at most 1, not {share:g}")
        return alpha * share, alpha * (1 - share)

    def _starts(self, targets: int, features: int) -> Sequence[Checkpoint | None]:
        if not (self.warm_start and hasattr(self, "coef_")):
            return [None] * targets
        previous = np.array(self.coef_, dtype=np.float64, ndmin=2)
        if previous.shape != (targets, features):
            raise InputError(
                f"warm_start has coefficients of shape {previous.shape}, "
                f"but the data have {targets} targets and {features} features"
            )
        return [Checkpoint(row, 0) for row in previous]

    def _keep(self, results: list[Result], gaps: list[float], flat: bool) -> None:
        """Set the fitted attributes, in the shapes that scikit-learn's own estimators give."""
        pick: Any = 0 if len(results) == 1 else slice(None)
        intercepts = np.array([result.intercept for result in results])
        self.coef_: Array = np.array([result.x for result in results])[pick]
        self.intercept_ = (intercepts[0] if flat else intercepts) if self.fit_intercept else 0.0
        self.n_iter_ = [result.iterations for result in results][pick]
        self.dual_gap_ = np.array(gaps)[pick]
        self.result_ = results[pick]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A live cluster stays in its process. Once unpickled, a fit starts a pool of its own."""
        state = dict(super().__getstate__())
        if isinstance(self.cluster, Cluster):
            state.update(cluster=None, workers=self.cluster.workers)
        return state

    # Copies stay in this process, so unlike pickles they keep the cluster.
    def __copy__(self) -> Self:
        return self._with_state(self.__dict__)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._with_state(copy.deepcopy(self.__dict__, memo))

    def _with_state(self, state: dict[str, Any]) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(state)
        return twin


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
        algorithm: str = "fista",
        redundancy: float | None = None,
        config: Sequence[int] | str | None = None,
        schedule: Any = None,
        transpose: str = "auto",
    ) -> None:
        self._store(locals())
