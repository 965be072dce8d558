"""Prepared matrices, several targets, cross-validation and standardised penalties."""

import numpy as np
import psutil
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNetCV, Lasso, LassoCV
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from coded_runtime import (
    Cluster,
    ConvergenceWarning,
    InputError,
    Simulator,
    SolveInterrupted,
    solve_lasso,
    solve_lasso_cv,
    solve_lasso_path,
    solve_lasso_targets,
    solve_qp,
)
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.sklearn import CodedElasticNetCV, CodedLassoCV
from coded_runtime.store.matrices.dense import DenseMatrix
from tests import generated
from tests.references import assert_solves_lasso, lasso_problem

F, B, GAMMA = lasso_problem("tall")
B = B + np.random.default_rng(0).standard_normal(len(B)) / 3
EXACT = {"tol": 1e-13, "max_iter": 1_000_000}
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


class Counting(Simulator):
    """Its clock counts the rounds."""

    def __init__(self):
        super().__init__(4, overhead=1.0)
        self.shipments = 0

    def store_shares(self, *arguments):
        self.shipments += 1
        return super().store_shares(*arguments)


@forms
def test_one_prepared_matrix_serves_every_kind_of_solve(form):
    cluster, weights = Counting(), np.arange(len(B)) % 3.0
    with cluster.prepare(form(F)) as data:
        assert_solves_lasso(solve_lasso(data, B, GAMMA), F, B, GAMMA)
        other = solve_lasso(data, -B, GAMMA, intercept=True, sample_weight=weights, l2=1)
        assert_solves_lasso(other, F, -B, GAMMA, intercept=True, weights=weights, l2=1)
        assert_solves_lasso(solve_lasso(data, B, GAMMA, algorithm="metric"), F, B, GAMMA)
        assert solve_lasso_path(data, B, count=3)[-1].converged
        assert solve_lasso_cv(data, B, count=3).best.converged
        assert cluster.shipments == 1
        assert_solves_lasso(solve_lasso(data, B, GAMMA, scheme="anchored"), F, B, GAMMA)
    with pytest.raises(InputError, match="freed"):
        solve_lasso(data, B, GAMMA)


def test_a_prepared_hessian(live):
    H, h, g = generated.programme("capped", 0, size=40)
    with live.prepare(H) as data:
        assert solve_qp(data, h, **g).objective == pytest.approx(generated.optimum(H, h, g))
        with pytest.raises(InputError, match="another cluster"):
            solve_qp(data, h, cluster=Simulator(4))


@pytest.mark.parametrize("algorithm", ["working-set", "metric"])
def test_a_matrix_that_changed_after_it_was_prepared_is_refused(algorithm):
    changing = F.copy()
    with Simulator(4).prepare(changing) as data:
        changing[:, 2] *= 2
        with pytest.raises(InputError, match="has changed since it was shipped"):
            solve_lasso(data, B, GAMMA, algorithm=algorithm)


@pytest.mark.parametrize("options", [{}, {"algorithm": "metric"}, {"scheme": "mds"}])
def test_several_targets(options):
    targets = np.column_stack([B, F[:, 7] - B, *F.T[:16]])
    cluster = Counting()
    results = solve_lasso_targets(F, targets, GAMMA, intercept=True, cluster=cluster, **options)
    for target, result in zip(targets.T, results, strict=True):
        assert_solves_lasso(result, F, target, GAMMA, intercept=True)
    if "scheme" not in options:
        assert cluster.shipments == 1
        assert cluster.now() < sum(sum(result.rounds.values()) for result in results) / 3


def test_a_path_keeps_its_columns_and_takes_fewer_rounds_than_weights(monkeypatch):
    wide, b, _ = wide_lasso(150, 1500)
    fetched, columns = [], DenseMatrix.columns

    def counted(matrix, indices):
        fetched.extend(indices if matrix.shape == wide.shape else ())
        return columns(matrix, indices)

    monkeypatch.setattr(DenseMatrix, "columns", counted)
    cluster = Counting()
    path = solve_lasso_path(wide, b, count=30, ratio=0.05, cluster=cluster)
    assert_solves_lasso(path[-1], wide, b, path[-1].gamma)
    assert all(result.rounds for result in path)
    assert cluster.now() < 20
    assert len(fetched) < 1000  # thirty sets of their own would take over 3,000


