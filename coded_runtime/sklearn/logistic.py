"""Logistic regression of two classes or more, for a given weight."""

from __future__ import annotations

import math
from time import perf_counter
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from coded_runtime.api.options import DEFAULT_MAX_ITER, DEFAULT_TOL
from coded_runtime.arrays import Array, as_number, dense
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import InputError
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.losses.multinomial import Multinomial
from coded_runtime.runtime.backend import Backend
from coded_runtime.sklearn.base import CodedModel, warn_if_short

_L1_RATIOS = {"l1": 1.0, "l2": 0.0, None: 0.0}


class CodedClassifier(ClassifierMixin, CodedModel):  # type: ignore[misc]
    _loss = "logistic"

    def decision_function(self, X: Any, offset: Any = None) -> Array:
        """The log odds of ``classes_[1]``, or for more than two classes a score for each."""
        linear = self._linear(X, offset)
        return linear[:, 0] if linear.shape[1] == 1 else linear

    def predict(self, X: Any, offset: Any = None) -> Any:
        chosen = self._scores_by_class(X, offset).argmax(axis=1)
        return self.classes_[chosen]

    def predict_proba(self, X: Any, offset: Any = None) -> Array:
        return np.exp(self.predict_log_proba(X, offset))

    def predict_log_proba(self, X: Any, offset: Any = None) -> Array:
        eta = self._scores_by_class(X, offset).T
        return -np.column_stack([Multinomial().value(eta, np.array(k)) for k in range(len(eta))])

    def _scores_by_class(self, X: Any, offset: Any) -> Array:
        linear = self._linear(X, offset)
        return np.hstack([0 * linear, linear]) if linear.shape[1] == 1 else linear

    def sparsify(self) -> Self:
        """Keep ``coef_`` as a sparse matrix."""
        check_is_fitted(self)
        self.coef_: Any = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Keep ``coef_`` as an array again."""
        check_is_fitted(self)
        self.coef_ = dense(self.coef_)
        return self

    def _classified(
        self, X: Any, y: Any, sample_weight: Any, offset: Any
    ) -> tuple[Any, Regression, Array]:
        """Return the classes, the problem, and the row weights without the class weights."""
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError("a classifier needs at least 2 classes, but y has only 1 class")
        loss = Multinomial.of(str(len(classes))) if len(classes) > 2 else None
        problem = self._problem(X, codes, sample_weight, offset, loss)
        if self.class_weight is None:
            return classes, problem, problem.weights
        weights = problem.weights
        if self.class_weight == "balanced":  # by weight, which older scikit-learns do not count
            shares = problem.total_weight / (len(classes) * np.bincount(codes, weights))
        else:
            shares = compute_class_weight(self.class_weight, classes=classes, y=y)
        return (
            classes,
            self._problem(problem.matrix, codes, weights * shares[codes], offset, loss),
            weights,
        )

    def _l1_ratio(self, given: Any) -> Any:
        """The l1 ratio to use. A named ``penalty`` overrules the ratio that was given."""
        if self.penalty not in ("deprecated", "elasticnet", *_L1_RATIOS):
            raise InputError(f"penalty must be l1, l2, elasticnet or None, not {self.penalty!r}")
        return _L1_RATIOS.get(self.penalty, 0.0 if given is None else given)

    def _gamma(self, C: Any) -> float:
        unpenalised = self.penalty is None or math.inf == C
        return 0.0 if unpenalised else 1 / as_number(C, "C", strict=True)

    def _keep(self, classes: Any, x: Array, intercept: Any) -> None:
        self.classes_, self.coef_, self.intercept_ = (
            classes,
            np.atleast_2d(x.T),
            np.ravel(intercept),
        )


class CodedLogisticRegression(CodedClassifier):
    """``sklearn.linear_model.LogisticRegression`` on coded workers. It minimises

        C (sum of the log losses) + l1_ratio |w|_1 + (1 - l1_ratio) |w|^2 / 2.

    The intercept is never penalised. ``dual``, ``intercept_scaling``, ``solver``, ``verbose`` and
    ``n_jobs`` have no effect, and the other parameters are those of ``CodedElasticNet``. A fit sets
    ``classes_``, ``coef_``, ``intercept_``, ``n_iter_`` and ``result_``.
    """

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = DEFAULT_TOL,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = DEFAULT_MAX_ITER,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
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
        started, settings = perf_counter(), self._settings(X)
        gamma, l1_ratio = self._gamma(self.C), self._l1_ratio(self.l1_ratio)
        with self._validated(X, y) as (X, y):
            classes, problem, _ = self._classified(X, y, sample_weight, offset)
            result = self._solve(problem, gamma, l1_ratio, settings, started)
            warn_if_short([result])
        self._keep(classes, result.x, result.intercept)
        self.n_iter_, self.result_ = np.array([result.iterations]), result
        return self
