"""Both layouts against scikit-learn and SciPy, on awkward columns and for every kind of solve."""

import logging

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import LassoCV, Ridge, lasso_path
from sklearn.model_selection import KFold

import coded_runtime as cr
from coded_runtime import InputError, Simulator
from coded_runtime.bench.problems import wide_lasso
from coded_runtime.runtime.operators.layouts import choose_layout
from coded_runtime.runtime.rounds.activity import tallying
from coded_runtime.store.matrices.dense import DenseMatrix
from coded_runtime.store.matrices.sparse import SparseMatrix
from tests.generated import correlated, lasso_gap, unscaled_table
from tests.references import assert_solves_lasso, lasso_objective, lasso_optimum
from tests.soak import soak_except

LAYOUTS = ("columns", "rows")
F, B, GAMMA = wide_lasso(400, 30, weights=8)
WEIGHTS = np.random.default_rng(1).choice([0, 0.5, 1, 3], len(B))


def rounds(*results):
    return sum(sum(result.rounds.values()) for result in results)


@pytest.fixture(autouse=True)
def no_false_alarm(caplog):
    yield
    assert not [r for r in caplog.get_records("call") if r.levelno >= logging.WARNING]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", soak_except(range(24), range(6)))
def test_scales_far_means_and_duplicates_cost_no_accuracy(layout, seed):
    F, b, alpha = unscaled_table(seed)
    F = np.column_stack([F, F[:, :2], np.full(len(b), 7.0)])
    form = (np.asarray, np.asfortranarray, sparse.csr_array)[seed % 3]
    options = {"intercept": True, "layout": layout, "cluster": Simulator(1 + seed % 5)}
    result = cr.solve_lasso(form(F), b + 1e5 * (seed % 2), alpha=alpha, **options)
    assert (result.layout, result.status) == (layout, "converged")
    assert lasso_gap(F, b, alpha * len(b), result) <= 2e-6
    assert result.x[-1] == 0


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", soak_except(range(12), range(4)))
def test_standardised_and_weighted_fits_are_scikit_learns(layout, seed):
    rng = np.random.default_rng(seed)
    unit = correlated(rng, 300, 25, rng.choice([0, 0.9]))
    unit[:, -1] = unit[:, 0]
    b, weights = unit[:, :5] @ rng.standard_normal(5) + rng.standard_normal(300), rng.random(300)
    scales, l2, positive = 10 ** rng.uniform(-3, 6, 25), rng.choice([0, 20]), seed % 3 == 0
    F = (unit + rng.choice([0, 3, 1e4], 25)) * scales
    deviations = np.sqrt(np.cov(F.T, aweights=weights, ddof=0).diagonal())
    model = {"intercept": True, "l2": l2, "weights": weights, "positive": positive}
    result = cr.solve_lasso(
        *(F, b, 5.0),
        intercept=True,
        l2=l2,
        sample_weight=weights,
        standardize=True,
        lower=0 if positive else None,
        layout=layout,
        cluster=Simulator(4),
    )
    standard = (F - F.mean(axis=0)) / deviations
    optimum = lasso_optimum(standard, b, 5.0, **model)
    intercept = result.intercept + F.mean(axis=0) @ result.x
    reached = lasso_objective(standard, b, 5.0, result.x * deviations, intercept, l2, weights)
    np.testing.assert_allclose([reached, result.objective], optimum, rtol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_mean_of_a_billion_deviations_is_taken_out_before_squaring(simulated, layout, form):
    whole = np.round(8 * F)  # so that adding the mean rounds nothing
    options = {"intercept": True, "layout": layout, "cluster": simulated}
    near, far = (cr.solve_lasso(form(whole + mean), B, GAMMA, **options) for mean in (0, 1e10))
    np.testing.assert_allclose(far.x, near.x, atol=1e-8)


def test_a_fold_that_holds_out_an_outlier_keeps_the_spread_of_its_own_rows(simulated):
    matrix = F.copy()
    matrix[7, np.abs(F.T @ B).argmax()] = 1e9
    options = {"standardize": True, "intercept": True, "cluster": simulated}
    rows, columns = (
        cr.solve_lasso_cv(matrix, B, [30, 10], layout=each, **options) for each in LAYOUTS[::-1]
    )
    np.testing.assert_allclose(rows.errors, columns.errors, rtol=1e-6)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6])
def test_squaring_an_ill_conditioned_matrix_loses_nothing_to_qr(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((n, 20)))[0] for n in (2000, 20))
    F = left * np.geomspace(1, 1 / condition, 20) @ right
    b = F @ rng.standard_normal(20) + 1e-9 * rng.standard_normal(2000)
    result = cr.solve_lasso(F, b, 0, tol=1e-11, layout="rows", cluster=Simulator(4))
    expected = np.linalg.lstsq(F, b)[0]
    # The normal equations alone would be off by the condition number squared.
    assert np.linalg.norm(result.x - expected) <= 1e-14 * condition * 100