@pytest.mark.first_case
@forms
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"scheme": "mds", "tol": 1e-10}])
def test_cross_validation_is_scikit_learns(form, weighted, options):
    weights = 1 + np.arange(len(B)) % 3.0 if weighted else None
    expected = LassoCV(alphas=12, eps=1e-2, cv=4, **EXACT).fit(F, B, sample_weight=weights)
    cluster = Counting()
    model = {"intercept": True, "sample_weight": weights, "count": 12}
    fit = solve_lasso_cv(form(F), B, folds=4, cluster=cluster, **model, **options)
    np.testing.assert_allclose(fit.alphas, expected.alphas_)
    np.testing.assert_allclose(fit.errors, expected.mse_path_, rtol=1e-5 if options else 1e-8)
    assert 0 < fit.best_index < 11
    assert fit.best.gamma == pytest.approx(
        expected.alpha_ * np.sum(weights if weighted else len(B))
    )
    np.testing.assert_allclose(fit.best.x, expected.coef_, atol=1e-6)
    if not options:
        assert cluster.shipments == 1
        assert cluster.now() <= 6


def test_folds_as_labels_or_as_indices(live):
    labels = np.array(list("abc"))[np.arange(len(B)) % 3]
    pairs = [(np.flatnonzero(labels != label), np.flatnonzero(labels == label)) for label in "abc"]
    alphas = [0.001, 0.03, 0.01]
    expected = LassoCV(alphas=alphas, cv=pairs, fit_intercept=False, **EXACT).fit(F, B).mse_path_
    for folds in (labels, pairs):
        fit = solve_lasso_cv(F, B, alphas=alphas, folds=folds, cluster=live)
        np.testing.assert_allclose(fit.errors, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs", "model"),
    [
        (CodedLassoCV, LassoCV, {"alphas": 15, "cv": TimeSeriesSplit(3)}),
        (CodedLassoCV, LassoCV, {"alphas": [0.1, 0.001, 0.01], "positive": True}),
        (CodedElasticNetCV, ElasticNetCV, {"alphas": 10, "l1_ratio": [0.2, 0.9], "cv": 3}),
        (CodedElasticNetCV, ElasticNetCV, {"alphas": [0.01, 0.1], "l1_ratio": [0.2, 0.9]}),
    ],
)
def test_the_estimators_choose_what_scikit_learns_do(live, ours, theirs, model):
    fitted, expected = ours(cluster=live, **model).fit(F, B), theirs(**model, **EXACT).fit(F, B)
    for name in ("alpha_", "alphas_", "mse_path_", "coef_", "intercept_"):
        assert np.shape(getattr(fitted, name)) == np.shape(getattr(expected, name))
        np.testing.assert_allclose(getattr(fitted, name), getattr(expected, name), 1e-6, 1e-8)
    assert fitted.l1_ratio_ == getattr(expected, "l1_ratio_", 1)
    np.testing.assert_allclose(fitted.predict(F), expected.predict(F), atol=1e-7)


def test_groups_reach_the_splitter():
    groups = np.arange(len(B)) % 7
    fitted = CodedLassoCV(alphas=5, cv=GroupKFold(3), cluster=Simulator(4)).fit(F, B, groups=groups)
    expected = LassoCV(alphas=5, cv=list(GroupKFold(3).split(F, B, groups)), **EXACT).fit(F, B)
    np.testing.assert_allclose(fitted.mse_path_, expected.mse_path_, rtol=1e-6)


