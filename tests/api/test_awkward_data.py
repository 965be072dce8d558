"""Data that has tripped up users of other solvers. Any warning fails these tests."""

import warnings

import numpy as np
import pytest
from scipy import sparse

from coded_runtime import ConvergenceWarning, Simulator, solve_lasso, solve_qp
from tests.references import (
    assert_solves_lasso,
    dense,
    lasso_objective,
    lasso_optimum,
    lasso_problem,
)

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.grid]
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
shapes = pytest.mark.parametrize("shape", ["wide", "tall"])


@pytest.fixture(
    params=[
        {},
        {"scheme": "anchored", "transpose": "workers", "redundancy": 3},
        {"scheme": "sequential", "redundancy": 2},
        {"algorithm": "admm"},
    ],
    ids=["auto", "anchored-workers", "sequential", "admm"],
)
def options(request, simulated):
    return {"cluster": simulated, **request.param}


def least_squares_optimum(F, b):
    unit = F / np.linalg.norm(F, axis=0)
    return lasso_objective(unit, b, 0, np.linalg.lstsq(unit, b)[0])


@forms
@shapes
@pytest.mark.parametrize("share", [0, 1])
def test_zero_and_constant_columns_get_no_weight(options, form, shape, share):
    F, b, gamma = lasso_problem(shape)
    F[:, 1], F[:, 2] = 0, 0.1
    result = solve_lasso(form(F), b, share * gamma, intercept=True, **options)
    assert result.converged
    assert result.x[1] == result.x[2] == 0


@forms
def test_a_column_that_is_constant_on_the_weighted_rows(options, form):
    F, b, _ = lasso_problem("tall")
    weights = np.arange(len(b)) % 7
    F[weights > 0, 2] = 0.1
    result = solve_lasso(form(F), b, 0, intercept=True, sample_weight=weights, **options)
    assert (result.status, result.x[2]) == ("converged", 0)


@forms
@shapes
def test_duplicate_columns(options, form, shape):
    F, b, gamma = lasso_problem(shape)
    F = np.hstack([F, F[:, :5], F[:, :1]])
    assert_solves_lasso(solve_lasso(form(F), b, gamma, **options), F, b, gamma)


@forms
@pytest.mark.parametrize("start", [None, 1.0])
@pytest.mark.parametrize("case", ["b = 0", "b = gamma = 0", "F = 0", "at the limit", "above it"])
def test_the_answer_is_zero(options, form, start, case):
    F, b, gamma = lasso_problem()
    limit = np.abs(F.T @ b).max()
    F, b, gamma = {
        "b = 0": (F, 0 * b, gamma),
        "b = gamma = 0": (F, 0 * b, 0),
        "F = 0": (0 * F, b, gamma),
        "at the limit": (F, b, limit),
        "above it": (F, b, 1.01 * limit),
    }[case]
    result = solve_lasso(form(F), b, gamma, x0=start and np.ones(F.shape[1]), **options)
    assert result.converged
    assert not result.x.any()
    assert result.objective == pytest.approx(b @ b / 2)


@forms
def test_a_constant_b_is_all_intercept(options, form):
    F, b, _ = lasso_problem()
    result = solve_lasso(form(F), np.full(len(b), 0.1), 0, intercept=True, **options)
    assert (result.status, result.intercept, result.x.any()) == ("converged", 0.1, False)


@forms
@pytest.mark.parametrize("shape", ["wide", "tall", "deficient"])
def test_gamma_zero_is_least_squares(options, form, shape):
    F, b, _ = lasso_problem(shape)
    result = solve_lasso(form(F), b, 0, **options)
    assert (result.status, result.criterion) == ("converged", "relative optimality residual")
    reached = lasso_objective(F, b, 0, result.x)
    assert reached == pytest.approx(least_squares_optimum(F, b), rel=1e-6, abs=1e-12 * b @ b)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


