"""Problems, and their answers from solvers that share no code with this package."""

import numpy as np
import osqp
from scipy import sparse
from sklearn.linear_model import ElasticNet

from coded_runtime.bench.problems import generate_lasso

SHAPES = ("wide", "tall", "deficient")


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)


def lasso_problem(shape="wide", seed=0):
    """F has a decaying spectrum, and about half of its entries are zero."""
    rng = np.random.default_rng(seed)
    rows, columns = {"wide": (32, 70), "tall": (90, 32), "deficient": (16, 25)}[shape]
    F = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.5)
    F /= np.sqrt(1 + np.arange(rows))[:, np.newaxis]
    if shape == "deficient":
        F = np.block([[F, -F], [2 * F, -2 * F]])
    b = F[:, :5] @ rng.standard_normal(5) + 0.1 * rng.standard_normal(len(F))
    return F, b, 0.1 * np.abs(F.T @ b).max()


def qp_problem(size=30, rank=30, spectrum="harmonic", seed=0):
    """h lies in the range of H, so the problem is bounded for every g."""
    F, b, _ = generate_lasso(rank, size, spectrum, seed)
    return F.T @ F, -F.T @ b


def lasso_objective(F, b, gamma, x, intercept=0.0, l2=0.0, weights=1.0):
    squares = weights * (dense(F) @ x + intercept - b) ** 2
    return 0.5 * squares.sum() + (gamma * np.abs(x)).sum() + 0.5 * l2 * x @ x


def lasso_optimum(F, b, gamma, intercept=False, l2=0.0, weights=None, positive=False):
    """The least objective, by scikit-learn's coordinate descent."""
    weights = np.ones(len(b)) if weights is None else weights
    model = ElasticNet(
        (gamma + l2) / weights.sum(),
        l1_ratio=gamma / (gamma + l2),
        fit_intercept=intercept,
        positive=positive,
        tol=1e-13,
        max_iter=1_000_000,
    ).fit(dense(F), b, sample_weight=weights)
    return lasso_objective(F, b, gamma, model.coef_, model.intercept_, l2, weights)


def assert_solves_lasso(result, F, b, gamma, **model):
    """Score the point itself, and check what the result says of it."""
    assert result.status == "converged"
    l2, weights = model.get("l2", 0.0), model.get("weights", 1.0)
    reached = lasso_objective(F, b, gamma, result.x, result.intercept, l2, weights)
    np.testing.assert_allclose(reached, lasso_optimum(F, b, gamma, **model), rtol=1e-6)
    np.testing.assert_allclose(result.objective, reached, rtol=1e-9)


def qp_objective(H, h, x):
    return 0.5 * x @ (H @ x) + h @ x


def osqp_solution(H, h, lower, upper, constraints=None):
    """The minimiser subject to lower <= constraints @ x <= upper."""
    constraints = sparse.csc_matrix(np.eye(len(h)) if constraints is None else constraints)
    bounds = [np.full(constraints.shape[0], bound, dtype=float) for bound in (lower, upper)]
    solver = osqp.OSQP()
    accuracy = {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iter": 1_000_000}
    solver.setup(sparse.csc_matrix(H), h, constraints, *bounds, verbose=False, **accuracy)
    return solver.solve(raise_error=True).x
