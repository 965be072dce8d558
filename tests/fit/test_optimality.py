import numpy as np
import pytest
from scipy import sparse

from coded_runtime import Simulator, prox, solve_lasso, solve_qp
from coded_runtime.fit.optimality import DUALITY_GAP, Certifier
from coded_runtime.fit.problems.regression import LeastSquares
from tests.references import (
    SHAPES,
    lasso_optimum,
    lasso_problem,
    osqp_solution,
    qp_objective,
    qp_problem,
)


def assert_gaps_bound_the_error(result, optimum):
    assert result.criterion == DUALITY_GAP
    assert result.history[0].objective > optimum + 1e-3 * abs(optimum)
    for check in result.history:
        if np.isfinite(check.gap):
            assert check.objective - optimum <= check.gap * abs(check.objective) + 1e-10


@pytest.mark.grid
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("algorithm", ["fista", "admm"])
@pytest.mark.parametrize(("l2", "positive"), [(0, False), (0, True), (0.5, False), (0.5, True)])
def test_every_gap_of_a_lasso_bounds_its_error(shape, form, algorithm, l2, positive):
    F, b, gamma = lasso_problem(shape, seed=2)
    model = {"intercept": True, "l2": l2}
    options = {"lower": 0 if positive else None, "algorithm": algorithm}
    result = solve_lasso(form(F), b, gamma, cluster=Simulator(4), **model, **options)
    assert_gaps_bound_the_error(result, lasso_optimum(F, b, gamma, positive=positive, **model))


@pytest.mark.grid
@pytest.mark.parametrize("rank", [10, 30])
@pytest.mark.parametrize("algorithm", ["fista", "admm"])
@pytest.mark.parametrize("simplex", [False, True])
def test_every_gap_of_a_programme_bounds_its_error(rank, algorithm, simplex):
    H, h = qp_problem(rank=rank)
    if simplex:
        rows = np.vstack([np.ones(30), np.eye(30)])
        g, best = {"simplex": True}, osqp_solution(H, h, np.eye(31)[0], 1, rows)
    else:
        g, best = {"lower": -0.1, "upper": 0.2}, osqp_solution(H, h, -0.1, 0.2)
    result = solve_qp(H, h, cluster=Simulator(4), algorithm=algorithm, **g)
    assert_gaps_bound_the_error(result, qp_objective(H, h, best))


def test_the_gap_is_the_textbook_one():
    F, b, gamma = lasso_problem()
    problem = LeastSquares(F, b)
    certify = Certifier(problem, prox.L1(gamma), np.linalg.norm(F, 2) ** 2, 1e-6)
    for x in np.random.default_rng(0).standard_normal((10, F.shape[1])) / 10:
        r = b - F @ x
        theta = r * min(1, gamma / np.abs(F.T @ r).max())
        primal, dual = r @ r / 2 + gamma * np.abs(x).sum(), theta @ b - theta @ theta / 2
        assert certify(x, problem.evaluate(x)).gap == pytest.approx((primal - dual) / primal)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [False, True])
def test_column_lengths_are_those_of_the_weighted_centred_matrix(form, intercept):
    F, b, _ = lasso_problem()
    F[:, 0] += 1e8
    weights = np.random.default_rng(0).random(len(b))
    centred = F - intercept * np.average(F, axis=0, weights=weights)
    diagonal = LeastSquares(form(F), b, intercept, weights).diagonal
    np.testing.assert_allclose(diagonal, weights @ centred**2, rtol=1e-6)
