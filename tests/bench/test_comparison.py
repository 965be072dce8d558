import math

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso

from coded_runtime import Cluster, methods
from coded_runtime.bench import comparison
from coded_runtime.bench.comparison_plots import comparison_figure
from coded_runtime.bench.problems import generate_lasso
from coded_runtime.bench.runs import summarise_runs
from coded_runtime.bench.scoring import Fit, Snapshots
from coded_runtime.delays.models import DelayStream, Exponential
from coded_runtime.fit.result import Progress
from coded_runtime.runtime.simulator import Simulator

SCHEMES = [*(name for name, scheme in methods.SCHEMES.items() if scheme.exact), "auto"]


def compare_schemes(pool, task, schemes, seeds, equal_storage=False, **options):
    cases = comparison.list_cases(["fista"], schemes, options)
    return comparison.compare_schemes(pool, task, cases, seeds, equal_storage)


@pytest.fixture(scope="module")
def task():
    return Fit(*generate_lasso(30, 60, "harmonic", share=0.3), intercept=True, tol=1e-6)


@pytest.mark.first_case
@pytest.mark.parametrize("transpose", ["master", "workers"])
def test_every_scheme_reaches_the_optimum_of_scikit_learn(task, transpose):
    fit = Lasso(task.gamma / 30, tol=1e-12, max_iter=100_000).fit(task.F, task.b)
    best = ((fit.predict(task.F) - task.b) ** 2).sum() / 2 + task.gamma * abs(fit.coef_).sum()
    with Cluster.local(3, delay="exp:0.0002") as cluster:
        runs = list(compare_schemes(cluster, task, SCHEMES, [0], transpose=transpose))
    assert [run.scheme for run in runs] == list(SCHEMES)
    at_zero = 30 * task.b.var() / 2
    for run in runs:
        assert run.objective == pytest.approx(best, rel=1e-6)
        assert run.curve.errors[0] == pytest.approx(at_zero / best - 1)
        assert run.curve.errors[-1] <= 1e-6
        assert run.curve.distances[0] == 1
        assert run.curve.distances[-1] < 1e-3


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
        rounds = range(run.rounds)
        expected = sum(waits[run.scheme]([s.at(r) for s in streams]) for r in rounds)
        assert run.elapsed_seconds == pytest.approx(expected)
    uncoded, mds = (sorted(run.elapsed_seconds for run in runs[i::3]) for i in (0, 1))
    row = summarise_runs(runs)[1]
    assert [row.min_seconds, row.median_seconds, row.max_seconds] == mds
    assert row.speed_up == uncoded[1] / mds[1]


def test_one_failed_repeat_leaves_a_scheme_without_a_time(task):
    pool = Simulator(4, delay="exp:1")
    runs = [
        *compare_schemes(pool, task, ["uncoded"], [0, 1]),
        *compare_schemes(pool, task, ["uncoded"], [2], max_iter=2),
    ]
    (row,) = summarise_runs(runs)
    assert (row.converged, row.repeats) == (2, 3)
    assert all(map(math.isnan, (row.median_seconds, row.min_seconds, row.speed_up)))


@pytest.mark.parametrize("density", [1, 0.05])
def test_equal_storage_is_equal_in_bytes(density):
    F = sparse.random_array((256, 200), density=density, rng=0, format="csr")
    b = F @ np.ones(200)
    task = Fit(F.toarray() if density == 1 else F, b, 0.5 * abs(F.T @ b).max(), False, 1e-3)
    schemes = ["uncoded", "replication", "mds"]
    runs = compare_schemes(Simulator(8), task, schemes, [0], equal_storage=True, tol=1e-3)
    uncoded, copies, coded = runs
    assert uncoded.true_storage < coded.true_storage <= 1.02 * copies.true_storage
    assert (coded.storage == 2) == (density == 1)


def test_the_figures_show_the_runs(task):
    pool, schemes = Simulator(4, delay="exp:1"), ["uncoded", "mds"]
    runs = list(compare_schemes(pool, task, schemes, [0]))
    seconds = [run.elapsed_seconds for run in runs]
    curves, bars = comparison_figure(runs, "", 1e-6).axes
    lines = {line.get_label(): line.get_xydata() for line in curves.lines}
    assert [list(lines[name][:, 0]) for name in schemes] == [run.curve.seconds for run in runs]
    assert [lines[name][1, 1] for name in schemes] == [run.curve.errors[1] for run in runs]
    assert [bar.get_width() for bar in bars.patches] == seconds

    swept = [run._replace(point=(("delay", value),)) for value in (1.0, 2.0) for run in runs]
    times, gains = comparison_figure(swept, "", 1e-6).axes
    assert [[1, seconds[1]], [2, seconds[1]]] in [c.get_xydata().tolist() for c in times.lines]
    assert [seconds[0] / seconds[1]] * 2 in [list(np.ravel(c.get_ydata())) for c in gains.lines]


def test_snapshots_stay_few_and_even():
    snapshots = Snapshots(size=1 << 30)
    for step in range(1000):
        snapshots(Progress(step, float(step), np.zeros(1), 1, None))
        assert len(snapshots.items) <= 8
    assert [seconds for seconds, _ in snapshots.items] == list(range(0, 1000, 128))


def test_repeats_start_at_different_rounds_of_a_trace(task, tmp_path):
    (tmp_path / "t.csv").write_text("1,0\n2,0\n4,0\n")
    pool = Simulator(2, delay=f"trace:{tmp_path}/t.csv")
    runs = compare_schemes(pool, task, ["uncoded"], [7, 8, 9], max_iter=1)
    assert [run.elapsed_seconds for run in runs] == [1 + 2, 2 + 4, 4 + 1]


def test_the_least_possible_time_shares_the_rows_out_by_speed(task):
    pool = Simulator(3, delay="work:1,0+slowdown:2,0")
    uncoded, partial = compare_schemes(pool, task, ["uncoded", "partial"], [0], redundancy=3)
    assert uncoded.elapsed_seconds == pytest.approx(uncoded.rounds * 10 * 2)
    assert uncoded.least_seconds == pytest.approx(uncoded.rounds * 30 / 2.5)
    assert uncoded.least_seconds <= partial.elapsed_seconds * (1 + 1e-9)