@pytest.mark.grid
@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csc_array])
@pytest.mark.parametrize("algorithm", ["working-set", "metric"])
def test_shards_on_real_workers(cluster, form, algorithm):
    matrix = form(F * (np.abs(F) > 0.7))
    options = {"intercept": True, "sample_weight": WEIGHTS, "algorithm": algorithm}
    result = cr.solve_lasso(matrix, B, GAMMA, layout="rows", cluster=cluster, **options)
    assert_solves_lasso(result, matrix.astype(float), B, GAMMA, intercept=True, weights=WEIGHTS)
    assert (result.redundancy, result.spare_workers) == (2, 1)


def test_dense_answers_take_three_rounds(simulated):
    options = {"layout": "rows", "cluster": simulated}
    ridge = cr.solve_lasso(F, B, 0, l2=5, intercept=True, **options)
    np.testing.assert_allclose(ridge.x, Ridge(5).fit(F, B).coef_, atol=1e-10)
    positive = cr.solve_lasso(F, B, 0, lower=0, **options)
    np.testing.assert_allclose(positive.x, optimize.nnls(F, B)[0], atol=1e-10)
    assert rounds(ridge) == rounds(positive) == 3


def test_equalities_and_bounds_hold_on_shards(simulated):
    terms = {"equal": (np.ones(30), 1), "lower": -0.5, "upper": 0.5, "cluster": simulated}
    rows, columns = (cr.solve_lasso(F, B, GAMMA, layout=each, **terms) for each in LAYOUTS[::-1])
    assert rows.x.sum() == pytest.approx(1)
    np.testing.assert_allclose(rows.x, columns.x, atol=1e-6)


def test_an_answer_too_dense_for_the_memory_goes_on_with_the_metric(simulated):
    result = cr.solve_lasso(F, B, 0.1, memory=0.004, layout="rows", cluster=simulated)
    assert result.algorithm == "metric"
    assert_solves_lasso(result, F, B, 0.1)


def test_columns_that_do_not_fit_the_memory_are_read_again(simulated):
    # 30 columns of 400 rows take 0.09 MiB, and their Gram matrix with its copies 0.02.
    result = cr.solve_lasso(F, B, 0.1, memory=0.04, intercept=True, cluster=simulated)
    assert (result.layout, result.algorithm) == ("columns", "working-set")
    assert_solves_lasso(result, F, B, 0.1, intercept=True)


def test_several_targets_share_one_gram_matrix_and_their_rounds(cluster):
    targets = np.column_stack([B, 100 - B, F[:, 3]])
    options = {"intercept": True, "sample_weight": WEIGHTS, "layout": "rows", "cluster": cluster}
    results = cr.solve_lasso_targets(F, targets, GAMMA, **options)
    for result, b in zip(results, targets.T, strict=True):
        assert_solves_lasso(result, F, b, GAMMA, intercept=True, weights=WEIGHTS)
    assert [rounds(result) for result in results] == [3, 2, 2]


@pytest.mark.grid
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(400, 30), (120, 900)])
def test_a_path_checks_several_weights_in_a_round(simulated, layout, shape):
    F, b, _ = wide_lasso(*shape, weights=8)
    with tallying(simulated) as tally:
        path = cr.solve_lasso_path(F, b, count=40, ratio=0.02, layout=layout, cluster=simulated)
    alphas = np.array([result.gamma for result in path]) / len(b)
    models = lasso_path(F, b, alphas=alphas, tol=1e-12, max_iter=100_000)[1].T
    for result, model in zip(path, models, strict=True):
        reached, optimum = (lasso_objective(F, b, result.gamma, x) for x in (result.x, model))
        np.testing.assert_allclose([reached, result.objective], optimum, rtol=1e-6)
    assert tally.records()[0].rounds <= 25


@pytest.mark.grid
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("column", ["plain", "far", "rare"])
def test_folds_on_shards_give_the_errors_of_lasso_cv(cluster, shuffled, column):
    """A rare column varies only in one fold's held-out rows, so that fold stands by itself."""
    extra = {"plain": F[::-1, 0], "far": F[::-1, 0] + 1e6, "rare": 50.0 * (np.arange(400) == 7)}
    matrix = np.column_stack([F, extra[column]])
    folds = list(KFold(4, shuffle=shuffled, random_state=0 if shuffled else None).split(matrix))
    options = {"folds": folds, "intercept": True, "layout": "rows", "cluster": cluster}
    fit = cr.solve_lasso_cv(matrix, B + 1e3, count=12, **options)
    peer = LassoCV(alphas=fit.alphas, cv=folds, tol=1e-12, max_iter=100_000).fit(matrix, B + 1e3)
    np.testing.assert_allclose(fit.errors, peer.mse_path_, rtol=1e-6)
    assert fit.alphas[fit.best_index] == peer.alpha_


