import itertools
import logging

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear

from coded_runtime import ConvergenceWarning, Simulator, SolveInterrupted, solve_lasso
from tests.references import SHAPES, assert_solves_lasso, lasso_objective, lasso_problem
from tests.soak import soak_except

SCHEMES = ("auto", "anchored", "sequential", "mds", "uncoded")
ALGORITHMS = ("fista", "ista", "admm")
LAYOUTS = list(itertools.product(("master", "workers"), (np.asarray, sparse.csr_array)))


@pytest.mark.parametrize("shape", soak_except(SHAPES, ["tall"]))
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_agrees_with_scikit_learn(simulated, shape, scheme, algorithm):
    turn = SHAPES.index(shape) + SCHEMES.index(scheme) + ALGORITHMS.index(algorithm)
    transpose, form = LAYOUTS[turn % 4]
    F, b, gamma = lasso_problem(shape)
    options = {"scheme": scheme, "algorithm": algorithm, "transpose": transpose}
    result = solve_lasso(form(F), b, gamma, cluster=simulated, redundancy=3, **options)
    assert_solves_lasso(result, F, b, gamma)
    assert (result.algorithm, result.transpose) == (algorithm, transpose)
    assert scheme in ("auto", result.scheme)
    assert 1 <= result.redundancy <= 3


@pytest.mark.grid
@pytest.mark.parametrize(("turn", "scheme"), list(enumerate(SCHEMES)))
@pytest.mark.parametrize(("layout", "shape"), list(enumerate(SHAPES)))
def test_agrees_with_scikit_learn_on_live_workers(live, turn, scheme, layout, shape):
    F, b, gamma = lasso_problem(shape, seed=1)
    transpose, form = LAYOUTS[(layout + turn) % 4]
    algorithm = {"tall": "ista", "deficient": "admm", "wide": "fista"}[shape]
    options = {"scheme": scheme, "algorithm": algorithm, "transpose": transpose}
    result = solve_lasso(form(F), b, gamma, cluster=live, intercept=True, redundancy=3, **options)
    assert_solves_lasso(result, F, b, gamma, intercept=True)


def test_starts_its_own_pool_and_prints_nothing(capfd, caplog):
    F, b, gamma = lasso_problem()
    with caplog.at_level(logging.INFO, "coded_runtime"):
        result = solve_lasso(F, b, alpha=gamma / len(b), workers=2)
    assert_solves_lasso(result, F, b, gamma)
    assert (len(result.config), result.gamma) == (2, pytest.approx(gamma))
    assert result.explanation[0] in caplog.text
    assert capfd.readouterr() == ("", "")


@pytest.mark.grid
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("transpose", "form"), LAYOUTS)
@pytest.mark.parametrize("positive", [False, True])
def test_weighted_elastic_net_with_intercept(simulated, shape, transpose, form, positive):
    F, b, gamma = lasso_problem(shape)
    weights = np.random.default_rng(0).integers(0, 4, len(b)) / 2
    model = {"intercept": True, "l2": 0.3}
    options = {"lower": 0 if positive else None, "sample_weight": weights, "transpose": transpose}
    result = solve_lasso(form(F), b + 7, gamma, cluster=simulated, **model, **options)
    assert_solves_lasso(result, F, b + 7, gamma, weights=weights, positive=positive, **model)


@pytest.mark.parametrize("free", [0, 2])
def test_a_weight_for_each_column(simulated, free):
    F, b, gamma = lasso_problem("tall")
    gammas = gamma * np.linspace(0.5, 2, F.shape[1])
    gammas[:free] = 0
    result = solve_lasso(F, b, gammas, cluster=simulated, tol=1e-10)
    pull, used = F.T @ (b - F @ result.x), result.x != 0
    assert result.gamma is None
    np.testing.assert_allclose(pull[used], (gammas * np.sign(result.x))[used], atol=1e-6)
    assert (np.abs(pull[~used]) <= gammas[~used]).all()


@pytest.mark.parametrize("upper", [0.2, np.inf])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_bounded_least_squares(simulated, upper, algorithm):
    F, b, _ = lasso_problem("tall")
    result = solve_lasso(F, b, 0, lower=0, upper=upper, cluster=simulated, algorithm=algorithm)
    assert result.objective == pytest.approx(lsq_linear(F, b, (0, upper), "bvls").cost, rel=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_start_at_the_optimum_needs_no_iteration(simulated, algorithm):
    F, b, gamma = lasso_problem()
    best = solve_lasso(F, b, gamma, cluster=simulated, tol=1e-10)
    again = solve_lasso(F, b, gamma, cluster=simulated, x0=best.x, algorithm=algorithm)
    assert (again.status, again.iterations) == ("converged", 0)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_iteration_limit_is_kept_and_reported(simulated, scheme, algorithm):
    F, b, gamma = lasso_problem()
    seen = []
    options = {"scheme": scheme, "algorithm": algorithm, "callback": seen.append}
    with pytest.warns(ConvergenceWarning, match="not converged after 3 iterations") as caught:
        result = solve_lasso(F, b, gamma, cluster=simulated, max_iter=3, **options)
    assert caught[0].filename == __file__
    assert [progress.iteration for progress in seen] == [1, 2, 3]
    assert result.status == "max_iter"
    assert result.objective == pytest.approx(lasso_objective(F, b, gamma, result.x))


@pytest.mark.parametrize(("algorithm", "count"), [("fista", 10), ("working-set", 1), ("metric", 1)])
def test_ctrl_c_keeps_the_best_iterate_and_a_checkpoint_resumes(
    cluster, tmp_path, algorithm, count
):
    F, b, gamma = lasso_problem()
    options = {"cluster": cluster, "checkpoint": tmp_path / "run.ckpt", "algorithm": algorithm}

    def interrupt(progress):
        if progress.iteration == count:
            raise KeyboardInterrupt

    with pytest.raises(SolveInterrupted) as caught:
        solve_lasso(F, b, gamma, callback=interrupt, **options)
    stopped = caught.value.result
    assert (stopped.status, stopped.iterations) == ("interrupted", count)
    assert stopped.objective == pytest.approx(lasso_objective(F, b, gamma, stopped.x))
    with pytest.raises(ValueError, match="problem"):
        solve_lasso(F, b, 2 * gamma, resume=True, **options)
    resumed = solve_lasso(F, b, gamma, resume=True, **options)
    assert resumed.history[0].iteration == count
    assert_solves_lasso(resumed, F, b, gamma)


def test_the_same_seed_gives_the_same_run():
    F, b, gamma = lasso_problem()
    first, second, other = (
        solve_lasso(F, b, gamma, cluster=Simulator(8, delay="exp:0.005", seed=seed))
        for seed in (3, 3, 4)
    )
    np.testing.assert_array_equal(first.x, second.x)
    assert first.solve_seconds == second.solve_seconds != other.solve_seconds
