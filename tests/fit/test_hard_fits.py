"""Fits that start far from their answer, have none, or are large beside the master's memory."""

import numpy as np
import psutil
import pytest
import statsmodels.api as sm
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

from coded_runtime import (
    GridWarning,
    InputError,
    methods,
    prox,
    solve_lasso,
    solve_lasso_cv,
    solve_lasso_path,
    solve_qp,
)
from coded_runtime.bench.problems import sparse_text
from coded_runtime.fit import working_set
from coded_runtime.fit.local.curvature import Factored

RNG = np.random.default_rng(0)
F = RNG.standard_normal((120, 6))
CLASSES = 1 * (F[:, 0] + RNG.logistic(size=120) > 0)


@pytest.mark.filterwarnings("ignore:Liblinear failed")
@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.soak)])
def test_sparse_text_at_a_small_weight_has_the_optimum_of_liblinear(seed):
    X, y = sparse_text(2500, 6000, seed)
    ours = solve_lasso(X, y, 2e-3, loss="logistic", workers=0, max_iter=25)
    theirs = LogisticRegression(
        C=500, l1_ratio=1, solver="liblinear", tol=1e-8, fit_intercept=False, max_iter=1000
    )
    theirs.set_params(**({"penalty": "l1"} if theirs.get_params().get("penalty") == "l2" else {}))
    x = theirs.fit(X, y).coef_[0]
    objective = np.logaddexp(0, (1 - 2 * y) * (X @ x)).sum() + 2e-3 * np.abs(x).sum()
    assert ours.converged
    assert ours.objective == pytest.approx(objective, rel=1e-5)


@pytest.mark.soak
def test_coming_down_to_a_small_weight_by_steps_saves_products_with_the_hessian(monkeypatch):
    (X, y), counts, times = sparse_text(2500, 6000, 1), [], Factored.times

    def counted(self, v):
        counts[-1] += 1
        return times(self, v)

    monkeypatch.setattr(Factored, "times", counted)
    for far in (working_set._FAR_EXCESS, np.inf):
        monkeypatch.setattr(working_set, "_FAR_EXCESS", far)
        counts.append(0)
        assert solve_lasso(X, y, 2e-3, loss="logistic", workers=0).converged
    assert counts[0] < 0.8 * counts[1]


def test_a_wide_logistic_ridge_needs_no_room_for_a_gram_matrix():
    X = RNG.standard_normal((60, 1500))
    ours = solve_lasso(
        X, y := X[:, :9].sum(axis=1) > 0, 0.0, l2=1, loss="logistic", workers=0, memory=3
    )
    theirs = LogisticRegression(fit_intercept=False, tol=1e-10).fit(X, y)
    assert (ours.algorithm, ours.converged) == ("working-set", True)
    np.testing.assert_allclose(ours.x, theirs.coef_[0], atol=1e-4)


def test_a_large_ridge_takes_the_rounds_of_conjugate_gradients():
    X, y = RNG.standard_normal((1200, 600)) * np.geomspace(1, 100, 600), RNG.standard_normal(1200)
    ours = solve_lasso(X, y, 0.0, l2=1e3, intercept=True, workers=0, memory=1)
    np.testing.assert_allclose(
        X @ ours.x + ours.intercept, Ridge(1e3).fit(X, y).predict(X), atol=5e-3
    )
    assert sum(ours.rounds.values()) < 50


@pytest.mark.filterwarnings("ignore::coded_runtime.errors.ConvergenceWarning")
@pytest.mark.parametrize("layout", ["columns", "rows"])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("gammas", [None, [3, 1, 0.3]])
def test_no_weight_of_a_path_without_a_minimum_converges(gammas, loss, layout):
    flag = (CLASSES == 0) & (np.arange(120) % 4 == 0)
    options = {"penalty_factor": [1] * 6 + [0], "loss": loss, "layout": layout, "workers": 0}
    path = solve_lasso_path(np.c_[F, flag], CLASSES, gammas, count=4, intercept=True, **options)
    assert {result.status for result in path} == {"unbounded"}


