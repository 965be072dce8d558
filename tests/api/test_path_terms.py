"""Penalty factors and equalities, on paths and in folds."""

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import (
    InputError,
    Simulator,
    SolveInterrupted,
    solve_lasso,
    solve_lasso_cv,
    solve_lasso_path,
    solve_lasso_targets,
)
from tests.references import osqp_solution

RNG = np.random.default_rng(0)
F = RNG.normal(size=(50, 12)) * RNG.uniform(0.5, 2, 12) + RNG.normal(size=(50, 1))
B = F[:, :5] @ [3, -2, 1, 1, -1] + RNG.normal(size=50)
FACTORS = RNG.uniform(0.5, 2, 12)
SOME_FREE = FACTORS * (np.arange(12) % 5 != 0)
ROWS = RNG.normal(size=(2, 12))
TERMS = {
    "factors": {"penalty_factor": FACTORS},
    "unpenalised": {"penalty_factor": SOME_FREE},
    "unpenalised, bounded": {"penalty_factor": SOME_FREE, "lower": -0.3, "upper": 2.0},
    "zero sum": {"equal": (np.ones(12), 0)},
    "unit sum": {"equal": (np.ones(12), 1)},
    "capped shares": {"equal": (np.ones(12), 1), "lower": -0.1, "upper": 0.3},
    "two rows": {"equal": (ROWS, [1, -2]), "penalty_factor": FACTORS},
    "both": {"equal": (ROWS, [1, -2]), "penalty_factor": SOME_FREE},
    "both, away from zero": {"equal": (ROWS[0], 1), "penalty_factor": SOME_FREE, "lower": 0.05},
}


def reference(F, b, gamma, penalty_factor=1.0, equal=None, lower=-np.inf, upper=np.inf, ridge=0):
    """By OSQP, over x and a bound t on its magnitudes."""
    size = F.shape[1]
    one, factors = np.eye(size), np.broadcast_to(penalty_factor, size)
    A, c = (np.empty((0, size)), []) if equal is None else map(np.atleast_1d, equal)
    A = np.atleast_2d(A)
    H = sparse.block_diag([F.T @ F + ridge * np.diag(factors), 0 * one])
    rows = np.block([[one, 0 * one], [one, one], [-one, one], [A, 0 * A]])
    low = np.r_[np.full(size, lower), np.zeros(2 * size), c]
    high = np.r_[np.full(size, upper), np.full(2 * size, np.inf), c]
    return osqp_solution(H, np.r_[-F.T @ b, gamma * factors], low, high, rows)[:size]


@pytest.mark.parametrize(
    ("name", "how"),
    [
        *((name, {}) for name in TERMS),
        ("both", {"layout": "rows"}),
        ("unpenalised", {"algorithm": "fista"}),
    ],
    ids=str,
)
def test_a_path_starts_where_x_first_moves(name, how):
    terms = TERMS[name]
    path = solve_lasso_path(F, B, count=4, cluster=Simulator(3), tol=1e-11, **terms, **how)
    for result in path:
        assert result.converged
        np.testing.assert_allclose(result.x, reference(F, B, result.gamma, **terms), atol=1e-4)
    above, below = (reference(F, B, share * path[0].gamma, **terms) for share in (3, 0.99))
    np.testing.assert_allclose(path[0].x, above, atol=1e-5)
    assert np.abs(below - above).max() > 1e-4


def test_the_first_fit_has_only_the_unpenalised_columns():
    terms = {"penalty_factor": SOME_FREE, "intercept": True, "standardize": True}
    first, *_ = solve_lasso_path(F, B, count=2, cluster=Simulator(3), **terms)
    assert np.flatnonzero(first.x).tolist() == [0, 5, 10]
    expected = np.linalg.lstsq(np.c_[F[:, ::5], np.ones(50)], B)[0]
    np.testing.assert_allclose([*first.x[::5], first.intercept], expected, rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_start_holds_whatever_the_units(seed):
    rng = np.random.default_rng(seed)
    units, factors = 10 ** rng.uniform(-2, 2, 12), np.arange(12) >= seed % 3
    terms = {"equal": (rng.normal(size=(2, 12)), [1, 2]), "penalty_factor": factors}
    terms |= {"standardize": seed > 3, "cluster": Simulator(2), "tol": 1e-10}
    (first,) = solve_lasso_path(F * units, B, count=1, **terms)
    above, below = solve_lasso_path(F * units, B, first.gamma * np.array([3, 0.99]), **terms)
    assert np.count_nonzero(first.x) == np.count_nonzero(above.x) < np.count_nonzero(below.x)


def test_a_factor_multiplies_the_ridge_term_too():
    options = {"penalty_factor": SOME_FREE, "cluster": Simulator(3), "tol": 1e-10}
    expected = reference(F, B, 10, SOME_FREE, ridge=30)
    (mixed,) = solve_lasso_path(F, B, [40], l1_ratio=0.25, **options)
    np.testing.assert_allclose(mixed.x, expected, atol=1e-6)
    np.testing.assert_allclose(solve_lasso(F, B, 10, l2=30, **options).x, expected, atol=1e-6)


def test_folds_and_targets_keep_the_terms():
    terms, options = TERMS["both"], {"cluster": Simulator(3), "tol": 1e-10}
    fit = solve_lasso_cv(F, B, folds=2, count=3, **terms, **options)
    for gamma, error in zip(fit.gammas, fit.errors[:, 0], strict=True):
        x = reference(F[25:], B[25:], gamma / 2, **terms)
        assert error == pytest.approx(np.mean((F[:25] @ x - B[:25]) ** 2), rel=1e-5)
    results = solve_lasso_targets(F, np.c_[B, B[::-1]], 5.0, **terms, **options)
    np.testing.assert_allclose(results[1].x, reference(F, B[::-1], 5.0, **terms), atol=1e-5)


def test_an_interrupted_first_fit_is_no_point_of_the_path():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(SolveInterrupted) as caught:
        solve_lasso_path(F, B, penalty_factor=SOME_FREE, cluster=Simulator(3), callback=interrupt)
    assert caught.value.results == []


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"penalty_factor": [1, 2]}, "penalty_factor has 2 entries, but F has 12 columns"),
        ({"penalty_factor": -FACTORS}, "penalty_factor must not be negative"),
        ({"penalty_factor": 0 * FACTORS}, "every penalty factor is 0"),
        ({"equal": (np.ones(12), -1), "lower": 0}, "no x satisfies"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(InputError, match=message):
        solve_lasso_cv(F, B, cluster=Simulator(3), **terms)
