import copy
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from joblib.externals.loky import get_reusable_executor
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from coded_runtime import Cluster, InputError, Simulator, WorkersLostError
from coded_runtime.sklearn import CodedElasticNet, CodedElasticNetCV, CodedLasso, CodedLassoCV
from tests.references import lasso_problem
from tests.soak import soak_except

X, Y, _ = lasso_problem("tall")
TARGETS = np.column_stack([Y, 3 - Y[::-1]])
ESTIMATORS = CodedLasso, CodedElasticNet, CodedLassoCV, CodedElasticNetCV
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
pairs = pytest.mark.parametrize(
    ("ours", "theirs"), [(CodedLasso, Lasso), (CodedElasticNet, ElasticNet)]
)


@pytest.fixture(scope="module")
def cluster():
    with Cluster.local(3) as shared:
        yield shared


@pytest.mark.first_case
@pytest.mark.parametrize("kind", soak_except(ESTIMATORS, [CodedLasso, CodedElasticNetCV]))
def test_check_estimator(cluster, kind):
    few = {"alphas": 4, "cv": 2} if issubclass(kind, CodedElasticNetCV) else {}
    checks = check_estimator(kind(cluster=cluster, **few), on_fail=None, on_skip=None)
    others = {c["check_name"]: c["exception"] for c in checks if c["status"] != "passed"}
    others.pop("check_array_api_input", None)  # it runs only if SciPy was started for it
    assert not others
    assert len(checks) > 50


@pairs
def test_takes_every_parameter_of_the_original(ours, theirs):
    given = theirs(alpha=0.3, positive=True).get_params()
    assert given.items() <= ours(**given).get_params().items()


@pytest.mark.grid
@pairs
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize("y", [Y, TARGETS[:, :1], TARGETS], ids=["vector", "column", "two"])
@pytest.mark.parametrize(
    ("model", "weights"),
    [
        ({}, None),
        ({"fit_intercept": False}, 2.5),
        ({"positive": True}, np.arange(len(Y)) % 4),
    ],
)
def test_agrees_with_the_original(cluster, ours, theirs, form, y, model, weights):
    fitted = ours(0.002, cluster=cluster, tol=1e-13, **model).fit(form(X), y, weights)
    expected = theirs(0.002, **TIGHT, **model).fit(X, y, weights)
    assert fitted.coef_.any()
    for name in ("coef_", "intercept_", "dual_gap_"):
        actual, wanted = getattr(fitted, name), getattr(expected, name)
        np.testing.assert_allclose(actual, wanted, atol=1e-5, strict=True)
    assert np.shape(fitted.n_iter_) == np.shape(expected.n_iter_)
    np.testing.assert_allclose(fitted.predict(form(X)), expected.predict(X), atol=1e-5, strict=True)
    np.testing.assert_array_equal(fitted.sparse_coef_.toarray(), np.atleast_2d(fitted.coef_))


@pytest.mark.parametrize(
    ("ours", "theirs"), [(CodedLassoCV, LassoCV), (CodedElasticNetCV, ElasticNetCV)]
)
@pytest.mark.parametrize("name", ["groups", "site"])
@config_context(enable_metadata_routing=True)
def test_a_pipeline_routes_groups_to_the_splitter(ours, theirs, name):
    metadata = {name: np.arange(len(Y)) % 5, "sample_weight": 1 + np.arange(len(Y)) % 3}

    def fitted(kind, cv, **options):
        model = kind(alphas=[1, 0.3, 0.1, 0.03], cv=cv, **TIGHT, **options).set_fit_request(
            sample_weight=True
        )
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        return make_pipeline(scaler, model).fit(X, Y, **metadata)[-1]

    splitter = GroupKFold(3).set_split_request(groups=name)
    model, reference = fitted(ours, splitter, cluster=Simulator(2)), fitted(theirs, splitter)
    np.testing.assert_allclose(model.mse_path_, reference.mse_path_, rtol=1e-5)
    with pytest.raises(TypeError, match="not routed to any object"):
        fitted(ours, KFold(3), cluster=Simulator(2))


@config_context(enable_metadata_routing=True)
def test_the_estimator_may_ask_for_groups_itself_and_folds_may_be_a_generator():
    groups, shared = np.arange(len(Y)) % 5, {"alphas": 3, "cluster": Simulator(2)}
    asking = CodedLassoCV(cv=GroupKFold(3), **shared).set_fit_request(groups=True)
    make_pipeline(asking).fit(X, Y, groups=groups)
    given = CodedLassoCV(cv=GroupKFold(3).split(X, Y, groups), **shared)
    make_pipeline(given).fit(X, Y)
    np.testing.assert_allclose(asking.mse_path_, given.mse_path_)