def test_a_subclass_with_its_own_prox_gets_an_honest_gap():
    class BoxedLasso(prox.Box):
        def prox(self, v, step):
            return super().prox(np.sign(v) * np.maximum(np.abs(v) - 20 * step, 0), step)

        def value(self, x):
            return 20 * np.abs(x).sum()

    H, h = F.T @ F + 100, -F.T @ F[:, :3].sum(axis=1)
    ours = solve_qp(H, h, prox=BoxedLasso(-1, 0.5), workers=0)
    assert "duality gap" not in ours.criterion
    assert ours.objective == pytest.approx(
        solve_qp(H, h, l1=20, lower=-1, upper=0.5, workers=0).objective
    )


def test_a_path_takes_memory_only_for_its_non_zeros():
    X = sparse.random_array((50, 200_000), density=1e-4, random_state=0, format="csc")
    path = solve_lasso_path(X, np.arange(50.0) - 25, count=40, ratio=0.3, workers=0)
    assert 0 < np.count_nonzero(path[-1].x) < 50
    before = psutil.Process().memory_info().rss
    for result in path:
        result.x[:] += 1  # only now are its pages needed
    assert psutil.Process().memory_info().rss - before > 0.7 * 40 * path[0].x.nbytes


def test_the_grid_of_a_cross_validation():
    y, options = F[:, 0] + 0.02 * np.cos(np.arange(120) ** 2), {"count": 3, "workers": 0}
    with pytest.warns(GridWarning, match="the best weight is the smallest tried; a floor"):
        short = solve_lasso_cv(F, y, **options)
    longer = solve_lasso_cv(F, y, floor=1e-30, **options)
    assert 2 < longer.best_index < len(longer.gammas) - 1 < 20
    np.testing.assert_allclose(
        longer.errors, solve_lasso_cv(F, y, longer.gammas, workers=0).errors, 1e-4
    )
    assert len(solve_lasso_cv(F, y, floor=1e-3, **options).gammas) == 4
    assert solve_lasso_cv(F, y, l1_ratio=0, **options).gammas == pytest.approx(1e3 * short.gammas)
    for wrong in ({"ratio": 100}, {"count": 10**7}, {"scoring": "auc"}):
        with pytest.raises(InputError, match=r"at most|is scored by"):
            solve_lasso_cv(F, y, workers=0, **wrong)


def test_a_weight_can_be_chosen_by_the_auc():
    options = {"alphas": [0.05], "l1_ratio": 0, "intercept": True, "loss": "logistic", "workers": 0}
    ours = solve_lasso_cv(F, CLASSES, folds=3, scoring="auc", **options)
    for error, (train, test) in zip(
        ours.errors[0], StratifiedKFold(3).split(F, CLASSES), strict=True
    ):
        theirs = LogisticRegression(C=1 / (0.05 * 80), tol=1e-10).fit(F[train], CLASSES[train])
        assert 1 - error == pytest.approx(
            roc_auc_score(CLASSES[test], theirs.decision_function(F[test]))
        )


def test_what_an_exposure_explains_is_no_merit_of_the_fit():
    exposure = np.exp(RNG.uniform(0, 5, 120))
    counts, options = RNG.poisson(exposure), {"loss": "poisson", "intercept": True, "workers": 0}
    nothing = solve_lasso_cv(F, counts, [1e9], exposure=exposure, **options)
    assert -0.1 < nothing.scores[0]["deviance explained"] <= 0
    theirs = sm.GLM(counts, sm.add_constant(F), sm.families.Poisson(), exposure=exposure).fit()
    ours = solve_lasso(F, counts, 0.0, exposure=exposure, **options)
    np.testing.assert_allclose([ours.intercept, *ours.x], theirs.params, atol=1e-6)


def test_a_loss_needs_only_a_value_and_two_derivatives(monkeypatch):
    class LogCosh(methods.Loss):
        name = "log-cosh"

        def value(self, eta, y):
            return np.logaddexp(eta - y, y - eta) - np.log(2)

        def derivative(self, eta, y):
            return np.tanh(eta - y)

        def second_derivative(self, eta, y):
            return 4 * special.expit(2 * (eta - y)) * special.expit(2 * (y - eta))

    monkeypatch.setitem(methods.LOSSES, "log-cosh", None)
    methods.register(LogCosh)
    result = solve_lasso(F, F[:, 1] + 5, 1e-6, loss="log-cosh", intercept=True, workers=0)
    np.testing.assert_allclose([result.intercept, *result.x], [5, 0, 1, 0, 0, 0, 0], atol=1e-5)
    with pytest.raises(InputError, match="Loss cannot be made"):
        methods.register(methods.Loss)
