import numpy as np
import pytest
from scipy import sparse

from coded_runtime import InputError, Simulator, solve_lasso, solve_qp
from coded_runtime.bench.problems import generate_lasso
from tests.references import assert_solves_lasso, lasso_objective, lasso_optimum, qp_problem

F, B, GAMMA = generate_lasso(38, 500, "geometric:0.7", share=0.1)
U, VALUES, VT = np.linalg.svd(F, full_matrices=False)


@pytest.fixture(params=["simulated", "live"])
def four(request):
    return (
        Simulator(4, delay="exp:1")
        if request.param == "simulated"
        else request.getfixturevalue("live")
    )


def truncated(rank):
    return (U[:, :rank] * VALUES[:rank]) @ VT[:rank]


def test_example_1_reaches_the_optimum(four):
    result = solve_lasso(F, B, GAMMA, cluster=four, config=(0, 0, 6, 32), schedule="6:200,38")
    assert_solves_lasso(result, F, B, GAMMA)
    assert (result.scheme, result.rounds.keys(), result.rounds[3]) == ("sequential", {3, 4}, 200)
    assert [(switch.iteration, switch.rank) for switch in result.switches] == [(200, 38)]
    assert result.redundancy == pytest.approx(40 / 38)


def test_example_2_solves_the_truncated_problem_and_says_so(four):
    result = solve_lasso(F, B, GAMMA, cluster=four, config=(5, 10, 0, 0), schedule="5:100,15")
    assert (result.status, result.converged) == ("approximate", False)
    assert "approximate, since the schedule ends at rank 15" in result.message
    assert (result.rounds.keys(), result.rounds[1]) == ({1, 2}, 100)
    assert result.objective == pytest.approx(lasso_objective(F, B, GAMMA, result.x))
    reached = lasso_objective(truncated(15), B, GAMMA, result.x)
    assert reached == pytest.approx(lasso_optimum(truncated(15), B, GAMMA), rel=1e-6)


@pytest.mark.parametrize("transpose", ["master", "workers"])
def test_ista_follows_algorithm_1_with_ranks_inside_layers(four, transpose):
    seen = []
    options = {"config": (0, 6, 0, 32), "schedule": [(3, 4), (6, 3), (9, 5)], "algorithm": "ista"}
    solve_lasso(F, B, GAMMA, cluster=four, callback=seen.append, transpose=transpose, **options)
    x, step = np.zeros(500), 1 / VALUES[0] ** 2
    assert [progress.replies for progress in seen] == [2] * 7 + [4] * 5
    for progress, rank in zip(seen, [3] * 4 + [6] * 3 + [9] * 5, strict=True):
        v = x - step * truncated(rank).T @ (truncated(rank) @ x - B)
        x = np.sign(v) * np.maximum(np.abs(v) - step * GAMMA, 0)
        np.testing.assert_allclose(progress.x, x, atol=1e-11)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("algorithm", ["fista", "admm"])
def test_a_level_without_a_count_is_left_when_it_stops_paying(simulated, form, algorithm):
    options = {"schedule": "3,8,full", "algorithm": algorithm, "redundancy": 3}
    result = solve_lasso(form(F), B, GAMMA, cluster=simulated, **options)
    assert [switch.rank for switch in result.switches] == [8, 38]
    assert 0 < result.switches[0].iteration < result.switches[1].iteration
    assert result.history[0].objective < 1.1 * result.objective
    assert_solves_lasso(result, F, B, GAMMA)


def test_a_truncated_programme_stays_bounded(simulated):
    H, h = qp_problem()
    values, vectors = np.linalg.eigh(H)
    result = solve_qp(H, h, cluster=simulated, schedule="4", tol=1e-10)
    assert result.status == "approximate"
    leading = vectors[:, -4:]
    np.testing.assert_allclose(result.x, -leading @ (leading.T @ h / values[-4:]), atol=1e-7)


def test_a_config_for_the_rows_of_a_tall_matrix():
    tall, b, gamma = generate_lasso(38, 10)
    result = solve_lasso(tall, b, gamma, cluster=Simulator(4), config="0,0,6,32", schedule="6:5,38")
    assert_solves_lasso(result, tall, b, gamma)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "6:10,39"}, "rank 39, but there are 38 rows"),
        ({"schedule": "6:10,5"}, "rise"),
        ({"schedule": "6;10"}, "not a stage"),
        ({"schedule": "6,full", "scheme": "mds"}, "for the sequential scheme"),
        ({"schedule": "5:1,16", "config": (5, 10, 0, 0)}, "holds 15 rows"),
        ({"config": (38, 0, 0, 0), "redundancy": 1.5}, "152"),
        ({"config": (5, 10, 0, 0), "scheme": "anchored"}, "needs all 38 rows"),
    ],
)
def test_impossible_schedules(options, message):
    with pytest.raises(InputError, match=message):
        solve_lasso(F, B, GAMMA, cluster=Simulator(4), **options)
