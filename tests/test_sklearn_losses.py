"""The logistic and Poisson estimators, and the terms that all estimators take."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import (
    GammaRegressor,
    Lasso,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.utils.estimator_checks import check_estimator

from coded_runtime import Cluster, Simulator
from coded_runtime import sklearn as coded
from coded_runtime.sklearn import (
    CodedLasso,
    CodedLogisticRegression,
    CodedLogisticRegressionCV,
    CodedPoissonRegressor,
)
from tests.soak import soak_except

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 5))
ETA, WEIGHTS = X[:, :2] @ [1, -0.7], RNG.integers(0, 4, 80)
LABELS, COUNTS = np.where(ETA + RNG.logistic(size=80) > 0.5, "b", "a"), RNG.poisson(np.exp(ETA))
EXACT = {"tol": 1e-11, "max_iter": 100_000}
NEW = {
    CodedLogisticRegression: LogisticRegression,
    CodedLogisticRegressionCV: LogisticRegressionCV,
    CodedPoissonRegressor: PoissonRegressor,
    coded.CodedGammaRegressor: GammaRegressor,
}


@pytest.fixture(scope="module")
def pool():
    with Cluster.local(2) as shared:
        yield shared


def few(kind):
    sizes = {"Cs": 2, "alphas": 3, "cv": 2}
    return {name: size for name, size in sizes.items() if name in kind().get_params()}


def target(kind):
    return LABELS if "Logistic" in kind.__name__ else COUNTS + ("Gamma" in kind.__name__)


@pytest.mark.first_case
@pytest.mark.parametrize("kind", soak_except(NEW, [CodedLogisticRegression, CodedPoissonRegressor]))
def test_check_estimator(pool, kind):
    checks = check_estimator(kind(cluster=pool, **few(kind)), on_fail=None, on_skip=None)
    failed = {c["check_name"]: c["exception"] for c in checks if c["status"] == "failed"}
    assert not failed
    assert len(checks) > 50


@pytest.mark.parametrize("kind", NEW)
def test_fits_with_every_default_of_its_namesake(kind):
    given = NEW[kind]().get_params() | few(kind)
    model = kind(cluster=Simulator(2), **given).fit(X, target(kind))
    assert given.items() <= model.get_params().items()
    assert model.result_.converged


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"C": np.inf},
        {"C": 0.2, "l1_ratio": 1.0, "class_weight": "balanced"},
        {"C": 0.1, "l1_ratio": 0.4, "fit_intercept": False, "class_weight": {"a": 2, "b": 1}},
    ],
    ids=str,
)
def test_logistic_regression_agrees(form, options):
    options = options | EXACT | {"solver": "saga"}
    ours = CodedLogisticRegression(cluster=Simulator(2), **options).fit(form(X), LABELS, WEIGHTS)
    theirs = LogisticRegression(random_state=0, **options).fit(X, LABELS, WEIGHTS)
    for name in ("coef_", "intercept_"):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-5, strict=True
        )
    for name in ("decision_function", "predict_proba", "predict_log_proba"):
        np.testing.assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-4)
    assert (ours.predict(form(X)) == theirs.predict(X)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"scoring": "accuracy", "l1_ratios": (0.0,), "class_weight": "balanced"},
        {"scoring": "neg_log_loss", "l1_ratios": (0.2, 0.9)},
        {
            "scoring": "neg_log_loss",
            "l1_ratios": np.array([0.1, 0.5]),
            "refit": False,
            "fit_intercept": False,
        },
    ],
    ids=str,
)
def test_cross_validated_logistic_regression_agrees(options):
    options = options | EXACT | {"Cs": [0.3, 10, 0.1], "cv": 3, "solver": "saga"}
    options["use_legacy_attributes"] = False
    cluster = Simulator(2)
    ours = CodedLogisticRegressionCV(cluster=cluster, **options).fit(X, LABELS, WEIGHTS)
    theirs = LogisticRegressionCV(random_state=0, **options).fit(X, LABELS, WEIGHTS)
    for name in ("C_", "l1_ratio_", "Cs_", "scores_", "coefs_paths_", "coef_", "intercept_"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert np.shape(found) == np.shape(expected), name
        np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=name)
    assert ours.score(X, LABELS) == pytest.approx(theirs.score(X, LABELS), abs=1e-5)
    with cluster.prepare(X) as prepared:
        np.testing.assert_allclose(
            ours.fit(prepared, LABELS, WEIGHTS).scores_, theirs.scores_, atol=1e-4
        )


@pytest.mark.parametrize("options", [{}, {"alpha": 0.0}, {"alpha": 0.1, "fit_intercept": False}])
def test_poisson_regression_agrees(options):
    ours = CodedPoissonRegressor(cluster=Simulator(2), **options, **EXACT).fit(X, COUNTS, WEIGHTS)
    theirs = PoissonRegressor(solver="newton-cholesky", **options, **EXACT).fit(X, COUNTS, WEIGHTS)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)
    assert ours.score(X, COUNTS, WEIGHTS) == pytest.approx(theirs.score(X, COUNTS, WEIGHTS))


@pytest.mark.parametrize("name", coded.__all__)
def test_every_estimator_takes_a_layout_and_equalities(name):
    kind = getattr(coded, name)
    terms = {"layout": "rows", "equal": (np.ones(5), 1), "penalty_factor": [0, 1, 1, 2, 2]}
    model = kind(cluster=Simulator(2), **terms, **few(kind)).fit(X, target(kind))
    assert model.result_.layout == "rows"
    assert model.coef_.sum() == pytest.approx(1)


def test_penalty_factors_are_a_change_of_units():
    factors = np.array([4, 0.5, 1, 0.1, 2])
    ours = CodedLasso(0.1, penalty_factor=factors, cluster=Simulator(2), **EXACT).fit(X, COUNTS)
    theirs = Lasso(0.1, **EXACT).fit(X / factors, COUNTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_ / factors, atol=1e-6)


def test_a_model_pickled_without_the_newer_parameters_loads():
    old = CodedLasso(0.1)
    del old.layout, old.penalty_factor, old.equal
    model = pickle.loads(pickle.dumps(old))
    assert model.get_params() == CodedLasso(0.1).get_params()
    assert model.set_params(cluster=Simulator(2)).fit(X, COUNTS).result_.converged


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("labels", [(1, 2), ("healthy", "sick")])
@pytest.mark.parametrize("scoring", ["recall", "neg_log_loss"])
def test_a_scorer_is_told_the_classes_even_where_a_fold_lacks_one(scoring, labels):
    from sklearn import metrics

    rng = np.random.default_rng(0)
    X = rng.standard_normal((90, 3))
    codes = np.r_[np.zeros(10, int), X[10:, 0] + rng.standard_normal(80) > 0.5]
    folds = [(np.arange(45, 90), np.arange(45)), (np.arange(10, 90), np.arange(10))]
    model = CodedLogisticRegressionCV(Cs=[1.0], cv=folds, scoring=scoring, workers=0, tol=1e-10)
    scores = model.fit(X, np.array(labels)[codes]).scores_.ravel()
    for (train, test), score in zip(folds, scores, strict=True):
        chances = LogisticRegression(tol=1e-10).fit(X[train], codes[train]).predict_proba(X[test])
        if scoring == "recall":
            assert score == metrics.recall_score(codes[test], chances.argmax(axis=1))
        else:
            assert -score == pytest.approx(
                metrics.log_loss(codes[test], chances, labels=[0, 1]), 1e-4
            )


def test_a_scorer_may_decline_the_weights():
    import sklearn
    from sklearn.metrics import get_scorer

    rng = np.random.default_rng(0)
    X, y, weights = rng.standard_normal((60, 3)), np.arange(60) % 2, rng.random(60)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = get_scorer("accuracy").set_score_request(sample_weight=False)
        model = CodedLogisticRegressionCV(Cs=2, cv=3, scoring=scorer, workers=0)
        hits = 20 * model.fit(X, y, sample_weight=weights).scores_
    np.testing.assert_allclose(hits, hits.round())


def test_an_offset_an_excluded_column_and_sparse_coefficients():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    X, offset = rng.standard_normal((200, 3)), rng.standard_normal(200)
    y = (X.sum(axis=1) + offset + rng.logistic(size=200) > 0) * 1
    options = {"penalty_factor": [0, np.inf, 0], "memory": 8, "workers": 0}
    model = CodedLogisticRegression(**options).fit(X, y, offset=offset)
    theirs = sm.GLM(y, sm.add_constant(X[:, ::2]), sm.families.Binomial(), offset=offset).fit()
    assert model.coef_[0, 1] == 0
    chances = model.sparsify().predict_proba(X, offset)[:, 1]
    np.testing.assert_allclose(chances, theirs.fittedvalues, atol=1e-5)
    assert model.coef_.nnz == np.count_nonzero(model.densify().coef_) == 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_several_classes_and_amounts_are_fitted_as_scikit_learn_fits_them():
    classes, newton = (
        np.array(list("xyz"))[np.minimum(COUNTS, 2)],
        {"solver": "newton-cholesky", "tol": 1e-11},
    )
    cases = [
        (CodedLogisticRegression, LogisticRegression, classes, {"class_weight": "balanced"}),
        (
            CodedLogisticRegressionCV,
            LogisticRegressionCV,
            classes,
            {"Cs": 3, "cv": 3, "scoring": "neg_log_loss"},
        ),
        (coded.CodedGammaRegressor, GammaRegressor, COUNTS + 0.5, {"alpha": 0.1}),
        (coded.CodedTweedieRegressor, TweedieRegressor, COUNTS, {"alpha": 0.1, "power": 1.3}),
    ]
    for kind, namesake, y, options in cases:
        ours, theirs = (
            kind(workers=0, tol=1e-10, **options).fit(X, y),
            namesake(**newton, **options).fit(X, y),
        )
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
        assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-4)
    grouped = CodedLasso(0.2, feature_groups=[0, 1, 0, 1, 2], workers=0).fit(X, X[:, 0])
    assert np.flatnonzero(grouped.coef_).tolist() == [0, 2]