@pytest.mark.first_case
@pytest.mark.parametrize("noise", [1.0, 1e-7])
def test_folds_take_rounds_only_where_the_gram_matrix_is_too_coarse(simulated, noise):
    b = F[:, :3].sum(axis=1) + noise * np.random.default_rng(0).standard_normal(len(B))
    terms = {"gammas": noise * np.geomspace(20, 1, 30), "standardize": True, "intercept": True}
    with tallying(simulated) as tally:
        fit = cr.solve_lasso_cv(F, b, layout="rows", cluster=simulated, **terms)
    expected = cr.solve_lasso_cv(F, b, layout="columns", cluster=simulated, **terms)
    np.testing.assert_allclose(fit.errors, expected.errors, rtol=1e-5)
    assert (tally.records()[0].rounds < 25) == (noise == 1)


def test_a_prepared_matrix_serves_either_layout_and_any_weights(cluster):
    with cluster.prepare(F, layout="rows") as prepared:
        first = cr.solve_lasso(prepared, B, GAMMA)
        assert (first.layout, first.storage) == ("rows", 2)
        assert_solves_lasso(first, F, B, GAMMA)
        for layout in LAYOUTS:
            result = cr.solve_lasso(prepared, -B, GAMMA, sample_weight=WEIGHTS, layout=layout)
            assert_solves_lasso(result, F, -B, GAMMA, weights=WEIGHTS)
    with pytest.raises(InputError, match="freed"):
        cr.solve_lasso(prepared, B, GAMMA)


def test_a_checkpoint_of_one_layout_resumes_under_the_other(simulated, tmp_path):
    options = {"checkpoint": tmp_path / "x.npz", "cluster": simulated}
    cr.solve_lasso(F, B, GAMMA, layout="columns", **options)
    result = cr.solve_lasso(F, B, GAMMA, layout="rows", resume=True, **options)
    assert rounds(result) == 1
    assert_solves_lasso(result, F, B, GAMMA)


def shaped(rows, columns):
    return DenseMatrix(np.broadcast_to(1.0, (rows, columns)))


@pytest.mark.parametrize(
    ("matrix", "redundancy", "by_rows", "words"),
    [
        (shaped(1_000_000, 200), None, True, "Gram matrix"),
        (shaped(20_000, 10_000), None, True, "Gram matrix"),
        (shaped(2000, 50_000), None, False, "cheap"),
        (shaped(10_000, 20), None, False, "cheap"),
        (shaped(1_000_000, 200), 1.5, False, "no room for two copies"),
        (shaped(20_000_000, 5), 1.5, True, "would not fit a message"),
        (SparseMatrix(sparse.eye_array(2_000_000, format="csr")), None, False, "cheap"),
    ],
)
def test_auto_goes_by_the_shape_and_says_why(matrix, redundancy, by_rows, words):
    choice = choose_layout(matrix, "auto", redundancy, False, lambda: True)
    assert choice.by_rows == by_rows
    assert words in choice.reason


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"layout": "diagonal"}, "layout must be one of auto, columns, rows"),
        ({"layout": "rows", "algorithm": "fista"}, "fista stores layers"),
        ({"layout": "rows", "scheme": "mds"}, "only the scheme speculative"),
    ],
)
def test_a_layout_that_cannot_be_is_refused(simulated, options, words):
    with pytest.raises(InputError, match=words):
        cr.solve_lasso(F, B, GAMMA, cluster=simulated, **options)


def test_a_programme_has_no_rows_to_shard(simulated):
    with pytest.raises(InputError, match="not for a quadratic programme"):
        cr.solve_qp(np.eye(3), np.ones(3), layout="rows", cluster=simulated)


@pytest.mark.parametrize("slowdown", [2, 1000])
def test_a_slow_worker_is_helped_with_its_shard(slowdown):
    def seconds(delay):
        simulator = Simulator(4, delay=delay, overhead=1e-5)
        return cr.solve_lasso(F, B, GAMMA, layout="rows", cluster=simulator).solve_seconds

    even = seconds("work:1e-3,0")
    assert even < seconds(f"work:1e-3,0+slowdown:{slowdown},1") < min(slowdown * 0.85, 2.3) * even
