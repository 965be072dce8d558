"""The rival schemes keep their papers' promises, and run wherever ours do."""

import itertools
import os
import signal

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr
from sklearn.linear_model import LogisticRegression

from coded_runtime import Cluster, InputError, Simulator, methods, solve_lasso, solve_qp
from coded_runtime.bench.problems import generate_lasso, wide_lasso
from coded_runtime.fit.designs.design import Point
from coded_runtime.fit.problems.by_loss import regression
from coded_runtime.paper.gradients import WorkerSums
from coded_runtime.paper.rivals import rateless
from tests.cluster.test_wrong_replies import ALWAYS, pool_with
from tests.references import assert_solves_lasso

CODING, IGNORING = methods.SCHEMES["gradient-coding"], methods.SCHEMES["ignore-stragglers"]
F, B, GAMMA = wide_lasso(60, 12, weights=4)
PRODUCTS = ["uncoded", "replication", "speculative", "mds", "partial", "rateless"]


def harmonic(count):
    return sum(1 / k for k in range(1, count + 1))


@pytest.mark.parametrize("workers", range(2, 13))
def test_gradient_coding_decodes_from_every_set_of_replies(workers):
    shards = np.random.default_rng(workers).standard_normal((workers, 3))
    for replies in range(1, workers + 1):
        weights = CODING.shard_weights(workers, replies)
        assert set(np.count_nonzero(weights, axis=1)) == {workers - replies + 1}
        for some in map(list, itertools.combinations(range(workers), replies)):
            decoded = CODING.combination(weights[some]) @ weights[some] @ shards
            np.testing.assert_allclose(decoded, shards.sum(axis=0), atol=1e-8)


@pytest.mark.parametrize("slow", list(itertools.combinations(range(4), 2)))
def test_the_workers_weighted_sums_give_the_true_gradient(slow):
    y, x = 1.0 * (B > 0), np.linspace(-1, 1, 12)
    pool = Simulator(4, delay=lambda number, worker: np.inf if worker in slow else 1.0)
    (found,) = WorkerSums(regression(F, y, loss="logistic"), pool, CODING, 2).evaluate([Point(x)])
    np.testing.assert_allclose(found.gradient, F.T @ (1 / (1 + np.exp(-F @ x)) - y))
    assert found.value == pytest.approx(np.logaddexp(0, F @ x).sum() - y @ F @ x)


def peels(table):
    """Luby's decoder, on the pattern alone."""
    unknown = np.ones(table.shape[1], bool)
    while len(single := np.flatnonzero(table[:, unknown].sum(axis=1) == 1)):
        unknown[table[single].any(axis=0)] = False
    return not unknown.any()


