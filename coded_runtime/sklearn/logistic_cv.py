"""Logistic regression, with the weight chosen by cross-validation."""

from __future__ import annotations

import copy
import inspect
import numbers
from time import perf_counter
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.metrics import check_scoring

from coded_runtime.api.lasso import solve_folds
from coded_runtime.api.options import DEFAULT_MAX_ITER, DEFAULT_TOL
from coded_runtime.arrays import Array, as_count, is_sparse
from coded_runtime.delays.specs import DelaySpec
from coded_runtime.errors import InputError
from coded_runtime.fit.cross_validation import FoldFits
from coded_runtime.fit.paths import WeightGrid, as_switch
from coded_runtime.runtime.backend import Backend
from coded_runtime.sklearn.base import offsets, warn_if_short
from coded_runtime.sklearn.logistic import CodedClassifier, CodedLogisticRegression
from coded_runtime.sklearn.splitting import Splitting
from coded_runtime.store.matrices.matrix import Matrix


class CodedLogisticRegressionCV(CodedClassifier, Splitting):
    """``sklearn.linear_model.LogisticRegressionCV`` on coded workers.

    X is shipped once, and the folds share their rounds. ``Cs`` is a list, or the number of values
    from 1e-4 to 1e4. The other parameters are those of ``CodedLogisticRegression``.

    A fit also sets ``C_``, ``l1_ratio_``, ``Cs_``, ``l1_ratios_``, ``scores_`` and
    ``coefs_paths_``, in the shapes that scikit-learn gives with ``use_legacy_attributes=False``.
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = (0.0,),
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str | None = "deprecated",
        scoring: Any = None,
        solver: str = "lbfgs",
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool = False,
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
        """Fit each fold's path, and choose the C with the best score.

        ``groups`` goes to the splitter, such as ``GroupKFold``. ``params`` are accepted only if
        metadata routing is enabled.
        """
        for_splitter = {"groups": groups} | self._routed(sample_weight, params)
        started, settings, refit = perf_counter(), self._settings(X), as_switch(self.refit, "refit")
        (Cs, ratios), scorer = self._candidates(), self._scorer()
        gammas, choices = np.array([*map(self._gamma, Cs)]), [*map(self._terms, ratios)]
        places = np.argsort(np.argsort(-gammas, kind="stable"))  # each C's place in a path
        with self._validated(X, y) as (X, y):
            classes, problem, weights = self._classified(X, y, sample_weight, offset)
            folds, grid = (
                self._folds(X, y, problem.weights, for_splitter),
                WeightGrid(gammas, gammas[:0]),
            )
            # C multiplies a sum over the rows, so a fold's penalty is not scaled.
            paths = solve_folds(problem, folds, choices, grid, settings, started, scaled=False)
            warn_if_short([result for fit, _ in paths for result in fit.short][:1])
            fitted = [[own[f].only(places.tolist()) for _, own in paths] for f in range(len(folds))]
            weighs = sample_weight is not None and _takes_weights(scorer)
            scorer, data = (
                _with_labels(scorer, classes),
                (X, y, weights if weighs else None, problem.offset),
            )
            scores = np.array([[_scores(scorer, f, classes, *data) for f in row] for row in fitted])
        models = np.array([[_dense_models(fits) for fits in row] for row in fitted])
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, scores
        self.coefs_paths_ = models[..., : problem.width + self.fit_intercept]
        self.n_iter_ = np.array([[fits.iterations for fits in row] for row in fitted])
        # Without a refit each fold makes its own choice, and those are averaged.
        judged = scores.sum(axis=0, keepdims=True) if refit else scores
        best = np.nan_to_num(judged, nan=-np.inf).transpose(0, 2, 1).reshape(len(judged), -1)
        C, ratio = np.divmod(best.argmax(axis=1), len(ratios))
        self.C_, self.l1_ratio_ = float(Cs[C].mean()), float(ratios[ratio].mean())
        self.result_ = paths[ratio[0]][0].path[places[C[0]]] if refit else None
        if self.result_ is None:
            mean = models[np.arange(len(folds)), ratio, C].mean(axis=0)
            self._keep(classes, mean[:, :-1].T, mean[:, -1])
        else:
            self._keep(classes, self.result_.x, self.result_.intercept)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Score the predictions for X by ``scoring``, which is the accuracy by default."""
        return _score(self._scorer(), self, X, y, sample_weight)

    def _scorer(self) -> Any:
        return check_scoring(self, _unless_warn(self.scoring) or "accuracy")

    def _candidates(self) -> tuple[Array, Array]:
        if _unless_warn(self.use_legacy_attributes):
            raise InputError("use_legacy_attributes must be False")
        counted = isinstance(self.Cs, numbers.Integral)
        Cs = np.logspace(-4, 4, as_count(self.Cs, "Cs", 1)) if counted else np.ravel(self.Cs)
        ratios = np.ravel(self._l1_ratio(_unless_warn(self.l1_ratios)))
        if not (len(Cs) and len(ratios)):
            raise InputError("Cs and l1_ratios must each hold at least one value")
        return Cs, ratios


def _unless_warn(value: Any) -> Any:
    """Turn "warn" into None. scikit-learn uses it for a default that is about to change."""
    return None if isinstance(value, str) and value == "warn" else value


def _takes_weights(scorer: Any) -> bool:
    """Under metadata routing, a scorer may decline the weights of the fit."""
    if not (get_config()["enable_metadata_routing"] and hasattr(scorer, "get_metadata_routing")):
        return True
    return scorer.get_metadata_routing().score.requests.get("sample_weight") is not False


def _with_labels(scorer: Any, classes: Any) -> Any:
    """Tell a scorer the classes, since a fold may lack one, and that the later is the positive."""
    takes = (
        inspect.signature(scorer._score_func).parameters if hasattr(scorer, "_score_func") else ()
    )
    if "labels" not in takes:
        return scorer
    told = {"labels": classes} | (
        {"pos_label": classes[-1]} if "pos_label" in takes and len(classes) == 2 else {}
    )
    scorer = copy.copy(scorer)
    scorer._kwargs = told | {
        k: v for k, v in scorer._kwargs.items() if k not in told or v is not None
    }
    return scorer


def _dense_models(fits: FoldFits) -> Array:
    """For each weight, a row for each predictor, with its coefficients and then its intercept."""
    rows = np.column_stack([fits.models.toarray(), fits.intercepts.ravel()])
    return rows.reshape(len(fits.intercepts), -1, rows.shape[1])


def _scores(
    scorer: Any, fits: FoldFits, classes: Any, X: Any, y: Any, weights: Any, offset: Any
) -> list[float]:
    rows = np.repeat(np.arange(len(y)), fits.test.astype(np.intp))
    held = None if isinstance(X, Matrix) else (X.tocsr() if is_sparse(X) else X)[rows]
    scores, model = [], CodedLogisticRegression()
    for coefficients in _dense_models(fits):
        x, features = coefficients[:, :-1].T, held
        # A scorer cannot slice a prepared matrix or add an offset, so it gets the sum as a feature.
        if held is None or offset is not None:
            x, features = np.eye(x.shape[1]), (X @ x + offsets(offset, len(y))[:, np.newaxis])[rows]
        model._keep(classes, x, coefficients[:, -1])
        scores.append(
            _score(scorer, model, features, y[rows], None if weights is None else weights[rows])
        )
    return scores


def _score(scorer: Any, model: Any, X: Any, y: Any, weights: Any) -> float:
    """Call a scorer, and pass weights only if there are some, since it may not take them."""
    return float(scorer(model, X, y, **({} if weights is None else {"sample_weight": weights})))
