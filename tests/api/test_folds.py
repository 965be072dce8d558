"""Folds, standard errors and held-out scores, under each loss."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse, special, stats
from sklearn import metrics
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_val_predict

from coded_runtime import InputError, Simulator, solve_lasso, solve_lasso_cv, solve_lasso_targets
from coded_runtime.api.folds import as_folds, group_folds
from coded_runtime.fit.cross_validation import FoldFits, held_out_errors
from coded_runtime.fit.problems.by_loss import regression

RNG = np.random.default_rng(1)
F = RNG.normal(size=(90, 8))
ETA, OFFSET = F[:, :2] @ [1, -0.7], RNG.normal(size=90) / 2
B, COUNTS = ETA + RNG.normal(size=90), RNG.poisson(np.exp(ETA + OFFSET))
CLASSES = (ETA + RNG.logistic(size=90) > 1).astype(float)


def cross_validated(b, **options):
    options = {"folds": 3, "count": 8, "intercept": True, "tol": 1e-11} | options
    return solve_lasso_cv(F, b, cluster=Simulator(3), **options)


def reference(rows, y, gammas, mean, integral, offset=0 * OFFSET):
    """Every row's linear predictor, from a fit to some by L-BFGS-B over x's two signs."""
    design = np.c_[F, np.ones(90)]
    design, costs = np.c_[design, -design], np.tile(np.r_[np.broadcast_to(gammas, 8), 0], 2)

    def objective(parts):
        eta = (design @ parts + offset)[rows]
        value = (integral(eta) - y[rows] * eta).sum() + costs @ parts
        return value, (mean(eta) - y[rows]) @ design[rows] + costs

    options = {"jac": True, "bounds": [(0, None)] * 18, "tol": 1e-15}
    return design @ optimize.minimize(objective, np.zeros(18), **options).x + offset


def held_out(folds):
    return [np.flatnonzero(fold.test).tolist() for fold in folds]


@pytest.mark.parametrize("count", [2, 4, 7])
@pytest.mark.parametrize("y", [CLASSES, 1 - CLASSES, np.sort(CLASSES)], ids=["0", "1", "sorted"])
def test_folds_are_scikit_learns(count, y):
    for classes, splitter in ((None, KFold), (y, StratifiedKFold)):
        expected = [test.tolist() for _, test in splitter(count).split(F, y)]
        assert held_out(as_folds(count, np.ones(90), classes)) == expected


def test_shuffled_folds_share_out_each_class():
    tests = held_out(as_folds(4, np.ones(90), CLASSES, seed=0))
    assert sorted(np.concatenate(tests)) == list(range(90))
    assert np.ptp([CLASSES[test].sum() for test in tests]) <= 1
    assert np.ptp([len(test) for test in tests]) <= 1
    assert tests != held_out(as_folds(4, np.ones(90), CLASSES))


def test_the_seed_settles_a_shuffle():
    first, again, other = (cross_validated(B, shuffle=True, seed=s).errors for s in (3, 3, 4))
    np.testing.assert_allclose(first, again)
    assert not np.allclose(first, other)


def test_groups_stay_together():
    labels = np.random.default_rng(0).permutation(np.repeat(range(9), range(6, 15)))
    expected = [test.tolist() for _, test in GroupKFold(4).split(F, groups=labels)]
    assert held_out(as_folds(group_folds(labels, 4), np.ones(90))) == expected


def test_one_standard_error_and_held_out_r2():
    fit = cross_validated(B)
    np.testing.assert_allclose(fit.standard_errors, stats.sem(fit.errors, axis=1))
    means, index = fit.errors.mean(axis=1), fit.one_se_index
    assert means[index] <= means.min() + fit.standard_errors[fit.best_index] < means[:index].min()
    assert fit.one_se.gamma == fit.gammas[index] > fit.best.gamma
    for chosen in (index, fit.best_index):
        predicted = cross_val_predict(Lasso(fit.alphas[chosen], tol=1e-12), F, B, cv=3)
        assert fit.scores[chosen]["R²"] == pytest.approx(metrics.r2_score(B, predicted))


def test_one_fold_has_no_standard_error():
    fit = cross_validated(B, folds=[(range(60), range(60, 90))])
    assert np.isnan(fit.standard_errors).all()
    assert fit.one_se is fit.best


def test_logistic_folds_are_stratified_and_judged_by_deviance():
    fit = cross_validated(np.where(CLASSES, "yes", "no"), loss="logistic")
    index, chances = fit.best_index, np.empty(90)
    for number, (train, test) in enumerate(StratifiedKFold(3).split(F, CLASSES)):
        eta = reference(
            train, CLASSES, 60 * fit.alphas[index], special.expit, lambda eta: np.logaddexp(0, eta)
        )
        chances[test] = special.expit(eta[test])
        assert fit.errors[index, number] == pytest.approx(
            2 * metrics.log_loss(CLASSES[test], chances[test])
        )
    assert fit.scores[index]["AUC"] == pytest.approx(
        metrics.roc_auc_score(CLASSES, chances), abs=1e-3
    )
    assert [result.x.any() for result in fit.path[:2]] == [False, True]


def test_poisson_folds_keep_their_offsets():
    factors = np.arange(8) > 0
    fit = cross_validated(COUNTS, loss="poisson", offset=OFFSET, penalty_factor=factors, count=3)
    first = np.exp(reference(slice(None), COUNTS, 1e3 * factors, np.exp, np.exp, OFFSET))
    assert fit.gammas[0] == pytest.approx(np.abs(F.T @ (first - COUNTS)).max(), rel=1e-5)
    eta = reference(slice(30, 90), COUNTS, 60 * fit.alphas[2] * factors, np.exp, np.exp, OFFSET)
    deviance = metrics.mean_poisson_deviance(COUNTS[:30], np.exp(eta[:30]))
    assert fit.errors[2, 0] == pytest.approx(deviance, rel=1e-5)


def test_held_out_errors_never_hold_all_rows_by_all_weights():
    rows, count = 400_000, 100
    problem = regression(np.ones((rows, 2)), np.arange(rows) % 2, loss="logistic")
    fits = FoldFits(np.ones(rows), sparse.csr_array((count, 2)), np.zeros(count), np.zeros(count))
    tracemalloc.start()
    try:
        errors, peak = (
            held_out_errors(problem, [fits], "deviance"),
            tracemalloc.get_traced_memory()[1],
        )
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(errors, 2 * np.log(2))
    assert peak < 8 * rows * count / 3


@pytest.mark.parametrize("labels", [(-1, 1), (False, True), (1.0, 2.0), ("cat", "dog")])
def test_any_two_labels_are_classes(labels):
    y, options = np.where(CLASSES, *labels[::-1]), {"loss": "logistic", "cluster": Simulator(3)}
    expected = LogisticRegression(fit_intercept=False, tol=1e-10).fit(F, y).coef_[0]
    options |= {"l2": 1, "tol": 1e-11}
    np.testing.assert_allclose(solve_lasso(F, y, 0, **options).x, expected, atol=1e-4)
    _, opposite = solve_lasso_targets(F, np.c_[y, np.where(CLASSES, *labels)], 0, **options)
    np.testing.assert_allclose(opposite.x, -expected, atol=1e-4)


def test_every_squared_target_loses_the_offset():
    options = {"alpha": 0.1, "offset": OFFSET, "cluster": Simulator(3), "tol": 1e-11}
    for result, b in zip(solve_lasso_targets(F, np.c_[B, ETA], **options), (B, ETA), strict=True):
        expected = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(F, b - OFFSET)
        np.testing.assert_allclose(result.x, expected.coef_, atol=1e-6)


def test_held_out_r2_is_that_of_the_target_with_its_offset():
    fit = cross_validated(B, offset=OFFSET)
    model = Lasso(fit.alphas[fit.best_index], tol=1e-12)
    predicted = cross_val_predict(model, F, B - OFFSET, cv=3) + OFFSET
    assert fit.scores[fit.best_index]["R²"] == pytest.approx(metrics.r2_score(B, predicted))


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (B, {"shuffle": True, "folds": CLASSES}, "shuffle goes with a number of folds"),
        (B, {"shuffle": 1}, "shuffle must be True or False"),
        (B, {"loss": "hinge"}, "loss must be one of"),
        (B, {"offset": [1, 2]}, "offset has 2"),
        (np.arange(90) % 3, {"loss": "logistic"}, "two classes, but b holds '0', '1', '2'"),
        (np.where(CLASSES, 1, np.nan), {"loss": "logistic"}, "b has a gap"),
        (["a", None] * 45, {"loss": "logistic"}, "b has a gap"),
        (["a"] * 90, {"loss": "logistic"}, "only one"),
        (np.arange(90) == 5, {"loss": "logistic"}, "the target of fold 2 has only one"),
    ],
)
def test_bad_input(b, options, message):
    with pytest.raises(InputError, match=message):
        cross_validated(b, **options)