def test_no_l1_term(cluster):
    plain = CodedLasso(0, cluster=cluster, tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(plain.coef_, LinearRegression().fit(X, Y).coef_, atol=1e-7)
    assert np.isnan(plain.dual_gap_)
    ridge = CodedElasticNet(0.1, l1_ratio=0, fit_intercept=False, cluster=cluster, tol=1e-13)
    expected = np.linalg.solve(X.T @ X + 0.1 * len(Y) * np.eye(X.shape[1]), X.T @ Y)
    np.testing.assert_allclose(ridge.fit(X, Y).coef_, expected, atol=1e-6)


def test_a_short_fit_warns_once_and_its_gap_is_scikit_learns(cluster):
    X, Y, _ = lasso_problem("wide")
    with pytest.warns(ConvergenceWarning) as caught:
        fitted = CodedLasso(
            0.002, algorithm="fista", max_iter=2, fit_intercept=False, cluster=cluster
        ).fit(X, Y)
    (warning,) = caught
    assert warning.filename == __file__
    assert f"relative duality gap {fitted.result_.gap:.2e}" in str(warning.message)
    r, gamma = Y - X @ fitted.coef_, 0.002 * len(Y)
    theta = r * min(1, gamma / np.abs(X.T @ r).max())
    gap = r @ r / 2 + gamma * np.abs(fitted.coef_).sum() - theta @ Y + theta @ theta / 2
    assert (fitted.n_iter_, fitted.dual_gap_) == (2, pytest.approx(gap / len(Y)))


def test_warm_start(cluster):
    model = CodedLasso(0.002, cluster=cluster)
    assert min(model.fit(X, TARGETS).fit(X, TARGETS).n_iter_) > 0
    assert model.set_params(warm_start=True).fit(X, TARGETS).n_iter_ == [0, 0]
    before = model.predict(X)
    with pytest.raises(InputError, match="warm_start"):
        model.fit(X[:, :5], TARGETS)
    np.testing.assert_array_equal(model.predict(X), before)


def test_data_frames(cluster):
    frame = pd.DataFrame(X).add_prefix("band ")
    model = CodedLasso(0.002, cluster=cluster).fit(frame, pd.Series(Y))
    assert list(model.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.iloc[:, ::-1])
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


def test_solver_options_reach_the_solve():
    options = {"scheme": "anchored", "algorithm": "admm", "transpose": "workers"}
    simulator = Simulator(5, delay="exp:0.005")
    model = CodedLasso(0.002, cluster=simulator, redundancy=2, **options)
    result = model.set_params(random_state=np.random.RandomState(0)).fit(X, Y).result_
    assert {name: getattr(result, name) for name in options} == options
    assert len(result.config) == 5


def assert_search_agrees(model, jobs):
    def search(estimator, jobs):
        pipeline = make_pipeline(StandardScaler(), estimator)
        grid = {f"{pipeline.steps[1][0]}__alpha": [0.003, 0.1]}
        return GridSearchCV(pipeline, grid, cv=2, n_jobs=jobs, error_score="raise").fit(X, Y)

    found, expected = search(model, jobs), search(Lasso(**TIGHT), 1)
    scores = [s.cv_results_["mean_test_score"] for s in (found, expected)]
    np.testing.assert_allclose(*scores, atol=1e-4)
    restored = pickle.loads(pickle.dumps(found))
    np.testing.assert_allclose(restored.predict(X), expected.predict(X), atol=1e-4)


@pytest.mark.parametrize("jobs", [1, 4])
def test_a_grid_search_shares_a_cluster(cluster, jobs, monkeypatch):
    monkeypatch.setattr(Cluster, "local", None)
    with joblib.parallel_config("threading"):
        assert_search_agrees(CodedLasso(cluster=cluster), jobs)


@pytest.mark.soak
def test_a_grid_search_in_processes_with_pools_of_their_own():
    try:
        assert_search_agrees(CodedLasso(workers=2), 2)
    finally:
        get_reusable_executor(reuse=True).shutdown(wait=True)


def test_copies_keep_the_cluster_and_pickles_drop_it(cluster):
    model = CodedLasso(0.002, cluster=cluster).fit(X, Y)
    restored = pickle.loads(pickle.dumps(model))
    assert all(f(model).cluster is cluster for f in (clone, copy.copy, copy.deepcopy))
    assert (restored.cluster, restored.workers) == (None, 3)
    np.testing.assert_array_equal(restored.predict(X), model.predict(X))
    np.testing.assert_allclose(restored.fit(X, Y).coef_, model.coef_, atol=1e-6)


def test_losing_the_workers_raises_and_leaves_no_model(monkeypatch):
    with Cluster.local(2, replace=False, wait_timeout=0.2) as doomed:
        scatter = doomed.scatter

        def scatter_then_kill(layers, **options):
            matrix = scatter(layers, **options)
            psutil.Process(doomed.pids[0]).kill()
            return matrix

        monkeypatch.setattr(doomed, "scatter", scatter_then_kill)
        model = CodedLasso(0.002, cluster=doomed, scheme="uncoded")
        with pytest.raises(WorkersLostError, match="stopped after") as caught:
            model.fit(X, Y)
    assert len(caught.value.missing) == 1
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", -1),
        ("l1_ratio", 1.5),
        ("positive", "yes"),
        ("selection", "best"),
        ("random_state", "x"),
        ("max_iter", 0),
        ("scheme", "fast"),
    ],
)
def test_bad_parameters(name, value):
    with pytest.raises(InputError, match=name):
        CodedElasticNet(**{name: value}).fit(X, Y)


def test_without_scikit_learn_the_import_names_the_extra():
    script = "import sys; sys.modules['sklearn'] = None; import coded_runtime.sklearn"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    last = done.stderr.splitlines()[-1]
    assert last.startswith("ImportError: coded_runtime.sklearn needs")
    assert "'sklearn' extra" in last


def test_a_subclass_may_have_parameters_of_its_own():
    class Tagged(CodedLasso):
        def __init__(self, alpha=1.0, *, tag="", cluster=None):
            super().__init__(alpha, cluster=cluster)
            self.tag = tag

    model = clone(Tagged(0.01, tag="mine", cluster=Simulator(3))).fit(X, Y)
    assert model.get_params()["tag"] == "mine"
    np.testing.assert_allclose(model.coef_, Lasso(0.01, **TIGHT).fit(X, Y).coef_, atol=1e-3)


def test_a_model_that_was_fitted_on_a_simulator_can_be_pickled():
    X = np.random.default_rng(0).standard_normal((30, 3))
    model = CodedLasso(0.1, cluster=Simulator(2), layout="rows").fit(X, X[:, 0])
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(restored.fit(X, X[:, 0]).coef_, model.coef_)
