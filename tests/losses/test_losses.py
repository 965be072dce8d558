import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn import metrics

from coded_runtime import InputError
from coded_runtime.losses.registry import look_up_loss
from coded_runtime.methods import LOSSES, register

SQUARED, LOGISTIC, POISSON = ALL = [LOSSES[name] for name in ("squared", "logistic", "poisson")]
every_loss = pytest.mark.parametrize("loss", ALL, ids=lambda loss: loss.name)


def sample(loss, rows=200):
    rng = np.random.default_rng(0)
    eta = rng.normal(0, 1.5, rows).round(1)  # with ties
    y = {
        "squared": eta + rng.normal(size=rows),
        "logistic": rng.random(rows) < special.expit(eta),
        "poisson": rng.poisson(np.exp(eta)),
    }[loss.name]
    return eta, y.astype(float), rng.integers(0, 4, rows).astype(float)


@every_loss
def test_the_value_is_the_log_likelihood_lost_against_a_perfect_fit(loss):
    eta, y, _ = sample(loss)
    likelihood, mean = {
        "squared": (stats.norm.logpdf, eta),
        "logistic": (stats.bernoulli.logpmf, special.expit(eta)),
        "poisson": (stats.poisson.logpmf, np.exp(eta)),
    }[loss.name]
    lost = likelihood(y, y) - likelihood(y, mean)
    np.testing.assert_allclose(loss.value(eta, y), lost, atol=1e-12)
    np.testing.assert_allclose(loss.deviance(eta, y), 2 * lost, atol=1e-12)
    np.testing.assert_allclose(loss.mean(eta), mean, rtol=1e-14)
    np.testing.assert_allclose(loss.link(mean), eta, atol=1e-12)


@every_loss
def test_the_derivatives_match_differences(loss):
    eta, y, _ = sample(loss)
    pairs = (loss.value, loss.derivative), (loss.derivative, loss.second_derivative)
    for function, derivative in pairs:
        difference = (function(eta + 1e-5, y) - function(eta - 1e-5, y)) / 2e-5
        np.testing.assert_allclose(derivative(eta, y), difference, atol=1e-7)


@every_loss
def test_fenchel_young_is_an_equality_at_the_derivative_alone(loss):
    eta, y, _ = sample(loss)
    slope = loss.derivative(eta, y)
    conjugate = loss.conjugate(slope, y)
    np.testing.assert_allclose(loss.value(eta, y) + conjugate, slope * eta, atol=1e-12)
    assert (loss.value(eta + 0.5, y) + conjugate > slope * (eta + 0.5)).all()


@every_loss
def test_the_conjugate_of_a_shrunken_slope_is_the_supremum(loss):
    eta, y, _ = sample(loss, 12)
    for slope, target in zip(0.6 * loss.derivative(eta, y), y, strict=True):
        found = optimize.minimize_scalar(lambda e, s=slope, t=target: loss.value(e, t) - s * e)
        assert loss.conjugate(slope, target) == pytest.approx(-found.fun, abs=1e-9)


def test_the_conjugate_at_and_beyond_the_edge_of_its_domain():
    slopes = np.array([-1.1, -1, 0, 1, 1.1])
    assert LOGISTIC.conjugate(slopes, np.zeros(5)).tolist() == [np.inf, np.inf, 0, 0, np.inf]
    assert LOGISTIC.conjugate(slopes, np.ones(5)).tolist() == [np.inf, 0, 0, np.inf, np.inf]
    assert POISSON.conjugate(slopes, np.ones(5))[:3].tolist() == [np.inf, 1, 0]
    assert POISSON.conjugate(slopes, np.zeros(5))[:4].tolist() == [np.inf, np.inf, 0, -1]


@every_loss
def test_extreme_predictors_give_no_warning_and_no_nan(loss):
    eta, y = np.array([[-1e308], [-800], [0], [800], [1e308]]), np.array([0.0, 1.0])
    for function in (loss.value, loss.deviance, loss.derivative, loss.second_derivative):
        assert not np.isnan(function(eta, y)).any()
    assert (loss.value(eta, y) >= 0).all()
    assert not np.isnan(loss.conjugate(eta, y)).any()


def test_small_values_keep_their_digits():
    eta, one = np.array([50.0]), np.ones(1)
    tiny = pytest.approx(np.exp(-50), rel=1e-12, abs=0)
    assert LOGISTIC.value(eta, one) == tiny
    assert -LOGISTIC.derivative(eta, one) == tiny
    assert LOGISTIC.second_derivative(eta, one) == tiny
    # About y, the loss is y d^2 / 2 and its conjugate is s log(y) + s^2 / 2y.
    assert POISSON.value(np.log(1e12) + 1e-6, 1e12 * one) == pytest.approx(0.5, rel=1e-5)
    assert POISSON.conjugate(1e6 * one, 1e12 * one) - 1e6 * np.log(1e12) == pytest.approx(0.5, 1e-5)


@every_loss
@pytest.mark.parametrize("weighted", [False, True])
def test_scores_match_scikit_learn(loss, weighted):
    eta, y, weights = sample(loss)
    weights = weights if weighted else None
    mean, given = loss.mean(eta), {"sample_weight": weights}
    expected = {
        "squared": lambda: {
            "R²": metrics.r2_score(y, mean, **given),
            "RMSE": metrics.root_mean_squared_error(y, mean, **given),
        },
        "logistic": lambda: {
            "AUC": metrics.roc_auc_score(y, mean, **given),
            "log loss": metrics.log_loss(y, mean, **given),
            "accuracy": metrics.accuracy_score(y, mean > 0.5, **given),
        },
        "poisson": lambda: {
            "deviance explained": metrics.d2_tweedie_score(y, mean, power=1, **given)
        },
    }[loss.name]()
    assert loss.scores(eta, y, weights) == pytest.approx(expected, rel=1e-12)


@every_loss
def test_the_first_score_of_a_constant_target_is_undefined(loss):
    assert np.isnan(next(iter(loss.scores(np.arange(3.0), np.ones(3)).values())))


@pytest.mark.parametrize(
    ("loss", "y", "weights", "message"),
    [
        (LOGISTIC, [0, 1, 2], None, "as 0 and 1, but 'y' holds 2"),
        (LOGISTIC, [1, 1, 1], None, "'y' has only one$"),
        (LOGISTIC, [1, 0, 1], [1, 0, 2], "only one in the rows that have weight"),
        (POISSON, [1, -3, 2], None, "not negative, but 'y' holds -3"),
        (POISSON, [0, 0, 0], None, "0 in every row$"),
        (POISSON, [0, 4, 0], [1, 0, 1], "0 in every row that has weight"),
    ],
)
def test_a_target_that_cannot_be_fitted(loss, y, weights, message):
    loss.check_target(*sample(loss)[1:])
    with pytest.raises(InputError, match=message):
        loss.check_target(np.array(y, float), weights and np.array(weights, float), "'y'")


def test_a_loss_of_ones_own_is_registered_as_a_scheme_is(monkeypatch):
    class Mine(type(SQUARED)):
        name = "mine"

    with pytest.raises(InputError, match=r"one of squared, logistic, .*, not 'mine'"):
        look_up_loss("mine")
    monkeypatch.setitem(LOSSES, "mine", None)
    register(mine := Mine())
    assert look_up_loss("mine") is mine
    with pytest.raises(InputError, match="'squared' is taken"):
        register(type(SQUARED)())


def test_the_losses_import_no_more_than_numpy():
    program = "import sys, coded_runtime.losses.registry; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "numpy" in loaded
    assert not {"scipy", "zmq", "rich", "coded_runtime.store.matrices"} & set(loaded)
