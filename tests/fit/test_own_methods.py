"""A scheme or an algorithm of one's own runs wherever the built-in ones do."""

import csv

import pytest

from coded_runtime import Cluster, InputError, Simulator, methods, solve_lasso
from coded_runtime.cli.main import main
from tests.references import assert_solves_lasso, lasso_problem


class AllButOne(methods.Scheme):
    name = "all-but-one"

    def candidates(self, costs):
        return [{costs.budget.workers - 1: costs.shape.rows}]


class LongSteps(methods.Algorithm):
    name = "long-steps"

    def steps(self, x, level):
        step = 1.9 / level.lipschitz
        while True:
            (gradient,) = level.gradients([x])
            x = level.penalty.prox(x - step * gradient, step)
            yield x


@pytest.fixture(autouse=True)
def registered():
    methods.register(AllButOne())
    methods.register(LongSteps())
    yield
    del methods.SCHEMES[AllButOne.name], methods.ALGORITHMS[LongSteps.name]


@pytest.mark.parametrize("backend", [Simulator, Cluster.local])
def test_they_solve_live_and_simulated(backend):
    F, b, gamma = lasso_problem("tall")
    with backend(5) as cluster:
        result = solve_lasso(
            F, b, gamma, cluster=cluster, scheme="all-but-one", algorithm="long-steps"
        )
    assert_solves_lasso(result, F, b, gamma)
    assert (result.scheme, result.algorithm, [*result.rounds]) == ("all-but-one", "long-steps", [4])


@pytest.mark.parametrize("scheme", ["sequential", "anchored", "replication"])
def test_an_own_algorithm_runs_under_the_built_in_schemes(scheme):
    F, b, gamma = lasso_problem("tall")
    options = {"cluster": Simulator(8, delay="exp:1"), "scheme": scheme}
    own, ista = (solve_lasso(F, b, gamma, algorithm=a, **options) for a in ("long-steps", "ista"))
    assert_solves_lasso(own, F, b, gamma)
    assert own.iterations < ista.iterations


def test_they_join_the_benchmark(tmp_path):
    table, plot = tmp_path / "runs.csv", tmp_path / "runs.png"
    flags = "--simulate --rows 20 --columns 10 --repeats 1 --algorithm long-steps"
    words = ["bench", "solve", *flags.split(), "--schemes", "uncoded,all-but-one"]
    assert main([*words, "--csv", str(table), "--plot", str(plot)]) == 0
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [(row["scheme"], row["status"]) for row in rows] == [
        ("uncoded", "converged"),
        ("all-but-one", "converged"),
    ]


@pytest.mark.parametrize(("name", "cause"), [("mds", "taken"), ("auto", "taken"), ("a,b", "comma")])
def test_bad_names_are_refused(name, cause):
    scheme = AllButOne()
    scheme.name = name
    with pytest.raises(InputError, match=cause):
        methods.register(scheme)
