import numpy as np
import pytest
from scipy import optimize, sparse

from coded_runtime import InputError, Simulator, solve_lasso, solve_qp
from tests import generated
from tests.references import lasso_problem, qp_problem

algorithms = pytest.mark.parametrize("algorithm", ["working-set", "metric", "fista", "admm"])


@pytest.mark.first_case
@algorithms
@pytest.mark.parametrize("kind", ["capped", "equalities"])
def test_every_iterate_is_feasible_and_the_last_is_optimal(live, algorithm, kind):
    H, h, g = generated.programme(kind, 1, size=24)
    seen = []
    result = solve_qp(H, h, cluster=live, algorithm=algorithm, callback=seen.append, **g)
    values = [generated.objective(H, h, g, progress.x) for progress in seen]
    assert min(values) == pytest.approx(generated.optimum(H, h, g), rel=1e-6)
    assert result.criterion == "relative duality gap"


@algorithms
def test_without_bounds_it_solves_the_optimality_system(algorithm):
    H, h = qp_problem(spectrum="power:0.5")
    A, c = np.random.default_rng(0).standard_normal((3, 30)), np.ones(3)
    repeated = (sparse.csr_array(np.vstack([A, A[0] + A[1], 0 * A[0]])), [*c, 2, 0])
    result = solve_qp(H, h, equal=repeated, cluster=Simulator(4), algorithm=algorithm, tol=1e-9)
    expected = np.linalg.solve(np.block([[H, A.T], [A, np.zeros((3, 3))]]), np.append(-h, c))
    np.testing.assert_allclose(result.x, expected[:30], atol=1e-6)


@pytest.mark.parametrize("algorithm", ["working-set", "metric"])
def test_a_linear_programme_with_many_rows(algorithm):
    rng = np.random.default_rng(0)
    A, h = rng.standard_normal((40, 160)), rng.standard_normal(160)
    c = A @ rng.random(160)
    options = {"cluster": Simulator(4), "algorithm": algorithm}
    result = solve_qp(np.zeros((160, 160)), h, lower=0, upper=1, equal=(A, c), **options)
    assert result.objective == pytest.approx(optimize.linprog(h, A_eq=A, b_eq=c, bounds=(0, 1)).fun)


def test_a_working_set_takes_both_sides_of_an_equality():
    """The smaller class pulls hardest, and could fill a whole set that then cannot move."""
    y = np.repeat([1.0, -1.0], [1500, 4500])
    result = solve_qp(
        sparse.eye_array(6000), -np.ones(6000), lower=0, equal=(y, 0), cluster=Simulator(4)
    )
    np.testing.assert_allclose(result.x, 1 + y / 2)


def test_a_portfolio_with_a_required_return():
    H, _, _ = generated.programme("simplex", 2, size=40)
    returns = np.linspace(0, 1, 40)
    result = solve_qp(H, np.zeros(40), simplex=True, equal=(returns, 0.8), cluster=Simulator(4))
    g = {"lower": 0, "equal": (np.vstack([returns, np.ones(40)]), [0.8, 1])}
    best = generated.optimum(H, np.zeros(40), g)
    assert generated.objective(H, np.zeros(40), g, result.x) == pytest.approx(best, rel=1e-6)


def test_a_lasso_whose_weights_sum_to_zero():
    F, b, gamma = lasso_problem()
    g = {"l1": gamma, "equal": (np.ones(F.shape[1]), 0)}
    result = solve_lasso(F, b, gamma, equal=g["equal"], cluster=Simulator(4))
    assert result.objective == pytest.approx(generated.optimum(F.T @ F, -F.T @ b, g) + b @ b / 2)


@algorithms
def test_a_feasible_set_of_one_point(algorithm):
    options = {"cluster": Simulator(4), "algorithm": algorithm}
    result = solve_qp(np.eye(4), [1, 2, 3, 4], lower=0, upper=0.25, equal=([1] * 4, 1), **options)
    np.testing.assert_allclose(result.x, 0.25)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"equal": np.ones(3)}, "must be a pair"),
        ({"equal": ([1, 1], 1)}, "2 columns, but x has 3"),
        ({"equal": ([1, 1, 1], [1, 2])}, "c has 2 entries, but A has 1 rows"),
        ({"equal": ([1, np.nan, 1], 1)}, "NaN"),
        ({"equal": ([[1, 1, 1], [2, 2, 2]], [1, 3])}, "contradict each other"),
        ({"equal": ([0, 0, 0], 1)}, "contradict each other"),
        ({"equal": ([1, 1, 1], 1), "upper": 0.3}, "no x satisfies"),
        ({"equal": ([1, 1, 1], 1), "ball": 2}, "no other g"),
    ],
)
def test_bad_equalities(options, cause):
    with pytest.raises(InputError, match=cause):
        solve_qp(np.eye(3), np.ones(3), cluster=Simulator(4), **options)
