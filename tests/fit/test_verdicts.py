"""No verdict depends on where the origin is, or on a variable's units."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from coded_runtime import (
    ConvergenceWarning,
    InputError,
    Simulator,
    solve_lasso,
    solve_lasso_path,
    solve_qp,
)
from coded_runtime.sklearn import CodedLasso
from tests import generated
from tests.references import lasso_objective, lasso_optimum, lasso_problem, qp_objective
from tests.soak import examples

FEW_ROUNDS = ("working-set", "metric")
algorithms = pytest.mark.parametrize("algorithm", [*FEW_ROUNDS, "fista", "ista", "admm"])
forms = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
seeds = st.integers(0, 10**6)


def solve(H, h, algorithm, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve_qp(H, h, cluster=Simulator(4, delay="exp:1"), algorithm=algorithm, **options)


@algorithms
@pytest.mark.parametrize("centre", [1e4, 1e8])
def test_a_box_far_from_the_origin(algorithm, centre):
    result = solve([[1]], [-centre], algorithm, lower=centre - 1, upper=centre + 1)
    assert result.converged
    assert result.x == pytest.approx([centre], abs=1e-5)


@algorithms
def test_a_long_way_in_one_variable_hides_no_error_in_another(algorithm):
    H, best = np.diag([1, 0.01]), np.array([1e6, 1e4])
    result = solve(H, -H @ best, algorithm, lower=[-np.inf, 9999], upper=[np.inf, 10001])
    assert result.converged
    assert result.x[1] == pytest.approx(1e4, abs=3e-3)


@algorithms
@forms
@pytest.mark.parametrize(
    "H",
    [
        np.diag([1e10, -1]),
        np.diag([2e5, -1]).astype(np.float32),
        np.array([[1e20, 2e10], [2e10, 1]]),
    ],
)
def test_a_variable_of_small_scale_can_make_it_not_convex(algorithm, form, H):
    with pytest.raises(InputError, match="not convex"):
        solve(form(H), [0, 0], algorithm, lower=-1, upper=1)


@algorithms
@pytest.mark.parametrize(
    ("H", "h", "upper", "best"),
    [
        ([[0]], [-1], 1e10, [1e10]),
        (np.zeros((3, 3)), [-1, -1e-3, 2], [1e10, 1e15, 1], [1e10, 1e15, 0]),
        (np.diag([1, 1e-14]), [-1, -1], 1e10, [1, 1e10]),
        (np.diag([1, 1e-9]), [-1, -1], np.inf, [1, 1e9]),
        ([[1, -1], [-1, 1]], [-1, -1], 1e10, [1e10, 1e10]),
    ],
)
def test_nearly_flat_directions_are_crossed_quickly(algorithm, H, h, upper, best):
    result = solve(H, h, algorithm, lower=0, upper=upper, max_iter=1000)
    assert result.converged
    assert result.x[np.argmax(best)] == pytest.approx(max(best), rel=1e-5)
    assert result.objective == pytest.approx(qp_objective(np.array(H), np.array(h), np.array(best)))


@algorithms
@pytest.mark.parametrize("huge", [1e20, 1e30])
def test_a_huge_bound_is_none(algorithm, huge):
    assert solve([[0]], [-1], algorithm, lower=0, upper=huge).status == "unbounded"
    result = solve([[2]], [-1], algorithm, lower=-huge, upper=huge)
    assert (result.status, result.x[0]) == ("converged", pytest.approx(0.5, rel=1e-5))


@algorithms
def test_a_paths_weights_start_where_a_bounded_model_leaves_zero(algorithm):
    path = solve_lasso_path(
        np.eye(2), [1, -500], lower=0, cluster=Simulator(4), algorithm=algorithm
    )
    assert [path[0].gamma, path[-1].gamma] == pytest.approx([1, 0.01])
    if algorithm in FEW_ROUNDS:
        np.testing.assert_allclose([r.x[0] for r in path], [1 - r.gamma for r in path], atol=1e-9)
    assert sum(result.x.any() for result in path) == 19


@algorithms
def test_a_warm_start_forgets_a_column_that_became_constant(algorithm):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, 3))
    y = X @ [1, 2, 3] + rng.standard_normal(50)
    model = CodedLasso(1e-6, warm_start=True, cluster=Simulator(4), algorithm=algorithm).fit(X, y)
    X[:, 1] = 7
    assert model.fit(X, y).coef_[1] == 0


def transformed(H, h, g, units, origin):
    """The same programme in z = units * (x + origin)."""
    moved = {name: units * (g[name] + origin) for name in ("lower", "upper") if name in g}
    if "l1" in g:
        moved["l1"] = g["l1"] / units
    if "equal" in g:
        A, c = g["equal"]
        moved["equal"] = (A / units, c + A @ origin)
    return H / np.outer(units, units), (h - H @ origin) / units, moved


@algorithms
@given(
    seed=seeds, kind=st.sampled_from(["box", "positive", "capped"]), far=st.sampled_from([1e2, 1e5])
)
@settings(max_examples=examples(8))
def test_shifting_the_origin_changes_no_verdict(algorithm, seed, kind, far):
    H, h, g = generated.programme(kind, seed, size=8)
    H += 0.05 * np.eye(8)
    origin = far * (1 + np.random.default_rng(seed).random(8))
    moved_H, moved_h, moved = transformed(H, h, g, np.ones(8), origin)
    result = solve(moved_H, moved_h, algorithm, **moved)
    assert result.converged
    x = result.x - origin
    assert x @ H @ x / 2 + h @ x == pytest.approx(generated.optimum(H, h, g), rel=1e-5, abs=1e-8)


@algorithms
@given(seed=seeds, kind=st.sampled_from(["none", "l1", "box", "positive", "capped", "equalities"]))
@settings(max_examples=examples(12))
def test_changing_units_changes_no_verdict(algorithm, seed, kind):
    """The first-order algorithms use one step for all variables, so they may run out of steps."""
    H, h, g = generated.programme(kind, seed, size=8)
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 8)
    moved_H, moved_h, moved = transformed(H, h, g, units, np.zeros(8))
    result = solve(moved_H, moved_h, algorithm, max_iter=60, **moved)
    assert result.converged or (result.status == "max_iter" and algorithm not in FEW_ROUNDS)
    if result.converged:
        assert result.objective == pytest.approx(generated.optimum(H, h, g), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("algorithm", FEW_ROUNDS)
@given(seed=seeds, far=st.sampled_from([0, 1e3]))
@settings(max_examples=examples(15))
def test_an_unbounded_programme_stays_so(algorithm, seed, far):
    rng = np.random.default_rng(seed)
    ray = rng.random(8) + 0.5
    A = rng.standard_normal((20, 8)) @ (np.eye(8) - np.outer(ray, ray) / (ray @ ray))
    H, h, g = A.T @ A, A.T @ rng.standard_normal(20) - 1, {"lower": 0} if seed % 2 else {}
    *moved, bounds = transformed(H, h, g, 10 ** rng.uniform(-6, 6, 8), far * rng.random(8))
    assert solve(*moved, algorithm, max_iter=100, **bounds).status == "unbounded"


@given(
    seed=seeds,
    least=st.sampled_from([-1e-3, -1e-6, 0, 1e-6]),
    form=st.sampled_from([np.asarray, sparse.csr_array]),
)
@settings(max_examples=examples(40))
def test_convexity_does_not_depend_on_units(seed, least, form):
    rng = np.random.default_rng(seed)
    Q, units = np.linalg.qr(rng.standard_normal((6, 6)))[0], 10 ** rng.uniform(-12, 12, 6)
    H = (Q * [1, 1, 1, 1, 1, least]) @ Q.T * np.outer(units, units)
    for algorithm in ("metric", "fista"):
        if least < 0:
            with pytest.raises(InputError, match="not convex"):
                solve(form(H), np.zeros(6), algorithm)
        else:
            assert solve(form(H), np.zeros(6), algorithm).converged


@pytest.mark.parametrize("algorithm", FEW_ROUNDS)
@given(seed=seeds, form=st.sampled_from([np.asarray, sparse.csr_array]))
@settings(max_examples=examples(10))
def test_a_lasso_in_other_units_and_about_other_means(algorithm, seed, form):
    F, b, gamma = lasso_problem("wide", seed)
    F, rng = np.tile(F, 3), np.random.default_rng(seed)
    units, means = 10 ** rng.uniform(-9, 9, F.shape[1]), rng.choice([0, 1e6], F.shape[1])
    options = {"intercept": True, "cluster": Simulator(4, delay="exp:1"), "algorithm": algorithm}
    result = solve_lasso(form((F + means) * units), b + 1e6, gamma * units, **options)
    x = result.x * units
    reached = lasso_objective(F, b, gamma, x, np.mean(b - F @ x))
    assert result.converged
    assert reached == pytest.approx(lasso_optimum(F, b, gamma, intercept=True), rel=1e-6)
