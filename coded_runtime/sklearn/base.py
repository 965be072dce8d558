"""What the estimators share: the solver's options, prediction, and copies that keep a cluster."""

from __future__ import annotations

import contextlib
import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from coded_runtime.api.lasso import solve_targets
from coded_runtime.api.options import Settings, check_options
from coded_runtime.arrays import Array, as_count, as_vector, dense
from coded_runtime.errors import InputError
from coded_runtime.fit.driver import Start
from coded_runtime.fit.optimality import DUALITY_GAP
from coded_runtime.fit.paths import LassoTerms, as_switch
from coded_runtime.fit.penalties.constrained import Constraints
from coded_runtime.fit.problems.by_loss import regression
from coded_runtime.fit.problems.regression import Regression
from coded_runtime.fit.result import Result
from coded_runtime.losses.loss import Loss
from coded_runtime.losses.registry import look_up_loss
from coded_runtime.runtime.cluster import Cluster
from coded_runtime.runtime.operators.prepared import PreparedMatrix

_SPARSE_FORMATS = ("csr", "csc", "coo")
_SWITCHES = ("fit_intercept", "copy_X", "warm_start", "positive")
_PASSED_ON = (
    *("cluster", "workers", "delay", "wait_timeout", "scheme", "algorithm"),
    *("redundancy", "config", "schedule", "transpose", "layout", "tol", "max_iter", "memory"),
)


class CodedModel(BaseEstimator):  # type: ignore[misc]
    _loss = "squared"
    # Defaults for a model that was pickled before it had these parameters, or does not take them.
    standardize, layout, penalty_factor, equal, between = False, "auto", None, None, None
    positive, selection, random_state, memory, feature_groups = False, "cyclic", None, None, None

    def _store(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def _linear(self, X: Any, offset: Any = None) -> Array:
        check_is_fitted(self)
        if isinstance(X, PreparedMatrix):
            X = validate_data(self, X, skip_check_array=True, reset=False).matrix
        else:
            X = validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False)
        linear = np.asarray(X @ dense(self.coef_).T + self.intercept_)
        return linear if offset is None else (linear.T + offsets(offset, len(linear))).T

    @contextlib.contextmanager
    def _validated(self, X: Any, y: Any, multi_output: bool = False) -> Iterator[tuple[Any, Any]]:
        """Validate X and y for a fit that runs inside the ``with`` block.

        If the fit fails, the last model stays whole, with its feature names.
        """
        fitted = copy.copy(self)
        for_y = {"multi_output": multi_output, "y_numeric": not is_classifier(self)}
        if isinstance(X, PreparedMatrix):
            y = validate_data(fitted, y=y, **for_y)
            if y.shape[0] != X.shape[0]:
                raise InputError(f"y has {y.shape[0]} rows, but X has {X.shape[0]}")
            yield validate_data(fitted, X, skip_check_array=True).matrix, y
        else:
            yield validate_data(fitted, X, y, accept_sparse=_SPARSE_FORMATS, **for_y)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted.__dict__)

    def _settings(self, X: Any) -> Settings:
        for name in _SWITCHES:
            as_switch(getattr(self, name, False), name)
        if self.selection not in ("cyclic", "random"):
            raise InputError(f"selection must be cyclic or random, not {self.selection!r}")
        options: Any = {name: getattr(self, name, None) for name in _PASSED_ON}
        if isinstance(self.random_state, np.random.RandomState):
            options["seed"] = self.random_state.randint(1 << 31)
        elif self.random_state is not None:
            options["seed"] = as_count(self.random_state, "random_state")
        return check_options(options, X if isinstance(X, PreparedMatrix) else None)

    def _problem(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, loss: Loss | None = None
    ) -> Regression:
        if isinstance(sample_weight, int | float | np.number):
            sample_weight = np.full(X.shape[0], sample_weight)
        return regression(X, y, self.fit_intercept, sample_weight, loss or self._loss, offset)

    def _terms(self, l1_ratio: float) -> LassoTerms:
        lower = 0.0 if self.positive else None
        constraints = Constraints(self.equal, self.between)
        return LassoTerms(
            0.0,
            lower,
            None,
            self.standardize,
            l1_ratio,
            self.penalty_factor,
            constraints,
            self.feature_groups,
        )

    def _starts(self, targets: int, features: int) -> Sequence[Start | None]:
        if not (self.warm_start and hasattr(self, "coef_")):
            return [None] * targets
        previous = np.array(dense(self.coef_), dtype=np.float64, ndmin=2)
        if previous.shape != (targets, features):
            raise InputError(
                f"warm_start has coefficients of shape {previous.shape}, "
                f"but the data have {targets} targets and {features} features"
            )
        return [Start(row) for row in previous]

    def _solve(
        self, problem: Regression, gamma: float, l1_ratio: float, settings: Settings, started: float
    ) -> Result:
        terms, weight = self._terms(l1_ratio), (gamma, gamma * l1_ratio)
        starts = self._starts(problem.loss.predictors, problem.width)
        if len(starts) > 1 and (rows := [start.x for start in starts if start]):
            starts = [Start(problem.variables(np.transpose(rows)))]
        return solve_targets(problem, [problem.b], terms, weight, starts[:1], settings, started)[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Leave a live cluster out of a pickle. Once unpickled, a fit starts a pool of its own."""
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


class CodedRegressor(RegressorMixin, CodedModel):  # type: ignore[misc]
    def predict(self, X: Any, offset: Any = None) -> Array:
        return look_up_loss(self._loss).mean(self._linear(X, offset))

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))


def offsets(offset: Any, rows: int) -> Array:
    """Check an offset for each row. None stands for zeros."""
    if offset is None:
        return np.broadcast_to(0.0, rows)
    return as_vector(offset, "offset", rows, f"X has {rows} rows")


def warn_if_short(results: Iterable[Result]) -> None:
    for result in results:
        if not result.converged:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)


def dual_gap(result: Result, rows: float) -> float:
    """A result's duality gap in scikit-learn's scale, or NaN if another test ended the solve."""
    return result.gap * result.objective / rows if result.criterion == DUALITY_GAP else math.nan
