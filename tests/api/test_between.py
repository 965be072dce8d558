"""Inequality rows, multipliers and verdicts, against Clarabel and planted optima."""

import numpy as np
import pytest
from scipy import io, optimize, sparse

from coded_runtime import (
    ConvergenceWarning,
    InfeasibleError,
    InputError,
    Simulator,
    load_qp,
    solve_lasso,
    solve_lasso_cv,
    solve_lasso_path,
    solve_lasso_targets,
    solve_qp,
)
from coded_runtime.cli.main import main
from coded_runtime.io.report import read_report
from coded_runtime.sklearn import CodedLasso
from tests import constrained
from tests.constrained import KINDS, Case, by_clarabel

RNG = np.random.default_rng(0)
F, ROWS = RNG.standard_normal((30, 8)), RNG.standard_normal((3, 8))
B = F @ RNG.standard_normal(8)
LIMITS = (ROWS, np.array([0.5, -np.inf, -0.1]), np.array([np.inf, -0.2, 0.1]))


def qp(H, h, A, low, high, lower=None, upper=None, **options):
    terms = {"lower": lower, "upper": upper, "between": (A, low, high)}
    return solve_qp(H, h, cluster=Simulator(2), **terms, **options)


def least(gamma):
    free = np.full(8, np.inf)
    return constrained.optimum(Case(F, B, np.zeros(8), np.full(8, gamma), -free, free, *LIMITS))


@pytest.mark.parametrize("kind", KINDS)
def test_no_verdict_is_false_in_any_units(kind):
    for seed in range(8):
        case = constrained.generate(kind, seed)
        scaled, units = constrained.rescaled(case, seed)
        outcome = constrained.solve(scaled, sparse.csr_array if seed % 2 else np.asarray)
        assert not constrained.fault(case, scaled, units, outcome), seed


@pytest.mark.parametrize(
    ("target", "variance"), [(0.13, 0.0067204132), (0.17, 0.0027025), (0.18, 0.11**2 / 2)]
)
def test_a_frontier_of_three_assets(target, variance):
    H = np.outer(*[[0.33, 0.07, 0.11]] * 2) * (0.3 + 0.7 * np.eye(3))
    equal = [[0.05, 0.16, 0.18], [1, 1, 1]], [target, 1]
    result = solve_qp(H, np.zeros(3), lower=0, upper=1, equal=equal, cluster=Simulator(2))
    assert result.objective == pytest.approx(variance, rel=1e-7)


def test_a_ray_is_found_where_no_variable_has_curvature():
    units, free = np.array([2.6e-5, 8.1e-6]), np.inf
    terms = {"l1": [0.56 * units[0], 0], "lower": [-1 / units[0], -free]}
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        qp(np.zeros((2, 2)), [0.72, 1.36] * units, units, -0.44, -0.27, **terms, max_iter=9)


def test_the_best_return_is_all_in_one_asset_and_any_more_is_infeasible():
    loadings, own, returns = constrained.market(300, 3, 1)
    with Simulator(2).prepare(loadings @ loadings.T + np.diag(own)) as H:
        x = solve_qp(H, 0 * own, simplex=True, equal=(returns, returns.max())).x
        np.testing.assert_allclose(x, returns == returns.max(), atol=1e-12)
        with pytest.raises(InfeasibleError, match="row 0 of between; the simplex; the bounds"):
            solve_qp(H, 0 * own, simplex=True, between=(returns, returns.max() + 1e-7, None))


@pytest.mark.parametrize("slacks", [False, True])
def test_dualc1(shared_data, slacks):
    data = np.load(shared_data / "dualc1.npz")
    given = [data[name] for name in ("H", "h", "A", "low", "high", "lower", "upper")]
    result = qp(*constrained.with_slacks(*given) if slacks else given)
    assert result.objective == pytest.approx(6155.25083, rel=1e-8)


def test_more_sparse_equalities_than_a_dense_matrix_could_hold():
    H, h, A, low, high, lower, upper = problem = constrained.chain(2401)
    rows = sparse.vstack([A, sparse.eye_array(len(h))])
    best = by_clarabel(H, h, rows, np.append(low, lower), np.append(high, upper)).obj_val
    assert qp(*problem).objective == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("algorithm", ["working-set", "metric", "fista", "admm"])
def test_the_multipliers_balance_the_gradient(algorithm):
    """Rows with one entry become bounds, and still get theirs."""
    A = np.vstack([ROWS, -2 * np.eye(8)])
    low, high = np.append(LIMITS[1], -np.ones(8)), np.append(LIMITS[2], np.ones(8))
    result = qp(F.T @ F, -F.T @ B, A, low, high, equal=(np.ones(8), 0.3), algorithm=algorithm)
    (total, *y), values = result.multipliers, A @ result.x
    np.testing.assert_allclose(F.T @ (B - F @ result.x), total + y @ A, atol=0.02)
    touched = np.flatnonzero(y)
    assert {0, 1, 2} & {*touched} != {*touched}
    np.testing.assert_allclose(values[touched], np.where(np.array(y) > 0, high, low)[touched])


