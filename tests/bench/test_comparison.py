import math

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from coded_runtime import Cluster, methods
from coded_runtime.bench.comparison import compare_schemes, standings
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.bench.scoring import Snapshots, Task
from coded_runtime.blocks.simulator import Simulator
from coded_runtime.delays.models import DelayStream, Exponential
from coded_runtime.solve.result import Progress

SCHEMES = [*methods.SCHEMES, "auto"]


@pytest.fixture(scope="module")
def task():
    return Task(*generate_lasso(30, 60, "harmonic", share=0.3), intercept=True, tol=1e-6)


@pytest.mark.parametrize("transpose", ["master", "workers"])
def test_every_scheme_reaches_the_optimum_of_scikit_learn(task, transpose):
    fit = Lasso(task.gamma / 30, tol=1e-12, max_iter=100_000).fit(task.F, task.b)
    best = ((fit.predict(task.F) - task.b) ** 2).sum() / 2 + task.gamma * abs(fit.coef_).sum()
    with Cluster.local(3, delay="exp:0.0002") as cluster:
        runs = list(compare_schemes(cluster, task, SCHEMES, [0], transpose=transpose))
    assert [run.scheme for run in runs] == list(SCHEMES)
    at_zero = 30 * task.b.var() / 2
    for run in runs:
        assert run.result.objective == pytest.approx(best, rel=1e-6)
        assert run.curve.errors[0] == pytest.approx(at_zero / best - 1)
        assert run.curve.errors[-1] <= 1e-6


def test_schemes_meet_the_same_delays(task):
    pool = Simulator(4, delay="exp:1")
    waits = {
        "uncoded": max,
        "mds": lambda d: sorted(d)[2],
        "replication": lambda d: max(min(d[0], d[2]), min(d[1], d[3])),
    }
    runs = list(compare_schemes(pool, task, list(waits), [5, 6, 7]))
    for run in runs:
        streams = [DelayStream(Exponential(1), run.seed, slot) for slot in range(4)]
        rounds = range(sum(run.result.rounds.values()))
        expected = sum(waits[run.scheme]([s.at(r) for s in streams]) for r in rounds)
        assert run.result.solve_seconds == pytest.approx(expected)
    uncoded, mds = (sorted(run.result.solve_seconds for run in runs[i::3]) for i in (0, 1))
    row = standings(runs)[1]
    assert [row.min_seconds, row.median_seconds, row.max_seconds] == mds
    assert row.speed_up == uncoded[1] / mds[1]


def test_one_failed_repeat_leaves_a_scheme_without_a_time(task):
    pool = Simulator(4, delay="exp:1")
    runs = [
        *compare_schemes(pool, task, ["uncoded"], [0, 1]),
        *compare_schemes(pool, task, ["uncoded"], [2], max_iter=2),
    ]
    (row,) = standings(runs)
    assert (row.converged, row.repeats) == (2, 3)
    assert all(map(math.isnan, (row.median_seconds, row.min_seconds, row.speed_up)))


def test_snapshots_stay_few_and_even():
    snapshots = Snapshots(size=1 << 30)
    for step in range(1000):
        snapshots(Progress(step, float(step), np.zeros(1), 1, None))
        assert len(snapshots.items) <= 8
    assert [seconds for seconds, _ in snapshots.items] == list(range(0, 1000, 128))
