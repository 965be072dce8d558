import numpy as np
import psutil
import pytest
from sklearn.linear_model import lasso_path

from coded_runtime import (
    Cluster,
    ConvergenceWarning,
    InputError,
    WorkersLostError,
    solve_lasso,
    solve_lasso_path,
)
from tests.references import assert_solves_lasso, lasso_problem

F, B, GAMMA = lasso_problem("tall")


def test_agrees_with_scikit_learn_and_ships_once(cluster, monkeypatch):
    shipped, scatter = [], cluster.scatter
    monkeypatch.setattr(cluster, "scatter", lambda *a, **k: shipped.append(1) or scatter(*a, **k))
    # scikit-learn renamed the argument that counts the weights, so its grid is spelt out.
    grid = np.abs(F.T @ B).max() / len(B) * np.geomspace(1, 1e-2, 8)
    alphas, expected, _ = lasso_path(F, B, alphas=grid, tol=1e-13, max_iter=100_000)
    results = solve_lasso_path(F, B, count=8, cluster=cluster, tol=1e-9)
    np.testing.assert_allclose([result.gamma for result in results], alphas * len(B))
    np.testing.assert_allclose([result.x for result in results], expected.T, atol=1e-5)
    assert len(shipped) == 1
    assert [result.setup_seconds > 0 for result in results] == [True] + [False] * 7


@pytest.mark.first_case
@pytest.mark.parametrize("scheme", ["anchored", "mds"])
def test_warm_starts_pay(simulated, scheme):
    options = {"cluster": simulated, "scheme": scheme, "tol": 1e-3}
    warm = solve_lasso_path(F, B, count=30, **options)
    cold = [solve_lasso(F, B, result.gamma, **options) for result in warm]
    assert sum(r.iterations for r in warm) < sum(r.iterations for r in cold)


def test_results_come_in_the_order_given(simulated):
    gammas = GAMMA * np.array([1, 4, 0.5, 4])
    model = {"intercept": True, "l2": 0.1}
    results = solve_lasso_path(F, B, alphas=gammas / len(B), cluster=simulated, **model)
    for gamma, result in zip(gammas, results, strict=True):
        assert_solves_lasso(result, F, B, gamma, **model)


def test_each_short_solve_warns(simulated):
    with pytest.warns(ConvergenceWarning) as caught:
        solve_lasso_path(F, B, [GAMMA, GAMMA / 2], cluster=simulated, max_iter=1, algorithm="fista")
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_lost_workers_raise_with_the_solves_so_far():
    with Cluster.local(2, replace=False, wait_timeout=0.2) as cluster:
        victims = [psutil.Process(cluster.pids[0])]

        def kill(progress):
            while victims:
                victims.pop().kill()

        with pytest.raises(WorkersLostError) as caught:
            solve_lasso_path(F, B, [1e9, GAMMA], cluster=cluster, scheme="uncoded", callback=kill)
    assert [result.status for result in caught.value.results] == ["converged", "workers_lost"]
    assert len(caught.value.missing) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gammas": [1, -1]}, "gammas must not be negative"),
        ({"gammas": []}, "gammas must be a number or a vector"),
        ({"gammas": [1], "alphas": [1]}, "either gammas or alphas"),
        ({"count": 0}, "count"),
        ({"ratio": 0}, "ratio"),
    ],
)
def test_bad_paths(simulated, options, message):
    with pytest.raises(InputError, match=message):
        solve_lasso_path(F, B, cluster=simulated, **options)
