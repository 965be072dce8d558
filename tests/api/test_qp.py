import numpy as np
import pytest
from scipy import sparse

from coded_runtime import ConvergenceWarning, InputError, solve_qp
from tests.references import lasso_optimum, lasso_problem, osqp_solution, qp_objective, qp_problem
from tests.soak import soak_except

algorithms = pytest.mark.parametrize("algorithm", ["auto", "metric", "fista", "ista", "admm"])
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def chain(size):
    """Semidefinite but not diagonally dominant; constants are in its null space."""
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    return (second.T @ second).tocsr()


@pytest.mark.parametrize("algorithm", soak_except(["fista", "admm"], ["admm"]))
def test_dual1(live, shared_data, algorithm):
    H, h = (
        np.loadtxt(shared_data / f"dual1_{name}.csv", delimiter=",")
        for name in ("quadratic", "linear")
    )
    result = solve_qp(H, h, simplex=True, cluster=live, algorithm=algorithm)
    assert result.converged
    assert qp_objective(H, h, result.x) == pytest.approx(0.035012966, abs=1e-9)
    assert (result.x.sum(), result.x.min()) == (pytest.approx(1), 0)


def assert_agrees_with_osqp(form, rank, upper, **options):
    H, h = qp_problem(rank=rank, spectrum="power:0.5")
    lower = -np.linspace(0, 0.1, len(h))
    if upper < np.inf:  # partly outside the range of H
        h = h + 0.01 * np.cos(np.arange(len(h)))
    result = solve_qp(form(H), h, lower=lower, upper=upper, redundancy=3, **options)
    best = qp_objective(H, h, osqp_solution(H, h, lower, upper))
    assert result.converged
    assert ((lower <= result.x) & (result.x <= upper)).all()
    assert qp_objective(H, h, result.x) == pytest.approx(best, rel=1e-6)
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.grid
@algorithms
@forms
@pytest.mark.parametrize(("rank", "upper"), [(30, 0.2), (12, 0.2), (30, np.inf)])
@pytest.mark.parametrize(
    ("scheme", "transpose"), [("anchored", "workers"), ("sequential", "master")]
)
def test_boxes_agree_with_osqp(simulated, algorithm, form, rank, upper, scheme, transpose):
    options = {"algorithm": algorithm}
    options |= {} if algorithm in ("auto", "metric") else {"scheme": scheme, "transpose": transpose}
    assert_agrees_with_osqp(form, rank, upper, cluster=simulated, **options)


@pytest.mark.grid
@algorithms
@forms
def test_boxes_agree_with_osqp_on_live_workers(live, algorithm, form):
    assert_agrees_with_osqp(form, 30, 0.2, cluster=live, algorithm=algorithm)


@algorithms
def test_a_lasso_as_a_quadratic_programme(simulated, algorithm):
    F, b, gamma = lasso_problem()
    result = solve_qp(F.T @ F, -F.T @ b, l1=gamma, cluster=simulated, algorithm=algorithm)
    assert result.objective + b @ b / 2 == pytest.approx(lasso_optimum(F, b, gamma), rel=1e-6)


@pytest.mark.grid
@algorithms
@forms
@pytest.mark.parametrize(
    ("g", "expected"),
    [
        ({"lower": -1, "upper": 2}, [-1, 2, 2]),
        ({"simplex": True}, [0, 1, 0]),
        ({"ball": 3}, [-1, 2, 2]),
        ({"ball": 3, "ball_norm": 1}, [0, 3, 0]),
        ({"l1": 3}, [0, 0, 0]),
        ({"l2": 2}, [-0.5, 1, 1]),
        ({"group_l2": 4, "groups": [0, 0, 0]}, [0, 0, 0]),
    ],
)
def test_a_zero_hessian_is_a_linear_programme(simulated, algorithm, form, g, expected):
    h = [1, -2, -1] if "simplex" in g or "ball_norm" in g else [1, -2, -2]
    options = {"cluster": simulated, "algorithm": algorithm, "tol": 1e-12}
    result = solve_qp(form(np.zeros((3, 3))), h, **g, **options)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@algorithms