@forms
@pytest.mark.parametrize("intercept", [False, True])
def test_standardize_gives_the_standardised_fit_in_the_users_units(form, intercept):
    raw, weights = F * np.geomspace(1e-3, 1e5, F.shape[1]), 1 + np.arange(len(B)) % 3.0
    deviations = np.sqrt(np.cov(raw.T, aweights=weights, ddof=0).diagonal())
    expected = Lasso(0.02, fit_intercept=intercept, **EXACT).fit(raw / deviations, B, weights)
    with_constant = form(np.column_stack([raw, np.full(len(B), 3.0)]))
    model = {"intercept": intercept, "sample_weight": weights, "standardize": True}
    result = solve_lasso(with_constant, B, alpha=0.02, cluster=Simulator(4), **model)
    np.testing.assert_allclose(result.x[:-1] * deviations, expected.coef_, atol=1e-8)
    assert (result.x[-1], result.intercept) == (0, pytest.approx(expected.intercept_))


def test_each_fold_is_standardised_by_itself():
    raw, train, test = F * np.geomspace(1e-3, 1e5, F.shape[1]), np.arange(40), np.arange(40, 90)
    model = {"intercept": True, "standardize": True, "cluster": Simulator(4)}
    fit = solve_lasso_cv(raw, B, folds=[(train, test)], count=3, **model)
    scaled = raw / raw[train].std(axis=0)
    for alpha, (error,) in zip(fit.alphas, fit.errors, strict=True):
        predicted = Lasso(alpha, **EXACT).fit(scaled[train], B[train]).predict(scaled[test])
        assert error == pytest.approx(np.mean((predicted - B[test]) ** 2))
    assert [result.x.any() for result in fit.path] == [False, True, True]


def test_a_fold_that_stops_short_is_not_hidden():
    with pytest.warns(ConvergenceWarning):
        fit = solve_lasso_cv(F, B, count=3, cluster=Simulator(4), algorithm="ista", max_iter=2)
    assert len(fit.short) > 3


@pytest.mark.parametrize("solve", [solve_lasso_path, solve_lasso_cv])
def test_ctrl_c_keeps_the_weights_solved_so_far(solve):
    def interrupt(progress):
        if np.count_nonzero(progress.x) > 10:
            raise KeyboardInterrupt

    with pytest.raises(SolveInterrupted) as caught:
        solve(F, B, cluster=Simulator(4), callback=interrupt)
    solved = caught.value.results[1]
    assert_solves_lasso(solved, F, B, solved.gamma)


def test_ctrl_c_between_two_weights_keeps_them_too(monkeypatch):
    def interrupt(solver, monitor, x0):
        if x0 is not None:
            raise KeyboardInterrupt
        return np.zeros(F.shape[1]), False

    monkeypatch.setattr("coded_runtime.fit.working_set.WorkingSetSolver.start", interrupt)
    with pytest.raises(SolveInterrupted) as caught:
        solve_lasso_path(F, B, [GAMMA, GAMMA / 2], cluster=Simulator(4))
    (solved,) = caught.value.results
    assert_solves_lasso(solved, F, B, GAMMA)


def test_cross_validation_survives_a_killed_worker():
    with Cluster.local(4, replace=False) as cluster:
        victims = [psutil.Process(cluster.pids[0])]
        fit = solve_lasso_cv(
            F, B, cluster=cluster, callback=lambda _: victims and victims.pop().kill()
        )
    assert_solves_lasso(fit.best, F, B, fit.best.gamma)
    assert not fit.short


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 91}, "91 folds need as many rows"),
        ({"folds": "five"}, "folds must be a number"),
        ({"folds": [0, 1]}, "2 labels, but F has 90 rows"),
        ({"folds": np.zeros(90)}, "fold 0 has no weighted row"),
        ({"folds": [([0, 1], [90])]}, "from 0 to 89"),
        ({"l1_ratio": 2}, "at most 1"),
        ({"standardize": "yes"}, "True or False"),
    ],
)
def test_bad_cross_validations(options, cause):
    with pytest.raises(InputError, match=cause):
        solve_lasso_cv(F, B, cluster=Simulator(4), **options)