STORAGE = {
    "float64": np.array,
    "uint8": lambda a: a.astype(np.uint8),
    "int64": lambda a: a.astype(np.int64),
    "bool": lambda a: a > 128,
    "float16": lambda a: a.astype(np.float16),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[::-1][..., ::2],
    "read-only": read_only,
    "lists": np.ndarray.tolist,
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("size", [(12, 20), (30, 8)])
@pytest.mark.parametrize("intercept", [False, True])
def test_any_storage_is_solved_and_left_unchanged(simulated, storage, size, intercept):
    rng = np.random.default_rng(0)
    F, b = (STORAGE[storage](rng.integers(0, 256, s).astype(float)) for s in (size, size[0]))
    F_before, b_before = dense(F).copy(), dense(b).copy()
    gamma = 0.01 * np.abs(F_before.T @ b_before).max()
    result = solve_lasso(F, b, gamma, intercept=intercept, cluster=simulated, scheme="anchored")
    assert_solves_lasso(result, F_before, b_before, gamma, intercept=intercept)
    np.testing.assert_array_equal(F, F_before)
    np.testing.assert_array_equal(b, b_before)


@pytest.mark.parametrize("storage", STORAGE)
def test_any_storage_of_a_hessian(simulated, storage):
    H = STORAGE[storage](np.array([[250.0, 100], [100, 200]]))
    H = H[::-1] if storage == "strided" else H
    before = dense(H).copy()
    result = solve_qp(H, [1, -2], cluster=simulated, tol=1e-10)
    np.testing.assert_allclose(result.x, np.linalg.solve(before, [-1, 2]), rtol=1e-8)
    np.testing.assert_array_equal(H, before)


def test_unsorted_sparse_input_and_other_arguments_are_left_unchanged(cluster):
    F = sparse.csr_matrix(([1.0, 2, 3, 4, 0, 5], [2, 0, 2, 1, 0, 2], [0, 3, 5, 6]), shape=(3, 3))
    b, weights, x0 = np.array([1.0, 5, 2]), np.array([1.0, 2, 3]), np.ones(3)
    given = [F.data, F.indices, F.indptr, b, weights, x0]
    before = [array.copy() for array in given]
    result = solve_lasso(F, b, 0.1, intercept=True, sample_weight=weights, x0=x0, cluster=cluster)
    np.testing.assert_equal(given, before)
    assert_solves_lasso(result, F, b, 0.1, intercept=True, weights=weights)


@shapes
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_sparse_with_an_intercept_is_the_same_as_dense(options, shape, form):
    F, b, gamma = lasso_problem(shape)
    F[:, 0] += 1000
    thin, full = (
        solve_lasso(matrix, b + 50, gamma, intercept=True, tol=1e-8, **options)
        for matrix in (form(F), F)
    )
    np.testing.assert_allclose(thin.x, full.x, atol=1e-6)
    assert thin.intercept == pytest.approx(full.intercept, abs=1e-3)
    assert_solves_lasso(thin, F, b + 50, gamma, intercept=True)


@forms
@pytest.mark.parametrize("size", [(1, 1), (1, 9), (9, 1), (2, 2), (3, 9)])
@pytest.mark.parametrize("intercept", [False, True])
def test_fewer_rows_or_columns_than_workers(options, form, size, intercept):
    rng = np.random.default_rng(0)
    F, b = rng.standard_normal(size), rng.standard_normal(size[0])
    result = solve_lasso(form(F), b, 0.01, intercept=intercept, **options)
    assert_solves_lasso(result, F, b, 0.01, intercept=intercept)


@pytest.mark.parametrize("transpose", ["master", "workers"])
@pytest.mark.parametrize("size", [(1, 9), (9, 1), (3, 9)])
def test_tiny_problems_on_live_workers(live, transpose, size):
    F, b, _ = lasso_problem()
    F, b = F[: size[0], : size[1]] + 1, b[: size[0]]
    assert_solves_lasso(solve_lasso(F, b, 0.01, cluster=live, transpose=transpose), F, b, 0.01)


@forms
def test_one_worker(options, form):
    F, b, gamma = lasso_problem()
    result = solve_lasso(form(F), b, gamma, **{**options, "cluster": Simulator(1)})
    assert_solves_lasso(result, F, b, gamma)


def test_one_live_worker():
    F, b, gamma = lasso_problem()
    assert_solves_lasso(solve_lasso(F, b, gamma, workers=1), F, b, gamma)


@forms
@pytest.mark.parametrize(
    ("F_scale", "b_scale"), [(1e-8, 1e-8), (1e8, 1e8), (1e-50, 1e50), (1e50, 1e-50)]
)
def test_units_do_not_matter(options, form, F_scale, b_scale):
    F, b, gamma = lasso_problem()
    result = solve_lasso(form(F * F_scale), b * b_scale, gamma * F_scale * b_scale, **options)
    assert result.converged
    reached = lasso_objective(F, b, gamma, result.x * F_scale / b_scale)
    assert reached == pytest.approx(lasso_optimum(F, b, gamma), rel=1e-6)


@forms
@pytest.mark.parametrize("scale", [1e-8, 30, 1e8, 1e12])
@pytest.mark.parametrize(("gamma", "start"), [(0, 0), (1e-9, 5)])
def test_one_column_in_other_units_never_fakes_convergence(options, form, scale, gamma, start):
    rng = np.random.default_rng(0)
    F = rng.standard_normal((40, 6))
    b = F.sum(axis=1) + 0.1 * rng.standard_normal(40)
    F[:, 0] *= scale
    x0 = np.append(0, np.full(5, start))
    limit = 5000 if scale == 30 else 15
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = solve_lasso(form(F), b, gamma, x0=x0, max_iter=limit, **options)
    assert result.converged or scale != 30
    if result.converged:
        best = least_squares_optimum(F, b) + gamma * (6 + 2 / scale)
        assert lasso_objective(F, b, gamma, result.x) <= best * (1 + 1e-6)


@pytest.mark.parametrize(
    ("share", "criterion"), [(1, "relative duality gap"), (0, "relative optimality residual")]
)
def test_a_warning_quotes_what_was_tested(options, share, criterion):
    F, b, gamma = lasso_problem("tall")
    options = {"algorithm": "fista"} | options
    with pytest.warns(ConvergenceWarning) as caught:
        result = solve_lasso(F, b, share * gamma, max_iter=2, tol=1e-7, **options)
    assert f"{criterion} {result.gap:.2e} (tolerance 1e-07)" in str(caught[0].message)
    assert result.gap > 1e-7


def test_overflow_is_never_convergence(options):
    F, b, gamma = lasso_problem()
    x0, options = np.full(F.shape[1], 1e60), {"algorithm": "fista"} | options
    with warnings.catch_warnings(action="ignore"):
        result = solve_lasso(F * 1e59, b, gamma, x0=x0, max_iter=20, **options)
    assert result.status in ("diverged", "max_iter")
    assert np.isfinite([result.objective, *result.x]).all()