def test_an_optimum_of_value_zero_is_recognised(simulated, algorithm):
    H = np.array([[1.0, -1], [-1, 1]])
    result = solve_qp(
        H, [0, 0], simplex=True, x0=[0.9, 0.1], cluster=simulated, algorithm=algorithm
    )
    np.testing.assert_allclose(result.x, 0.5)


@forms
def test_an_asymmetric_hessian_is_refused(simulated, form):
    H, h = qp_problem()
    H[3, 7] += 1e-6
    with pytest.raises(InputError, match=r"not symmetric: H\[3, 7\]"):
        solve_qp(form(H), h, cluster=simulated)


@forms
@pytest.mark.parametrize(
    "H",
    [
        [[-1.0]],
        [[0.0, 1], [1, 0]],
        [[1.0, 2], [2, 1]],
        -np.eye(3),
        np.diag([1, 1, -1e-6]),
        qp_problem(rank=12)[0] - 1e-6 * np.eye(30),
    ],
)
def test_an_indefinite_hessian_is_refused(simulated, form, H):
    with pytest.raises(InputError, match="not positive semidefinite"):
        solve_qp(form(H), np.zeros(len(H)), lower=-1, upper=1, cluster=simulated)


@pytest.mark.parametrize("defect", ["shift", "entry", "pair"])
def test_a_large_sparse_indefinite_hessian_is_refused(simulated, defect):
    H = (chain(2500) - 0.01 * (defect == "shift") * sparse.eye_array(2500)).tolil()
    if defect == "entry":
        H[900, 900] = -1e-3
    if defect == "pair":
        H[5, 2000] = H[2000, 5] = 7
    with pytest.raises(InputError, match="not positive semidefinite"):
        solve_qp(H, np.zeros(2500), lower=-1, upper=1, cluster=simulated)


def test_a_large_sparse_singular_hessian_is_solved(simulated):
    H, h = chain(2500), np.random.default_rng(0).standard_normal(2500)
    result = solve_qp(H, h, l2=1, cluster=simulated, scheme="mds")
    best = sparse.linalg.spsolve((H + sparse.eye_array(2500)).tocsc(), -h)
    assert result.objective == pytest.approx(h @ best / 2, rel=1e-6)


@forms
@pytest.mark.parametrize("defect", ["asymmetry", "eigenvalue", "float32"])
def test_defects_of_rounding_pass(simulated, form, defect):
    H, h = qp_problem(rank=12)
    given = {
        "asymmetry": H + 1e-14 * np.tri(30),
        "eigenvalue": H - 1e-13 * np.eye(30),
        "float32": H.astype(np.float32),
    }[defect]
    result = solve_qp(form(given), h, lower=-0.1, upper=0.1, cluster=simulated)
    best = qp_objective(H, h, osqp_solution(H, h, -0.1, 0.1))
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-5))


def tilted(seed=0):
    """H d = 0 and h'd = -|d|_1 for a positive d."""
    rng = np.random.default_rng(seed)
    d = rng.random(12) + 0.5
    A = rng.standard_normal((30, 12)) @ (np.eye(12) - np.outer(d, d) / (d @ d))
    return A.T @ A, A.T @ rng.standard_normal(30) - 1