def test_every_lasso_takes_rows():
    terms = {"between": LIMITS, "cluster": Simulator(2)}
    path = solve_lasso_path(F, B, count=3, **terms)
    results = [*path, *solve_lasso_targets(F, B[:, None], 2.0, **terms)]
    results += [solve_lasso_cv(F, B, [3.0], folds=2, **terms).best]
    results += [CodedLasso(0.1, fit_intercept=False, **terms).fit(F, B).result_]
    for result in results:
        assert result.objective - B @ B / 2 == pytest.approx(least(result.gamma), rel=1e-6)
    above, below = solve_lasso_path(F, B, np.array([3, 0.99]) * path[0].gamma, **terms)
    np.testing.assert_allclose(above.x, path[0].x, atol=1e-9)
    assert np.abs(below.x - path[0].x).max() > 1e-5


def test_a_logistic_fit_under_rows():
    y = B + 2 * np.sin(np.arange(30)) > 0
    result = solve_lasso(F, y, 0.0, loss="logistic", between=LIMITS, cluster=Simulator(2))
    best = optimize.minimize(
        lambda x: np.logaddexp(0, (1 - 2 * y) * (F @ x)).sum(),
        np.zeros(8),
        constraints=optimize.LinearConstraint(*LIMITS),
        tol=1e-12,
    )
    assert result.objective == pytest.approx(best.fun, rel=1e-6)


def test_a_checkpoint_knows_its_rows(tmp_path):
    options = {"checkpoint": tmp_path / "run.npz", "cluster": Simulator(2)}
    solve_lasso(F, B, 1.0, between=LIMITS, **options)
    assert solve_lasso(F, B, 1.0, between=LIMITS, resume=True, **options).converged
    with pytest.raises(InputError, match="different problem"):
        solve_lasso(F, B, 1.0, between=(*LIMITS[:2], 9), resume=True, **options)


@pytest.mark.first_case
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_in_osqps_form(tmp_path, suffix):
    path, report = str(tmp_path / f"problem{suffix}"), tmp_path / "report.json"
    form = sparse.csc_matrix if suffix == ".mat" else np.asarray
    saved = {"P": form(np.triu(F.T @ F)), "q": -F.T @ B, "A": form(ROWS)}
    saved |= {"l": LIMITS[1].clip(-1e30), "u": LIMITS[2].clip(None, 1e20)}
    if suffix == ".mat":
        io.savemat(path, saved)
        result = solve_qp(**load_qp(path), cluster=Simulator(2))
        assert result.objective == pytest.approx(least(0.0))
    else:
        np.savez(path, **saved)
        assert main(["solve", "qp", path, "--workers", "1", "--report", str(report)]) == 0
        assert read_report(report)["objective"] == pytest.approx(least(0.0))
        assert len(read_report(report)["multipliers"]) == 3


def test_the_flag_takes_numbers_and_none(tmp_path):
    H, h, x = (str(tmp_path / f"{name}.npy") for name in ("H2", "h", "x"))
    np.save(H, np.eye(2))
    np.save(h, [-3.0, -1.0])
    assert (
        main(["solve", "qp", H, h, "--between", "1", "none", "2", "--workers=1", "--out", x]) == 0
    )
    np.testing.assert_allclose(np.load(x), [2, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("between", "cause"),
    [
        (([1, 1], 0), "must be a triple"),
        (([1, 1, 1], 0, 1), "3 columns, but x has 2"),
        (([1, 1], [0, 0], 1), "low has 2 entries, but A has 1 rows"),
        (([1, 1], np.nan, 1), "NaN"),
        (([1, 1], 2, 1), "no x satisfies row 0"),
        (([1e200, 1], 0, 1), "rescale the row"),
        (([[1, 0], [2, 0]], [1, -9], [9, 1]), "rows 0, 1 of between"),
    ],
)
def test_bad_rows(between, cause):
    with pytest.raises(InputError, match=cause):
        solve_qp(np.eye(2), np.ones(2), between=between, cluster=Simulator(2))


@pytest.mark.parametrize("alpha", [1e-12, 1e-16, 1e-300])
def test_a_faint_weight_gives_the_least_l1_norm(alpha):
    rng = np.random.default_rng(0)
    wide, b = rng.standard_normal((20, 60)), rng.standard_normal(20)
    best = optimize.linprog(np.ones(120), A_eq=np.hstack([wide, -wide]), b_eq=b).fun
    if alpha >= 1e-12:
        result = solve_lasso(wide, b, alpha=alpha, cluster=Simulator(2))
    else:
        with pytest.warns(ConvergenceWarning, match="rounding"):
            result = solve_lasso(wide, b, alpha=alpha, cluster=Simulator(2))
    assert np.abs(result.x).sum() == pytest.approx(best, rel=1e-6)