@pytest.mark.parametrize("workers", [3, 7, 12])
def test_the_rateless_code_decodes_exactly_whenever_peeling_would(workers):
    code = rateless.draw_code(96, workers, workers // 2)
    stripes, peeled = np.random.default_rng(0).standard_normal((96, 1)), 0
    for count in range(1, workers + 1):
        for some in itertools.combinations(code.symbols, count):
            if len(table := np.vstack(some)) >= 96 and peels(table):
                decoded = rateless.eliminate(table)(table @ stripes)
                np.testing.assert_allclose(decoded, stripes, atol=1e-9)
                peeled += 1
    assert peeled


def test_a_few_per_cent_more_symbols_than_stripes_decode():
    table, rng = np.vstack(rateless.draw_code(256, 8, 4).symbols), np.random.default_rng(0)
    needed = []
    for order in (rng.permutation(table) for _ in range(15)):
        needed.append(next(n for n in range(256, 513, 2) if rateless.eliminate(order[:n])))
    assert np.median(needed) <= 1.06 * 256


@pytest.mark.parametrize("scheme", [CODING, IGNORING], ids=lambda scheme: scheme.name)
@pytest.mark.parametrize(("workers", "replies"), [(4, 3), (12, 9)])
def test_the_mean_wait_is_that_of_the_order_statistic(scheme, workers, replies):
    pool, rounds = Simulator(workers, delay="exp:1"), 600
    sums = WorkerSums(regression(F, B), pool, scheme, replies)
    for _ in range(rounds):
        sums.evaluate([Point(np.zeros(12))])
    deviation = np.sqrt(sum(k**-2.0 for k in range(workers - replies + 1, workers + 1)) / rounds)
    expected = harmonic(workers) - harmonic(workers - replies)
    assert pool.now() / rounds == pytest.approx(expected, abs=3.5 * deviation)


def test_the_rateless_code_uses_what_a_slow_worker_has_done():
    pool = Simulator(4, delay="work:1,0+slowdown:2,0")
    operator = pool.linear_operator(np.ones((512, 2)), scheme="rateless", redundancy=2)
    np.testing.assert_allclose(operator @ np.ones(2), 2)
    assert 512 / 3.5 <= pool.now() <= 1.15 * 512 / 3.5


@pytest.fixture(scope="module")
def cluster():
    with Cluster.local(4, delay="exp:0.0002") as pool:
        yield pool


@pytest.mark.first_case
@pytest.mark.parametrize("scheme", ["gradient-coding", "rateless"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_they_solve_a_lasso_on_live_workers(cluster, scheme, form):
    result = solve_lasso(form(F), B, GAMMA, intercept=True, cluster=cluster, scheme=scheme)
    assert_solves_lasso(result, F, B, GAMMA, intercept=True)
    assert (result.scheme, result.algorithm) == (scheme, "fista")


@pytest.mark.parametrize("scheme", ["gradient-coding", "mds"])
def test_fista_fits_a_weighted_logistic_model_as_scikit_learn_does(cluster, scheme):
    y, weights = B > 0.5, np.linspace(0.5, 2, len(B))
    terms = {"loss": "logistic", "intercept": True, "sample_weight": weights, "l2": 2.0}
    result = solve_lasso(
        F, y, 0, cluster=cluster, scheme=scheme, algorithm="fista", tol=1e-10, **terms
    )
    model = LogisticRegression(C=0.5, tol=1e-12, max_iter=10_000).fit(F, y, weights)
    assert result.converged
    np.testing.assert_allclose(
        [*result.x, result.intercept], [*model.coef_[0], *model.intercept_], atol=1e-4
    )


def test_fista_shortens_its_steps_where_the_poisson_loss_curves_more():
    counts = np.random.default_rng(0).poisson(np.exp(1.5 * F[:, 0]))
    terms = {"loss": "poisson", "intercept": True, "cluster": Simulator(4)}
    plain, default = (solve_lasso(F, counts, 5.0, algorithm=a, **terms) for a in ("fista", "auto"))
    assert plain.converged
    assert plain.objective == pytest.approx(default.objective, rel=1e-6)


def test_ignoring_a_slow_worker_fits_the_other_rows_and_says_that_it_is_approximate():
    pool = Simulator(4, delay="slow:1,5")
    result = solve_lasso(F, B, GAMMA, cluster=pool, scheme="ignore-stragglers")
    others = solve_lasso(F[15:], B[15:], 0.75 * GAMMA, workers=0)
    assert (result.status, pool.now()) == ("approximate", 0)
    assert "approximate" in result.explanation[-1]
    assert result.objective == pytest.approx(
        np.sum((F @ result.x - B) ** 2) / 2 + GAMMA * abs(result.x).sum()
    )
    steps = []
    solve_lasso(F, B, GAMMA, cluster=pool, scheme="ignore-stragglers", callback=steps.append)
    assert np.linalg.norm(steps[-1].x - others.x) < 0.1 * np.linalg.norm(others.x)


@pytest.mark.soak
@pytest.mark.parametrize("scheme", ["gradient-coding", "rateless"])
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_they_do_without_a_lost_worker(scheme, fault):
    with Cluster.local(4, replace=False) as pool:
        victims = [pool.pids[2]]

        def strike(step):
            while victims:
                os.kill(victims.pop(), fault)

        result = solve_lasso(
            F, B, GAMMA, cluster=pool, scheme=scheme, redundancy=2, callback=strike
        )
    assert_solves_lasso(result, F, B, GAMMA)


def test_a_liar_cannot_make_gradient_coding_converge_to_a_wrong_answer():
    with pool_with(("zero", ALWAYS), workers=2) as pool, pytest.warns(match="not converged"):
        result = solve_lasso(
            F, B, GAMMA, cluster=pool, scheme="gradient-coding", replies=2, max_iter=300
        )
    true = np.sum((F @ result.x - B) ** 2) / 2 + GAMMA * abs(result.x).sum()
    assert result.objective == pytest.approx(true)


def test_a_liars_symbols_are_caught():
    with pool_with(("bit", ALWAYS), workers=4) as pool:
        result = solve_lasso(F, B, GAMMA, cluster=pool, scheme="rateless", redundancy=3)
    assert_solves_lasso(result, F, B, GAMMA)


@pytest.mark.parametrize("scheme", PRODUCTS)
def test_scipy_solves_through_any_exact_scheme(cluster, scheme):
    with cluster.linear_operator(F, scheme=scheme) as operator:
        x = lsqr(operator, B, atol=1e-12, btol=1e-12)[0]
    np.testing.assert_allclose(x, np.linalg.lstsq(F, B)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda pool: pool.linear_operator(F, scheme="gradient-coding"), "exact products"),
        (lambda pool: pool.linear_operator(F, replies=2, redundancy=2), "does not go with"),
        (lambda pool: solve_lasso(F, B, 1, cluster=pool, replies=5), "only 4 workers"),
        (
            lambda pool: solve_qp(F.T @ F, B[:12], cluster=pool, scheme="gradient-coding"),
            "rows of a fit",
        ),
        (
            lambda pool: solve_lasso(F[:3], B[:3], 1, cluster=pool, scheme="gradient-coding"),
            "a row for each",
        ),
        (
            lambda pool: solve_lasso(
                F, B, 1, cluster=pool, scheme="gradient-coding", algorithm="admm"
            ),
            "takes fista or ista",
        ),
        (
            lambda pool: solve_lasso(F, B > 0, 0, loss="logistic", cluster=pool, algorithm="fista"),
            "duality gap",
        ),
    ],
)
def test_what_cannot_run_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(Simulator(4))


@pytest.mark.parametrize("algorithm", ["fista", "working-set"])
def test_replies_sets_the_wait(algorithm):
    lasso = generate_lasso(40, 80)
    result = solve_lasso(*lasso, cluster=Simulator(5), algorithm=algorithm, replies=2)
    assert (max(result.rounds), result.spare_workers) == (2, 3)