@pytest.mark.grid
@algorithms
@pytest.mark.parametrize(
    ("scheme", "form"),
    [("anchored", np.asarray), ("anchored", sparse.csr_array), ("sequential", np.asarray)],
)
@pytest.mark.parametrize(
    "g", [{}, {"l1": 0.5}, {"lower": -1}, {"group_l2": 0.5, "groups": np.arange(12) // 3}], ids=str
)
def test_an_unbounded_problem_is_reported(simulated, algorithm, form, scheme, g):
    H, h = tilted()
    options = {"algorithm": algorithm, "redundancy": 3, "max_iter": 5000}
    options |= {} if algorithm in ("auto", "metric") else {"scheme": scheme}
    with pytest.warns(ConvergenceWarning, match="unbounded below"):
        result = solve_qp(form(H), h, cluster=simulated, **g, **options)
    assert result.status == "unbounded"
    assert np.isfinite(result.x).all()


@pytest.mark.grid
@algorithms
@pytest.mark.parametrize("g", [{}, {"l1": 0.5}, {"lower": [0, 0, -np.inf], "upper": [1, 1, 5]}])
def test_unbounded_along_an_axis_on_live_workers(live, algorithm, g):
    with pytest.warns(ConvergenceWarning, match="unbounded below"):
        solve_qp(np.diag([2.0, 1, 0]), [-1, 1, 1], cluster=live, algorithm=algorithm, **g)


@pytest.mark.grid
@algorithms
@pytest.mark.parametrize("g", [{"l1": 1.5}, {"upper": 3}, {"l2": 0.1}], ids=str)
def test_a_penalty_or_bound_can_hold_the_same_problem(simulated, algorithm, g):
    assert solve_qp(*tilted(), cluster=simulated, algorithm=algorithm, **g).converged


@pytest.mark.grid
@algorithms
@forms
@pytest.mark.filterwarnings("ignore::coded_runtime.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("curvatures", "h", "rotate"),
    [
        ([1, 1e-3, 1e-6], [1, 1, 1], True),
        ([1, 1, 1e-10], [1, 1, 1], True),
        ([1, 1, 1e-14], [1, 1, 1], False),
        ([1e16, 1, 1], [1e8, 1, 1], False),
        ([1e16, 1, 1], [0, 1, 1], False),
    ],
)
def test_ill_conditioned_is_neither_unbounded_nor_solved_early(
    simulated, algorithm, form, curvatures, h, rotate
):
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0] if rotate else np.eye(3)
    H = Q @ np.diag(curvatures) @ Q.T
    result = solve_qp(form(H), Q @ h, cluster=simulated, algorithm=algorithm, max_iter=300)
    assert result.status in ("converged", "max_iter")
    if result.converged:
        assert result.objective == pytest.approx(-0.5 * sum(np.square(h) / curvatures), rel=1e-5)


class Shrink:
    """An l1 norm that writes over its argument."""

    def __init__(self, weight):
        self.weight = weight

    def prox(self, v, step):
        v -= np.clip(v, -step * self.weight, step * self.weight)
        return v

    def value(self, x):
        return self.weight * np.abs(x, out=x).sum()


class SumsToOne:
    """An indicator that answers with a bool."""

    def prox(self, v, step):
        return v - (v.sum() - 1) / len(v)

    def __call__(self, x):
        return x.sum() == 1


@pytest.mark.grid
@algorithms
def test_a_users_penalty(cluster, algorithm):
    F, b, gamma = lasso_problem("tall")
    result = solve_qp(F.T @ F, -F.T @ b, prox=Shrink(gamma), cluster=cluster, algorithm=algorithm)
    assert result.criterion == "relative optimality residual"
    assert result.objective + b @ b / 2 == pytest.approx(lasso_optimum(F, b, gamma), rel=1e-6)


@algorithms
def test_a_users_constraint(simulated, algorithm):
    H, h = tilted()
    result = solve_qp(H, h, prox=SumsToOne(), cluster=simulated, algorithm=algorithm, tol=1e-9)
    kkt = np.block([[H, np.ones((12, 1))], [np.ones(12), 0]])
    np.testing.assert_allclose(result.x, np.linalg.solve(kkt, np.append(-h, 1))[:12], atol=1e-7)


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("prox", lambda v, step: v[1:], "result of prox has 29 entries"),
        ("prox", lambda v, step: v * np.nan, "result of prox holds NaN"),
        ("prox", None, "must be an object with prox"),
        ("value", lambda x: np.nan, "value is nan"),
        ("value", lambda x: None, "value is None"),
        ("value", np.abs, "value must be one number"),
    ],
)
def test_a_broken_prox_object_is_named(simulated, method, broken, message):
    g = Shrink(0.1)
    setattr(g, method, broken)
    with pytest.raises(InputError, match=message):
        solve_qp(*qp_problem(), prox=g, cluster=simulated)
